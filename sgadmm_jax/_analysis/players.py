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
from jaxtyping import Array, Float, Int, PyTree

from .._problem.margins import ConstraintMargins, bound_margins, constraint_margins
from .._problem.problem import Problem
from .._results.status import Status
from .._runtime.arrays import finite_part, largest_entry
from .._runtime.compile import cached_jit, is_eager
from .._runtime.scalars import Code, Flag, Scalar
from .candidate import Candidate
from .deviation import DeviatingGame, best_response
from .judgement import (
    CostScales,
    PerPlayer,
    ResponseValues,
    cost_changes,
    has_no_regret,
    is_satisfied,
    regrets_of,
    sum_by_player,
    tolerated_violation,
)
from .objectives import nested_objectives, objectives
from .player_game import (
    Tariff,
    Task,
    array_module,
    conditional_prices,
    game_in_stages,
    game_on_tree,
)
from .point import Point, join_stages, map_scenarios, primal_scales, variables_per_scenario
from .prices import Prices, price_error_gradient
from .proximal import Proximal, Stiffness
from .rules import PlayerIndex, applies_to, may_bind, share_of_prices
from .verification import Verification

# Where the search for a best response starts, in primal scales from the point. At a maximum or a
# saddle the gradient is zero, so only a start beside it can find the gain.
# `test_a_maximum_or_a_saddle_does_not_pass` needs them.
_START_OFFSETS = (0.0, 0.01, -0.01)


class Claim(NamedTuple):
    """What the solution that a point came from says of itself.

    If it claims success, but has other costs than the point has here, then its second stage
    probably belongs to other scenarios.

    Attributes:
        success: Whether its solve succeeded.
        costs: Each player's mean cost.
    """

    success: Flag
    costs: PerPlayer


def verify_players(
    candidate: Candidate, *, with_nearby_starts: bool = False, claim: Claim | None = None
) -> Verification:
    """`verify`, for arguments that have been checked.

    The search for each response starts from the point. If `with_nearby_starts` is true, it also
    starts from two points beside it. A `claim` only serves to explain a failure to the user.
    """
    offsets = _START_OFFSETS if with_nearby_starts else _START_OFFSETS[:1]
    responses, status = _best_responses(candidate, offsets)
    return _verdict(candidate, responses, status, claim)


def _best_responses(
    candidate: Candidate, offsets: tuple[float, ...]
) -> tuple[Point, Int[Array, "players starts"]]:
    """Each player's best response from each start, and the status of its solve.

    There is one start for each of the `offsets`, which lies that many primal scales from the point.
    The responses have two leading axes, like the status.
    """
    model = candidate.problem.model
    by_player = {}
    for is_averse in (False, True):  # The two kinds of player need different programs.
        players = [i for i, risk in enumerate(model.risk) if (risk is not None) == is_averse]
        tasks = [
            Task(
                player=np.array([i], np.int32),
                offset=np.array(offset, candidate.problem.dtype),
                risk=model.risk[i],
            )
            for i in players
            for offset in offsets
        ]
        if is_eager(candidate):
            responses = [_respond(candidate, task) for task in tasks]
        elif tasks:
            stacked = _respond_to_all(candidate, _stack(tasks))
            responses = [jax.tree.map(lambda a, k=k: a[k], stacked) for k in range(len(tasks))]
        for k, player in enumerate(players):
            by_player[player] = _stack(responses[k * len(offsets) : (k + 1) * len(offsets)])
    return _stack([by_player[player] for player in range(model.num_players)])


def _stack(trees: list[PyTree]) -> PyTree:
    """Pytrees of one structure as a single one, whose arrays have a new leading axis."""
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *trees)


@cached_jit
def _respond_to_all(candidate: Candidate, tasks: Task) -> tuple[Point, Int[Array, " tasks"]]:
    """The best responses for stacked tasks, in a loop that compiles the solver only once."""
    return jax.lax.map(functools.partial(_respond, candidate), tasks)


def _respond(candidate: Candidate, task: Task) -> tuple[Point, Code]:
    """One best response and its status, which is `DIVERGED` if the response is unbounded."""
    write = game_in_stages if candidate.tree is None else game_on_tree
    if candidate.prices is None:
        response = best_response(
            lambda start, _: write(candidate, task, start, None), candidate.point, proximal=None
        )
        return response.point, response.status

    prices, gradient_sizes = conditional_prices(candidate, task.player)

    def write_with_prices(start: Point, stiffness: Stiffness | None) -> DeviatingGame:
        assert stiffness is not None
        return write(candidate, task, start, Tariff(prices=prices, stiffness=stiffness))

    proximal = Proximal(
        problem=candidate.problem,
        gradient_sizes=gradient_sizes,
        tol=candidate.tol,
        is_one_player=True,
    )
    response = best_response(write_with_prices, candidate.point, proximal)
    return response.point, jnp.where(response.is_unbounded.any(), Status.DIVERGED, response.status)


@cached_jit
def _verdict(
    candidate: Candidate,
    responses: Point,
    status: Int[Array, "players starts"],
    claim: Claim | None,
) -> Verification:
    """Value the players' best responses, and decide whether the point is an equilibrium."""
    problem, tol = candidate.problem, candidate.tol
    costs, constraints, bounds = _evaluate(problem, candidate.point)
    scales = _cost_scales(candidate, costs)
    values = _value_responses(candidate, responses, status, cost=scales.cost, at_point=constraints)
    regrets = regrets_of(values, scales, tol)

    is_feasible = is_satisfied(constraints, tol).all() & is_satisfied(bounds, tol).all()
    prices = None if candidate.prices is None else candidate.prices.constraints
    success = is_feasible & has_no_regret(regrets, constraints, prices, tol)

    is_y_of_other_scenarios = None
    if claim is not None:
        cost_errors = jnp.abs(problem.scenarios.weights @ costs - claim.costs)
        is_as_claimed = is_feasible & (cost_errors <= regrets.allowance).all()
        is_y_of_other_scenarios = claim.success & ~success & ~is_as_claimed

    def best_of(player: int) -> PyTree:
        start = regrets.best_start[player]
        response = Point(x=responses.x[player, start], y=responses.y[player, start])
        return _decisions_of(candidate, response, player)

    return Verification(
        success=success,
        regret=regrets.regret,
        violation=largest_entry(constraints.violation, bounds.violation),
        best_responses=tuple(map(best_of, range(problem.model.num_players))),
        _foreign=is_y_of_other_scenarios,
    )


def _evaluate(
    problem: Problem, point: Point
) -> tuple[Float[Array, "S players"], ConstraintMargins, ConstraintMargins]:
    """The costs, the constraints and the bounds at a point, in every scenario."""
    model = problem.model

    def in_scenario(z: Array, theta: PyTree) -> tuple[Array, ConstraintMargins, ConstraintMargins]:
        return model.costs(z, theta), constraint_margins(model, z, theta), bound_margins(model, z)

    return map_scenarios(problem, point, in_scenario)


def _objectives(candidate: Candidate, costs: Float[Array, "S players"]) -> PerPlayer:
    """Each player's risk measure of its costs in all scenarios, which on a tree is nested."""
    model = candidate.problem.model
    if candidate.tree is None:
        return objectives(model, costs, candidate.problem.scenarios.weights)
    return nested_objectives(model, costs, candidate.tree)


def _cost_scales(candidate: Candidate, costs: Float[Array, "S players"]) -> CostScales:
    """The scales that set each player's allowance, given its costs in every scenario."""
    problem = candidate.problem
    changes = map_scenarios(
        problem, candidate.point, functools.partial(cost_changes, problem.model)
    )
    over_decision, over_scale = jnp.tensordot(problem.scenarios.weights, changes, 1)
    return CostScales(
        cost=_objectives(candidate, costs),
        change_over_decision=over_decision,
        change_over_scale=over_scale,
        payments=_payment_sizes(candidate),
    )


def _value_responses(
    candidate: Candidate,
    responses: Point,
    status: Int[Array, "players starts"],
    *,
    cost: PerPlayer,
    at_point: ConstraintMargins,
) -> ResponseValues:
    """Value every response in the user's game, given the costs and constraints at the point."""
    model = candidate.problem.model
    players, starts = status.shape
    can_bind = may_bind(model, takes_prices=candidate.prices is not None)

    def value(task: tuple[PlayerIndex, Point]) -> tuple[Scalar, Flag]:
        player, response = task
        costs, constraints, _ = _evaluate(candidate.problem, response)
        cost_saving = (cost - _objectives(candidate, costs))[player]
        saving = cost_saving - _payment(candidate, response, player)
        error_at_point = jnp.maximum(at_point.violation, 0)
        most_violation = error_at_point + tolerated_violation(constraints, candidate.tol)
        binds = can_bind & applies_to(model, player)
        is_allowed = ((constraints.violation <= most_violation) | ~binds[None, :]).all()
        return saving, is_allowed

    flat_responses = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), responses)
    player_of_response = jnp.repeat(jnp.arange(players), starts)
    saving, is_allowed = jax.lax.map(value, (player_of_response, flat_responses))
    return ResponseValues(
        saving=saving.reshape(players, starts),
        is_solved=status == Status.SOLVED,
        is_allowed=is_allowed.reshape(players, starts),
        is_unbounded=status == Status.DIVERGED,
    )


def _payment(candidate: Candidate, response: Point, player: PlayerIndex) -> Scalar | float:
    """What the player pays for moving to this response, in all scenarios together."""
    if candidate.prices is None:
        return 0.0
    problem, model = candidate.problem, candidate.problem.model

    def in_scenario(z: Array, theta: PyTree, prices: Prices, origin: Array) -> Scalar:
        return prices.payment(model, z, origin, theta)

    origins = variables_per_scenario(problem, candidate.point)
    payments = map_scenarios(problem, response, in_scenario, candidate.prices, origins)
    return share_of_prices(model, player) * payments.sum()


def _payment_sizes(candidate: Candidate) -> PerPlayer | float:
    """The size of what each player pays or earns at the point, with room for errors in prices.

    It is the sum over the scenarios of |p| . |z|, where p is the payment's gradient in the player's
    variables z. To that is added the mean of `price_error_gradient` times their primal scales.
    """
    if candidate.prices is None:
        return 0.0
    problem, model = candidate.problem, candidate.problem.model

    def in_scenario(z: Array, theta: PyTree, prices: Prices, probability: Scalar) -> PerPlayer:
        payment_gradient = finite_part(jax.grad(prices.payment, argnums=1)(model, z, z, theta))
        scales = primal_scales(z, model.upper - model.lower)
        errors = price_error_gradient(model, z, theta) * scales
        return sum_by_player(model, jnp.abs(payment_gradient * z) + probability * errors)

    probabilities = problem.scenarios.weights
    sizes = map_scenarios(problem, candidate.point, in_scenario, candidate.prices, probabilities)
    return sizes.sum(0)


def _decisions_of(candidate: Candidate, point: Point, player: int) -> PyTree:
    """One player's decisions at a point, in the form that `Verification.best_responses` has."""
    model = candidate.problem.model
    unflatten = model.decisions.unflatten
    join = functools.partial(join_stages, model)
    if candidate.tree is not None:
        _, at_nodes = unflatten(jax.vmap(join)(point.x, point.y))[player]
        return at_nodes
    in_first_scenario = unflatten(join(point.x, point.y[0]))[player]
    if not model.structure.has_two_stages or candidate.problem.data is None:
        return in_first_scenario
    _, recourse = unflatten(jax.vmap(lambda y: join(point.x, y))(point.y))[player]
    return in_first_scenario[0], recourse
