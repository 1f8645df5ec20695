"""What a user writes: a player's attitude to risk."""

import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._runtime.arrays import concrete_or_none


class CVaR(eqx.Module):
    """The conditional value at risk, mixed with the mean.

    The player minimises (1 - weight) times its mean cost, plus weight times the mean of its worst
    outcomes. Both numbers can be traced and differentiated.

    Args:
        tail: The probability of the outcomes that count as worst: above 0, and at most 1.
        weight: From 0 to 1.
    """

    tail: Any
    weight: Any

    def __init__(self, tail: Any, weight: Any = 1.0) -> None:
        self.tail = _fraction(tail, "tail: expected a number above 0 and at most 1", zero=False)
        self.weight = _fraction(weight, "weight: expected a number from 0 to 1", zero=True)


def _fraction(value: Any, expected: str, zero: bool) -> Any:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{expected}, got {value!r}")
    if shape := getattr(value, "shape", ()):
        raise ValueError(f"{expected}, got shape {shape}")
    known = concrete_or_none(value)
    if known is not None and not (0 < known <= 1 or (zero and known == 0)):
        raise ValueError(f"{expected}, got {value}")
    return value
