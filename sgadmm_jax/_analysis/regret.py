"""`regret`: a confidence bound on what each player could gain in the true game.

A solution is an equilibrium of its sample, but not quite of the distribution that the sample came
from. This module follows Mak, Morton and Wood's method of multiple replications. A best response to
a batch of fresh scenarios fits that batch, so on average it gains at least the true regret. The
gains on several independent batches therefore give an upper bound. `gains` finds those of one.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.data import dimensions_in
from .._model.game import Game, TwoStageGame
from .._model.labels import check_same_order
from .._model.scalars import probability
from .._problem.prepare import prepare
from .._reformulate.aggregative_problem import AggregativeProblem
from .._results.status import Status
from .._runtime.arrays import concrete_or_none
from .._runtime.compile import is_eager
from .._runtime.scalars import Scalar
from .._runtime.summary import Summary, format_vector
from .._solve.solution import Solution
from .checked_solution import CheckedSolution, check_solution
from .gains import Answer, FreshSample, answer_prices, fresh_sample, gains
from .members import summarise_member_costs
from .objectives import RiskMeasure
from .pinning import warn_if_pinned
from .point import Point, costs_and_constraints
from .prices import check_price_taking
from .sampling import checked_count, read_scenarios
from .scope import refuse_trees
from .validate import solve_reactions

_BATCHES = 15
_LEAST_FRESH = 30  # Two scenarios for each batch.


class Regret(Summary):
    """The result of `regret`. A player's entries are NaN if its best response was not found.

    Attributes:
        estimate: Each player's mean gain over the batches. It errs on the high side.
        upper_bound: Bounds that hold for all players at once, with confidence `1 - beta`.
        beta: The chance that any of those bounds is wrong.
    """

    estimate: Float[Array, " players"]
    upper_bound: Float[Array, " players"]
    beta: float = eqx.field(static=True)

    def _representative_leaf(self) -> Array:
        return (self.estimate > 0).any(-1)  # Only its shape and type matter. No field is boolean.

    def _lines(self) -> list[str]:
        return [
            f"Regret in the true game, with confidence 1 - {self.beta:g} in the limit",
            f"  estimate     {format_vector(self.estimate, 3)}",
            f"  upper bound  {format_vector(self.upper_bound, 3)}",
        ]


def regret(
    game: Game | TwoStageGame | AggregativeGame,
    scenarios: PyTree,
    solution: Solution,
    fresh: PyTree,
    beta: float = 0.05,
    *,
    price_taking: bool = False,
) -> Regret:
    """Bound what each player could gain in true expected cost or risk, with its rivals held.

    The fresh scenarios are cut into 15 equal batches, and each player responds best to each batch.
    On average, what it gains there is at least its true regret. From a player's 15 gains,

        estimate    = their mean,
        upper_bound = estimate + t (their standard deviation) / sqrt(15),

    where t is the quantile of Student's distribution with 14 degrees of freedom, at one minus
    `beta` over the number of players. The bound is asymptotic, assumes costs of finite variance,
    and is local if a player's problem is not convex.

    With one stage, a deviation obeys the constraints of `scenarios`. With two, the rivals play
    their equilibrium reactions to `solution.x`, and a player may change both its stages.

    Args:
        game: The game that was solved.
        scenarios: Those that were solved for, which must be equally likely.
        solution: A successful solution for them.
        fresh: At least 30 other scenarios, independent and from the true distribution.
        beta: The chance that any of the bounds is wrong.
        price_taking: Let a player who deviates pay for the shared constraints, and not be bound by
            them, as in `verify`. With one stage the prices are the solution's multipliers. With
            two they are those of the reactions, as `respond` finds them.

    Returns:
        The `estimate` and the `upper_bound` for each player, or for each member.
    """
    refuse_trees(game, "regret")
    beta = probability(beta, "beta")
    price_taking = check_price_taking(price_taking)
    checked = check_solution(game, scenarios, solution, least_scenarios=1)
    fresh_data = read_scenarios(game, fresh, checked.x0, checked.y0, "fresh")
    check_same_order(dimensions_in(scenarios, "scenarios"), dimensions_in(fresh, "fresh"))
    batch_size = checked_count(fresh_data, "fresh", least=_LEAST_FRESH) // _BATCHES
    _check_fresh_scenarios(fresh_data, checked.scenarios)
    if not price_taking:
        warn_if_pinned(checked.problem)

    reactions = None
    if isinstance(game, TwoStageGame):
        reactions = _checked_reactions(game, fresh_data, checked)
    answer = Answer(
        scenarios=checked.scenarios,
        x=solution.x,
        x0=checked.x0,
        prices=answer_prices(game, checked.scenarios, solution) if price_taking else None,
    )
    sample = fresh_sample(game, fresh_data, answer, reactions)

    thresholds: Sequence[Scalar | None] = ()
    if isinstance(game, AggregativeGame):
        aggregative = AggregativeProblem.of(game, fresh_data, checked.x0, None)
        per_member = summarise_member_costs(aggregative, solution.x, _first_nonfinite)
        _refuse_nonfinite(per_member.min(), aggregative.num_scenarios)
    else:
        problem, z = prepare(game, fresh_data, checked.x0, y=checked.y0)
        costs, _ = costs_and_constraints(problem, Point.of(problem, z, sample.y, "y"))
        _refuse_nonfinite(_first_nonfinite(costs.sum(1)), problem.num_scenarios)
        thresholds = _cvar_thresholds(costs, problem.model.risk)

    def gains_on(batch: FreshSample) -> Float[Array, " players"]:
        return gains(game, answer, batch, thresholds)

    batches = _cut_into_batches(sample, batch_size)
    if is_eager((checked.problem, batches, solution)):
        batch_gains = jnp.stack([gains_on(_take_batch(batches, k)) for k in range(_BATCHES)])
    else:
        batch_gains = jax.lax.map(gains_on, batches)
    return _confidence_bound(batch_gains, beta)


def _cut_into_batches(sample: FreshSample, batch_size: int) -> FreshSample:
    """The sample with a new leading axis of batches. Scenarios that are left over are dropped."""

    def cut(values: Array) -> Array:
        return values[: _BATCHES * batch_size].reshape(_BATCHES, batch_size, *values.shape[1:])

    return jax.tree.map(cut, sample)


def _take_batch(batches: FreshSample, index: int) -> FreshSample:
    return jax.tree.map(lambda values: values[index], batches)


def _confidence_bound(batch_gains: Float[Array, "batches players"], beta: float) -> Regret:
    """The mean of each player's gains, and a one-sided bound on it from Student's t.

    Each player gets an equal part of `beta`, so that all bounds hold at once. An infinite mean has
    a standard error of NaN, so it is its own bound.
    """
    num_players = batch_gains.shape[1]
    quantile = -float(special.stdtrit(_BATCHES - 1, beta / num_players))
    estimate = batch_gains.mean(0)
    standard_error = batch_gains.std(0, ddof=1) / _BATCHES**0.5
    upper_bound = jnp.where(jnp.isinf(estimate), estimate, estimate + quantile * standard_error)
    return Regret(estimate=estimate, upper_bound=upper_bound, beta=beta)


def _cvar_thresholds(
    costs: Float[Array, "S players"], risks: Sequence[RiskMeasure]
) -> list[Scalar | None]:
    """For each player with a CVaR, the cost at which its tail begins, and otherwise `None`.

    The thresholds come from all fresh scenarios together, since the CVaR of a single batch is too
    low on average.
    """
    thresholds: list[Scalar | None] = []
    for risk, player_costs in zip(risks, costs.T, strict=True):
        if risk is None:
            thresholds.append(None)
        else:
            tail, _ = risk
            thresholds.append(jnp.quantile(player_costs, 1 - tail))
    return thresholds


def _checked_reactions(game: TwoStageGame, fresh: PyTree, checked: CheckedSolution) -> Solution:
    """The players' reactions to the solution in the fresh scenarios, which must all have one.

    Under `jit` a failure cannot raise. It then makes the regret NaN.
    """
    problem, z = prepare(game, fresh, checked.x0, y=checked.y0)
    reactions = solve_reactions(problem, z)
    status = concrete_or_none(reactions.status)
    if status is None or status == Status.SOLVED:
        return reactions
    if status == Status.NONFINITE:
        raise ValueError(f"fresh: expected finite costs and constraints. {reactions.message}")
    raise ValueError(
        "fresh: expected scenarios in which the players can react to the solution, since "
        f"its true cost is otherwise infinite. Use validate. {reactions.message}"
    )


def _first_nonfinite(costs: Float[Array, " S"]) -> Int[Array, ""]:
    """The first scenario whose cost is NaN or infinite, or else the number of scenarios."""
    is_finite = jnp.isfinite(costs)
    return jnp.where(is_finite.all(), len(costs), jnp.argmin(is_finite))


def _refuse_nonfinite(first_nonfinite: Int[Array, ""], num_scenarios: int) -> None:
    """Name a fresh scenario with a cost that is not finite. Under `jit` the regret is NaN."""
    scenario = concrete_or_none(first_nonfinite)
    if scenario is not None and scenario < num_scenarios:
        raise ValueError(
            f"fresh: expected finite costs, got NaN or infinity in scenario {scenario}. Check that "
            "scenario's data."
        )


def _check_fresh_scenarios(fresh: PyTree, solved: PyTree) -> None:
    """Refuse fresh scenarios that are shaped unlike the `solved` ones, or are the same ones.

    A field that only one of the two has is passed over, since no function need read it.
    """
    fresh_fields = dict(jax.tree.leaves_with_path(fresh))
    pairs = [
        (old, fresh_fields[path])
        for path, old in jax.tree.leaves_with_path(solved)
        if path in fresh_fields
    ]
    if not pairs or any(old.shape[1:] != new.shape[1:] for old, new in pairs):
        expected, actual = jax.tree.map(lambda a: a.shape[1:], (solved, fresh))
        raise ValueError(f"fresh: expected fields like the scenarios', {expected}, got {actual}")

    # Two samples may also be equal because they are very short, or because the data is constant.
    if count_scenarios(solved) < _LEAST_FRESH or not is_eager((fresh, solved)):
        return
    overlap = min(count_scenarios(solved), count_scenarios(fresh))
    begin_alike = all(_are_equal(old[:overlap], new[:overlap]) for old, new in pairs)
    if begin_alike and any((old != old[:1]).any() for old, _ in pairs):
        raise ValueError("fresh: expected scenarios that were not solved for, got the same ones")


def _are_equal(a: Array, b: Array) -> bool:
    """Whether two arrays are equal, where NaN equals NaN. They may hold random keys."""
    are_both_nan = (a != a) & (b != b)
    return bool(((a == b) | are_both_nan).all())
