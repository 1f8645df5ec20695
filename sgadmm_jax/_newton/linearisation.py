"""A game at one point: all that the scaling, the stopping test and Newton's method see of it.

A point z = (x, mu) has N variables, and then the multipliers of M constraints. Let F be the
pseudogradient, h the constraints, and B their Jacobian kept to the variables on which each
multiplier acts. The KKT function is

    G(z) = [ F(x) + B' mu ]      stationarity,
           [    -h(x)     ]      minus the constraints.

The KKT conditions are then one complementarity problem on a box. Each G_i must be zero, or positive
with z_i on its lower bound, or negative with z_i on its upper bound. The box holds the bounds of
the variables, mu >= 0 for an inequality, and no bound for an equality.

`_screening`, `_extensive` and ADMM's subgames each build a `Linearisation`, which has G and its
Jacobian K at one point. The game may have been *lifted* to make it smooth, so that the subgradients
at its kinks are variables too. So are the thresholds and the weights of a *nested risk*, which is a
CVaR at every node of a scenario tree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._kkt.system import PerConstraint, PerVariable, System, Vector
from .._runtime.arrays import generic_direction, leading_mask
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Flag

Mask = Bool[Array, " N+M"]


class Linearisation(NamedTuple):
    """The KKT function G and its Jacobian K at one point, with what else is known of the game.

    Attributes:
        point: z, the variables and then the multipliers.
        kkt_values: G(z).
        lower: The lower bounds of z.
        upper: Its upper bounds. An entry whose two bounds are equal is fixed, and has no equation
            to meet. A constraint is switched off by fixing its multiplier at zero.
        gradient: The pseudogradient F.
        term_sizes: For each variable, the mean over the scenarios of its gradient's absolute value.
            For each constraint, its absolute value.
        system: K.
        absolute_system: |K|, entry by entry. An entry is reduced if a sample of the scenarios may
            have overestimated it.
        exact_values: The true G(z) for the stopping test, if `kkt_values` has been changed for the
            sake of Newton's steps.
        leeway: What the stopping test adds to the size of some equations' terms, which loosens
            their test. They are those of negligible scenarios, which are tested again by
            themselves.
        concave_kink_changes: If the game can have concave kinks, a function of the `terms.Terms`.
            It returns the extreme changes that other subgradients at those kinks would make to G.
        evaluate: Returns G at other variables, with the same multipliers. If its second argument is
            false, it may save time by only predicting the pseudogradient.
        is_held: Whether some variables are fixed at an earlier answer.
        is_affine: Whether the game is known to equal its linearisation.
        has_affine_constraints: Whether its constraints are known to be affine.
        is_weight: Which variables were added by lifting and have a natural size of one. They are
            the subgradients at kinks, and the weights of a nested risk.
        is_nested_risk: Which variables are the thresholds and the weights of a nested risk. The
            costs are known to be linear in each of them.
        is_price: Which variables are the prices of an aggregative game, which make its players'
            decisions add up to their total. They act as the multipliers of equalities do. This
            field and the two above are `False` if the game has no such variables.
    """

    point: Vector
    kkt_values: Vector
    lower: Vector
    upper: Vector
    gradient: PerVariable
    term_sizes: Vector
    system: System
    absolute_system: System
    exact_values: Vector | None = None
    leeway: Vector | None = None
    concave_kink_changes: Callable[[Any], list[Vector]] | None = None
    evaluate: Callable[[PerVariable, Flag], Vector] | None = None
    is_held: AnyFlag = False
    is_affine: bool = False
    has_affine_constraints: bool = False
    is_weight: Bool[Array, " N"] | bool = False
    is_nested_risk: Bool[Array, " N"] | bool = False
    is_price: Bool[Array, " N"] | bool = False

    @classmethod
    def of(
        cls,
        point: Vector,
        bounds: tuple[Vector, Vector],
        gradient: PerVariable,
        gradient_size: PerVariable,
        constraints: PerConstraint,
        system: System,
    ) -> "Linearisation":
        """Form G = (F + B' mu, -h) from the values of the game's functions.

        Args:
            point: z.
            bounds: The lower and the upper bounds of z.
            gradient: F.
            gradient_size: The mean over the scenarios of the absolute pseudogradient.
            constraints: h.
            system: K.
        """
        lower, upper = bounds
        stationarity = gradient + system.times_multipliers(point[len(gradient) :])
        return cls(
            point=point,
            kkt_values=jnp.concatenate([stationarity, -constraints]),
            lower=lower,
            upper=upper,
            gradient=gradient,
            term_sizes=jnp.concatenate([gradient_size, jnp.abs(constraints)]),
            system=system,
            absolute_system=system.absolute(),
        )

    @property
    def is_variable(self) -> Mask:
        """Which unknowns are variables, and not multipliers."""
        return leading_mask(len(self.point), self.system.num_variables)

    @property
    def is_decision(self) -> Mask:
        """Which unknowns are variables, and not multipliers or prices that act as such."""
        if self.is_price is False:
            return self.is_variable
        return jnp.pad(~self.is_price, (0, len(self.point) - self.system.num_variables))

    @property
    def is_free(self) -> Mask:
        """Which unknowns have room to move between their bounds."""
        return self.lower < self.upper

    @property
    def has_no_constraint(self) -> Mask:
        """Which unknowns are variables, or the multipliers of constraints that are switched off."""
        return self.is_variable | (self.upper == 0)

    @property
    def magnitude(self) -> PerVariable:
        """|x|, plus the size below which a variable counts as zero."""
        precision = Precision.of(self.point.dtype)
        x = self.point[: self.system.num_variables]
        return jnp.abs(x) + jnp.where(self.is_weight, precision.floor, precision.least_magnitude)

    @property
    def size_or_one(self) -> PerVariable:
        """max(|x|, 1), which is the size of a variable when nothing else is known of it."""
        return jnp.maximum(jnp.abs(self.point[: self.system.num_variables]), 1)

    @property
    def generic_direction(self) -> Vector:
        """A fixed, irregular direction that no game is likely to match, alike in all scenarios."""
        one_block = jax.eval_shape(self.system.block_mean, self.point)
        return self.system.broadcast(jnp.asarray(generic_direction(one_block)))

    def violations(self, kkt_values: Vector) -> Vector:
        """For these values of G, the violation |h| of each equality and h of each inequality.

        So it is negative for a slack inequality. The entries for the variables mean nothing.
        """
        return jnp.where(self.lower < 0, jnp.abs(kkt_values), -kkt_values)

    def distance_downhill(self, kkt_values: Vector) -> Vector:
        """How far each unknown can move against the sign of these values, before it meets a bound.

        That is the lower bound where the value is positive, and otherwise the upper one.
        """
        return jnp.where(kkt_values > 0, self.point - self.lower, self.upper - self.point)


def point_bounds(
    lower: PerVariable,
    upper: PerVariable,
    is_equality: Bool[Array, " M"] | np.ndarray,
    enabled: Bool[Array, " M"] | AnyFlag,
) -> tuple[Vector, Vector]:
    """The lower and the upper bounds of a point, given those of its variables.

    The multiplier of an inequality is at least zero, and that of an equality is unbounded. That of
    a constraint which is not `enabled` is fixed at zero.
    """
    multiplier_upper = jnp.where(enabled, jnp.inf, jnp.zeros(len(is_equality), lower.dtype))
    multiplier_lower = jnp.where(is_equality, -multiplier_upper, 0)
    return jnp.concatenate([lower, multiplier_lower]), jnp.concatenate([upper, multiplier_upper])
