"""The back end for large blocks that all have one sparse pattern.

The matrix is that of an `Arrow`: blocks that meet only in the shared variables x, whose equations
add the blocks' terms with their weights. But only the entries in the `Pattern` are stored. Products
run in JAX. To solve, the entries go to the host, where `superlu` factorises the whole matrix.
`_extensive.linearise` builds a `Sparse`.

There are n entries in x, and a block has k variables y and m constraints. The blocks lie in T tiles
of c, and entries that all blocks share have T = c = 1 (see `tiles`).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.control import linear_with_transpose
from .._runtime.host import call_on_host
from .._runtime.scalars import Flag
from .block_system import BlockSystem, Scales
from .pattern import Pattern
from .superlu import MatrixValues, assembly_of
from .system import Factorisation, PerConstraint, PerVariable, Vector
from .tiles import ByStage, Tiles


class _CoordinateMatrices(NamedTuple):
    """A sparse matrix for each block, as a list of entries. All have the same pattern.

    Attributes:
        values: The value of each entry.
        rows: The row of each entry.
        columns: Its column.
        shape: The shape of one block's matrix.
    """

    values: Float[Array, "#T entries #c"]
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    shape: tuple[int, int]

    def transposed(self) -> "_CoordinateMatrices":
        return self._replace(rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def times(self, vectors: Float[Array, "T j c"]) -> Float[Array, "T i c"]:
        """Each block's matrix times its vector."""

        def product_in_tile(values: Array, vectors: Array) -> Array:
            terms = values * jnp.take(vectors, self.columns, 0, mode="clip")
            return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="clip")

        values = jnp.broadcast_to(self.values, (len(vectors), *self.values.shape[1:]))
        return jax.vmap(product_in_tile)(values, vectors)


@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(BlockSystem):
    """A KKT matrix with a sparse block [H B'; -J 0] for each scenario.

    Attributes:
        tiles: The layout of the blocks, and their weights.
        pattern: Where a block has entries.
        variable_entries: Each block's entries of H and then of -J, in the order of the pattern.
        multiplier_entries: Each block's entries of the multiplier Jacobian B, in the order of J's.
        player_of_variable: The player of each entry of x, and then of each entry of a block's y.
        y_has_upper_bounds: Whether any entry of y can have an upper bound.
        scales: The scales that `scaled` was given, or `None` for the unscaled matrix.
    """

    tiles: Tiles
    pattern: Pattern
    variable_entries: Float[Array, "#T entries #c"]
    multiplier_entries: Float[Array, "#T jacobian_entries #c"]
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scales: Scales | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.pattern.sizes

    @property
    def _variable_columns(self) -> _CoordinateMatrices:
        """[H; -J] of each block."""
        n, k, m = self.sizes
        return _CoordinateMatrices(
            values=self.variable_entries,
            rows=self.pattern.entry_equations,
            columns=self.pattern.entry_variables,
            shape=(n + k + m, n + k),
        )

    @property
    def _multiplier_columns(self) -> _CoordinateMatrices:
        """B' of each block."""
        n, k, m = self.sizes
        positions = self.pattern.multiplier_entries
        return _CoordinateMatrices(
            values=self.multiplier_entries,
            rows=positions.equations,
            columns=positions.unknowns - (n + k),
            shape=(n + k, m),
        )

    def _block_vectors(self, x: Float[Array, "1 n 1"], *others: Array) -> Float[Array, "T d c"]:
        """The vector that each block sees: a copy of x, and then its part of the other pieces."""
        num_tiles, width = self.tiles.shape
        copies = jnp.broadcast_to(x, (num_tiles, self.sizes[0], width))
        return jnp.concatenate([copies, *others], 1)

    def _sum_into_equations(self, block_terms: Float[Array, "T d c"]) -> list[Array]:
        """The three pieces of a vector of equations. That of x is the blocks' weighted sum.

        If the blocks' terms have no entries for the constraints, the third piece is empty.
        """
        in_x, in_y, in_constraints = jnp.split(block_terms, np.cumsum(self.sizes[:2]), 1)
        return [self.tiles.weighted_sum(in_x), in_y, in_constraints]

    def _variable_terms(self, step: ByStage[Array]) -> list[Array]:
        block_terms = self._variable_columns.times(self._block_vectors(step.x, step.y))
        return self._sum_into_equations(block_terms)

    def _multiplier_term(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        x, y, _ = self._sum_into_equations(self._multiplier_columns.times(multipliers))
        return ByStage(x=x, y=y)

    def transpose_for_variables(self, values: Vector) -> PerVariable:
        vectors = self._block_vectors(*self.split(values))
        x, y, _ = self._sum_into_equations(self._variable_columns.transposed().times(vectors))
        return self._join([x, y])

    def transpose_for_multipliers(self, values: PerVariable) -> PerConstraint:
        vectors = self._block_vectors(*self._split_variables(values))
        return self._multiplier_columns.transposed().times(vectors).ravel()

    def absolute(self) -> "Sparse":
        return dataclasses.replace(
            self,
            variable_entries=jnp.abs(self.variable_entries),
            multiplier_entries=jnp.abs(self.multiplier_entries),
        )

    def without_derivatives(self) -> "Sparse":
        return dataclasses.replace(
            self,
            tiles=jax.lax.stop_gradient(self.tiles),
            variable_entries=jax.lax.stop_gradient(self.variable_entries),
            multiplier_entries=jax.lax.stop_gradient(self.multiplier_entries),
            scales=jax.lax.stop_gradient(self.scales),
        )

    def factor(self, diagonal: Vector, convexify: Flag | None) -> Factorisation:
        """Prepare to solve on the host.

        A callback can return only arrays, and not SuperLU's factors. So every solve sends the whole
        matrix, and the host factorises it only if it differs from the last one.
        """
        pattern, tile_shape = self.pattern, self.tiles.shape
        entries, weights = self._scaled_entries(), self.tiles.weight
        is_correcting = False if convexify is None else convexify

        def host_solver(*, is_transposed: bool) -> Callable[[Vector], Vector]:
            def solve_on_host(rhs: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
                assembly = assembly_of(pattern, tile_shape)
                return assembly.solve(MatrixValues(*arrays), rhs, is_transposed=is_transposed)

            def solve(rhs: Vector) -> Vector:
                return call_on_host(solve_on_host, rhs, entries, weights, diagonal, is_correcting)

            return solve

        def solve(rhs: Vector) -> Vector:
            forward = host_solver(is_transposed=False)
            backward = host_solver(is_transposed=True)
            return linear_with_transpose(forward, backward, rhs)

        return Factorisation(solve=solve, shift=jnp.zeros((), diagonal.dtype))

    def _scaled_entries(self) -> Float[Array, "#T all_entries #c"]:
        """Each block's entries of the scaled matrix, in the order of `Pattern.all_entries`."""
        kinds = (self.variable_entries, self.multiplier_entries)
        num_tiles, width = np.broadcast_shapes(*((len(kind), kind.shape[2]) for kind in kinds))
        entries = jnp.hstack(
            [jnp.broadcast_to(kind, (num_tiles, kind.shape[1], width)) for kind in kinds]
        )
        if self.scales is None:
            return entries
        positions = self.pattern.all_entries
        unknown_scales = self._block_vectors(*self.split(self.scales.unknowns))
        equation_scales = self._block_vectors(*self.split(self.scales.equations))
        ratios = unknown_scales[:, positions.unknowns] / equation_scales[:, positions.equations]
        return entries * ratios
