"""Checks on the arguments that are single numbers."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from .._runtime.arrays import cast, concrete_or_none

SIZE_LIMIT = 500_000_000  # The default of every `size_limit`. In float64, this is 4 GB.


def positive_scalar(value: Any, name: str, dtype: np.dtype, zero: bool = False) -> Any:
    """A finite positive number, possibly traced, as an array. `zero` allows zero as well."""
    expected = f"{name}: expected a finite {'non-negative' if zero else 'positive'} number"
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{expected}, got {value!r}")
    if np.shape(value):  # type: ignore[arg-type]
        raise ValueError(f"{expected}, got shape {np.shape(value)}")  # type: ignore[arg-type]
    known = concrete_or_none(value)
    if known is not None and not (np.isfinite(known) and (known > 0 or (zero and known == 0))):
        raise ValueError(f"{expected}, got {value}")
    return cast(value, dtype)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A Python integer of at least `least`. Whole floats such as `1e6` count."""
    expected = f"{name}: expected a whole number of at least {least}, got {value!r}"
    known = None if isinstance(value, bool) else concrete_or_none(value)
    if known is None or known.shape or known.dtype.kind not in "iuf":
        raise TypeError(expected)
    if not (np.isfinite(known) and known >= least and known == int(known)):
        raise ValueError(expected)
    return int(known)


def positive_number(value: Any, name: str) -> float:
    """A finite positive Python float."""
    return _number_below(math.inf, value, f"{name}: expected a finite positive number")


def probability(value: Any, name: str) -> float:
    """A Python float strictly between zero and one."""
    return _number_below(1, value, f"{name}: expected a number strictly between 0 and 1")


def _number_below(limit: float, value: Any, expected: str) -> float:
    known = concrete_or_none(value)
    if known is None or known.shape or known.dtype.kind not in "iuf":
        raise TypeError(f"{expected}, got {value!r}")
    if not 0 < known < limit:
        raise ValueError(f"{expected}, got {value}")
    return float(known)
