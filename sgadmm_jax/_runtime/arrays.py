"""Small helpers for arrays and for pytrees of them, which every other package uses.

A *row* here is a slice of an array along its first axis. Some helpers return NumPy arrays on
purpose. In a traced function those become constants of the program, whereas the same values from
`jax.numpy` would be computed by a kernel that has to be compiled.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int, PyTree

from .reductions import maxima_and_sums

T = TypeVar("T")

# `max_along_axis` folds an axis into so many slices, if the axis and the array are this large.
_NUM_FOLDS = 8
_SHORTEST_FOLDED_AXIS = 4 * _NUM_FOLDS
_SMALLEST_FOLDED_ARRAY = 2**14
# `leading_mask` builds a mask of up to so many entries into the program, as a constant.
_LONGEST_CONSTANT_MASK = 2**12


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, and register it as a pytree.

    It flattens far faster than an Equinox module. That matters since a plain call flattens its
    arguments for every step.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def static(**options: Any) -> Any:
    """Declare a field of a `pytree` class to be part of its structure, and not a leaf.

    Its value must be hashable, and another value means another compiled program. The options are
    those of `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def largest_entry(*arrays: Array) -> Array:
    """The largest entry of any of the arrays, or zero if that is larger."""
    return jnp.max(jnp.concatenate([array.ravel() for array in arrays]), initial=0)


def max_along_axis(values: Array, axis: int, least: float = 0) -> Array:
    """`values.max(axis, initial=least)`, in a form that XLA compiles better.

    A large array is first *folded*: the axis is cut into a few slices, and their entrywise maximum
    is taken, which vectorises. Only that shorter array is then reduced. A small array is reduced in
    one kernel, by `reductions.maxima_and_sums`.
    """
    length = values.shape[axis]
    if length < _SHORTEST_FOLDED_AXIS or values.size < _SMALLEST_FOLDED_ARRAY:
        return maxima_and_sums([values], axis=axis, least=least)[0]
    fold_length = -(-length // _NUM_FOLDS)
    # The last slices may overlap, which does a maximum no harm.
    starts = [min(k * fold_length, length - fold_length) for k in range(_NUM_FOLDS)]
    folds = [jax.lax.slice_in_dim(values, k, k + fold_length, axis=axis) for k in starts]
    return functools.reduce(jax.lax.max, folds).max(axis, initial=least)


def leading_mask(size: int, count: int) -> Any:
    """A boolean vector of this size, in which the first `count` entries are true.

    A short one is a NumPy array, and so takes no kernel. A long one is a JAX array.
    """
    is_short = size <= _LONGEST_CONSTANT_MASK
    positions = np.arange(size) if is_short else jax.lax.iota(np.int32, size)
    return positions < count


def positive_or(value: Array, otherwise: Array | float) -> Array:
    """`value` where it is positive, and `otherwise` where it is zero, negative or NaN."""
    return jnp.where(value > 0, value, otherwise)


def finite_part(values: Array) -> Array:
    """The values with zero for each NaN or infinity, such as the curvature of x^1.5 at zero."""
    return jnp.where(jnp.isfinite(values), values, 0)


def generic_direction(
    like: Array | np.ndarray | jax.ShapeDtypeStruct, variant: int = 0
) -> np.ndarray:
    """An array of this shape and type that looks random, but is the same in every call.

    It serves as a direction in which to probe a function. A regular one, such as all ones, could
    be a direction in which a symmetric game happens not to change. The entries have both signs, and
    magnitudes between 1/2 and 1, so no variable is left out. Each `variant` gives another
    direction.
    """
    positions = np.arange(math.prod(like.shape))
    sines = np.sin(1.0 + variant + positions**2).reshape(like.shape)
    return ((np.sign(sines) + sines) / 2).astype(like.dtype)


def take_rows(tree: PyTree, indices: Array | np.ndarray) -> PyTree:
    """The rows of each array at these indices. An index past the end gives the last row."""
    return jax.tree.map(lambda array: jnp.take(array, indices, axis=0, mode="clip"), tree)


def positions_among(chosen: Int[Array, " k"], size: int) -> Int[Array, " size"]:
    """For each index below `size`, its position in `chosen`, or `len(chosen)` if it is not there.

    For example, `positions_among([3, 0], 4)` is `[1, 2, 2, 0]`. Every chosen index must be below
    `size`, which is not checked.
    """
    positions = jnp.arange(len(chosen), dtype=jnp.int32)
    not_chosen = jnp.int32(len(chosen))
    return jnp.full(size, not_chosen).at[chosen].set(positions, mode="promise_in_bounds")


def repeat_last(tree: PyTree, num_rows: int) -> PyTree:
    """Pad each array to so many rows, by repeating its last one."""

    def pad(array: Array) -> Array:
        if len(array) == num_rows:
            return array
        padding = jnp.broadcast_to(array[-1:], (num_rows - len(array), *array.shape[1:]))
        return jnp.concatenate([array, padding])

    return jax.tree.map(pad, tree)


def concrete_or_none(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or `None` if it is traced or partly held by other processes."""
    if isinstance(value, Tracer):
        return None
    if isinstance(value, jax.Array):
        is_all_here = value.is_fully_addressable or value.is_fully_replicated
        if not is_all_here:
            return None
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:  # A list, say, with a tracer inside.
        return None


def cast(value: object, dtype: np.dtype) -> Any:
    """The value as an array of exactly this type, and not a weakly typed one.

    A JAX array stays one. Anything else becomes a NumPy array, which takes no work on a device.
    """
    if not isinstance(value, jax.Array):
        with np.errstate(over="ignore"):  # A bound beyond the type's range is an infinite one.
            return np.asarray(value, dtype)
    if value.dtype == dtype and not jax.typeof(value).weak_type:
        return value
    return jax.lax.convert_element_type(value, dtype)


def zeros_like_result(function: Callable[[], PyTree]) -> PyTree:
    """Zeros of the shapes that a function returns. The function is traced, but never run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
