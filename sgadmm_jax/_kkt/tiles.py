"""Small vectors and matrices for many scenarios, stored so that XLA vectorises across scenarios.

The S scenarios are dealt into T *tiles* of c scenarios each, with some padding at the end. The tile
is an array's first axis, and the scenario within the tile is its last. So a vector of d entries for
each scenario has the shape "T d c", and a matrix has "T i j c". Every operation then runs along c
scenarios side by side, and working on one tile at a time bounds the memory that it needs.

An array that is the same in all scenarios has T = c = 1, and broadcasts. In a shape, "#T" and "#c"
mark axes that may be of length one for that reason.

This module has the conversions to and from tiles, the products within each scenario, and `Tiles`,
which sums over the scenarios. The back ends with blocks use them, and so does `_extensive`.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._runtime.arrays import pytree, repeat_last, static
from .._runtime.control import fusion_barrier, keep_rolled
from .._runtime.platform import by_chunk_budget, by_platform
from .._runtime.reductions import maxima_and_sums
from .._runtime.scalars import Scalar

T = TypeVar("T")

# If there are several tiles, their width is a multiple of that of a vector register.
_REGISTER_WIDTH = 8
# The entries in a tile. A smaller one would stay in a nearer cache, but be too small for threads.
_TILE_ENTRIES = 2**23
# When tiles are sized, a scenario counts as having at least so many entries.
_LEAST_SCENARIO_ENTRIES = 512
# If there are several tiles, they come from memory, and each should stay in cache once it has been
# loaded. So they are this many times narrower than a single tile may be.
_NARROWING = 4

# With fewer scenarios in a tile, or fewer entries in an array, another kernel costs more than a
# slow one does.
_WIDE_TILE = 512
_LARGE_ARRAY = 2**15
# An axis of up to so many entries is reduced term by term, since XLA's reduction is slow on it.
_SHORT_AXIS = 16
# A matrix product of so many multiplications or more is faster one scenario at a time.
_LARGE_PRODUCT = 2**13


class ByStage(NamedTuple, Generic[T]):
    """Two things of one kind.

    Attributes:
        x: The one for the first stage, whose variables all scenarios share.
        y: The one for the second stage, of which each scenario has its own variables.
    """

    x: T
    y: T


def map_stages(function: Callable[..., T], *arguments: Iterable[Any]) -> ByStage[T]:
    """Apply a function to the first stage of all its arguments, and then to the second."""
    x_arguments, y_arguments = zip(*arguments, strict=True)
    return ByStage(x=function(*x_arguments), y=function(*y_arguments))


def tile_shape(count: int, entries: int) -> tuple[int, int]:
    """T and c for `count` scenarios, if the matrices of one scenario have so many `entries`."""

    def shape_within(budget: int) -> tuple[int, int]:
        tile_entries = max(_TILE_ENTRIES, 2 * budget)
        return _even_tiles(count, widest=tile_entries // max(entries, _LEAST_SCENARIO_ENTRIES))

    return by_chunk_budget(shape_within)


def _even_tiles(count: int, *, widest: int) -> tuple[int, int]:
    """One tile if `count` scenarios fit into the `widest`, or else narrower ones of equal width."""
    if count <= max(_REGISTER_WIDTH, widest):
        return 1, count
    num_tiles = _divide_up(count, max(_REGISTER_WIDTH, widest // _NARROWING))
    registers = _divide_up(count, num_tiles * _REGISTER_WIDTH)
    # With an even number, a matrix's entries would compete for the same lines of the cache.
    if registers % 2 == 0:
        registers += 1
    width = registers * _REGISTER_WIDTH
    return _divide_up(count, width), width


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def split_into_tiles(tree: PyTree, shape: tuple[int, int]) -> PyTree:
    """Reshape arrays from "S ..." to "T c ...". The padding repeats the last scenario."""
    padded = repeat_last(tree, shape[0] * shape[1])
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (*shape, *leaf.shape[1:])), padded)


def to_tiles(per_scenario: Float[Array, "S d"], shape: tuple[int, int]) -> Float[Array, "T d c"]:
    """Lay a vector for each scenario out in tiles. The padding repeats the last scenario."""
    return split_into_tiles(per_scenario, shape).transpose(0, 2, 1)


def from_tiles(tiles: Float[Array, "T d c"], count: int) -> Float[Array, "S d"]:
    """The vectors of the first `count` scenarios. It is the reverse of `to_tiles`."""
    num_tiles, size, width = tiles.shape
    return tiles.transpose(0, 2, 1).reshape(num_tiles * width, size)[:count]


def map_tiles(function: Callable[..., T], *arguments: PyTree) -> T:
    """Apply a function to one tile at a time, and concatenate its results.

    The function takes and returns arrays whose first axis has length one. An argument whose first
    axis already has that length is shared by all tiles.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if all(len(leaf) == 1 for leaf in leaves):
        return function(*arguments)

    def apply_to_tile(slices: list[Array | None]) -> T:
        tile_leaves = [
            leaf if piece is None else piece[None]
            for leaf, piece in zip(leaves, slices, strict=True)
        ]
        results = function(*jax.tree.unflatten(structure, tile_leaves))
        return jax.tree.map(lambda result: result[0], results)

    mapped_leaves = [leaf if len(leaf) > 1 else None for leaf in leaves]
    return keep_rolled(jax.lax.map, apply_to_tile, mapped_leaves)


def materialise(values: Float[Array, "*T c"], consumer_size: int = 0) -> Float[Array, "*T c"]:
    """The same values, which a CPU must write to memory instead of fusing them into their use.

    XLA does not vectorise a sum into which it has fused much. Writing takes another kernel, so it
    is done only for a wide tile, or if the values go into an array of many (`consumer_size`)
    entries.
    """
    if values.shape[-1] >= _WIDE_TILE or consumer_size >= _LARGE_ARRAY:
        return by_platform(fusion_barrier, lambda same: same, values)
    return values


def sum_along(values: Array, axis: int) -> Array:
    """`values.sum(axis)`, in the form that is faster for an array in tiles."""
    if _is_faster_term_by_term(values, axis):
        return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))
    return values.sum(axis)


def max_along(values: Array, axis: int) -> Array:
    """`values.max(axis)`, in the form that is faster for an array in tiles. It may be empty."""
    if _is_faster_term_by_term(values, axis):
        return functools.reduce(jnp.maximum, jnp.unstack(values, axis=axis))
    return values.max(axis, initial=-jnp.inf)


def _is_faster_term_by_term(values: Array, axis: int) -> bool:
    return 0 < values.shape[axis] <= _SHORT_AXIS and values.shape[-1] >= _WIDE_TILE


def _is_shared(matrix: Float[Array, "#T i j #c"]) -> bool:
    """Whether one matrix serves all scenarios. One product with it then beats the general form."""
    return matrix.shape[0] == matrix.shape[3] == 1


def matvec(
    matrix: Float[Array, "#T i j #c"], vector: Float[Array, "T j c"]
) -> Float[Array, "T i c"]:
    """Each scenario's matrix times its vector."""
    if _is_shared(matrix):
        return jnp.broadcast_to(matrix[..., 0], (len(vector), *matrix.shape[1:3])) @ vector
    return materialise(sum_along(matrix * materialise(vector)[:, None], 2))


def vecmat(
    vector: Float[Array, "T i c"], matrix: Float[Array, "#T i j #c"]
) -> Float[Array, "T j c"]:
    """The transpose of each scenario's matrix, times its vector."""
    if _is_shared(matrix):
        return matvec(matrix.swapaxes(1, 2), vector)
    return materialise(sum_along(materialise(vector)[:, :, None] * matrix, 1))


def matmul(
    left: Float[Array, "T g i l c"], right: Float[Array, "T g l j #c"]
) -> Float[Array, "T g i j c"]:
    """The matrix products of g pairs of matrices in each scenario."""
    multiplications = left.shape[2] * left.shape[3] * right.shape[3]
    if multiplications < _LARGE_PRODUCT:
        return (left[:, :, :, :, None] * right[:, :, None]).sum(3)
    if right.shape[4] == 1:
        return jnp.einsum("tgilc,tglj->tgijc", left, right[..., 0])
    return jnp.moveaxis(jnp.moveaxis(left, 4, 2) @ jnp.moveaxis(right, 4, 2), 2, 4)


def diagonal_of(matrix: Float[Array, "*T d d c"]) -> Float[Array, "*T d c"]:
    """The diagonal of each scenario's matrix, taken as every (d + 1)-th of its entries."""
    entries = jax.lax.collapse(matrix, matrix.ndim - 3, matrix.ndim - 1)
    stride = matrix.shape[-2] + 1
    return jax.lax.slice_in_dim(entries, 0, None, stride, axis=entries.ndim - 2)


@pytree
class Tiles:
    """How the scenarios lie in tiles, with sums and maxima over those of all devices.

    Attributes:
        weight: The weight of each scenario's terms in the equations of the first stage, and in
            every weighted sum here. Padding has zero.
        axes: The axes of the mesh over which the scenarios are spread.
    """

    weight: Float[Array, "T 1 c"]
    axes: tuple[str, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        """The number of tiles T, and their width c."""
        return len(self.weight), self.weight.shape[2]

    def weighted_sum(self, values: Float[Array, "#T d #c"]) -> Float[Array, "1 d 1"]:
        """The sum of weight_j values_j over the scenarios j."""
        num_tiles, width = self.shape
        is_shared = values.shape[0] == values.shape[2] == 1
        if is_shared and width > 1:
            return values * self.reduce_over_tiles(self.weight.sum(2, keepdims=True))
        values = jnp.broadcast_to(values, (num_tiles, values.shape[1], width))
        return self.reduce_over_tiles(values @ self.weight.swapaxes(1, 2))

    def weighted_matvec(
        self, matrix: Float[Array, "#T i j #c"], vector: Float[Array, "T j c"]
    ) -> Float[Array, "1 i 1"]:
        """The sum of weight_j matrix_j vector_j over the scenarios j."""
        if _is_shared(matrix):
            return matvec(matrix, self.weighted_sum(vector))
        # With a tile's matrices side by side, its sum is a single product.
        num_tiles, num_rows, num_columns, width = matrix.shape
        long_vector = (self.weight * vector).reshape(num_tiles, num_columns * width, 1)
        wide_matrix = matrix.reshape(num_tiles, num_rows, num_columns * width)
        return self.reduce_over_tiles(wide_matrix @ long_vector)

    def weighted_vecmat(
        self, vector: Float[Array, "T i c"], matrix: Float[Array, "#T i j #c"]
    ) -> Float[Array, "1 j 1"]:
        """The sum of weight_j matrix_j' vector_j over the scenarios j."""
        if _is_shared(matrix):
            return vecmat(self.weighted_sum(vector), matrix)
        return self.reduce_over_tiles((matrix @ (self.weight * vector)[..., None]).sum(1))

    def reduce_over_tiles(self, per_tile: Array, reduce: Callable[..., Array] = jnp.sum) -> Array:
        """Reduce the first axis to length one, over the tiles of all devices.

        Every device adds in the same order, so all get equal bits.
        """
        local = reduce(per_tile, 0, keepdims=True)
        return reduce(jax.lax.all_gather(local, self.axes), 0) if self.axes else local

    def max_over_scenarios(self, values: Float[Array, "T d c"]) -> Float[Array, "1 d 1"]:
        """The largest value of each entry in any scenario, padding included."""
        return self.reduce_over_tiles(values.max(2, keepdims=True), jnp.max)

    def largest(self, values: Array) -> Scalar:
        """The largest entry on any device, or zero if that is more."""
        local = maxima_and_sums([values])[0]
        return self.reduce_over_tiles(local[None], jnp.max)[0]

    def split(self, flat: Array, sizes: tuple[int, ...]) -> list[Array]:
        """Cut a flat vector into one piece that all scenarios share, and then pieces in tiles.

        With sizes (n, k, m), the pieces have the shapes "1 n 1", "T k c" and "T m c".
        """
        num_tiles, width = self.shape
        shapes = [(1, sizes[0], 1)] + [(num_tiles, size, width) for size in sizes[1:]]
        pieces = jnp.split(flat, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def join(
        self, shared: Array | np.ndarray, *per_scenario: Array | np.ndarray, is_hot: bool = False
    ) -> Array:
        """One flat vector of the shared entries and those of each scenario. It undoes `split`.

        The pieces are either concatenated, or written one by one into a vector of zeros. Writing
        takes a kernel for each piece, but it runs faster, since XLA does not vectorise a
        concatenation that it has fused anything into. So a wide tile is written if the calling code
        `is_hot`, which means that it runs in every Newton step.

        Several tiles are always written. To concatenate their broadcasts, XLA divides an index by
        a number that varies in the loop. jaxlib 0.10.1 vectorises that wrongly, and can crash.
        """
        num_tiles, width = self.shape
        pieces = [shared]
        for piece in per_scenario:
            pieces.append(jnp.broadcast_to(piece, (num_tiles, piece.shape[1], width)))
        is_writing_faster = is_hot and width >= _WIDE_TILE
        if num_tiles == 1 and not is_writing_faster:
            return jnp.concatenate([piece.ravel() for piece in pieces])

        zeros = jnp.zeros(sum(piece.size for piece in pieces), jnp.result_type(*pieces))
        flat = jax.lax.optimization_barrier(zeros)
        start = 0
        for piece in pieces:
            flat = jax.lax.dynamic_update_slice(flat, piece.ravel().astype(flat.dtype), (start,))
            start += piece.size
        return flat
