"""Check the arguments that are single numbers, such as `tol`, `beta` or a count.

Public functions throughout the library call these. Each takes a value and the `name` by which the
user knows it, and returns the number in a standard type. It raises a `TypeError` for something that
is no number, and a `ValueError` for a number out of range. Only `positive_scalar` accepts a traced
value.
"""

import math
import numbers
from typing import Any

import jax
import numpy as np

from .._runtime.arrays import cast, concrete_or_none

# The default of every `size_limit`, in array entries. In float64, this is 4 GB.
SIZE_LIMIT = 500_000_000


def positive_scalar(value: object, name: str, dtype: np.dtype, zero: bool = False) -> Any:
    """A finite positive number, as an array of this `dtype`. If `zero` is true, it may be zero.

    A JAX array stays one, and anything else becomes a NumPy array. The range of a traced number
    cannot be checked.
    """
    expected = f"{name}: expected a finite {'non-negative' if zero else 'positive'} number"
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"{expected}, got {value!r}")
    shape = getattr(value, "shape", ())
    if shape:
        raise ValueError(f"{expected}, got shape {shape}")
    number = concrete_or_none(value)
    if number is not None:
        is_in_range = np.isfinite(number) and (number > 0 or (zero and number == 0))
        if not is_in_range:
            raise ValueError(f"{expected}, got {value}")
    return cast(value, dtype)


def whole_number(value: object, name: str, least: int = 1) -> int:
    """A Python integer of at least `least`. A whole float such as `1e6` is accepted."""
    message = f"{name}: expected a whole number of at least {least}, got {value!r}"
    number = _concrete_number(value)
    if number is None:
        raise TypeError(message)
    is_whole = np.isfinite(number) and number == int(number)
    if not is_whole or number < least:
        raise ValueError(message)
    return int(number)


def positive_number(value: object, name: str) -> float:
    """A finite positive Python float."""
    return _positive_and_below(math.inf, value, f"{name}: expected a finite positive number")


def probability(value: object, name: str) -> float:
    """A Python float strictly between zero and one."""
    return _positive_and_below(1, value, f"{name}: expected a number strictly between 0 and 1")


def _positive_and_below(limit: float, value: object, expected: str) -> float:
    """A Python float with 0 < value < limit. A message begins with what was `expected`."""
    number = _concrete_number(value)
    if number is None:
        raise TypeError(f"{expected}, got {value!r}")
    if not 0 < number < limit:
        raise ValueError(f"{expected}, got {value}")
    return float(number)


def _concrete_number(value: object) -> np.ndarray | None:
    """One integer or float as a NumPy scalar array, or `None` if the value is traced or not one."""
    array = concrete_or_none(value)
    if array is None:
        return None
    is_number = array.ndim == 0 and array.dtype.kind in "iuf"
    return array if is_number else None
