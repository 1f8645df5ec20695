"""What each player could gain in the true game, after Mak, Morton and Wood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import special

from .._crowds.crowd import Crowd
from .._judging.deviation import Point
from .._judging.members import verify_members
from .._judging.objectives import objectives
from .._judging.split import Split, split_game
from .._judging.validate import reactions
from .._judging.verify import verify_point
from .._modelling.arguments import count_of
from .._modelling.crowd import AggregativeGame
from .._modelling.game import Game, TwoStageGame, named_constraints
from .._modelling.scalars import probability
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import concrete, repeat_last
from .._runtime.compile import is_eager
from .._runtime.precision import Precision
from .._runtime.summary import Summary, numbers
from .._solve.solution import Solution
from .sample import Solved, at_least, outcomes, read, refuse_trees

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
            f"  estimate     {numbers(self.estimate, 3)}",
            f"  upper bound  {numbers(self.upper_bound, 3)}",
        ]


def regret(
    game: Game | TwoStageGame | AggregativeGame,
    scenarios: Any,
    solution: Solution,
    fresh: Any,
    beta: float = 0.05,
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
    """
    refuse_trees(game, "regret")
    beta, solved = probability(beta, "beta"), Solved.of(game, scenarios, solution, 1)
    fresh = read(game, fresh, solved.x0, solved.y0, "fresh")
    size = at_least(_LEAST, fresh, "fresh") // _BATCHES
    _check_fresh(fresh, solved.data)
    y = None
    if isinstance(game, TwoStageGame):
        reaction = reactions(*prepare(game, fresh, solved.x0, y=solved.y0))
        if (success := concrete(reaction.success)) is not None and not success:
            raise ValueError(
                "fresh: expected scenarios in which the players can react to the solution, since "
                f"its true cost is otherwise infinite. Use validate. {reaction.message}"
            )
        y = jax.tree.map(lambda a: jnp.where(reaction.success, a, jnp.nan), reaction.y)
    levels: Any = ()
    if any(risks := solved.problem.model.risk) and not isinstance(game, AggregativeGame):
        problem, z = prepare(game, fresh, solved.x0, y=solved.y0)
        costs = outcomes(problem, Point.of(problem, z, y, "y"))[0].T
        levels = [r and jnp.quantile(own, 1 - r[0]) for r, own in zip(risks, costs, strict=True)]

    def gain(batch: Any) -> Array:
        return gains(game, solved.data, solution.x, solved.x0, batch[0], batch[1], levels)

    batches = jax.tree.map(
        lambda a: a[: _BATCHES * size].reshape(_BATCHES, size, *a.shape[1:]), (fresh, y)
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


def _check_fresh(fresh: PyTree, data: PyTree) -> None:
    forms = [jax.tree.map(lambda a: a.shape[1:], own) for own in (data, fresh)]
    if forms[0] != forms[1]:
        raise ValueError(f"fresh: expected fields like the scenarios', {forms[0]}, got {forms[1]}")
    pairs = zip(jax.tree.leaves(data), jax.tree.leaves(fresh), strict=True)
    if count_of(data) >= _LEAST and is_eager((fresh, data)):
        common = min(count_of(data), count_of(fresh))
        if all((a[:common] == b[:common]).all() for a, b in pairs) and any(
            (a != a[:1]).any() for a in jax.tree.leaves(data)
        ):
            raise ValueError(
                "fresh: expected scenarios that were not solved for, got the same ones"
            )


def gains(
    game: Any, own: PyTree, x: Any, x0: Any, batch: PyTree, y: Any, levels: Any = ()
) -> Float[Array, " players"]:
    """Each player's on one batch. `levels` are thresholds for CVaR, from a far larger sample."""
    if isinstance(game, AggregativeGame):
        crowd, limits = (Crowd.of(game, data, x0, None) for data in (batch, own))
        return verify_members(crowd, x, _tol(crowd.dtype), None, limits).regret
    size, weights = count_of(batch), None
    if isinstance(game, Game) and any(rows is not None for _, rows in named_constraints(game)):
        length = max(size, count_of(own))
        weights = None if length == size else (np.arange(length) < size) * 1.0
        both = (*repeat_last((batch, own), length), np.ones(length, bool))
        game, batch = split_game(game), Split._make(both)
    problem, z = prepare(game, batch, x, weights, y=y and jax.tree.map(lambda a: a[0], y))
    point = Point.of(problem, z, y, "y")
    found = verify_point(problem, point, _tol(problem.dtype)).regret
    if any(level is not None for level in levels):
        found += _optimism(problem, outcomes(problem, point)[0][:size], levels)
    return found


def _tol(dtype: Any) -> Any:
    return np.array(100 * Precision.of(dtype).tol, dtype)


def _optimism(problem: Problem, costs: Float[Array, "S players"], levels: Any) -> Array:
    """A sample's own CVaR is too low on average, and one with a fixed threshold is not."""

    def held(own: Array, risk: Any, level: Any) -> Array:
        if risk is None:
            return own.mean()
        tail = level + jnp.maximum(own - level, 0).mean() / risk[0]
        return (1 - risk[1]) * own.mean() + risk[1] * tail

    even = jnp.full(len(costs), 1 / len(costs), costs.dtype)
    fixed = jnp.stack(list(map(held, costs.T, problem.model.risk, levels)))
    return jnp.maximum(fixed - objectives(problem.model, costs, even), 0)
