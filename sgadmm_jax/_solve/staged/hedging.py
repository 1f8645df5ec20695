"""ADMM with consensus on the first stage alone, which is progressive hedging."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._admm.algorithm import Admm, Rules, iterate
from ..._admm.blocks import Blocks
from ..._admm.penalty import Penalty, Scales
from ..._lifting.lifted import Staged
from ..._runtime.control import loop
from ..._runtime.mesh import agree
from ..._schur.arena import Arena
from ..._schur.point import Point
from ..._schur.terms import joined, pick, places
from ..._schur.tiles import Both, tiled, untiled
from .moves import Course


def _blocks(problem: Staged, arena: Arena) -> Blocks:
    scenarios = problem.scenarios
    weights = untiled(arena.tiles.weight * arena.cost, scenarios.padded)[:, 0]
    scenarios = dataclasses.replace(scenarios, weights=weights)
    return Blocks(problem.model, scenarios, shared=~problem.lifted.roles.later)


def start(problem: Staged, rules: Rules, arena: Arena, course: Course, point: Point) -> tuple[Admm]:
    """From a point, with the duals that balance its multipliers if it is a warm start."""
    blocks, count, units = _blocks(problem, arena), problem.scenarios.padded, course.units
    length, force = (joined(problem, a.x[0, :, 0], a.y[0, :, 0]) for a in units[:2])
    scales = Scales(length, force, units.row[0, :, 0], jnp.diag(force / length))
    z = joined(problem, point.z.x[0, :, 0], untiled(point.z.y, count))
    multipliers = untiled(arena.tiles.weight * point.multipliers, count)
    if rules.rho is None:
        penalty = Penalty.diagonal(blocks.scenarios, scales)
    else:
        penalty = Penalty.fixed(blocks.scenarios, rules.rho, len(length))
    penalty = penalty._replace(base=jnp.where(blocks.shared, penalty.base, 0))  # type: ignore[arg-type]
    admm = Admm.of_copies(blocks, rules, z, multipliers, penalty, scales)
    return (admm._replace(duals=jnp.where(course.plan.level < 1, admm.duals, 0)),)


def hedge(
    admm: Admm, problem: Staged, rules: Rules, arena: Arena, course: Course
) -> tuple[Admm, Course, Point]:
    """Some iterations, and then their point for judging."""
    blocks, plan, stop_below = _blocks(problem, arena), course.plan, course.limits.stop_below
    (first, later), end = places(problem), admm.iterations + plan.steps

    def once(carry: tuple[Admm, Array]) -> tuple[Admm, Array]:
        new = iterate(blocks, rules, carry[0])
        going = jnp.isfinite(new.report.consensus) & (new.iterations < end)
        if stop_below is not None:
            going &= new.report.consensus**2 > stop_below
        x, going = agree((new.x, going), problem.axes)
        return new._replace(x=x), going

    new, _ = loop(lambda carry: carry[1], once, (admm, jnp.array(True)))
    taken, shape = new.iterations - admm.iterations, arena.tiles.shape
    plan = plan._replace(
        iterations=plan.iterations + taken,
        full_iterations=plan.full_iterations + taken,
        newton_steps=plan.newton_steps + new.newton_steps - admm.newton_steps,
    )
    x, own = pick(agree(new.answer, problem.axes), first)[None, :, None], arena.variables.x
    z = Both(jnp.clip(x, own.lower, own.upper), tiled(pick(new.copies.decisions, later), shape))
    multipliers = jnp.where(arena.live, tiled(new.copies.multipliers, shape) / arena.worth, 0)
    plan, consensus = agree((plan, new.report.consensus), problem.axes)
    return new, course._replace(plan=plan, consensus=consensus), Point.at(arena, z, multipliers)


def record(history: Array, admm: Admm, course: Course) -> tuple[Array]:
    """Enter ADMM's three residuals."""
    place = (course.plan.iterations, jnp.int32(history.shape[1] - 5))
    return (jax.lax.dynamic_update_slice(history, jnp.stack(admm.report[:3])[None], place),)
