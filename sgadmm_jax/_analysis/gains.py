"""What each player gains by its best response on fresh scenarios, with its rivals held.

`regret` bounds the mean of these gains over batches of scenarios, and `study` reports them for one
large sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.game import Game, named_constraints
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem
from .._runtime.arrays import repeat_last
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .._solve.solve import stages_of
from .alone import Judged
from .members import verify_members
from .objectives import objectives
from .players import verify_players
from .point import Point
from .prices import Prices, on_fresh_scenarios, prices_of
from .sample import outcomes
from .split import Split, split_game


class Answer(NamedTuple):
    """The solution that is judged.

    Attributes:
        scenarios: Those that it was found for.
        x: Its decisions.
        x0: A start for the game, which for a crowd is one member's.
        prices: The result of `answer_prices` if the players take prices, and otherwise `None`.
    """

    scenarios: PyTree
    x: Any
    x0: Any
    prices: Any


class Sample(NamedTuple):
    """Fresh scenarios. Every array has a row for each, so a sample can be cut into batches.

    Attributes:
        scenarios: Their data.
        y: In a game of two stages, the players' reactions. They are NaN if none were found.
        prices: If those players take prices, the prices given that each scenario occurs.
    """

    scenarios: PyTree
    y: Any = None
    prices: Prices | None = None


def answer_prices(game: Any, scenarios: PyTree, solution: Solution) -> Any:
    """A solution's `Prices`, or for a crowd the multipliers of its shared constraints."""
    if isinstance(game, AggregativeGame):
        return solution.multipliers.constraints
    x, y0 = stages_of(solution, None)
    return prices_of(prepare(game, scenarios, x, y=y0)[0], solution)


def with_zero_rows(prices: PyTree, length: int) -> PyTree:
    """The prices for scenarios that have been padded to this length. The padding has none."""

    def pad(a: Array) -> Array:
        return jnp.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1))

    return jax.tree.map(pad, prices)


def fresh_sample(game: Any, fresh: PyTree, answer: Answer, reaction: Solution | None) -> Sample:
    """The fresh scenarios, with what follows from the `reaction` in a game of two stages."""
    if reaction is None:
        return Sample(scenarios=fresh)
    y = jax.tree.map(lambda a: jnp.where(reaction.success, a, jnp.nan), reaction.y)
    if answer.prices is None:
        return Sample(scenarios=fresh, y=y)
    y0 = jax.tree.map(lambda a: a[0], reaction.y)
    problem, z = prepare(game, fresh, answer.x, y=y0)
    solved, _ = prepare(game, answer.scenarios, answer.x, y=y0)
    point = Point.of(problem, z, reaction.y, "y")
    prices = on_fresh_scenarios(problem, point, prices_of(problem, reaction), solved, answer.prices)
    return Sample(
        scenarios=fresh, y=y, prices=jax.tree.map(lambda a: a * problem.num_scenarios, prices)
    )


def gains(game: Any, answer: Answer, sample: Sample, levels: Any = ()) -> Float[Array, " players"]:
    """Each player's gain on a sample. `levels` are thresholds for CVaR, from a far larger one.

    With one stage, the costs are those of the sample, and the constraints and any prices are those
    of the answer's own scenarios. With two, all are the sample's.
    """
    if isinstance(game, AggregativeGame):
        crowd = AggregativeProblem.of(game, sample.scenarios, answer.x0, None)
        limits = AggregativeProblem.of(game, answer.scenarios, answer.x0, None)
        return verify_members(
            crowd, answer.x, tol=_tol(crowd.dtype), limits=limits, multipliers=answer.prices
        ).regret
    data, size, weights = sample.scenarios, count_scenarios(sample.scenarios), None
    prices = jax.tree.map(lambda a: a / size, sample.prices)
    if isinstance(game, Game) and any(rows is not None for _, rows in named_constraints(game)):
        length = max(size, count_scenarios(answer.scenarios))
        weights = None if length == size else (np.arange(length) < size) * 1.0
        game = split_game(game)
        data = Split(
            costs=repeat_last(data, length),
            constraints=repeat_last(answer.scenarios, length),
            keep=jnp.ones(length, bool),
        )
        prices = with_zero_rows(answer.prices, length)
    y0 = jax.tree.map(lambda a: a[0], sample.y)
    problem, z = prepare(game, data, answer.x, weights, y=y0)
    point = Point.of(problem, z, sample.y, "y")
    judged = Judged(problem=problem, point=point, tol=_tol(problem.dtype), prices=prices)
    found = verify_players(judged).regret
    if any(level is not None for level in levels):
        found += _optimism(problem, outcomes(problem, point)[0][:size], levels)
    return found


def _tol(dtype: Any) -> Any:
    """The default tolerance of `verify`."""
    return np.array(100 * Precision.of(dtype).tol, dtype)


def _optimism(problem: Problem, costs: Float[Array, "S players"], levels: Any) -> Array:
    """By how much each player's CVaR on the sample is below that with its threshold at the level.

    A sample's own CVaR is too low on average, and one with a fixed threshold is not.
    """

    def at_level(own: Array, risk: Any, level: Any) -> Array:
        if risk is None:
            return own.mean()
        tail, weight = risk
        cvar = level + jnp.maximum(own - level, 0).mean() / tail
        return (1 - weight) * own.mean() + weight * cvar

    even = jnp.full(len(costs), 1 / len(costs), costs.dtype)
    fixed = jnp.stack(list(map(at_level, costs.T, problem.model.risk, levels)))
    return jnp.maximum(fixed - objectives(problem.model, costs, even), 0)
