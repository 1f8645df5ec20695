"""What each player could gain in the true game, after Mak, Morton and Wood."""

from typing import Any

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
from .._runtime.summary import Summary, format_vector
from .._solve.solution import Solution
from .gains import Answer, Sample, answer_prices, fresh_sample, gains
from .members import over_members
from .pinning import warn_if_pinned
from .point import Point
from .prices import check_price_taking
from .sample import Solved, at_least, outcomes, read, refuse_trees
from .validate import reactions

_BATCHES, _LEAST = 15, 30  # The number of batches, and of fresh scenarios in all.


class Regret(Summary):
    """The result of `regret`. A player's entries are NaN if its best response was not found.

    Attributes:
        estimate: Each player's mean gain over the batches. It errs on the high side.
        upper_bound: Bounds that hold for all players at once, with confidence `1 - beta`.
    """

    estimate: Float[Array, " players"]
    upper_bound: Float[Array, " players"]
    beta: float = eqx.field(static=True)

    def _key(self) -> Array:
        return (self.estimate > 0).any(-1)

    def _lines(self) -> list[str]:
        return [
            f"Regret in the true game, with confidence 1 - {self.beta:g} in the limit",
            f"  estimate     {format_vector(self.estimate, 3)}",
            f"  upper bound  {format_vector(self.upper_bound, 3)}",
        ]


def regret(
    game: Game | TwoStageGame | AggregativeGame,
    scenarios: Any,
    solution: Solution,
    fresh: Any,
    beta: float = 0.05,
    *,
    price_taking: bool = False,
) -> Regret:
    """Bound what each player could gain in true expected cost or risk, with its rivals held.

    The fresh scenarios are cut into 15 batches. In each, a player's best response gains at least
    its true regret on average, and Student's t bounds the mean of those gains. The bound is
    asymptotic, assumes costs of finite variance, and is local if a player's problem is not convex.

    With one stage, a deviation obeys the constraints of `scenarios`. With two, the rivals play
    their equilibrium reactions to `solution.x`, and a player may change both its stages.

    Args:
        game: As for `solve`.
        scenarios: Those that were solved for.
        solution: A successful one.
        fresh: At least 30 other scenarios, independent and from the true distribution.
        beta: The chance that any of the bounds is wrong.
        price_taking: As for `verify`. With one stage the prices are the solution's multipliers.
            With two they are those of the reactions, as `respond` finds them.
    """
    refuse_trees(game, "regret")
    beta, price_taking = probability(beta, "beta"), check_price_taking(price_taking)
    solved = Solved.of(game, scenarios, solution, 1)
    given, fresh = fresh, read(game, fresh, solved.x0, solved.y0, "fresh")
    check_same_order(dimensions_in(scenarios, "scenarios"), dimensions_in(given, "fresh"))
    size = at_least(_LEAST, fresh, "fresh") // _BATCHES
    _check_fresh(fresh, solved.data)
    if not price_taking:
        warn_if_pinned(solved.problem)

    reaction = _reaction(game, fresh, solved) if isinstance(game, TwoStageGame) else None
    answer = Answer(
        scenarios=solved.data,
        x=solution.x,
        x0=solved.x0,
        prices=answer_prices(game, solved.data, solution) if price_taking else None,
    )
    sample = fresh_sample(game, fresh, answer, reaction)
    levels: Any = ()
    if isinstance(game, AggregativeGame):
        crowd = AggregativeProblem.of(game, fresh, solved.x0, None)
        _check_finite(over_members(crowd, solution.x, _first_nonfinite).min(), crowd.num_scenarios)
    else:
        problem, z = prepare(game, fresh, solved.x0, y=solved.y0)
        costs = outcomes(problem, Point.of(problem, z, sample.y, "y"))[0]
        _check_finite(_first_nonfinite(costs.sum(1)), problem.num_scenarios)
        pairs = zip(problem.model.risk, costs.T, strict=True)
        levels = [risk and jnp.quantile(own, 1 - risk[0]) for risk, own in pairs]

    def gain(batch: Sample) -> Array:
        return gains(game, answer, batch, levels)

    batches = jax.tree.map(
        lambda a: a[: _BATCHES * size].reshape(_BATCHES, size, *a.shape[1:]), sample
    )
    if is_eager((solved.problem, batches, solution)):
        found = jnp.stack(
            [gain(jax.tree.map(lambda a, k=k: a[k], batches)) for k in range(_BATCHES)]
        )
    else:
        found = jax.lax.map(gain, batches)
    quantile = -float(special.stdtrit(_BATCHES - 1, beta / found.shape[1]))
    estimate, spread = found.mean(0), found.std(0, ddof=1) / _BATCHES**0.5
    return Regret(
        estimate, jnp.where(jnp.isinf(estimate), estimate, estimate + quantile * spread), beta
    )


def _reaction(game: TwoStageGame, fresh: PyTree, solved: Solved) -> Solution:
    """The players' reactions to the solution in the fresh scenarios. All must have one."""
    reaction = reactions(*prepare(game, fresh, solved.x0, y=solved.y0))
    status = concrete_or_none(reaction.status)
    if status is None or status == Status.SOLVED:
        return reaction
    if status == Status.NONFINITE:
        raise ValueError(f"fresh: expected finite costs and constraints. {reaction.message}")
    raise ValueError(
        "fresh: expected scenarios in which the players can react to the solution, since "
        f"its true cost is otherwise infinite. Use validate. {reaction.message}"
    )


def _first_nonfinite(costs: Float[Array, " S"]) -> Int[Array, ""]:
    """The first scenario whose cost is NaN or infinite, or else the number of scenarios."""
    is_finite = jnp.isfinite(costs)
    return jnp.where(is_finite.all(), len(costs), jnp.argmin(is_finite))


def _check_finite(first_nonfinite: Int[Array, ""], count: int) -> None:
    """Name a fresh scenario with a cost that is not finite. Under `jit` the regret is NaN."""
    scenario = concrete_or_none(first_nonfinite)
    if scenario is not None and scenario < count:
        raise ValueError(
            f"fresh: expected finite costs, got NaN or infinity in scenario {scenario}. Check that "
            "scenario's data."
        )


def _check_fresh(fresh: PyTree, data: PyTree) -> None:
    """Refuse fresh scenarios that are shaped unlike the solved ones, or are the same ones.

    A field that only one of the two has is passed over, since no function need read it.
    """
    solved_fields, fresh_fields = (dict(jax.tree.leaves_with_path(own)) for own in (data, fresh))
    pairs = [(a, fresh_fields[path]) for path, a in solved_fields.items() if path in fresh_fields]
    if not pairs or any(a.shape[1:] != b.shape[1:] for a, b in pairs):
        forms = [jax.tree.map(lambda a: a.shape[1:], own) for own in (data, fresh)]
        raise ValueError(f"fresh: expected fields like the scenarios', {forms[0]}, got {forms[1]}")
    if count_scenarios(data) >= _LEAST and is_eager((fresh, data)):
        common = min(count_scenarios(data), count_scenarios(fresh))
        is_same = all(_are_equal(a[:common], b[:common]) for a, b in pairs)
        if is_same and any((a != a[:1]).any() for a, _ in pairs):
            raise ValueError(
                "fresh: expected scenarios that were not solved for, got the same ones"
            )


def _are_equal(a: Array, b: Array) -> bool:
    """Whether two arrays are equal, where NaN equals NaN. They may hold random keys."""
    return bool(((a == b) | ((a != a) & (b != b))).all())
