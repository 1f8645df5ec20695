"""What each player gains by its best response on fresh scenarios, with its rivals held.

`regret` bounds the mean of these gains over batches of scenarios, and `study` reports them for one
large sample. The best responses are found as in `verify`. This module only assembles the game that
they respond to, from the fresh scenarios and those that the answer was found for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.game import Game, TwoStageGame, named_constraints
from .._model.scalars import positive_scalar
from .._problem.model import Model
from .._problem.prepare import prepare
from .._reformulate.aggregative_problem import AggregativeProblem
from .._runtime.arrays import repeat_last
from .._runtime.scalars import Scalar
from .._solve.solution import Solution
from .._solve.solve import stages_of
from .candidate import Candidate
from .judgement import PerPlayer, default_tol
from .members import verify_members
from .objectives import RiskMeasure, objectives
from .players import verify_players
from .point import Point, costs_and_constraints
from .prices import Prices, prices_of, prices_on_fresh_scenarios
from .scope import SampledGame
from .split import SplitScenarios, split_game


class Answer(NamedTuple):
    """The solution that is judged.

    Attributes:
        scenarios: Those that it was found for.
        x: Its decisions.
        x0: A start for the game, which for an aggregative game is one member's.
        prices: The result of `answer_prices` if the players take prices, and otherwise `None`.
    """

    scenarios: PyTree
    x: PyTree
    x0: PyTree
    prices: PyTree


class FreshSample(NamedTuple):
    """Fresh scenarios. They are the leading axis of every array, so it can be cut into batches.

    Attributes:
        scenarios: Their data.
        y: In a game of two stages, the players' reactions. They are NaN if none were found.
        prices: If those players take prices, the prices given that each scenario occurs.
    """

    scenarios: PyTree
    y: PyTree = None
    prices: Prices | None = None


def answer_prices(game: SampledGame, scenarios: PyTree, solution: Solution) -> PyTree:
    """A solution's `Prices`, or in an aggregative game its shared constraints' multipliers."""
    if isinstance(game, AggregativeGame):
        return solution.multipliers.constraints
    x, y0 = stages_of(solution, None)
    problem, _ = prepare(game, scenarios, x, y=y0)
    return prices_of(problem, solution)


def pad_prices(prices: PyTree, count: int) -> PyTree:
    """The prices for a sample that has been padded to `count` scenarios. The padding's are zero."""

    def pad(values: Array) -> Array:
        return jnp.pad(values, [(0, count - len(values))] + [(0, 0)] * (values.ndim - 1))

    return jax.tree.map(pad, prices)


def fresh_sample(
    game: SampledGame, fresh: PyTree, answer: Answer, reactions: Solution | None
) -> FreshSample:
    """The fresh scenarios, with the second stages and prices of any `reactions`."""
    if reactions is None:
        return FreshSample(scenarios=fresh)
    assert isinstance(game, TwoStageGame)
    y = jax.tree.map(lambda a: jnp.where(reactions.success, a, jnp.nan), reactions.y)
    if answer.prices is None:
        return FreshSample(scenarios=fresh, y=y)

    y0 = jax.tree.map(lambda a: a[0], reactions.y)
    fresh_problem, z = prepare(game, fresh, answer.x, y=y0)
    solved_problem, _ = prepare(game, answer.scenarios, answer.x, y=y0)
    prices = prices_on_fresh_scenarios(
        fresh_problem,
        Point.of(fresh_problem, z, reactions.y, "y"),
        prices_of(fresh_problem, reactions),
        solved_problem,
        answer.prices,
    )
    # These prices include the probability 1 / S, which will be another within a batch.
    conditional_prices = jax.tree.map(lambda a: a * fresh_problem.num_scenarios, prices)
    return FreshSample(scenarios=fresh, y=y, prices=conditional_prices)


def gains(
    game: SampledGame, answer: Answer, sample: FreshSample, thresholds: Sequence[Scalar | None] = ()
) -> PerPlayer:
    """What each player gains by its best response to a sample of fresh scenarios.

    With one stage, the costs are those of the sample, and the constraints and any prices are those
    of the answer's own scenarios. With two, all are the sample's.

    `thresholds` may give each risk-averse player the threshold of its CVaR, from a far larger
    sample. The answer's CVaR is then taken at that threshold. See `_cvar_correction`.
    """
    if isinstance(game, AggregativeGame):
        return _member_gains(game, answer, sample)

    num_fresh = count_scenarios(sample.scenarios)
    scenarios = sample.scenarios
    weights = None
    prices = jax.tree.map(lambda a: a / num_fresh, sample.prices)
    has_constraints = any(function is not None for _, function in named_constraints(game))
    if isinstance(game, Game) and has_constraints:
        # The two samples must be equally long, so the shorter one is padded. A repeated constraint
        # changes nothing, and a repeated cost gets no weight.
        count = max(num_fresh, count_scenarios(answer.scenarios))
        game = split_game(game)
        scenarios = SplitScenarios(
            costs=repeat_last(sample.scenarios, count),
            constraints=repeat_last(answer.scenarios, count),
            is_imposed=jnp.ones(count, bool),
        )
        if count > num_fresh:
            weights = (np.arange(count) < num_fresh).astype(float)
        prices = pad_prices(answer.prices, count)

    y0 = jax.tree.map(lambda a: a[0], sample.y)
    problem, z = prepare(game, scenarios, answer.x, weights, y=y0)
    point = Point.of(problem, z, sample.y, "y")
    candidate = Candidate(problem=problem, point=point, tol=_tol(problem.dtype), prices=prices)
    regret = verify_players(candidate).regret
    if any(threshold is not None for threshold in thresholds):
        costs, _ = costs_and_constraints(problem, point)
        regret += _cvar_correction(problem.model, costs[:num_fresh], thresholds)
    return regret


def _member_gains(game: AggregativeGame, answer: Answer, sample: FreshSample) -> PerPlayer:
    """Each member's gain in the costs of the sample, under the answer's constraints or prices."""
    for_costs = AggregativeProblem.of(game, sample.scenarios, answer.x0, None)
    for_constraints = AggregativeProblem.of(game, answer.scenarios, answer.x0, None)
    verification = verify_members(
        for_costs,
        answer.x,
        tol=_tol(for_costs.dtype),
        for_constraints=for_constraints,
        multipliers=answer.prices,
    )
    return verification.regret


def _tol(dtype: np.dtype) -> Scalar:
    """The default tolerance of `verify`, as an array."""
    return positive_scalar(default_tol(dtype), "tol", dtype)


def _cvar_correction(
    model: Model, costs: Float[Array, "S players"], thresholds: Sequence[Scalar | None]
) -> PerPlayer:
    """By how much each player's objective on a sample rises if its CVaR's threshold is fixed.

    By Rockafellar and Uryasev's formula, the CVaR of a cost f is the least value over c of

        c + mean(max(f - c, 0)) / tail.

    A sample picks the threshold c that suits it, so its CVaR is too low on average. That would
    understate the answer's risk, and with it the regret. With a fixed threshold it is not too low.
    """

    def objective(costs: Float[Array, " S"], risk: RiskMeasure, threshold: Scalar | None) -> Scalar:
        if risk is None:
            return costs.mean()
        assert threshold is not None
        tail, weight = risk
        cvar = threshold + jnp.maximum(costs - threshold, 0).mean() / tail
        return (1 - weight) * costs.mean() + weight * cvar

    at_fixed_thresholds = jnp.stack(list(map(objective, costs.T, model.risk, thresholds)))
    probabilities = jnp.full(len(costs), 1 / len(costs), costs.dtype)
    return jnp.maximum(at_fixed_thresholds - objectives(model, costs, probabilities), 0)
