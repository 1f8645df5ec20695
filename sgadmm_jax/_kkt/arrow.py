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
from .parts import Parts, Places
from .system import Factorisation, Vector
from .tiles import Both, Tiles, across, both, each_tile, stored, times


@dataclasses.dataclass(frozen=True, eq=False)
class Arrow(Blocked):
    """See `Blocked`.

    Attributes:
        xx: The curvature of x's equations in x.
        xy: Each block's part of that in its y; and so on.
        slopes: Minus the Jacobian. For x it is a `Coupling`, as in `normals`.
        parts: Where the blocks are zero, or `None` if they are diagonal and have no rows.
        elimination_order: The entries of x, in the order in which they become pivots.
    """

    tiles: Tiles
    xx: Float[Array, "1 n n 1"]
    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    slopes: Both[Any]
    normals: Both[Any]
    parts: Parts | None
    elimination_order: Places
    owner: np.ndarray
    y_capped: bool
    units: tuple[Array, Array] | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.xx.shape[1], self.yy.shape[1], self.slopes.y.shape[1]

    def bend(self, step: Both[Array]) -> Both[Array]:
        """The curvature, unscaled, times a step."""
        x = times(self.xx, step.x) + self.tiles.total_times(self.xy, step.y)
        return Both(x, times(self.yx, step.x) + times(self.yy, step.y))

    def _fall(self, step: Both[Array]) -> Float[Array, "T m c"]:
        return self.slopes.x.times(step.x) + times(self.slopes.y, step.y)

    def _push(self, multipliers: Float[Array, "T m c"]) -> Both[Array]:
        x, y = self.normals
        return Both(x.total_across(self.tiles, multipliers), across(multipliers, y))

    def _forces(self, step: Both[Array], multipliers: Array) -> Both[Array]:
        return both(jnp.add, self.bend(step), self._push(multipliers))

    def seen_by_blocks(self, pooled: Both[Array]) -> Float[Array, "1 n 1"]:
        """Of something pooled for each stage, that of a block's x."""
        return pooled.x

    def _moved(self, step: Both[Array]) -> list[Array]:
        return [*self.bend(step), self._fall(step)]

    def times(self, vector: Vector) -> Vector:
        x, y, multipliers = self._scale(0, self.split(vector))
        forces = self._forces(Both(x, y), multipliers)
        return self._join(self._scale(1, (*forces, self._fall(Both(x, y))), power=-1))

    def _transposed(self) -> "Arrow":
        xx, xy, yx, yy = (a.swapaxes(1, 2) for a in (self.xx, self.yx, self.xy, self.yy))
        return dataclasses.replace(
            self, xx=xx, xy=xy, yx=yx, yy=yy, slopes=self.normals, normals=self.slopes
        )

    def back_along(self, values: Vector) -> Float[Array, " N"]:
        x, y, rows = self.split(values)
        return self._join(self._transposed()._forces(Both(x, y), rows))

    def back_force(self, values: Float[Array, " N"]) -> Float[Array, " M"]:
        fall = self._transposed()._fall(Both(*self.tiles.split(values, self.sizes[:2])))
        return fall.ravel()

    def absolute(self) -> "Arrow":
        names = ("xx", "xy", "yx", "yy", "slopes", "normals")
        own = {name: jax.tree.map(jnp.abs, getattr(self, name)) for name in names}
        return dataclasses.replace(self, **own)

    def frozen(self) -> "Arrow":
        names = ("tiles", "xx", "xy", "yx", "yy", "slopes", "normals", "units")
        own = {name: jax.lax.stop_gradient(getattr(self, name)) for name in names}
        return dataclasses.replace(self, **own)

    def _unscaled(self, diagonal: Vector) -> tuple[Both[Array], Both[Array], Both[Array], Array]:
        """The variables' diagonal, which of them are free, its unit, and the rows' stiffness."""
        ones = [jnp.ones((1, d, 1), diagonal.dtype) for d in self.sizes]
        *unit, row = self._scale(0, self._scale(1, ones), power=-1)
        *given, give = self.split(diagonal)
        free = both(lambda a: a < jnp.inf, given)
        return both(jnp.multiply, given, unit), free, Both(*unit), stored(1 / (give * row))

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        tiles, (own, free, unit, stiffness) = self.tiles, self._unscaled(diagonal)
        blocks: Any
        if self.parts is None:
            blocks = pivots = (1 / own.y)[:, None]
            push, pull = self.yx[:, None], self.xy.swapaxes(1, 2)[:, None]
        else:
            blocks, push, pull = each_tile(
                functools.partial(eliminated, self.parts, convexify),
                (self.xy, self.yx, self.yy), self.slopes, self.normals, -stiffness, own.y, free.y,
                unit.y,
            )  # fmt: skip
            pivots = blocks.pivots
        change = self.normals.x.summed(tiles.weight * stiffness, self.slopes.x)
        change += Coupling(_flat(pull)).summed(tiles.weight * _flat(pivots), Coupling(_flat(push)))
        order = self.elimination_order
        schur = factorise(
            order.block(self.xx - tiles.combined(change), order),
            order.split(own.x),
            order.split(free.x),
            order.split(unit.x),
            convexify=convexify,
        )

        def solve(right: Vector) -> Vector:
            x, y, rows = self._scale(1, self.split(right))
            x, y = both(jnp.subtract, (x, y), self._push(stiffness * rows))
            y = jnp.where(free.y, y, 0)
            y = y[:, None] if self.parts is None else self.parts.variables.split(y)
            y = blocks.apply(LOWER, y) if isinstance(blocks, Factors) else y
            x = jnp.where(free.x, x - tiles.total_across(_flat(pivots * y), _flat(pull)), 0)
            x = order.join(schur.apply(UPPER, schur.pivots * schur.apply(LOWER, order.split(x))))
            pushed = times(_flat(push), x)
            y = pivots * (y - pushed.reshape(len(pushed), *y.shape[1:3], pushed.shape[2]))
            y = y[:, 0] if self.parts is None else self.parts.variables.join(blocks.apply(UPPER, y))
            found = (x, y, stiffness * (rows - self._fall(Both(x, y))))
            return self._join(self._scale(0, found, power=-1))

        # A shift here may be only for rounding in the pivots, so it lasts for one step.
        return Factorisation(solve, jnp.zeros((), diagonal.dtype))


def _flat(values: Array) -> Array:
    """With the parts one after another."""
    return jax.lax.collapse(values, 1, 3)
