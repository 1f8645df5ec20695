"""A KKT matrix whose blocks form a tree: an arrow in which each block's x is its parent's y.

The x of the flat vector is the root's alone. It has no equations, and is always held. Blocks are
eliminated from the leaves to the root, a level at a time, just as the arrow's one level is.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import positive_or
from .._runtime.control import linear_with_transpose, update_small_if
from .arrow import Arrow
from .blocks import LOWER, UPPER, Factors, eliminated, through
from .coupling import Coupling
from .links import Links, Window
from .parts import IndexGroups
from .system import Factorisation, Vector
from .tiles import ByStage, map_stages, matvec, product, stored, vecmat

# An inherited energy stays below this power of the largest number, so that products stay finite.
_MOST_INHERITED = 0.7


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Tree(Arrow):
    """See `Arrow`. Here `xx` is each block's part of its parent's curvature.

    Attributes:
        states: The entries of x that any matrix has entries for. Only these need eliminating.
    """

    links: Links
    states: tuple[int, ...]

    def _above(self, step: ByStage[Array]) -> Float[Array, "1 n N"]:
        return self.links.parent_decisions(step.x[0, :, 0], step.y[0].T).T[None]

    def _equations(self, in_x: Array, in_y: Array) -> ByStage[Array]:
        gathered = self.links.sum_from_children(in_x[0].T, self.sizes[1]).T[None]
        return ByStage(jnp.zeros_like(in_x[:, :, :1]), in_y + gathered)

    def _bend(self, x: Array, y: Array) -> ByStage[Array]:
        return ByStage(
            matvec(self.xx, x) + matvec(self.xy, y), matvec(self.yx, x) + matvec(self.yy, y)
        )

    def _pushes(self, multipliers: Array) -> ByStage[Array]:
        return ByStage(
            vecmat(multipliers, self.multiplier_jacobian.x.values),
            vecmat(multipliers, self.multiplier_jacobian.y),
        )

    def hessian_times(self, step: ByStage[Array]) -> ByStage[Array]:
        return self._equations(*self._bend(self._above(step), step.y))

    def _fall(self, step: ByStage[Array]) -> Float[Array, "1 m N"]:
        return matvec(self.minus_jacobian.x.values, self._above(step)) + matvec(
            self.minus_jacobian.y, step.y
        )

    def _push(self, multipliers: Float[Array, "1 m N"]) -> ByStage[Array]:
        return self._equations(*self._pushes(multipliers))

    def _forces(self, step: ByStage[Array], multipliers: Array) -> ByStage[Array]:
        bent = self._bend(self._above(step), step.y)
        return self._equations(*map_stages(jnp.add, bent, self._pushes(multipliers)))

    def transpose_for_multipliers(self, values: Float[Array, " N"]) -> Float[Array, " M"]:
        """A multiplier acts on the parent's equations with the weight of its link."""
        stages = ByStage(*self.tiles.split(values, self.sizes[:2]))
        above = self._above(stages) * self.links.table.weight[None, None]
        return (
            matvec(self.multiplier_jacobian.x.values, above)
            + matvec(self.multiplier_jacobian.y, stages.y)
        ).ravel()

    def first_stage_of_block(self, pooled: ByStage[Array]) -> Float[Array, "1 n 1"]:
        return self.links.shown(pooled.y, 1)

    def inherited(self, energy: Float[Array, " N"]) -> Float[Array, " N"]:
        """A child's terms count for its parent by the link's weight, so it divides by that."""
        x, y = self.tiles.split(energy, self.sizes[:2])
        most = float(jnp.finfo(energy.dtype).max) ** _MOST_INHERITED
        weight = positive_or(self.links.table.weight, 1)[:, None]

        def from_parents(own: Float[Array, "N 1"]) -> Float[Array, "N 1"]:
            def visit(window: Window, above: Array) -> Array:
                due = jnp.minimum(above / window.read(weight, 0), most)
                return jnp.maximum(window.read(own, 0), due)

            return self.links.downward(visit, own)

        needed = update_small_if(self.largest(energy) > 0, from_parents, y[0].max(0)[:, None])
        return self._join((jnp.zeros_like(x), jnp.broadcast_to(needed.T[None], y.shape)))

    def without_derivatives(self) -> "Tree":
        return dataclasses.replace(
            super().without_derivatives(), links=self.links.without_derivatives()
        )  # type: ignore[return-value, call-arg]

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        n, k = len(self.states), self.sizes[1]
        links = dataclasses.replace(
            self.links, linked=tuple(self.links.linked[i] for i in self.states)
        )
        own, free, unit, stiffness = self._unscaled(diagonal)
        parts, weight = self.parts, links.table.weight
        assert parts is not None

        def of_states(values: Array, axis: int = 2) -> Array:
            return jnp.take(values, np.array(self.states, np.int32), axis, mode="clip")

        curvature = (of_states(of_states(self.xx), 1), of_states(self.xy, 1), of_states(self.yx))
        rows = (
            own._replace(x=Coupling(of_states(own.x.values)))
            for own in (self.minus_jacobian, self.multiplier_jacobian)
        )
        whole = (*curvature, self.yy, *rows, -stiffness)

        def eliminate(window: Window, sums: Array) -> tuple[Array, Any]:
            xx, xy, yx, yy, slopes, normals, soft = jax.tree.map(window.read, whole)
            yy += links.embedded(sums.T.reshape(1, n, n, -1), k, 1, 2)
            given = (
                slopes,
                normals,
                soft,
                window.read(own.y),
                window.read(free.y),
                window.read(unit.y),
            )
            blocks, push, pull = new = eliminated(parts, convexify, (xy, yx, yy), *given)
            schur = through(normals.x.values[:, None], soft[:, None], slopes.x.values[:, None])
            schur += xx[:, None] - product(pull.swapaxes(2, 3), blocks.pivots[:, :, :, None] * push)
            rows = window.read(weight)[:, None] * stored(schur).reshape(n * n, -1).T
            return rows, new

        def form(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((1, 1, *shape, links.width), diagonal.dtype)

        like: Any = (Factors(form(k, k), form(k)), form(k, n), form(k, n))  # type: ignore[arg-type]
        blocks, push, pull = links.upward(eliminate, n * n, like)
        ones, flipped = jnp.ones_like(weight), Factors(blocks.packed.swapaxes(3, 4), blocks.pivots)
        sweeps = functools.partial(_sweeps, links, parts.variables)
        forward = functools.partial(sweeps, blocks, push, pull, weight, ones)

        def backward(right: Array) -> Array:
            """On a mesh, the copies of the top each get an equal part of what is due to it."""
            right = links.summed(right[0].T).T[None]
            return (
                sweeps(flipped, pull, push, ones, weight, right)
                / links.devices_per_block[None, None]
            )

        def solve(right: Vector) -> Vector:
            x, y, rows = self._scale(1, self.split(right))
            y = jnp.where(free.y, y - self._push(stiffness * rows).y, 0)
            # Transposed by JAX, each window would touch all blocks.
            y = linear_with_transpose(forward, backward, y)
            found = (0 * x, y, stiffness * (rows - self._fall(ByStage(0 * x, y))))
            return self._join(self._scale(0, found, power=-1))

        return Factorisation(solve, jnp.zeros((), diagonal.dtype))


def _sweeps(
    links: Links,
    order: IndexGroups,
    blocks: Factors,
    push: Array,
    pull: Array,
    up: Array,
    down: Array,
    right: Array,
) -> Float[Array, "1 k N"]:
    """Substitute up to the root and back down, with a weight on each link in each direction."""
    k, n = push.shape[3:5]

    def rise(window: Window, sums: Array) -> tuple[Array, Array]:
        own = window.load(blocks)
        y = window.read(right) + links.embedded(sums.T[None], k, 1)
        y = own.pivots * own.apply(LOWER, order.split(y))
        return -window.read(up)[:, None] * vecmat(y[:, 0], window.load(pull)[:, 0])[0].T, y

    risen = links.upward(rise, n, blocks.pivots[0])

    def fall(window: Window, above: Array) -> Array:
        own, x = window.load(blocks), links.shown(above, 1) * window.read(down)[:, None]
        pushed = matvec(window.load(push)[:, 0], stored(x.T[None]))[:, None]
        return order.join(own.apply(UPPER, window.load(risen) - own.pivots * pushed))[0].T

    return links.downward(fall, jnp.zeros_like(right[0].T)).T[None]
