"""The public class `CVaR`, which makes a player averse to risk.

The class only holds and checks its two numbers. `_reformulate` puts the risk measure into the game,
by Rockafellar and Uryasev's formula.
"""

import numbers

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from .._runtime.arrays import concrete_or_none


class CVaR(eqx.Module):
    """The conditional value at risk, mixed with the mean.

    A player who has this as its entry of a game's `risk` minimises

        (1 - weight) * (its mean cost) + weight * (the mean of its worst `tail` of costs).

    For example, `CVaR(0.1, 0.5)` gives half of the weight to the costliest tenth of the outcomes.
    Both numbers can be traced and differentiated.

    Args:
        tail: The probability of the outcomes that count as the worst. It is above 0 and at most 1.
        weight: How much those outcomes count, from 0 to 1. With 0 the player is neutral to risk.
            With 1 it does not care about any outcome outside its tail.
    """

    tail: ArrayLike
    weight: ArrayLike

    def __init__(self, tail: ArrayLike, weight: ArrayLike = 1.0) -> None:
        _check_fraction(tail, "tail: expected a number above 0 and at most 1", allow_zero=False)
        _check_fraction(weight, "weight: expected a number from 0 to 1", allow_zero=True)
        self.tail = tail
        self.weight = weight


def _check_fraction(value: object, expected: str, *, allow_zero: bool) -> None:
    """Refuse all but a scalar in (0, 1], or [0, 1]. A message begins with what was `expected`.

    The range of a traced number cannot be checked.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{expected}, got {value!r}")
    shape = getattr(value, "shape", ())
    if shape:
        raise ValueError(f"{expected}, got shape {shape}")
    number = concrete_or_none(value)
    if number is None:
        return
    is_in_range = 0 < number <= 1 or (allow_zero and number == 0)
    if not is_in_range:
        raise ValueError(f"{expected}, got {value}")
