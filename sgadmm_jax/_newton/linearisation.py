"""A game at a point: all that the scaling, the residual and Newton's method see of it.

A point has the decisions, and then the multipliers. Its values are stationarity, and then minus
the rows. The KKT conditions are then one complementarity problem on a box: each value is zero,
or else its entry of the point lies on the bound that the value pushes it to.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import System, Vector
from .._runtime.arrays import generic_direction, leading_mask
from .._runtime.precision import Precision


class Linearisation(NamedTuple):
    """See the module.

    Attributes:
        lower: The least point: the bounds, and zero for the multipliers of inequalities.
        upper: The greatest. An entry with no room is switched off.
        gradient: The pseudogradient.
        term_sizes: Its mean absolute value, and then the rows' absolute values.
        system: The Jacobian of the values.
        absolute_system: Its absolute value, or less where that is in doubt.
        exact_values: The true values, if Newton's method is given others.
        leeway: Added to the terms of equations that are tested again later, by themselves.
        concave_kink_changes: Given the `Terms`, how else the values could be, at a concave kink.
        evaluate: Gives the values at other decisions, with the same multipliers. If its second
            argument is false, it may save time by only predicting the pseudogradient.
        is_held: Whether some decisions are held at an earlier answer.
        is_affine: Whether the game is known to equal its linearisation.
        has_affine_constraints: Whether its constraints are.
        is_weight: The variables that lifting added, and whose natural size is one: subgradients at
            kinks, and the weights of a nested risk.
        is_linear: The variables of a nested risk, in which the costs are known to be linear.
        is_price: A crowd's prices. They are variables, but act as the multipliers of equalities.
    """

    point: Vector
    kkt_values: Vector
    lower: Vector
    upper: Vector
    gradient: Float[Array, " N"]
    term_sizes: Vector
    system: System
    absolute_system: System
    exact_values: Vector | None = None
    leeway: Vector | None = None
    concave_kink_changes: Callable[[Any], list[Vector]] | None = None
    evaluate: Callable[[Float[Array, " N"], Bool[Array, ""]], Vector] | None = None
    is_held: Any = False
    is_affine: bool = False
    has_affine_constraints: bool = False
    is_weight: Bool[Array, " N"] | bool = False
    is_linear: Bool[Array, " N"] | bool = False
    is_price: Bool[Array, " N"] | bool = False

    @classmethod
    def of(
        cls, point: Vector, box: Any, gradient: Array, size: Array, rows: Array, system: System
    ) -> "Linearisation":
        """From the least and the greatest point, and the mean absolute pseudogradient."""
        values = jnp.concatenate(
            [gradient + system.times_multipliers(point[len(gradient) :]), -rows]
        )
        size = jnp.concatenate([size, jnp.abs(rows)])
        return cls(point, values, box[0], box[1], gradient, size, system, system.absolute())

    @property
    def is_variable(self) -> Bool[Array, " N+M"]:
        return leading_mask(len(self.point), self.system.num_variables)

    @property
    def is_decision(self) -> Bool[Array, " N+M"]:
        """The variables, without those that act as multipliers."""
        if self.is_price is False:
            return self.is_variable
        return jnp.pad(~self.is_price, (0, len(self.point) - self.system.num_variables))

    @property
    def magnitude(self) -> Float[Array, " N"]:
        """|x|, plus the size below which a variable counts as zero."""
        precision, x = Precision.of(self.point.dtype), self.point[: self.system.num_variables]
        return jnp.abs(x) + jnp.where(self.is_weight, precision.floor, precision.least_magnitude)

    @property
    def generic_direction(self) -> Vector:
        """A fixed direction with no pattern for a game to fall in with, the same in all blocks."""
        one_block = jax.eval_shape(self.system.block_mean, self.point)
        return self.system.broadcast(jnp.asarray(generic_direction(one_block)))

    def violations(self, values: Vector) -> Vector:
        """How far each row is from feasible; negative where it is slack."""
        return jnp.where(self.lower < 0, jnp.abs(values), -values)


def point_bounds(
    lower: Array, upper: Array, is_equality: Any, enabled: Any
) -> tuple[Vector, Vector]:
    """The least and the greatest point."""
    room = jnp.where(enabled, jnp.inf, jnp.zeros(len(is_equality), lower.dtype))
    low = jnp.where(is_equality, -room, 0)
    return jnp.concatenate([lower, low]), jnp.concatenate([upper, room])
