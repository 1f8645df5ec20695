"""The stages of a run of ADMM over all scenarios: the paper's method, and the default's fallback."""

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
from .state import Dense, Fixed, Gauge, Outcome, Plan, Position, Record, Settings
from .status import Status


def _blocks(problem: Problem) -> Blocks:
    return Blocks(problem.model, problem.scenarios)


def start_as_printed(problem: Problem, settings: Settings, local: Local, gauge: Gauge) -> tuple[Admm]:
    """From x0 itself, with duals of zero unless there is a warm start."""
    x, multipliers = start_of(problem, settings)
    return (Admm.start(_blocks(problem), settings.rules, x, multipliers, scales_of(local, gauge)),)


def start(problem: Problem, rules: Rules, position: Position, local: Local, gauge: Gauge) -> tuple[Admm]:
    """From the point just judged, with the duals that balance its multipliers."""
    (x, multipliers), working = jnp.split(position.point, [problem.variables]), position.working
    multipliers = problem.scenarios.scatter(working.index, working.selection.spread(multipliers))
    scales = agree(scales_of(local, gauge), problem.axes)
    return (Admm.start(_blocks(problem), rules, x, multipliers, scales),)


def resume(fixed: Fixed, admm: Admm, local: Local, gauge: Gauge) -> tuple[Admm]:
    """Go on with the scales of the point just judged, if they are finite."""
    scales = agree(scales_of(local, gauge), fixed.limits.axes)
    finite = jnp.isfinite(sum(part.sum() for part in scales))
    return (admm.rescaled(choose(finite, scales, admm.scales)),)


def advance(
    problem: Problem, rules: Rules, fixed: Fixed, admm: Admm, plan: Plan, most: Array | None
) -> tuple[Admm, Plan]:
    """Up to `most` iterations, or one. A breakdown or the paper's rule leaves no steps to take."""
    stop_below = fixed.limits.stop_below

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
        new, steps = loop(lambda c: c[1] > jnp.maximum(plan.steps - most, 0), once, (admm, plan.steps))
    taken, newton_steps = new.iterations - admm.iterations, new.newton_steps - admm.newton_steps
    plan = plan.plus(iterations=taken, full_iterations=taken, newton_steps=newton_steps)
    return new, plan._replace(steps=steps)


def no_multipliers(problem: Problem) -> tuple[Dense]:
    """What stands for ADMM's multipliers before it has run."""
    zeros = jnp.zeros((problem.scenarios.padded, problem.rows), problem.dtype)
    return (Dense(zeros, zeros, jnp.int32(0)),)


def hand_over(
    problem: Problem, admm: Admm, position: Position, record: Record, dense: Dense, plan: Plan
) -> tuple[Position, Outcome, Dense]:
    """ADMM's latest point, for judging."""
    model, real = problem.model, problem.scenarios.real[:, None]
    x, best = agree((jnp.clip(admm.answer, model.lower, model.upper), record.best.stamp), problem.axes)
    multipliers = jnp.where(real, admm.copies.multipliers, 0)
    working, kept = position.working.holding(Held.heaviest(problem, multipliers))
    return (
        Position(jnp.concatenate([x, kept]), working, position.parts),
        Outcome(load(problem, x, multipliers), admm.report.consensus),
        Dense(multipliers, dense.at(best), plan.full_iterations),
    )


def reference_of(problem: Problem, settings: Settings) -> tuple[Reference]:
    """The equilibrium that the Lyapunov function measures the distance to."""
    assert settings.reference is not None
    multipliers = multipliers_of(problem, settings.reference._replace(status=jnp.int32(Status.SOLVED)))
    assert multipliers is not None
    return (Reference.at(_blocks(problem), problem.model.flatten(settings.reference.x), multipliers),)


def record_point(history: Array, before: Plan, position: Position, after: Plan) -> tuple[Array]:
    """Enter what every iteration has."""
    entry = jnp.append(position.point[: history.shape[1] - 6], after.residual)
    return (jax.lax.dynamic_update_slice(history, entry[None], (before.iterations, jnp.int32(0))),)


def record_admm(
    history: Array, problem: Problem, admm: Admm, reference: Reference | None, plan: Plan
) -> tuple[Array]:
    """Enter what ADMM over all scenarios adds."""
    entries, column = admm_entries(_blocks(problem), admm, reference), jnp.int32(history.shape[1] - 5)
    return (jax.lax.dynamic_update_slice(history, entries[None], (plan.iterations, column)),)
