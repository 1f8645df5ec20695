"""A KKT matrix whose blocks have one sparse pattern. Its vectors are laid out as an arrow's."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import linear_with_transpose
from .._runtime.host import call_on_host
from .blocked import Blocked
from .pattern import Pattern
from .superlu import assembly_of
from .system import Factorisation, Vector
from .tiles import ByStage, Tiles


class Entries(NamedTuple):
    """A sparse matrix of this `shape`. Its values and vectors may have lanes in a second axis."""

    values: Float[Array, "e *c"]
    down: np.ndarray
    along: np.ndarray
    shape: tuple[int, int]

    @property
    def T(self) -> "Entries":
        return Entries(self.values, self.along, self.down, self.shape[::-1])

    def terms(self, vector: Array) -> Array:
        return self.values * jnp.take(vector, self.along, 0, mode="clip")

    def times(self, vector: Array) -> Array:
        return jax.ops.segment_sum(self.terms(vector), self.down, self.shape[0], mode="clip")


@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(Blocked):
    """See `Blocked`.

    Attributes:
        columns: Each block's entries in the pattern: the curvature, and minus the Jacobian.
        pushes: Those of the normals.
    """

    tiles: Tiles
    pattern: Pattern
    columns: Float[Array, "#T e #c"]
    pushes: Float[Array, "#T f #c"]
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scaling: tuple[Array, Array] | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.pattern.sizes

    def _matrices(self, columns: Array, pushes: Array) -> tuple[Entries, Entries]:
        own, (equation, unknown), m = self.pattern, self.pattern.multiplier_entries, self.sizes[2]
        return (
            Entries(
                columns,
                own.entry_equations,
                own.entry_variables,
                (own.num_variables + m, own.num_variables),
            ),
            Entries(pushes, equation, unknown - own.num_variables, (own.num_variables, m)),
        )

    def _product(self, side: int, vector: Array, transposed: bool = False) -> Array:
        """The `columns` or the `pushes` of each block, or their transpose, times its vector."""
        values = (self.columns, self.pushes)[side]
        values = jnp.broadcast_to(values, (len(vector), *values.shape[1:]))

        def one_tile(values: Array, vector: Array) -> Array:
            matrix = self._matrices(values, values)[side]
            return (matrix.T if transposed else matrix).times(vector)

        return jax.vmap(one_tile)(values, vector)

    def _by_block(self, x: Array, *each: Array) -> Float[Array, "T d c"]:
        """Each block's own vector: a copy of x, and then its other parts."""
        count, width = self.tiles.shape
        return jnp.concatenate([jnp.broadcast_to(x, (count, self.sizes[0], width)), *each], 1)

    def _in_parts(self, by_block: Float[Array, "T d c"]) -> list[Array]:
        """The reverse of `_by_block`, for equations: those of x add the terms of all blocks."""
        x, *others = jnp.split(by_block, np.cumsum(self.sizes[:2]), 1)
        return [self.tiles.weighted_sum(x), *others]

    def _moved(self, step: ByStage[Array]) -> list[Array]:
        return self._in_parts(self._product(0, self._by_block(*step)))

    def _push(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        return ByStage(*self._in_parts(self._product(1, multipliers))[:2])

    def transpose_for_variables(self, values: Vector) -> Float[Array, " N"]:
        found = self._product(0, self._by_block(*self.split(values)), transposed=True)
        return self._join(self._in_parts(found)[:2])

    def transpose_for_multipliers(self, values: Float[Array, " N"]) -> Float[Array, " M"]:
        by_block = self._by_block(*self.tiles.split(values, self.sizes[:2]))
        return self._product(1, by_block, transposed=True).ravel()

    def absolute(self) -> "Sparse":
        return dataclasses.replace(self, columns=jnp.abs(self.columns), pushes=jnp.abs(self.pushes))

    def without_derivatives(self) -> "Sparse":
        names = ("tiles", "columns", "pushes", "scaling")
        own = {name: jax.lax.stop_gradient(getattr(self, name)) for name in names}
        return dataclasses.replace(self, **own)

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        pattern, shape = self.pattern, self.tiles.shape
        parts = (self.columns, self.pushes)
        lanes = np.broadcast_shapes(*(own.shape[::2] for own in parts))
        entries = jnp.hstack([jnp.broadcast_to(a, (lanes[0], a.shape[1], lanes[1])) for a in parts])
        if self.scaling is not None:
            down, along = map(
                np.append,
                (pattern.entry_equations, pattern.entry_variables),
                pattern.multiplier_entries,
            )
            columns, rows = (self._by_block(*self.split(unit)) for unit in self.scaling)
            entries *= columns[:, along] / rows[:, down]
        given = (entries, self.tiles.weight, diagonal, False if convexify is None else convexify)

        def solver(transposed: bool) -> Callable[[Vector], Vector]:
            def call(*arrays: np.ndarray) -> np.ndarray:
                return assembly_of(pattern, shape).solve(transposed, *arrays)

            return lambda right: call_on_host(call, right, *given)

        def solve(right: Vector) -> Vector:
            return linear_with_transpose(solver(False), solver(True), right)

        return Factorisation(solve, jnp.zeros((), diagonal.dtype))
