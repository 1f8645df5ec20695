"""Small helpers for arrays and pytrees of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .reductions import maxima_and_sums

T = TypeVar("T")

_FOLDS, _WORTH_FOLDING = 8, 2**14
_SHORT = 2**12


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree. It flattens far faster than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


def largest(*arrays: Array) -> Array:
    """The largest entry of any of the arrays, and at least zero."""
    return jnp.max(jnp.concatenate([a.ravel() for a in arrays]), initial=0)


def max_along_axis(values: Array, axis: int, least: float = 0) -> Array:
    """The largest along an axis, or `least`. A large array is first folded, which vectorises."""
    length = values.shape[axis]
    if length >= 4 * _FOLDS and values.size >= _WORTH_FOLDING:
        size = -(-length // _FOLDS)
        starts = [min(k * size, length - size) for k in range(_FOLDS)]
        folds = [jax.lax.slice_in_dim(values, at, at + size, axis=axis) for at in starts]
        values = functools.reduce(jax.lax.max, folds)
        return values.max(axis, initial=least)
    return maxima_and_sums([values], axis=axis, least=least)[0]


def leading_mask(size: int, count: int) -> Any:
    """A mask of the first `count` entries. A short one is a constant, which takes no kernel."""
    return (np.arange(size) if size <= _SHORT else jax.lax.iota(np.int32, size)) < count


def positive_or(value: Array, otherwise: Array | float) -> Array:
    """`value` where it is positive, and `otherwise` where it is zero, negative or NaN."""
    return jnp.where(value > 0, value, otherwise)


def finite_part(values: Array) -> Array:
    """Zero in place of entries such as the curvature of x^1.5 at zero."""
    return jnp.where(jnp.isfinite(values), values, 0)


def generic_direction(like: Array | np.ndarray | jax.ShapeDtypeStruct, turn: int = 0) -> np.ndarray:
    """A fixed direction with no pattern for a game to fall in with. No entry is near zero.

    Each `turn` gives another.
    """
    wave = np.sin(1.0 + turn + np.arange(math.prod(like.shape)) ** 2).reshape(like.shape)
    return ((np.sign(wave) + wave) / 2).astype(like.dtype)


def take_rows(tree: PyTree, at: Array | np.ndarray) -> PyTree:
    """These rows of each array. An index past the end gives the last row."""
    return jax.tree.map(lambda a: jnp.take(a, at, axis=0, mode="clip"), tree)


def positions_among(chosen: Array, size: int) -> Array:
    """For each index below `size`, where it is among the `chosen`, or else their number."""
    order, nowhere = jnp.arange(len(chosen), dtype=jnp.int32), jnp.int32(len(chosen))
    return jnp.full(size, nowhere).at[chosen].set(order, mode="promise_in_bounds")


def repeat_last(tree: PyTree, length: int) -> PyTree:
    """Lengthen each array by repeating its last row."""

    def pad(a: Array) -> Array:
        if len(a) == length:
            return a
        return jnp.concatenate([a, jnp.broadcast_to(a[-1:], (length - len(a), *a.shape[1:]))])

    return jax.tree.map(pad, tree)


def concrete_or_none(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if it is traced or held by other processes."""
    if isinstance(value, Tracer):
        return None
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        return None
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def cast(value: Any, dtype: np.dtype) -> Any:
    """The value in this precision. One that is not yet a JAX array stays in NumPy."""
    if not isinstance(value, jax.Array):
        with np.errstate(over="ignore"):  # A limit beyond the type's range is an infinite one.
            return np.asarray(value, dtype)
    if value.dtype == dtype and not jax.typeof(value).weak_type:
        return value
    return jax.lax.convert_element_type(value, dtype)


def zeros_like_result(function: Callable[[], PyTree]) -> PyTree:
    """Zeros of the shapes that a function returns. The function is traced, but never run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
