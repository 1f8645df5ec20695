"""Check that a solution belongs to the game and the scenarios that were passed with it.

`standard_errors` and `regret` take all three from the user. A `Solution` does not hold its game or
its scenarios, so a mix-up would silently give wrong statistics. This module evaluates the game at
the solution, and requires that the costs are those of the solution and that the constraints hold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.aggregative import AggregativeGame
from .._problem.margins import ConstraintMargins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem, read_members_decisions, total_of
from .._results.status import Status
from .._runtime.arrays import concrete_or_none
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .._solve.solve import stages_of
from .members import summarise_member_costs
from .point import Point, costs_and_constraints
from .sampling import checked_count, read_scenarios
from .scope import SampledGame

# Costs and constraints may be off by this many tolerances before a solution is refused.
_TOLERANCES_ALLOWED = 100


class CheckedSolution(NamedTuple):
    """A successful solution, as a point of the game that it solves.

    Attributes:
        scenarios: Those that it was found for, as arrays.
        x0: Its first stage, as a start for `solve`. In an aggregative game it is one member's.
        y0: Its mean second stage, as a start for `solve`, or `None`.
        problem: The traced game. For an aggregative game it is only the shared constraints, as a
            game whose variable is the members' total.
        point: The solution as a point of `problem`.
        constraints: The constraints of `problem` at that point, in every scenario.
    """

    scenarios: PyTree
    x0: PyTree
    y0: PyTree
    problem: Problem
    point: Point
    constraints: ConstraintMargins


class _MeanCosts(NamedTuple):
    """Averages over the scenarios, for each player or member.

    Attributes:
        mean: The mean of its cost.
        mean_absolute: The mean of its cost's absolute value, which is the scale for an error.
    """

    mean: Float[Array, "*players"]
    mean_absolute: Float[Array, "*players"]

    @classmethod
    def of(cls, costs: Float[Array, "S *players"]) -> "_MeanCosts":
        return cls(mean=costs.mean(0), mean_absolute=jnp.abs(costs).mean(0))


def check_solution(
    game: SampledGame, scenarios: PyTree, solution: Solution, *, least_scenarios: int
) -> CheckedSolution:
    """Refuse anything but a successful solution of this game, for these equally likely scenarios.

    Checks that need concrete values are skipped if those are traced.
    """
    _check_success(solution)
    x0, y0 = stages_of(solution, None)
    if isinstance(game, AggregativeGame):
        _, x0 = read_members_decisions(game, x0)

    scenarios = read_scenarios(game, scenarios, x0, y0, "scenarios")
    count = checked_count(scenarios, "scenarios", least=least_scenarios)
    if count != len(solution.binding):
        raise ValueError(
            f"scenarios: expected the {len(solution.binding)} that the solution was found for, "
            f"got {count}"
        )

    member_costs = None
    if isinstance(game, AggregativeGame):
        aggregative = AggregativeProblem.of(game, scenarios, x0, None)
        problem, z = prepare(aggregative.game_on_total(), scenarios, (total_of(solution.x),))
        member_costs = summarise_member_costs(aggregative, solution.x, _MeanCosts.of)
    else:
        problem, z = prepare(game, scenarios, x0, name="solution.x", y=y0)
    point = Point.of(problem, z, solution.y, "solution.y")
    costs, constraints = costs_and_constraints(problem, point)
    mean_costs = _MeanCosts.of(costs) if member_costs is None else member_costs
    _check_values(solution, constraints, mean_costs)
    return CheckedSolution(
        scenarios=scenarios, x0=x0, y0=y0, problem=problem, point=point, constraints=constraints
    )


def _check_success(solution: Solution) -> None:
    """Refuse what is no `Solution`, a batch of them, or one that is known to have failed."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
    status = concrete_or_none(solution.status)
    if status is None:
        return
    if status.ndim:
        raise ValueError(f"solution: expected one, got a batch of shape {status.shape}")
    if status != Status.SOLVED:
        raise ValueError(f"solution: expected a successful one, got {solution.message}")


def _check_values(solution: Solution, constraints: ConstraintMargins, costs: _MeanCosts) -> None:
    """Refuse a solution whose costs are not these, or at which these constraints are violated.

    The tolerance is the default of `solve`. It is the solution's residual if that is larger, as it
    may be after a solve with a loose `tol`.
    """
    values = (solution.costs, solution.residual, constraints, costs)
    on_host = jax.tree.map(concrete_or_none, values)  # A traced leaf becomes `None`, and is lost.
    if len(jax.tree.leaves(on_host)) < len(jax.tree.leaves(values)):
        return
    claimed_costs, residual, constraints, costs = on_host

    tol = Precision.of(costs.mean.dtype).tol
    leeway = _TOLERANCES_ALLOWED * max(residual / tol, 1)
    most_cost_error = leeway * tol * costs.mean_absolute + tol**2
    has_same_costs = (
        claimed_costs.shape == costs.mean.shape
        and (np.abs(claimed_costs - costs.mean) <= most_cost_error).all()
    )
    expected = "solution: expected one for this game and these scenarios, equally likely"
    if not has_same_costs:
        raise ValueError(f"{expected}, got one whose costs differ from theirs")

    most_violation = leeway * (constraints.margin + constraints.margin.max(0))
    if not (constraints.violation <= most_violation).all():
        raise ValueError(f"{expected}, got one that violates them")
