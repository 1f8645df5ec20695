"""The prices that a player pays when it is judged with `price_taking=True`.

The shared constraints h then do not bind a player who deviates. It pays for them instead, and
minimises its cost, or its risk measure, plus

    share * sum_j mu_j . (h(z_j, theta_j) - h(z0_j, theta_j)),

where mu_j are scenario j's multipliers, z0 is the point that is judged, and the share is the
player's entry of the game's `shares`. At a variational equilibrium of a convex game, no player
gains by this. `deviation` solves that problem, and `players` values its answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.model import Model
from .._problem.problem import Problem
from .._runtime.arrays import finite_part, generic_direction
from .._runtime.compile import cached_jit
from .._runtime.scalars import Scalar
from .._solve.solution import Solution, constraint_multipliers
from .point import Point, map_scenarios, moves_with_recourse, primal_scales

# The default tolerance of `solve`, which found the prices, over that of `verify`.
_PRICE_FLOOR = 0.01


class Prices(NamedTuple):
    """Prices in one scenario or in each. Like multipliers, they include its probability.

    Attributes:
        constraints: The price of each constraint. It is zero for a player's own constraints.
        variables: A price on the variables themselves, or `None`. Only
            `prices_on_fresh_scenarios` sets one.
    """

    constraints: Float[Array, "*S m"]
    variables: Float[Array, "*S n+k"] | None = None

    def payment(self, model: Model, z: Array, origin: Array, theta: PyTree) -> Scalar:
        """What moving from `origin` to `z` costs in one scenario."""
        change = model.constraints(z, theta) - model.constraints(origin, theta)
        payment = (self.constraints * change).sum()
        if self.variables is None:
            return payment
        return payment + (self.variables * (z - origin)).sum()

    def times(self, factors: Float[Array, " S"]) -> "Prices":
        """These prices, with each scenario's multiplied by its factor."""
        return jax.tree.map(lambda prices: prices * factors[:, None], self)


def price_error_gradient(model: Model, z: Array, theta: PyTree) -> Float[Array, " n+k"]:
    """For each variable, the size of the payment's gradient that errors in the prices may cause.

    A price is exact only relative to the marginal costs of those who trade at it, so even a price
    of zero has an error. For a step of about the primal scales, take

        typical price = the change in the traders' costs / the change in the constraint.

    The traders are the variables that any shared constraint depends on. The result is the size of
    the gradient of a payment at `_PRICE_FLOOR` times those prices.
    """
    scales = primal_scales(z, model.upper - model.lower)
    step = scales * generic_direction(z)

    def constraints(z: Array) -> Float[Array, " m"]:
        return model.constraints(z, theta)

    # The shared constraints are mixed with irregular factors, so that no gradients cancel.
    values, pullback = jax.vjp(constraints, z)
    mix = generic_direction(values, variant=1) * (model.owner_of_constraint < 0)
    (mixed_gradient,) = pullback(mix)
    is_traded = mixed_gradient != 0

    gradient, gradient_change = jax.jvp(lambda z: model.gradient(z, theta), (z,), (step,))
    marginal_costs = finite_part(jnp.abs(gradient) + jnp.abs(gradient_change))
    cost_change = (marginal_costs * scales * is_traded).sum()

    _, along_step = jax.jvp(constraints, (z,), (step,))
    _, along_scales = jax.jvp(constraints, (z,), (scales,))
    typical_prices = finite_part(cost_change / (jnp.abs(along_step) + jnp.abs(along_scales)))
    (payment_gradient,) = pullback(mix * typical_prices)
    return _PRICE_FLOOR * finite_part(jnp.abs(payment_gradient))


def prices_of(problem: Problem, solution: Solution) -> Prices:
    """The multipliers of the shared constraints and equalities in a solution of this problem."""
    multipliers = constraint_multipliers(solution).astype(problem.dtype)
    if multipliers.shape != (problem.num_scenarios, problem.num_constraints):
        raise ValueError(
            f"x: expected a solution with multipliers for {problem.num_scenarios} scenarios of "
            f"{problem.num_constraints} constraints, since price_taking takes the prices from "
            f"it, got {multipliers.shape[0]} of {multipliers.shape[1]}"
        )
    is_shared = problem.model.owner_of_constraint < 0
    return Prices(constraints=jnp.where(is_shared[None, :], multipliers, 0))


@cached_jit
def prices_on_fresh_scenarios(
    fresh: Problem,
    reaction: Point,
    reaction_prices: Prices,
    solved: Problem,
    solved_prices: Prices,
) -> Prices:
    """The prices of a two-stage game in fresh scenarios, where the players react to a solution.

    The reactions price every constraint that the second stage moves. Any other constraint was
    priced when the first stage was chosen, and holding that stage leaves its multiplier arbitrary.
    So it keeps its price from the solved scenarios, as a price on the first stage: the gradient of
    sum_j mu_j . h(x, theta_j), divided evenly among the fresh scenarios.

    Args:
        fresh: The game with the fresh scenarios.
        reaction: The solution's first stage, with the reactions to it in those scenarios.
        reaction_prices: The multipliers of those reactions.
        solved: The game with the scenarios that the solution was found for.
        solved_prices: The solution's multipliers.
    """
    model = solved.model
    is_reactive = moves_with_recourse(fresh, reaction)[None, :]

    def gradient(z: Array, theta: PyTree, multipliers: Array) -> Array:
        return jax.grad(lambda z: (multipliers * model.constraints(z, theta)).sum())(z)

    # These constraints do not depend on the second stage, so any reaction serves for it.
    any_reaction = jnp.broadcast_to(reaction.y[:1], (solved.num_scenarios, reaction.y.shape[1]))
    of_first_stage = jnp.where(is_reactive, 0, solved_prices.constraints)
    gradients = map_scenarios(solved, Point(x=reaction.x, y=any_reaction), gradient, of_first_stage)
    per_fresh_scenario = gradients.sum(0, keepdims=True) / fresh.num_scenarios
    return Prices(
        constraints=jnp.where(is_reactive, reaction_prices.constraints, 0),
        variables=jnp.broadcast_to(per_fresh_scenario, (fresh.num_scenarios, fresh.num_variables)),
    )


def check_price_taking(price_taking: object) -> bool:
    """The argument of that name, as a Python boolean."""
    if not isinstance(price_taking, bool | np.bool_):
        raise TypeError(f"price_taking: expected True or False, got {price_taking!r}")
    return bool(price_taking)
