"""Judge the players of a `Game`, a `TwoStageGame` or a `MultistageGame` at a point.

Each player's best response is found in all its stages, and valued in its own risk measure.
`verify` calls this module, and so does `gains` for `regret` and `study`. `members` does the same
work for an aggregative game.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.margins import ConstraintMargins, bound_margins, constraint_margins
from .._problem.problem import Problem
from .._results.status import Status
from .._runtime.arrays import finite_part, largest
from .._runtime.compile import compiled, is_eager
from .alone import (
    Judged,
    Tariff,
    Task,
    array_module,
    conditional_prices,
    game_in_stages,
    game_on_tree,
)
from .deviation import DeviatingGame, best_response
from .judgement import (
    Attempts,
    PerPlayer,
    Stakes,
    cost_changes,
    has_no_regret,
    is_satisfied,
    regrets_of,
    sum_by_player,
    tolerated_violation,
)
from .objectives import nested_objectives, objectives
from .point import Point, in_each, joined, variables_in_each
from .prices import Prices, price_error_slopes
from .proximal import Proximal, Stiffness
from .rules import PlayerIndex, Scalar, applies_to, may_bind, share_of_prices
from .verification import Verification, length_of

# Starts beside x, in lengths, from which a player at a maximum or a saddle rolls away.
_NUDGES = (0.0, 0.01, -0.01)


class Claim(NamedTuple):
    """What the solution that a point came from says of itself.

    If it claims success, but has other costs than the point has here, then its second stage
    probably belongs to other scenarios.

    Attributes:
        success: Whether its solve succeeded.
        costs: Each player's mean cost.
    """

    success: Bool[Array, ""]
    costs: PerPlayer


def verify_players(
    judged: Judged, *, with_nudges: bool = False, claim: Claim | None = None
) -> Verification:
    """`verify`, for arguments that have been checked.

    Every response starts from the point, and `with_nudges` also from two points beside it.
    """
    responses, status = _best_responses(judged, _NUDGES if with_nudges else _NUDGES[:1])
    return _conclude(judged, responses, status, claim)


def _best_responses(
    judged: Judged, nudges: tuple[float, ...]
) -> tuple[Point, Int[Array, "players starts"]]:
    """Each player's best response from each start, and the status of its solve.

    A start lies one of the `nudges`, in lengths, beside the point. The responses have two leading
    axes, like the status.
    """
    model, by_player = judged.problem.model, {}
    for is_averse in (False, True):  # The two kinds of player need different programs.
        players = [i for i, risk in enumerate(model.risk) if (risk is not None) == is_averse]
        tasks = [
            Task(
                player=np.array([i], np.int32),
                nudge=np.array(nudge, judged.problem.dtype),
                risk=model.risk[i],
            )
            for i in players
            for nudge in nudges
        ]
        if is_eager(judged):
            responses = [_respond(judged, task) for task in tasks]
        elif tasks:
            stacked = _respond_to_all(judged, _stack(tasks))
            responses = [jax.tree.map(lambda a, k=k: a[k], stacked) for k in range(len(tasks))]
        for k, player in enumerate(players):
            by_player[player] = _stack(responses[k * len(nudges) : (k + 1) * len(nudges)])
    return _stack([by_player[player] for player in range(model.num_players)])


def _stack(trees: list[PyTree]) -> PyTree:
    """Pytrees of one structure as a single one, whose arrays have a new leading axis."""
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *trees)


@compiled
def _respond_to_all(judged: Judged, tasks: Task) -> tuple[Point, Int[Array, " tasks"]]:
    """The best responses for stacked tasks, in a loop that compiles the solver only once."""
    return jax.lax.map(functools.partial(_respond, judged), tasks)


def _respond(judged: Judged, task: Task) -> tuple[Point, Int[Array, ""]]:
    """One best response and its status, which is `DIVERGED` if the response is unbounded."""
    write = game_in_stages if judged.tree is None else game_on_tree
    if judged.prices is None:
        response = best_response(
            lambda start, _: write(judged, task, start, None), judged.point, proximal=None
        )
        return response.point, response.status

    prices, slopes = conditional_prices(judged, task.player)

    def write_with_prices(start: Point, stiffness: Stiffness | None) -> DeviatingGame:
        assert stiffness is not None
        return write(judged, task, start, Tariff(prices=prices, stiffness=stiffness))

    proximal = Proximal(problem=judged.problem, slopes=slopes, tol=judged.tol, is_one_player=True)
    response = best_response(write_with_prices, judged.point, proximal)
    return response.point, jnp.where(response.is_unbounded.any(), Status.DIVERGED, response.status)


@compiled
def _conclude(
    judged: Judged, responses: Point, status: Int[Array, "players starts"], claim: Claim | None
) -> Verification:
    """Value the players' best responses, and decide whether the point is an equilibrium."""
    problem, tol = judged.problem, judged.tol
    costs, constraints, bounds = _evaluate(problem, judged.point)
    stakes = _stakes(judged, costs)
    attempts = _attempts(judged, responses, status, cost=stakes.cost, at_point=constraints)
    regrets = regrets_of(attempts, stakes, tol)

    is_feasible = is_satisfied(constraints, tol).all() & is_satisfied(bounds, tol).all()
    prices = None if judged.prices is None else judged.prices.constraints
    success = is_feasible & has_no_regret(regrets, constraints, prices, tol)

    is_foreign = None
    if claim is not None:
        cost_errors = jnp.abs(problem.scenarios.weights @ costs - claim.costs)
        is_as_claimed = is_feasible & (cost_errors <= regrets.allowance).all()
        is_foreign = claim.success & ~success & ~is_as_claimed

    def best_of(player: int) -> PyTree:
        start = regrets.best_start[player]
        response = Point(x=responses.x[player, start], y=responses.y[player, start])
        return _decisions_of(judged, response, player)

    return Verification(
        success=success,
        regret=regrets.regret,
        violation=largest(constraints.violation, bounds.violation),
        best_responses=tuple(map(best_of, range(problem.model.num_players))),
        _foreign=is_foreign,
    )


def _evaluate(
    problem: Problem, point: Point
) -> tuple[Float[Array, "S players"], ConstraintMargins, ConstraintMargins]:
    """The costs, the constraints and the bounds at a point, in every scenario."""
    model = problem.model

    def in_one(z: Array, theta: PyTree) -> tuple[Array, ConstraintMargins, ConstraintMargins]:
        return model.costs(z, theta), constraint_margins(model, z, theta), bound_margins(model, z)

    return in_each(problem, point, in_one)


def _objectives(judged: Judged, costs: Float[Array, "S players"]) -> PerPlayer:
    """Each player's risk measure of its costs in all scenarios, which on a tree is nested."""
    model = judged.problem.model
    if judged.tree is None:
        return objectives(model, costs, judged.problem.scenarios.weights)
    return nested_objectives(model, costs, judged.tree)


def _stakes(judged: Judged, costs: Float[Array, "S players"]) -> Stakes:
    """What each player has at stake, given its costs at the point in every scenario."""
    problem = judged.problem
    changes = in_each(problem, judged.point, functools.partial(cost_changes, problem.model))
    over_decision, over_length = jnp.tensordot(problem.scenarios.weights, changes, 1)
    return Stakes(
        cost=_objectives(judged, costs),
        change_over_decision=over_decision,
        change_over_length=over_length,
        payments=_payment_sizes(judged),
    )


def _attempts(
    judged: Judged,
    responses: Point,
    status: Int[Array, "players starts"],
    *,
    cost: PerPlayer,
    at_point: ConstraintMargins,
) -> Attempts:
    """Value every response in the user's game, given the costs and constraints at the point."""
    model, (players, starts) = judged.problem.model, status.shape
    can_bind = may_bind(model, takes_prices=judged.prices is not None)

    def value(task: tuple[PlayerIndex, Point]) -> tuple[Scalar, Bool[Array, ""]]:
        player, response = task
        costs, constraints, _ = _evaluate(judged.problem, response)
        saving = (cost - _objectives(judged, costs))[player] - _payment(judged, response, player)
        error_at_point = jnp.maximum(at_point.violation, 0)
        most_violation = error_at_point + tolerated_violation(constraints, judged.tol)
        binds = can_bind & applies_to(model, player)
        return saving, ((constraints.violation <= most_violation) | ~binds[None, :]).all()

    in_a_row = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), responses)
    saving, is_allowed = jax.lax.map(value, (jnp.repeat(jnp.arange(players), starts), in_a_row))
    return Attempts(
        saving=saving.reshape(players, starts),
        is_solved=status == Status.SOLVED,
        is_allowed=is_allowed.reshape(players, starts),
        is_unbounded=status == Status.DIVERGED,
    )


def _payment(judged: Judged, response: Point, player: PlayerIndex) -> Scalar | float:
    """What the player pays for moving to this response, in all scenarios together."""
    if judged.prices is None:
        return 0.0
    problem, model = judged.problem, judged.problem.model

    def in_one(z: Array, theta: PyTree, prices: Prices, origin: Array) -> Scalar:
        return prices.payment(model, z, origin, theta)

    origins = variables_in_each(problem, judged.point)
    payments = in_each(problem, response, in_one, judged.prices, origins)
    return share_of_prices(model, player) * payments.sum()


def _payment_sizes(judged: Judged) -> PerPlayer | float:
    """The size of what each player pays or earns at the point, with room for errors in prices."""
    if judged.prices is None:
        return 0.0
    problem, model = judged.problem, judged.problem.model

    def in_one(z: Array, theta: PyTree, prices: Prices, probability: Scalar) -> PerPlayer:
        slopes = finite_part(jax.grad(prices.payment, argnums=1)(model, z, z, theta))
        errors = price_error_slopes(model, z, theta) * length_of(z, model.upper - model.lower)
        return sum_by_player(model, jnp.abs(slopes * z) + probability * errors)

    return in_each(problem, judged.point, in_one, judged.prices, problem.scenarios.weights).sum(0)


def _decisions_of(judged: Judged, point: Point, player: int) -> PyTree:
    """One player's decisions at a point, in the form that `Verification.best_responses` has."""
    model = judged.problem.model
    unflatten, join = model.decisions.unflatten, functools.partial(joined, model)
    if judged.tree is not None:
        _, at_nodes = unflatten(jax.vmap(join)(point.x, point.y))[player]
        return at_nodes
    in_first_scenario = unflatten(join(point.x, point.y[0]))[player]
    if not model.structure.has_two_stages or judged.problem.data is None:
        return in_first_scenario
    _, recourse = unflatten(jax.vmap(lambda y: join(point.x, y))(point.y))[player]
    return in_first_scenario[0], recourse
