"""The stages of a round: survey and screen; linearise; step."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._admm.algorithm import Rules
from .._admm.penalty import Scales
from .._newton.search import WIDEST, Ending
from .._polish.hindsight import Hindsight, look_back
from .._polish.polish import Polish, open_round, polish_step
from .._polish.sample import Sample
from .._polish.screening import Held, WorkingSet, screen
from .._polish.working_consensus import working_consensus
from .._polish.working_game import Local, News, is_whole, linearise
from .._problem.problem import Problem
from .._problem.survey import survey
from .._problem.units import Precision
from .._runtime.arrays import positive_or
from .._runtime.control import choose, either, when
from .._runtime.mesh import agree
from .judge import judge, measure
from .plan import Move
from .state import Course, Position, Seen

_PROXIMAL = 1e-4  # The least damping of a round after several that got nowhere.
_LEAST_BOX = 2  # In lengths.


def survey_and_screen(problem: Problem, course: Course) -> tuple[Seen]:
    """One pass over the data where the last move ended, and the next working game."""
    _, limits, _, _, (point, working, parts), gauge, plan, record, polish, _ = course
    polished, restored = limits.polish & (plan.move >= Move.ROUND), plan.move == Move.RESTORATION
    x, multipliers = jnp.split(jnp.where(polished, polish.search.trial, point), [problem.variables])
    seen, ranking = survey(problem, x, gauge.row_weight)
    tolerated = limits.tol / 2 * Precision.of(x.dtype).scale(gauge.row_terms)
    proved = restored & polish.infeasible
    # The multipliers of a restoration say nothing about the game, unless they are the proof.
    held = Held(
        working.index, working.selection.spread(jnp.where(restored & ~proved, 0, multipliers))
    )
    violated = ~(seen.worst <= tolerated) & ~proved
    after_round, no = limits.polish & (plan.move == Move.ROUND), jnp.array(False)
    failed, hindsight = polish.search.ending == Ending.FAILED, Hindsight(no, no)
    if limits.polish:
        found = look_back(problem, parts, record.anchor, x, seen, polish.expected, failed)
        hindsight, parts = choose(after_round, found, (hindsight, parts))

    def anew() -> tuple[WorkingSet, Array]:
        return screen(problem, x, working, held, seen, ranking, gauge.row_weight, violated)

    # A working set that has kept all scenarios feasible stays.
    screened = agree(~after_round | failed | violated.any(), problem.axes)
    kept = (working, multipliers)
    working, multipliers = choose(screened, either(screened, anew, lambda: kept), kept)
    position = Position(jnp.concatenate([x, multipliers]), working, parts)
    # With a cost for each variable, games with other numbers of players can share a stage.
    seen = seen._replace(costs=jnp.pad(seen.costs, (0, len(x) - len(seen.costs))))
    return (Seen(agree(position, problem.axes), seen, screened, hindsight),)


def linearise_round(
    problem: Problem, centres: PyTree, course: Course, seen: Seen, old: Local
) -> tuple[Local]:
    """At the polish's trial point, or if it is not searching at the opening of a round."""
    polish, (point, working, parts) = course.polish, seen.position
    point = jnp.where(polish.searching, polish.search.trial, point)
    opening, joint = ~polish.searching, polish.searching & polish.restoring

    def anew() -> Local:
        news = News(opening, opening & seen.screened, opening & seen.hindsight.missed)
        sample = Sample(problem, centres, parts)
        return linearise(problem, sample, working, point, old, seen.survey, news, joint)

    if not is_whole(problem):
        return (anew(),)
    # The polish has usually just linearised this very game where it ended.
    again = opening & (point == old.point).all()
    return (when(~again, lambda _: anew(), old.after(seen.survey)),)


def decide(course: Course, seen: Seen, local: Local) -> tuple[Course]:
    """Take in a linearisation: judge the point if a round opens there, and step on."""
    measured = functools.partial(measure, course, seen.position, local)
    if local.repeated is None:
        course = course._replace(gauge=measured())
    else:
        course = course._replace(gauge=when(~local.repeated, lambda _: measured(), course.gauge))
    kept = (course.plan, course.record, course.position)
    if not course.limits.polish:
        plan, record, position = judge(course, seen, local)
        return (course._replace(plan=plan, record=record, position=position),)
    searching = course.polish.searching
    plan, record, position = when(~searching, lambda _: judge(course, seen, local), kept)
    course = course._replace(plan=plan, record=record, position=position)
    polish = when(
        searching | (plan.move >= Move.ROUND), lambda _: step(course, local), course.polish
    )
    return (course._replace(polish=polish),)


def step(course: Course, local: Local) -> Polish:
    """One Newton step of the polish, on which all devices agree. It opens a round if need be."""
    frame, limits, solver, _, position, gauge, plan, _, polish, _ = course
    selection, length = position.working.selection, gauge.units.length
    frame, restoring = frame.with_rows(selection.row), plan.move == Move.RESTORATION
    # A round may be the last, and a Newton step costs far less than a pass.
    reduction = jnp.clip(1e-3 * limits.tol / plan.residual, 1e-14, 1e-4)
    # Among many equilibria of the working game, rounds could wander for ever: take the nearest.
    wandering = (plan.idle > 1) & ~plan.feasible
    damping = jnp.where(wandering, _PROXIMAL, 0 * reduction)
    # Lengths follow x, so unbounded working games would drive it ever faster, and lose its digits.
    span = jnp.where(plan.feasible, length, gauge.start.length)
    span = jnp.clip(span, _LEAST_BOX / WIDEST * length, length)
    opened = open_round(
        frame, selection, position.point, local.at, length, span, polish, reduction, damping,
        local.sampled, restoring, plan.move >= Move.ROUND,
    )  # fmt: skip
    polish = choose(polish.searching, polish, opened)
    trusting = local.sampled | (plan.rounds == 1)  # Or else an earlier round was wrong to trust.
    polish = polish_step(solver, frame, polish, local, gauge.units, plan.failures, trusting)
    trial, ending = agree((polish.search.trial, polish.search.ending), limits.axes)
    return polish._replace(search=polish.search._replace(trial=trial, ending=ending))


def consensus_round(problem: Problem, rules: Rules, course: Course, local: Local) -> tuple[Course]:
    """A round without the polish."""
    (point, working, parts), plan = course.position, course.plan
    x, multipliers = jnp.split(point, [problem.variables])
    held = Held(working.index, working.selection.spread(multipliers))
    x, held, iterations, steps = working_consensus(
        problem,
        rules,
        x,
        local.at.gradient,
        held,
        scales_of(course, local),
        plan.move == Move.ROUND,
    )
    kept, multipliers = working.holding(held)
    position = Position(
        jnp.concatenate([x, multipliers]), kept._replace(memory=working.memory), parts
    )
    plan = plan.plus(working_iterations=iterations, newton_steps=steps)
    position, plan = agree((position, plan), problem.axes)
    return (course._replace(position=position, plan=plan),)


def scales_of(course: Course, local: Local) -> Scales:
    """What ADMM needs to know of the latest point, on which all devices agree."""
    (length, force, *_), row = course.gauge.units, positive_or(course.gauge.row_unit, 1)
    return agree(Scales(length, force, row, local.at.curvature), course.limits.axes)
