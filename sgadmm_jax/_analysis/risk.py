"""`assess_risk`: bound a solution's probability of violation, from the scenarios that support it.

A *support scenario* is one whose removal would change the solution. Garatti and Campi's theorem
turns their number into an interval for the risk, which `guarantees.risk_interval` computes.

This module counts them without solving again. Only a scenario with an *active* constraint, which is
one at its limit, can be of support, so it counts those. A count that is too high only loosens the
upper end. The lower end holds only if the problem is not degenerate, so that is tested too.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.game import Game
from .._model.scalars import probability
from .._problem.margins import ConstraintMargins, all_constraint_margins, cost_margin
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.precision import Precision
from .._solve.solution import Solution, constraint_multipliers
from ..guarantees import risk_interval
from .scope import require_one_stage_and_mean_costs

# A quantity counts as zero within this many of its margins, where a margin is the error that
# `solve` may leave in it. Counting too many constraints as active is safe, and too few is not.
_MARGINS = 100


class Risk(NamedTuple):
    """The result of `assess_risk`: an interval for the probability of a violation.

    Attributes:
        low: The lower end of the interval, which is zero if `degenerate`.
        high: The upper end.
        support: The number of scenarios with an active constraint, which is one at its limit.
            Identical constraints count for only the first scenario that has them.
        degenerate: Whether active constraints repeat, lack a multiplier, or outnumber the
            variables. The theorem then gives no lower end.
    """

    low: float
    high: float
    support: int
    degenerate: bool


def assess_risk(game: Game, scenarios: PyTree, solution: Solution, *, beta: float = 1e-6) -> Risk:
    """Give an interval for the probability that a new scenario violates a solution.

    It needs no fresh scenarios. It counts the k of the S scenarios that have a constraint at its
    limit, and returns Garatti and Campi's interval, `guarantees.risk_interval(S, support=k, ...)`.
    That lies around k / S, and holds with confidence `1 - beta`.

    It is rigorous if the equilibrium is unique, and the costs do not depend on the samples that the
    constraints use; see docs/guarantees.md. Not for use inside `jit`.

    Args:
        game: The game that was solved: a `Game` without `risk`.
        scenarios: Those that its constraints were imposed in. They must be independent.
        solution: A successful solution for them.
        beta: The chance that the true probability lies outside the interval.

    Returns:
        The ends `low` and `high`, the `support` k, and whether the problem is `degenerate`.
    """
    require_one_stage_and_mean_costs(game, "assess_risk")
    beta = probability(beta, "beta")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
    if not solution.success:
        raise ValueError(f"solution: expected a successful one, got {solution.message}")
    problem, x = prepare(game, scenarios, solution.x, name="solution.x")
    constraints: ConstraintMargins = jax.tree.map(np.asarray, all_constraint_margins(problem, x))
    multipliers = np.asarray(constraint_multipliers(jax.device_get(solution)))
    _check_solves_scenarios(constraints, multipliers)

    is_at_limit = constraints.violation >= -_MARGINS * constraints.margin
    is_active = (multipliers != 0) | np.asarray(is_at_limit)
    scenario_of_distinct = _scenarios_of_distinct_constraints(constraints, is_active)
    support = len(np.unique(scenario_of_distinct))

    num_active = is_active.sum()
    has_copies = len(scenario_of_distinct) < num_active
    lacks_multiplier = _count_clear_multipliers(problem, x, constraints, multipliers) < num_active
    is_degenerate = bool(has_copies or lacks_multiplier or num_active > problem.num_variables)

    low, high = risk_interval(problem.num_scenarios, support=support, beta=beta)
    if is_degenerate:
        low = 0.0
    return Risk(low=low, high=high, support=support, degenerate=is_degenerate)


def _check_solves_scenarios(
    constraints: ConstraintMargins, multipliers: Float[np.ndarray, "S m"]
) -> None:
    """Refuse a solution that has multipliers for other constraints, or that violates these."""
    if multipliers.shape != constraints.violation.shape:
        raise ValueError(
            f"solution: expected one with {constraints.violation.shape} scenarios and constraints, "
            f"as in this game, got {multipliers.shape}"
        )
    most_violation = _MARGINS * constraints.margin + _MARGINS * constraints.margin.max(0)
    if not (constraints.violation <= most_violation).all():
        raise ValueError("solution: expected one for these scenarios, got one that violates them")


def _scenarios_of_distinct_constraints(
    constraints: ConstraintMargins, is_active: Bool[np.ndarray, "S m"]
) -> Int[np.ndarray, " distinct"]:
    """For each distinct active constraint, the first scenario that has it.

    Copies of a constraint do the work of one. They are recognised by having the same index, the
    same value, and the same derivative in a fixed direction.
    """
    scenario, index = np.nonzero(is_active)
    signatures = np.column_stack(
        [index, constraints.violation[scenario, index], constraints.derivative[scenario, index]]
    )
    _, first_copies = np.unique(signatures, axis=0, return_index=True)
    return scenario[first_copies]


def _count_clear_multipliers(
    problem: Problem,
    x: Float[Array, " n"],
    constraints: ConstraintMargins,
    multipliers: Float[np.ndarray, "S m"],
) -> int:
    """The number of multipliers that are too large to be an error of the solver.

    A multiplier times the scale of its constraint is a change in cost. That must be far above the
    change that the solver's tolerance leaves open. The scale is the margin over the tolerance.
    """
    cost_changes = np.abs(multipliers) * constraints.margin / Precision.of(problem.dtype).tol
    return int((cost_changes > _MARGINS * cost_margin(problem, x)).sum())
