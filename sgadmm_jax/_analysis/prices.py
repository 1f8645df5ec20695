"""The prices that a player pays when it is judged with `price_taking=True`.

The shared constraints h then do not bind a player who deviates. It pays for them instead, and
minimises its cost, or its risk measure, plus

    share * sum_j mu_j . (h(z_j, theta_j) - h(z0_j, theta_j)),

where mu_j are scenario j's multipliers and z0 is the point that is judged. At a variational
equilibrium of a convex game, no player gains by this. `deviation` solves that problem, and `verify`
values its answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._problem.model import Model
from .._problem.problem import Problem
from .._runtime.arrays import finite_part, generic_direction
from .._runtime.compile import compiled
from .._solve.solution import Solution, constraint_multipliers
from .point import Point, in_each, moves_with_recourse
from .verification import length_of

# The default tolerance of `solve`, which found the prices, over that of `verify`.
_PRICE_FLOOR = 0.01


class Prices(NamedTuple):
    """Prices in one scenario or in each. Like multipliers, they include its probability.

    Attributes:
        constraints: The price of each constraint. It is zero for a player's own constraints.
        variables: A price on the variables themselves, or `None`. See `on_fresh_scenarios`.
    """

    constraints: Float[Array, "*S m"]
    variables: Float[Array, "*S n+k"] | None = None

    def payment(self, model: Model, z: Array, origin: Array, theta: Any) -> Float[Array, ""]:
        """What moving from `origin` to `z` costs in one scenario."""
        paid = (
            self.constraints * (model.constraints(z, theta) - model.constraints(origin, theta))
        ).sum()
        return paid if self.variables is None else paid + (self.variables * (z - origin)).sum()

    def times(self, factors: Float[Array, " S"]) -> "Prices":
        """These prices, with each scenario's multiplied by its factor."""
        return jax.tree.map(lambda prices: prices * factors[:, None], self)


def price_error_slopes(model: Model, z: Array, theta: Any) -> Float[Array, " n+k"]:
    """For each variable, a slope of the payment to allow for even if its price is zero.

    A price is exact only relative to the marginal costs of those who trade at it. So a constraint's
    typical price is taken as the change in their costs over a length, divided by the constraint's
    own change. The slope is that of a payment at `_PRICE_FLOOR` times those prices.
    """
    length = length_of(z, model.upper - model.lower)
    step = length * generic_direction(z)
    rows, pull = jax.vjp(lambda z: model.constraints(z, theta), z)
    signs = generic_direction(rows, turn=1) * (model.owner_of_constraint < 0)
    is_traded = pull(signs)[0] != 0
    gradient, bend = jax.jvp(lambda z: model.gradient(z, theta), (z,), (step,))
    money = (finite_part(jnp.abs(gradient) + jnp.abs(bend)) * length * is_traded).sum()
    changes = jnp.abs(jax.jvp(lambda z: model.constraints(z, theta), (z,), (step,))[1])
    changes += jnp.abs(jax.jvp(lambda z: model.constraints(z, theta), (z,), (length,))[1])
    typical_prices = finite_part(money / changes)
    return _PRICE_FLOOR * finite_part(jnp.abs(pull(signs * typical_prices)[0]))


def prices_of(problem: Problem, solution: Solution) -> Prices:
    """The multipliers of the shared constraints and equalities in a solution of this problem."""
    multipliers = constraint_multipliers(solution).astype(problem.dtype)
    if multipliers.shape != (problem.num_scenarios, problem.num_constraints):
        raise ValueError(
            f"x: expected a solution with multipliers for {problem.num_scenarios} scenarios of "
            f"{problem.num_constraints} constraints, since price_taking takes the prices from "
            "it, got "
            f"{multipliers.shape[0]} of {multipliers.shape[1]}"
        )
    is_shared = problem.model.owner_of_constraint < 0
    return Prices(constraints=jnp.where(is_shared[None, :], multipliers, 0))


@compiled
def on_fresh_scenarios(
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
    sum_j mu_j . h(x, theta_j), shared evenly among the fresh scenarios.
    """
    model, is_reactive = solved.model, moves_with_recourse(fresh, reaction)[None, :]

    def gradient(z: Array, theta: Any, multipliers: Array) -> Array:
        return jax.grad(lambda z: (multipliers * model.constraints(z, theta)).sum())(z)

    # These constraints do not depend on the second stage, so any reaction serves for it.
    any_reaction = jnp.broadcast_to(reaction.y[:1], (solved.num_scenarios, reaction.y.shape[1]))
    of_first_stage = jnp.where(is_reactive, 0, solved_prices.constraints)
    gradients = in_each(solved, Point(x=reaction.x, y=any_reaction), gradient, of_first_stage)
    in_each_fresh = gradients.sum(0, keepdims=True) / fresh.num_scenarios
    return Prices(
        constraints=jnp.where(is_reactive, reaction_prices.constraints, 0),
        variables=jnp.broadcast_to(in_each_fresh, (fresh.num_scenarios, fresh.num_variables)),
    )


def check_price_taking(price_taking: Any) -> bool:
    """The argument of that name, as a Python boolean."""
    if not isinstance(price_taking, bool | np.bool_):
        raise TypeError(f"price_taking: expected True or False, got {price_taking!r}")
    return bool(price_taking)
