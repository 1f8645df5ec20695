"""A game at a point: all that the scaling, the residual and Newton's method see of it.

A point has the decisions, and then the multipliers. Its values are stationarity, and then minus
the rows. The KKT conditions are then one complementarity problem on a box: each value is zero,
or else its entry of the point lies on the bound that the value pushes it to.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import System, Vector
from .._runtime.arrays import leading


class Linearisation(NamedTuple):
    """See the module.

    Attributes:
        low: The least point: the bounds, and zero for the multipliers of inequalities.
        high: The greatest. An entry with no room is switched off.
        gradient: The pseudogradient.
        size: Its mean absolute value, and then the rows' absolute values.
        system: The Jacobian of the values.
        sizes: Its absolute value, or less where that is in doubt.
        exact: The true values, if Newton's method is given others.
        faint: 1 for equations that count for so little that only their unit sets their scale.
        ranges: Given the terms and the units, how else the values could be, at a concave kink.
    """

    point: Vector
    values: Vector
    low: Vector
    high: Vector
    gradient: Float[Array, " N"]
    size: Vector
    system: System
    sizes: System
    exact: Vector | None = None
    faint: Vector | None = None
    ranges: Callable[[Vector, Any], list[Vector]] | None = None

    @classmethod
    def of(
        cls, point: Vector, box: Any, gradient: Array, size: Array, rows: Array, system: System
    ) -> "Linearisation":
        """From the least and the greatest point, and the mean absolute pseudogradient."""
        values = jnp.concatenate([gradient + system.force(point[len(gradient) :]), -rows])
        size = jnp.concatenate([size, jnp.abs(rows)])
        return cls(point, values, box[0], box[1], gradient, size, system, system.absolute())

    @property
    def is_variable(self) -> Bool[Array, " N+M"]:
        return leading(len(self.point), self.system.variables)

    def violations(self, values: Vector) -> Vector:
        """How far each row is from feasible; negative where it is slack."""
        return jnp.where(self.low < 0, jnp.abs(values), -values)


def box_of(lower: Array, upper: Array, is_equality: Any, enabled: Any) -> tuple[Vector, Vector]:
    """The least and the greatest point."""
    room = jnp.where(enabled, jnp.inf, jnp.zeros(len(is_equality), lower.dtype))
    low = jnp.where(is_equality, -room, 0)
    return jnp.concatenate([lower, low]), jnp.concatenate([upper, room])
