"""Each player's best response to a point, in all its stages and in its own risk measure.

`verify` values these responses to find the regret. Each is the solution of the game that `alone`
describes, found by the same solver as any other.
"""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.risk import CVaR
from .._model.tree import ScenarioTree
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.nodes import prepare_nodes
from .._runtime.arrays import finite_part, irregular, positive_or
from .._runtime.compile import compiled, is_eager, own_settings
from .._runtime.precision import Precision
from .._solve.options import Options
from .._solve.route import solve_problem
from .._solve.status import Status
from .._solve.trees import solve_on_tree
from .alone import Alone, Situation, Tariff
from .point import Point, in_each
from .prices import Prices, price_error_slopes
from .proximal import Stiffness, proximal_response, response_tol
from .verification import length_of

_MOST_ROUNDS = 200  # For a game of one stage with no risk, in which a round is a whole search.


class Judged(NamedTuple):
    """A point of a game, and the rules by which a player may deviate from it.

    Attributes:
        problem: The game.
        point: The point.
        tol: The gain that counts as none, relative to the size of a cost.
        radius: How far each variable may move, or `None`.
        tree: The tree, if the problem's scenarios are its nodes.
        prices: What the shared constraints cost, or `None` if they bind instead.
    """

    problem: Problem
    point: Point
    tol: Float[Array, ""]
    radius: Float[Array, ""] | None = None
    tree: ScenarioTree | None = None
    prices: Prices | None = None


class _Task(NamedTuple):
    """One best response to find.

    Attributes:
        player: Whose it is.
        nudge: How many lengths beside the point the solve starts.
        risk: The tail and the weight of the player's CVaR, or `None`.
    """

    player: Int[Array | np.ndarray, "1"]
    nudge: Float[Array | np.ndarray, ""]
    risk: tuple[Array, Array] | None


def best_responses(
    judged: Judged, nudges: tuple[float, ...]
) -> tuple[Point, Int[Array, "players nudges"]]:
    """Each player's best response from each start, and the status of its solve.

    A start lies one of the `nudges`, in lengths, beside the point. The status of a response that
    is unbounded is `DIVERGED`.
    """
    model, found = judged.problem.model, {}
    for is_averse in (False, True):  # The two kinds of player need different programs.
        players = [i for i, risk in enumerate(model.risk) if (risk is not None) == is_averse]
        tasks = [
            _Task(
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
            stacked = _respond_all(judged, _stack(tasks))
            responses = [jax.tree.map(lambda a, k=k: a[k], stacked) for k in range(len(tasks))]
        for k, player in enumerate(players):
            found[player] = _stack(responses[k * len(nudges) : (k + 1) * len(nudges)])
    return _stack([found[player] for player in range(model.players)])


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: _module(leaves).stack(leaves), *trees)


def _module(values: Any) -> Any:
    """NumPy for concrete values, which spares a plain call many small programs, or else JAX."""
    return np if is_eager(values) else jnp


@compiled
def _respond_all(judged: Judged, tasks: _Task) -> Any:
    return jax.lax.map(functools.partial(_respond, judged), tasks)


def _respond(judged: Judged, task: _Task) -> tuple[Point, Array]:
    """One best response, and its status."""
    solve = _solve_in_stages if judged.tree is None else _solve_on_tree
    if judged.prices is None:
        return solve(judged, task, start=judged.point, tariff=None)
    prices, slopes = _conditional_prices(judged, task.player)

    def solve_with(start: Point, stiffness: Stiffness) -> tuple[Point, Array]:
        return solve(judged, task, start=start, tariff=Tariff(prices=prices, stiffness=stiffness))

    response = proximal_response(
        solve_with, judged.problem, judged.point, slopes=slopes, tol=judged.tol, is_one_player=True
    )
    return response.point, jnp.where(response.is_unbounded.any(), Status.DIVERGED, response.status)


def _positive_weights(problem: Problem) -> Float[Array, " S"]:
    """The scenarios' probabilities, with a negligible one in place of zero.

    A scenario of probability zero still has a price if it binds, and a cost must carry that.
    """
    negligible = Precision.of(problem.dtype).tol / problem.count
    return positive_or(problem.scenarios.weights, negligible)


@compiled
def _conditional_prices(judged: Judged, player: Array) -> tuple[Prices, Float[Array, "S n+k"]]:
    """The prices of a `Tariff` for this player, and the slopes that `proximal` describes."""
    problem, model = judged.problem, judged.problem.model
    assert judged.prices is not None
    if judged.tree is None:
        probabilities = _positive_weights(problem)
    else:  # The multipliers of a node that cannot be reached are zero.
        probabilities = positive_or(jnp.asarray(problem.weights), 1)
    share = 1 if model.shares is None else jnp.asarray(model.shares)[player]
    prices = judged.prices.times(share / probabilities)

    def slopes(z: Array, theta: Any, prices: Prices) -> Array:
        of_cost = share * model.gradient(z, theta)  # The model's gradient is divided by the share.
        of_payment = jax.grad(prices.payment, argnums=1)(model, z, z, theta)
        size = finite_part(jnp.abs(of_cost) + jnp.abs(of_payment))
        size += share * price_error_slopes(model, z, theta)
        return jnp.where(model.player_of_variable == player, size, 0)

    return prices, in_each(problem, judged.point, slopes, prices)


def _solve_tol(judged: Judged) -> Array | None:
    """The tolerance for the solve of a best response, or `None` for the default."""
    return None if judged.prices is None else response_tol(judged.tol)


def _alone(judged: Judged, task: _Task, x: Any) -> Alone:
    return Alone(
        model=judged.problem.model,
        x=x,
        player=task.player,
        radius=judged.radius,
        has_cashier=judged.prices is not None and task.risk is not None,
    )


def _solve_in_stages(
    judged: Judged, task: _Task, *, start: Point, tariff: Tariff | None
) -> tuple[Point, Array]:
    """The best response in a `Game` or a `TwoStageGame`, and its status."""
    problem, later = judged.problem, judged.problem.model.structure.later
    xp = _module((judged, task, start))
    x, y = map(xp.asarray, judged.point)
    lower, upper = xp.asarray(problem.model.lower), xp.asarray(problem.model.upper)
    alone = _alone(judged, task, x)

    radius = np.inf if judged.radius is None else judged.radius
    inside = xp.clip(x, lower[~later], upper[~later])
    low = xp.where(alone.owns(False), xp.maximum(lower[~later], inside - radius), x)
    high = xp.where(alone.owns(False), xp.minimum(upper[~later], inside + radius), x)
    nudge = task.nudge * irregular(x) * length_of(x, (upper - lower)[~later], xp)
    x0 = alone.by_player(xp.clip(xp.asarray(start.x) + nudge, low, high), None)

    arguments: dict[str, Any] = alone.functions() | {
        "lower": alone.by_player(low, None),
        "upper": alone.by_player(high, None),
        "risk": alone.by_player(task.risk and CVaR(*task.risk), None),
    }
    game: Game | TwoStageGame
    if later.any() or alone.has_cashier:
        game = TwoStageGame(
            recourse_lower=alone.by_player(xp.where(alone.owns(True), lower[later], 0), None),
            recourse_upper=alone.by_player(xp.where(alone.owns(True), upper[later], 0), None),
            **arguments,
        )
        recourse = alone.by_player(xp.asarray(start.y), np.zeros(problem.count, problem.dtype))
        y0, options = tuple(own[0] for own in recourse), Options(recourse=recourse)
    else:
        game, y0 = Game(**arguments), None
        options = Options() if task.risk else Options(max_iterations=_MOST_ROUNDS)

    data = Situation(x=None, y=y, tariff=tariff, theta=tuple(jax.tree.leaves(problem.data)))
    keeps_weights = tariff is None or problem.weights is None
    weights = problem.weights if keeps_weights else _positive_weights(problem)
    with own_settings():
        own_problem, flat_start = prepare(game, data, x0, weights, y=y0)
    solution = solve_problem(own_problem, flat_start, options._replace(tol=_solve_tol(judged)))
    moved_y = xp.where(alone.owns(True)[None], solution.y[0], y) if later.any() else y
    return Point(x=solution.x[0], y=moved_y), solution.status


def _solve_on_tree(
    judged: Judged, task: _Task, *, start: Point, tariff: Tariff | None
) -> tuple[Point, Array]:
    """The best response in a `MultistageGame`, and its status."""
    problem, point, tree = judged.problem, judged.point, judged.tree
    assert tree is not None
    model, alone = problem.model, _alone(judged, task, None)
    is_own, later = alone.owns(True), model.structure.later
    game = MultistageGame(
        initial=alone.by_player(point.x[0], None),
        lower=alone.by_player(jnp.where(is_own, jnp.asarray(model.lower)[later], 0), None),
        upper=alone.by_player(jnp.where(is_own, jnp.asarray(model.upper)[later], 0), None),
        risk=alone.by_player(task.risk and CVaR(*task.risk), None),
        **alone.functions(),
    )
    own_tree = copy.copy(tree)
    theta = tuple(jax.tree.leaves(problem.data))
    own_tree.data = Situation(x=point.x, y=point.y, tariff=tariff, theta=theta)
    recourse = alone.by_player(start.y, np.zeros(problem.count, problem.dtype))
    with own_settings():
        own_problem, flat_start = prepare_nodes(game, own_tree, [a[0] for a in recourse], None)
    options = Options(recourse=recourse, tol=_solve_tol(judged))
    solution = solve_on_tree(own_problem, own_tree, flat_start, options, tuple)
    moved = jnp.where(is_own[None], solution.x[0], point.y)
    return Point.on(tree, point.x[0], moved), solution.status
