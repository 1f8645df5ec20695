"""Measure a point, judge it on all scenarios, and set up the next move. This sees only matrices."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._newton.search import WIDEST, Ending
from .._polish.hindsight import Anchor
from .._polish.working_game import Local
from .._problem.linearisation import Frame
from .._problem.residual import Load, Start, relative, row_terms, stationarity_errors
from .._problem.survey import NOWHERE, Survey
from .._problem.units import equilibrate
from .._runtime.arrays import irregular, largest
from .._runtime.control import choose
from .._runtime.mesh import agree
from .plan import Move, Verdict, next_plan
from .state import Best, Course, Gauge, Outcome, Plan, Position, Record, Seen

DIVERGENCE = 1e12  # In lengths at the start.
_SHORTEST = 0.01  # Likewise.
# After a failure, a point that is feasible beats one that is merely nearer to stationary.
_STATIONARITY_WEIGHT = 1e-3


def measure(course: Course, position: Position, local: Local) -> Gauge:
    """The scales at the latest point. Until one has been judged finite, they are the start's."""
    old, polish, started = course.gauge, course.polish, course.plan.least < jnp.inf
    selection, at = position.working.selection, local.sure
    point = jnp.where(polish.searching, polish.search.trial, position.point)
    x, multipliers = jnp.split(point, [len(at.gradient)])
    frame, size = course.frame.with_rows(selection.row), jnp.abs(at.gradient) + local.spread
    usual = jnp.where(started, old.start.step, 0)
    reach = jnp.clip(1 / polish.search.damping, 1, WIDEST)
    units = equilibrate(frame, x, multipliers, at, size, _SHORTEST * usual, reach, usual)
    row = selection.spread(units.row).max(0)
    start = choose(started, old.start, Start(units.length, units.force, row))
    terms = row_terms(x, at, start, selection.by_row(start.row))
    weight = position.working.row_weight(units.row)
    return Gauge(units, start, terms, selection.spread(terms).max(0), row, weight)


def judge(course: Course, seen: Seen, local: Local) -> tuple[Plan, Record, Position]:
    """Keep the point if it is the best, and decide what follows."""
    frame, limits, _, valid, _, gauge, plan, record, polish, outcome = course
    (point, working, parts), survey, _, (_, overshot) = seen
    n, old, units = len(frame.lower), record.best, gauge.units
    x, from_admm, polished = point[:n], plan.move == Move.ADMM, plan.move >= Move.ROUND
    rows = frame.with_rows(working.selection.row)
    stationarity, violation, bound_force = _errors(
        rows, point, local, gauge, survey, outcome, from_admm
    )
    residual = jnp.maximum(stationarity, violation)
    fault = jnp.where(survey.fault[0] < NOWHERE, survey.fault, local.fault)
    finite = (fault[0] == NOWHERE) & jnp.isfinite(residual)
    usable, feasible = finite & ~overshot, violation <= limits.tol
    infeasible = polished & polish.infeasible & usable

    rank = rank_of(stationarity, violation)
    keep = usable & ((rank <= old.rank) | (residual <= limits.tol) | infeasible | limits.as_printed)
    vectors = jnp.stack([bound_force, units.length, units.force])
    stamp = jnp.where(from_admm, plan.full_iterations, -1)
    best = choose(keep, Best(point, working, vectors, survey.costs, rank, stamp), old)
    anchor = choose(usable, Anchor(x, survey.gradient, units.force), record.anchor)

    # Beyond this, it is we who let the point overflow, and the user's function is not to blame.
    vast = ~(jnp.abs(x) <= DIVERGENCE * jnp.maximum(gauge.start.length, 1))
    far = (vast & jnp.isinf(jnp.where(x > 0, frame.upper, frame.lower))).any()
    fault = jnp.where((fault[0] < NOWHERE) & ~far, fault, record.fault)
    failed = polished & (polish.search.ending == Ending.FAILED) & ~overshot
    settled = jnp.array(False)
    if limits.stop_below is not None:
        settled = from_admm & (outcome.consensus**2 <= limits.stop_below)
    diverged = far & ~overshot & (feasible | ~finite) & ~jnp.isnan(x).any()
    safer = jnp.where(overshot, anchor.x, _retreat(frame, x, anchor.x, plan))
    plan = plan._replace(
        feasible=feasible, residual=residual, least=jnp.where(keep, residual, plan.least)
    )
    plan = plan.plus(passes=1, newton_steps=polished * polish.search.steps)
    verdict = Verdict(valid, finite, usable, failed, infeasible, diverged, settled)
    plan, to_best = next_plan(limits, plan, verdict, n)

    # It may be the multipliers that overflowed.
    point = jnp.where(usable, point, jnp.pad(safer, (0, len(point) - n)))
    if limits.rounds:
        point, working = choose(to_best, (best.point, best.working), (point, working))
    plan, position = agree((plan, Position(point, working, parts)), limits.axes)
    return plan, Record(best, anchor, fault), position


def rank_of(stationarity: Array, violation: Array) -> Array:
    """The measure by which points compete to be the best."""
    return violation + _STATIONARITY_WEIGHT * jnp.minimum(stationarity, 1)


def _errors(
    frame: Frame,
    point: Array,
    local: Local,
    gauge: Gauge,
    seen: Survey,
    outcome: Outcome,
    from_admm: Array,
) -> tuple[Array, Array, Array]:
    """The residual's two parts, and the net multiplier of the bounds."""
    (x, multipliers), at = jnp.split(point, [len(frame.lower)]), local.sure
    normals, others = frame.normals(at.jacobian), outcome.load
    load = Load(
        jnp.where(from_admm, others.force, multipliers @ normals),
        jnp.maximum(jnp.abs(multipliers) @ jnp.abs(normals), from_admm * others.force_size),
        jnp.maximum(seen.worst, jnp.where(from_admm, others.gap, 0)),
    )
    errors, bound_force = stationarity_errors(
        frame, x, multipliers, at, seen.gradient_size, load, gauge.units, gauge.start
    )
    own = jnp.where(multipliers != 0, jnp.abs(at.rows), frame.violations(at.rows))
    rows = jnp.concatenate([own, load.gap])
    terms = jnp.concatenate([gauge.terms, gauge.row_terms]) + jnp.abs(rows)
    return largest(errors), largest(relative(rows, terms)), bound_force


def _retreat(frame: Frame, x: Array, anchor: Array, plan: Plan) -> Array:
    """Ever faster back to the last finite point, or with none a little beside the start."""
    nearer = anchor + jnp.where(jnp.isfinite(x), x - anchor, 0) / (2 + plan.faults**2)
    return jnp.where(
        plan.least < jnp.inf, nearer, beside(frame.lower, frame.upper, x, irregular(x))
    )


def beside(lower: Array, upper: Array, x: Array, direction: Array | np.ndarray) -> Array:
    """A point near x that is off the zero of a norm, and off a bound that marks a domain."""
    margin = jnp.minimum(0.01 * jnp.maximum(jnp.abs(x), 1), (upper - lower) / 4)
    return jnp.clip(x + margin * direction, lower + margin, upper - margin)
