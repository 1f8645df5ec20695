"""A KKT matrix whose blocks meet only in some shared variables: an arrow.

With the multipliers eliminated, the matrix is

    curvature + normals' stiffness jacobian + diagonal.

Each block is eliminated in turn, which leaves its Schur complement in x.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .blocked import Blocked
from .blocks import LOWER, UPPER, Factors, eliminated, factorise
from .coupling import Coupling
from .parts import IndexGroups, Parts
from .system import Factorisation, Vector
from .tiles import ByStage, Tiles, map_stages, map_tiles, matvec, stored, vecmat


@dataclasses.dataclass(frozen=True, eq=False)
class Arrow(Blocked):
    """See `Blocked`.

    Attributes:
        xx: The curvature of x's equations in x.
        xy: Each block's part of that in its y; and so on.
        minus_jacobian: Minus the Jacobian. For x it is a `Coupling`, as in `multiplier_jacobian`.
        parts: Where the blocks are zero, or `None` if they are diagonal and have no rows.
        elimination_order: The entries of x, in the order in which they become pivots.
    """

    tiles: Tiles
    xx: Float[Array, "1 n n 1"]
    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    minus_jacobian: ByStage[Any]
    multiplier_jacobian: ByStage[Any]
    parts: Parts | None
    elimination_order: IndexGroups
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scaling: tuple[Array, Array] | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.xx.shape[1], self.yy.shape[1], self.minus_jacobian.y.shape[1]

    def hessian_times(self, step: ByStage[Array]) -> ByStage[Array]:
        """The curvature, unscaled, times a step."""
        x = matvec(self.xx, step.x) + self.tiles.total_times(self.xy, step.y)
        return ByStage(x, matvec(self.yx, step.x) + matvec(self.yy, step.y))

    def _fall(self, step: ByStage[Array]) -> Float[Array, "T m c"]:
        return self.minus_jacobian.x.times(step.x) + matvec(self.minus_jacobian.y, step.y)

    def _push(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        x, y = self.multiplier_jacobian
        return ByStage(x.total_across(self.tiles, multipliers), vecmat(multipliers, y))

    def _forces(self, step: ByStage[Array], multipliers: Array) -> ByStage[Array]:
        return map_stages(jnp.add, self.hessian_times(step), self._push(multipliers))

    def first_stage_of_block(self, pooled: ByStage[Array]) -> Float[Array, "1 n 1"]:
        """Of something pooled for each stage, that of a block's x."""
        return pooled.x

    def _moved(self, step: ByStage[Array]) -> list[Array]:
        return [*self.hessian_times(step), self._fall(step)]

    def times(self, vector: Vector) -> Vector:
        x, y, multipliers = self._scale(0, self.split(vector))
        forces = self._forces(ByStage(x, y), multipliers)
        return self._join(self._scale(1, (*forces, self._fall(ByStage(x, y))), power=-1))

    def _transposed(self) -> "Arrow":
        xx, xy, yx, yy = (a.swapaxes(1, 2) for a in (self.xx, self.yx, self.xy, self.yy))
        return dataclasses.replace(
            self,
            xx=xx,
            xy=xy,
            yx=yx,
            yy=yy,
            minus_jacobian=self.multiplier_jacobian,
            multiplier_jacobian=self.minus_jacobian,
        )

    def transpose_for_variables(self, values: Vector) -> Float[Array, " N"]:
        x, y, rows = self.split(values)
        return self._join(self._transposed()._forces(ByStage(x, y), rows))

    def transpose_for_multipliers(self, values: Float[Array, " N"]) -> Float[Array, " M"]:
        fall = self._transposed()._fall(ByStage(*self.tiles.split(values, self.sizes[:2])))
        return fall.ravel()

    def absolute(self) -> "Arrow":
        names = ("xx", "xy", "yx", "yy", "minus_jacobian", "multiplier_jacobian")
        own = {name: jax.tree.map(jnp.abs, getattr(self, name)) for name in names}
        return dataclasses.replace(self, **own)

    def without_derivatives(self) -> "Arrow":
        names = (
            "tiles",
            "xx",
            "xy",
            "yx",
            "yy",
            "minus_jacobian",
            "multiplier_jacobian",
            "scaling",
        )
        own = {name: jax.lax.stop_gradient(getattr(self, name)) for name in names}
        return dataclasses.replace(self, **own)

    def _unscaled(
        self, diagonal: Vector
    ) -> tuple[ByStage[Array], ByStage[Array], ByStage[Array], Array]:
        """The variables' diagonal, which of them are free, its unit, and the rows' stiffness."""
        ones = [jnp.ones((1, d, 1), diagonal.dtype) for d in self.sizes]
        *unit, row = self._scale(0, self._scale(1, ones), power=-1)
        *given, give = self.split(diagonal)
        free = map_stages(lambda a: a < jnp.inf, given)
        return map_stages(jnp.multiply, given, unit), free, ByStage(*unit), stored(1 / (give * row))

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        tiles, (own, free, unit, stiffness) = self.tiles, self._unscaled(diagonal)
        blocks: Any
        if self.parts is None:
            blocks = pivots = (1 / own.y)[:, None]
            push, pull = self.yx[:, None], self.xy.swapaxes(1, 2)[:, None]
        else:
            blocks, push, pull = map_tiles(
                functools.partial(eliminated, self.parts, convexify),
                (self.xy, self.yx, self.yy),
                self.minus_jacobian,
                self.multiplier_jacobian,
                -stiffness,
                own.y,
                free.y,
                unit.y,
            )
            pivots = blocks.pivots
        change = self.multiplier_jacobian.x.summed(tiles.weight * stiffness, self.minus_jacobian.x)
        change += Coupling(_flat(pull)).summed(tiles.weight * _flat(pivots), Coupling(_flat(push)))
        order = self.elimination_order
        schur = factorise(
            order.block(self.xx - tiles.reduce_over_tiles(change), order),
            order.split(own.x),
            order.split(free.x),
            order.split(unit.x),
            convexify=convexify,
        )

        def solve(right: Vector) -> Vector:
            x, y, rows = self._scale(1, self.split(right))
            x, y = map_stages(jnp.subtract, (x, y), self._push(stiffness * rows))
            y = jnp.where(free.y, y, 0)
            y = y[:, None] if self.parts is None else self.parts.variables.split(y)
            y = blocks.apply(LOWER, y) if isinstance(blocks, Factors) else y
            x = jnp.where(free.x, x - tiles.total_across(_flat(pivots * y), _flat(pull)), 0)
            x = order.join(schur.apply(UPPER, schur.pivots * schur.apply(LOWER, order.split(x))))
            pushed = matvec(_flat(push), x)
            y = pivots * (y - pushed.reshape(len(pushed), *y.shape[1:3], pushed.shape[2]))
            y = y[:, 0] if self.parts is None else self.parts.variables.join(blocks.apply(UPPER, y))
            found = (x, y, stiffness * (rows - self._fall(ByStage(x, y))))
            return self._join(self._scale(0, found, power=-1))

        # A shift here may be only for rounding in the pivots, so it lasts for one step.
        return Factorisation(solve, jnp.zeros((), diagonal.dtype))


def _flat(values: Array) -> Array:
    """With the parts one after another."""
    return jax.lax.collapse(values, 1, 3)
