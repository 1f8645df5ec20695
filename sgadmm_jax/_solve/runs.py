"""The stages of ADMM over all scenarios: the paper's method, and the default's fallback."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._admm.algorithm import Admm, Rules, iterate
from .._admm.blocks import Blocks
from .._admm.history import Reference, admm_entries
from .._polish.screening import Held
from .._polish.working_game import Local
from .._problem.problem import Problem
from .._problem.survey import load
from .._runtime.control import choose, loop
from .._runtime.mesh import agree
from .ends import multipliers_of, start_of
from .rounds import scales_of
from .state import Course, Dense, Outcome, Position, Seen, Settings
from .status import Status


def _blocks(problem: Problem) -> Blocks:
    return Blocks(problem.model, problem.scenarios)


def start_as_printed(
    problem: Problem, settings: Settings, course: Course, local: Local
) -> tuple[Admm]:
    """From x0 itself, with duals of zero unless there is a warm start."""
    x, multipliers = start_of(problem, settings)
    return (Admm.start(_blocks(problem), settings.rules, x, multipliers, scales_of(course, local)),)


def start(problem: Problem, rules: Rules, course: Course, local: Local) -> tuple[Admm]:
    """From the point just judged, with the duals that balance its multipliers."""
    point, working, _ = course.position
    x, multipliers = jnp.split(point, [problem.variables])
    multipliers = problem.scenarios.scatter(working.index, working.selection.spread(multipliers))
    scales = scales_of(course, local)
    return (Admm.start(_blocks(problem), rules, x, multipliers, scales),)


def resume(admm: Admm, course: Course, local: Local) -> tuple[Admm]:
    """Go on with the scales of the point just judged, if they are finite."""
    scales = scales_of(course, local)
    finite = jnp.isfinite(sum(part.sum() for part in scales))
    return (admm.rescaled(choose(finite, scales, admm.scales)),)


def advance(
    admm: Admm, problem: Problem, rules: Rules, course: Course, most: Array | None
) -> tuple[Admm, Course]:
    """Up to `most` iterations, or one. A breakdown or the paper's rule leaves no steps to take."""
    stop_below, plan = course.limits.stop_below, course.plan

    def once(carry: tuple[Admm, Array]) -> tuple[Admm, Array]:
        new = iterate(_blocks(problem), rules, carry[0])
        moving = jnp.isfinite(new.report.consensus)
        if stop_below is not None:
            moving &= new.report.consensus**2 > stop_below
        x, steps = agree((new.x, jnp.where(moving, carry[1] - 1, 0)), problem.axes)
        return new._replace(x=x), steps

    if most is None:
        new, steps = once((admm, plan.steps))
    else:
        new, steps = loop(
            lambda c: c[1] > jnp.maximum(plan.steps - most, 0), once, (admm, plan.steps)
        )
    taken, newton_steps = new.iterations - admm.iterations, new.newton_steps - admm.newton_steps
    plan = plan.plus(iterations=taken, full_iterations=taken, newton_steps=newton_steps)
    return new, course._replace(plan=plan._replace(steps=steps))


def no_multipliers(problem: Problem) -> tuple[Dense]:
    """What stands for ADMM's multipliers before it has run."""
    zeros = jnp.zeros((problem.scenarios.padded, problem.rows), problem.dtype)
    return (Dense(zeros, zeros, jnp.int32(0)),)


def hand_over(dense: Dense, problem: Problem, admm: Admm, course: Course) -> tuple[Dense, Course]:
    """ADMM's latest point, for judging."""
    model, (_, working, parts) = problem.model, course.position
    x = jnp.clip(admm.answer, model.lower, model.upper)
    x, best = agree((x, course.record.best.stamp), problem.axes)
    multipliers = jnp.where(problem.scenarios.real[:, None], admm.copies.multipliers, 0)
    working, kept = working.holding(Held.heaviest(problem, multipliers))
    return Dense(multipliers, dense.at(best), course.plan.full_iterations), course._replace(
        position=Position(jnp.concatenate([x, kept]), working, parts),
        outcome=Outcome(load(problem, x, multipliers), admm.report.consensus),
    )


def reference_of(problem: Problem, settings: Settings) -> tuple[Reference]:
    """The equilibrium that the Lyapunov function measures the distance to."""
    assert settings.reference is not None
    multipliers = multipliers_of(
        problem, settings.reference._replace(status=jnp.int32(Status.SOLVED))
    )
    assert multipliers is not None
    return (
        Reference.at(_blocks(problem), problem.model.flatten(settings.reference.x), multipliers),
    )


def record_point(history: Array, before: Course, seen: Seen, after: Course) -> tuple[Array]:
    """Enter what every iteration has."""
    entry = jnp.append(seen.position.point[: history.shape[1] - 6], after.plan.residual)
    return (
        jax.lax.dynamic_update_slice(history, entry[None], (before.plan.iterations, jnp.int32(0))),
    )


def record_admm(
    history: Array, problem: Problem, admm: Admm, reference: Reference | None, course: Course
) -> tuple[Array]:
    """Enter what ADMM over all scenarios adds."""
    entries, column = (
        admm_entries(_blocks(problem), admm, reference),
        jnp.int32(history.shape[1] - 5),
    )
    return (jax.lax.dynamic_update_slice(history, entries[None], (course.plan.iterations, column)),)
