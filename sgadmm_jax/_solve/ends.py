"""The stages before and after the loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._admm.history import History
from .._polish.hindsight import Anchor, Hindsight
from .._polish.polish import Polish
from .._polish.sample import CostModel, centres, groups_of
from .._polish.screening import Held, WorkingSet, working_rows
from .._polish.working_game import Costs, Local, is_whole
from .._problem.layout import flatten
from .._problem.linearisation import Linearisation
from .._problem.problem import Problem
from .._problem.residual import Load, Start
from .._problem.survey import NOWHERE, Fault, Survey
from .._problem.units import Units
from .._runtime.mesh import Each, agree
from .plan import first_plan
from .state import (
    Best,
    Course,
    Dense,
    Earlier,
    Gauge,
    Limits,
    Outcome,
    Position,
    Record,
    Seen,
    Settings,
)
from .status import RUNNING, Status


class Values(NamedTuple):
    """The parts of a solution that have derivatives.

    Attributes:
        rows: The multipliers of each constraint function.
        recourse: y, and the multipliers of its lower and upper bounds.
        lifted: The lifted game's variables and multipliers, which second derivatives move.
    """

    x: tuple[PyTree, ...]
    costs: Float[Array, " players"]
    lower: tuple[PyTree, ...]
    upper: tuple[PyTree, ...]
    rows: Any
    recourse: Any = None
    lifted: Any = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        x: Array,
        costs: Array,
        lower: Array,
        upper: Array,
        multipliers: Array,
    ) -> "Values":
        decisions, outputs = problem.model.decisions, problem.model.outputs
        if problem.data is None:
            rows: Any = outputs.unflatten(multipliers[0])
        else:
            rows = Each(outputs.unflatten(multipliers))
        return cls(
            decisions.unflatten(x),
            costs,
            decisions.unflatten(lower),
            decisions.unflatten(upper),
            rows,
        )


class Result(NamedTuple):
    """How the loop ended.

    Attributes:
        scales: What derivatives need beside the values, such as each variable's length and force.
        work: The fields of `Work`.
        hidden: The variables and multipliers that lifting added, for a warm start.
        kinked: Whether a force jumps beside the answer. Only a probe of its sides can tell.
    """

    values: Values
    binding: Each
    status: Int[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    work: tuple[Array, ...]
    fault: Fault
    scales: Any
    history: History | None
    hidden: Any = None
    kinked: Any = np.False_


def multipliers_of(problem: Problem, earlier: Earlier) -> Float[Array, "S m"] | None:
    """Those of an earlier solution, if it succeeded."""
    if earlier.multipliers is None:
        return None
    model, scenarios = problem.model, problem.scenarios
    given = flatten(earlier.multipliers.rows, problem.dtype, (scenarios.padded,))
    given = jnp.pad(given, ((0, 0), (0, problem.rows - given.shape[1])))
    if model.shares is not None:
        owner = model.owner_of_row
        given /= jnp.where(owner >= 0, jnp.asarray(model.shares)[np.maximum(owner, 0)], 1)[None, :]
    # An inequality's multiplier must not be negative, whatever game it came from.
    usable = model.is_equality[None, :] | (given > 0)
    return jnp.where((earlier.status == Status.SOLVED) & usable & scenarios.real[:, None], given, 0)


def start_of(problem: Problem, settings: Settings) -> tuple[Array, Float[Array, "S m"] | None]:
    """The first decisions, and the first multipliers if a warm start has any."""
    if settings.warm_start is None:
        return jnp.asarray(settings.x0), None
    warm = problem.model.flatten(settings.warm_start.x)
    x = jnp.where(jnp.isfinite(warm).all(), warm, settings.x0)
    return x, multipliers_of(problem, settings.warm_start)


def is_valid(problem: Problem, limits: Limits, x: Array) -> Bool[Array, ""]:
    """Whether the arguments that were traced, and so could not be checked, are in range."""
    model, scenarios = problem.model, problem.scenarios
    valid = jnp.all(model.lower <= model.upper) & jnp.isfinite(x).all() & (limits.tol > 0)
    if model.shares is not None:
        valid &= jnp.all(model.shares > 0)
    if problem.weights is not None:
        valid &= scenarios.min((problem.weights >= 0) & jnp.isfinite(scenarios.weights))
    return valid


def begin(problem: Problem, settings: Settings) -> tuple[Any, ...]:
    """The cost sample's centres, and the parts of the first `State`."""
    model, dtype, limits = problem.model, problem.dtype, settings.limits
    n, m, r = problem.variables, problem.rows, working_rows(problem)
    (x, given), working = start_of(problem, settings), WorkingSet.first(problem)
    multipliers = jnp.zeros(r, dtype)
    if given is not None:
        working, multipliers = working.holding(Held.heaviest(problem, given))
    valid, x = is_valid(problem, limits, x), jnp.clip(x, model.lower, model.upper)
    point = jnp.concatenate([x, multipliers])

    def full(shape: Any, value: float = 1) -> Any:
        return np.full(shape, value, dtype)

    no: Any = np.False_
    fault: Any = np.full(2, NOWHERE)
    square, vector, table = jnp.zeros((n, n), dtype), full(n), jnp.zeros((r, n), dtype)
    at, costs = Linearisation(vector, full(r), square, table), full(n, np.nan)
    units, start = Units(vector, vector, full(r), full(r)), Start(vector, vector, full(m))
    best = Best(point, working, full((3, n), 0), costs, full((), np.inf), jnp.int32(-1))
    position = Position(point, working, jnp.int32(1))
    course = Course(
        model.frame,
        limits,
        settings.rules.solver,
        valid,
        position,
        Gauge(units, start, full(r), full(m, 1e-3), full(m), full(m)),
        first_plan(limits, dtype),
        Record(best, Anchor(x, vector, vector), fault),
        Polish.idle(full(n + r, 0), n),
        Outcome(Load(vector, vector, full(m)), full(())),
    )
    sample = Costs(square, square, CostModel(no, full(groups_of(problem)), vector), jnp.int32(0))
    repeated = no if is_whole(problem) else None
    local = Local(at, square, fault, sample, no, no, vector, full(n + r, np.nan), repeated)
    seen = Seen(position, Survey(vector, vector, vector, full(m), fault), no, Hindsight(no, no))
    history = [jnp.full((settings.history, n + 6), jnp.nan, dtype)] if settings.history else []
    return centres(problem), course, local, seen, *history


def finish(problem: Problem, course: Course, history: Array | None, dense: Dense | None) -> Result:
    """The best point. A loop that is still running has met its time limit."""
    plan, record = course.plan, course.record
    best, fault, history = agree((record.best, record.fault, history), problem.axes)
    n, working = problem.variables, best.working
    table, scatter = working.selection.spread(best.point[n:]), problem.scenarios.scatter
    multipliers = scatter(working.index, table)
    held = scatter(working.index, (table != 0).any(1, keepdims=True))
    if dense is not None:
        held = multipliers = jnp.where(best.stamp < 0, multipliers, dense.at(best.stamp))
    lower, upper = jnp.maximum(best.vectors[0], 0), jnp.maximum(-best.vectors[0], 0)
    entries = None
    if history is not None:
        entries = History(problem.model.decisions.unflatten(history[:, :n]), *history[:, n:].T)
    return Result(
        Values.of(
            problem, best.point[:n], best.costs[: problem.model.players], lower, upper, multipliers
        ),
        Each((held != 0).any(1)),
        jnp.where(plan.status == RUNNING, int(Status.TIME_LIMIT), plan.status),
        plan.least,
        plan.iterations,
        (
            plan.passes,
            plan.rounds,
            plan.working_iterations,
            plan.full_iterations,
            plan.newton_steps,
        ),
        fault,
        best.vectors[1:],
        entries,
    )
