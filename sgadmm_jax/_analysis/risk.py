"""The risk of a solution, from the scenarios that support it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.game import Game
from .._model.scalars import probability
from .._problem.margins import all_constraint_margins, cost_margin
from .._problem.prepare import prepare
from .._runtime.precision import Precision
from .._solve.solution import Solution, constraint_multipliers
from ..guarantees import risk_interval
from .scope import require_one_stage_and_mean_costs

# Rows within this many margins of zero count as active. Too many is safe, too few is not.
_GENEROSITY = 100


class Risk(NamedTuple):
    """The result of `assess_risk`.

    Attributes:
        low: The lower end of the interval, which is zero if `degenerate`.
        high: The upper end.
        support: The number of scenarios it takes to reproduce every active row.
        degenerate: Whether active rows repeat, lack a multiplier, or outnumber the variables.
    """

    low: float
    high: float
    support: int
    degenerate: bool


def assess_risk(game: Game, scenarios: Any, solution: Solution, *, beta: float = 1e-6) -> Risk:
    """An interval for a solution's probability of violation, with confidence `1 - beta`.

    It needs no fresh scenarios. It is rigorous if the costs do not depend on the samples that
    the constraints use; see docs/guarantees.md. Not for use inside `jit`.
    """
    require_one_stage_and_mean_costs(game, "assess_risk")
    beta = probability(beta, "beta")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
    if not solution.success:
        raise ValueError(f"solution: expected a successful one, got {solution.message}")
    problem, x = prepare(game, scenarios, solution.x, name="solution.x")
    violation, slope, margin = map(np.asarray, all_constraint_margins(problem, x))
    multipliers = np.asarray(constraint_multipliers(jax.device_get(solution)))
    if multipliers.shape != violation.shape:
        raise ValueError(
            f"solution: expected one with {violation.shape} scenarios and rows, as in this game, "
            f"got {multipliers.shape}"
        )
    if not (violation <= _GENEROSITY * margin + _GENEROSITY * margin.max(0)).all():
        raise ValueError("solution: expected one for these scenarios, got one that violates them")
    held = np.asarray(multipliers) != 0
    scenario, row = np.nonzero(held | (violation >= -_GENEROSITY * margin))
    # Copies of a row do the work of one, which the first of them is credited with.
    signature = np.column_stack([row, violation[scenario, row], slope[scenario, row]])
    _, first = np.unique(signature, axis=0, return_index=True)
    support = len(np.unique(scenario[first]))
    variables = problem.num_variables
    work = np.abs(multipliers) * margin / Precision.of(problem.dtype).tol
    firm = (work > _GENEROSITY * cost_margin(problem, x)).sum()
    degenerate = len(first) < len(row) or firm < len(row) or len(row) > variables
    low, high = risk_interval(problem.num_scenarios, support=support, beta=beta)
    return Risk(0.0 if degenerate else low, high, support, bool(degenerate))
