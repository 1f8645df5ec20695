"""Arrays with the scenarios as their first and last axes: T tiles of c scenarios each.

Every operation then runs along c scenarios side by side, and the tiles bound the memory it needs.
What is the same in all scenarios has axes of length one.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._runtime.arrays import pytree, repeat_last, static
from .._runtime.control import fusion_barrier, keep_rolled
from .._runtime.platform import by_chunk_budget, by_platform
from .._runtime.reductions import maxima_and_sums

T = TypeVar("T")

_LANES = 8  # A tile's width is a multiple of a vector register's.
_WIDE = 512  # Scenarios. With fewer, another kernel costs more than a slow one.
_LARGE = 2**15  # Likewise entries.
_SHORT = 16  # Entries of an axis that is reduced term by term.
_TILE = 2**23  # Entries. A smaller tile would stay in a nearer cache, but be too small for threads.
_SMALL_PRODUCT = 2**13  # Multiplications. A larger one is faster a scenario at a time.


class ByStage(NamedTuple, Generic[T]):
    """Something for the first stage, and for the second."""

    x: T
    y: T


def map_stages(function: Callable[..., T], *arguments: Any) -> ByStage[T]:
    """The function of each stage's own arguments."""
    return ByStage(*(function(*own) for own in zip(*arguments, strict=True)))


def tile_shape(count: int, entries: int) -> tuple[int, int]:
    """How many tiles of what width, if a scenario's matrices have so many entries."""
    return by_chunk_budget(
        lambda budget: _shape(count, max(_TILE, 2 * budget) // max(entries, 512))
    )


def _shape(count: int, widest: int) -> tuple[int, int]:
    widest = max(_LANES, widest)
    if count <= widest:
        return 1, count
    widest = max(_LANES, widest // 4)  # Once they come from memory, each should stay in cache.
    # With an even multiple, a matrix's entries would compete for the same lines of the cache.
    width = (-(-count // (-(-count // widest) * _LANES)) | 1) * _LANES
    return -(-count // width), width


def split_into_tiles(tree: PyTree, shape: tuple[int, int]) -> PyTree:
    """Arrays with a row for each scenario, as T by c rows. Padding repeats the last."""
    whole = repeat_last(tree, shape[0] * shape[1])
    return jax.tree.map(lambda a: jnp.reshape(a, (*shape, *a.shape[1:])), whole)


def to_tiles(rows: Float[Array, "S d"], shape: tuple[int, int]) -> Float[Array, "T d c"]:
    return split_into_tiles(rows, shape).transpose(0, 2, 1)


def from_tiles(tiles: Float[Array, "T d c"], count: int) -> Float[Array, "S d"]:
    number, size, width = tiles.shape
    return tiles.transpose(0, 2, 1).reshape(number * width, size)[:count]


def map_tiles(function: Callable[..., T], *arguments: PyTree) -> T:
    """The function of one tile at a time. Its arguments and results keep their first axis."""
    leaves, structure = jax.tree.flatten(arguments)
    if all(len(leaf) == 1 for leaf in leaves):
        return function(*arguments)

    def one(own: list[Any]) -> T:
        given = [a if b is None else b[None] for a, b in zip(leaves, own, strict=True)]
        return jax.tree.map(lambda a: a[0], function(*jax.tree.unflatten(structure, given)))

    return keep_rolled(jax.lax.map, one, [leaf if len(leaf) > 1 else None for leaf in leaves])


def stored(values: Float[Array, "*T c"], serves: int = 0) -> Float[Array, "*T c"]:
    """The same values, written out. XLA does not vectorise a sum that it has fused much into.

    Few lanes are worth that only if they go into an array of many entries, which it `serves`.
    """
    worthwhile = values.shape[-1] >= _WIDE or serves >= _LARGE
    return by_platform(fusion_barrier, lambda a: a, values) if worthwhile else values


def along_axis(values: Array, axis: int, largest: bool = False) -> Array:
    """The sum, or the largest. XLA's reduction of a short axis is slow."""
    if not (0 < values.shape[axis] <= _SHORT and values.shape[-1] >= _WIDE):
        return values.max(axis, initial=-jnp.inf) if largest else values.sum(axis)
    return functools.reduce(jnp.maximum if largest else jnp.add, jnp.unstack(values, axis=axis))


def matvec(matrix: Float[Array, "T i j c"], vector: Float[Array, "T j c"]) -> Float[Array, "T i c"]:
    # If all scenarios share the matrix, one matrix product is faster than the general form.
    if matrix.shape[0] == matrix.shape[3] == 1:
        return jnp.broadcast_to(matrix[..., 0], (len(vector), *matrix.shape[1:3])) @ vector
    return stored(along_axis(matrix * stored(vector)[:, None], 2))


def vecmat(vector: Float[Array, "T i c"], matrix: Float[Array, "T i j c"]) -> Float[Array, "T j c"]:
    if matrix.shape[0] == matrix.shape[3] == 1:
        return matvec(matrix.swapaxes(1, 2), vector)
    return stored(along_axis(stored(vector)[:, :, None] * matrix, 1))


def diagonal_of(matrix: Float[Array, "*T d d c"]) -> Float[Array, "*T d c"]:
    flat = jax.lax.collapse(matrix, matrix.ndim - 3, matrix.ndim - 1)
    return jax.lax.slice_in_dim(flat, 0, None, matrix.shape[-2] + 1, flat.ndim - 2)


def product(a: Float[Array, "T g i l c"], b: Float[Array, "T g l j c"]) -> Array:
    if a.shape[2] * a.shape[3] * b.shape[3] < _SMALL_PRODUCT:
        return (a[:, :, :, :, None] * b[:, :, None]).sum(3)
    if b.shape[4] == 1:
        return jnp.einsum("tgilc,tglj->tgijc", a, b[..., 0])
    return jnp.moveaxis(jnp.moveaxis(a, 4, 2) @ jnp.moveaxis(b, 4, 2), 2, 4)


@pytree
class Tiles:
    """Sums and extremes over the scenarios of all devices.

    Attributes:
        weight: What each scenario's multipliers are scaled by. Padding has zero.
    """

    weight: Float[Array, "T 1 c"]
    axes: tuple[str, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.weight), self.weight.shape[2]

    def weighted_sum(self, values: Float[Array, "T d c"]) -> Float[Array, "1 d 1"]:
        """The weighted sum."""
        if values.shape[0] == values.shape[2] == 1 < self.shape[1]:
            return values * self.reduce_over_tiles(self.weight.sum(2, keepdims=True))
        values = jnp.broadcast_to(values, (self.shape[0], values.shape[1], self.shape[1]))
        return self.reduce_over_tiles(values @ self.weight.swapaxes(1, 2))

    def total_times(self, matrix: Float[Array, "T i j c"], vector: Array) -> Float[Array, "1 i 1"]:
        """The weighted sum of each scenario's matrix times its vector."""
        if matrix.shape[0] == matrix.shape[3] == 1:
            return matvec(matrix, self.weighted_sum(vector))
        count, rows, columns, width = matrix.shape
        flat = (self.weight * vector).reshape(count, columns * width, 1)
        return self.reduce_over_tiles(matrix.reshape(count, rows, columns * width) @ flat)

    def total_across(self, vector: Array, matrix: Float[Array, "T i j c"]) -> Float[Array, "1 j 1"]:
        """The weighted sum of each scenario's vector times its matrix."""
        if matrix.shape[0] == matrix.shape[3] == 1:
            return vecmat(self.weighted_sum(vector), matrix)
        return self.reduce_over_tiles((matrix @ (self.weight * vector)[..., None]).sum(1))

    def reduce_over_tiles(self, parts: Array, reduce: Callable[..., Array] = jnp.sum) -> Array:
        """Reduce the first axis, and over all devices, each of which adds in the same order."""
        local = reduce(parts, 0, keepdims=True)
        return reduce(jax.lax.all_gather(local, self.axes), 0) if self.axes else local

    def max_over_scenarios(self, values: Float[Array, "T d c"]) -> Float[Array, "1 d 1"]:
        return self.reduce_over_tiles(values.max(2, keepdims=True), jnp.max)

    def largest(self, values: Array) -> Float[Array, ""]:
        """The largest entry, and at least zero."""
        return self.reduce_over_tiles(maxima_and_sums([values])[0][None], jnp.max)[0]

    def split(self, flat: Array, sizes: tuple[int, ...]) -> list[Array]:
        """A flat vector as the entries that all scenarios share, and then some that each has."""
        count, width = self.shape
        shapes = [(1, sizes[0], 1), *((count, size, width) for size in sizes[1:])]
        parts = jnp.split(flat, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def join(self, shared: Any, *each: Any, hot: bool = False) -> Array:
        """One flat vector of the shared entries and each scenario's own: the reverse of `split`.

        The parts are either concatenated, or written one by one into a vector of zeros. Writing
        takes a kernel for each part, but it runs faster, since XLA does not vectorise a
        concatenation that it has fused anything into. So wide tiles are written in `hot` code.

        Several tiles are always written. To concatenate their broadcasts, XLA divides an index by
        a number that varies in the loop. jaxlib 0.10.1 vectorises that wrongly, and can crash.
        """
        count, width = self.shape
        parts = [shared, *(jnp.broadcast_to(a, (count, a.shape[1], width)) for a in each)]
        is_worth_writing = hot and width >= _WIDE
        if count == 1 and not is_worth_writing:
            return jnp.concatenate([part.ravel() for part in parts])

        zeros = jnp.zeros(sum(part.size for part in parts), jnp.result_type(*parts))
        flat = jax.lax.optimization_barrier(zeros)
        start = 0
        for part in parts:
            flat = jax.lax.dynamic_update_slice(flat, part.ravel().astype(flat.dtype), (start,))
            start += part.size
        return flat
