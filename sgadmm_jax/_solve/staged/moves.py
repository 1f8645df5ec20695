"""The stages of the loop: linearise, judge, and move. All but the first see only matrices."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._lifting.lifted import Staged
from ..._problem.survey import NOWHERE, Fault
from ..._runtime.arrays import irregular
from ..._runtime.control import choose, either
from ..._runtime.mesh import agree
from ..._schur.arena import Aim, Arena, Variables
from ..._schur.errors import Errors, find_errors, proves_infeasible
from ..._schur.linearise import Arrow, linearise
from ..._schur.point import Point, centre, misfit, progress, shortened
from ..._schur.scale import Scale, measure
from ..._schur.step import Newton, step
from ..._schur.system import System
from ..._schur.tiles import Both, both
from ..judge import DIVERGENCE, beside, rank_of
from ..state import Limits
from .plan import BACKTRACK, Move, Plan, Verdict, next_plan

_CARELESS = 1e-3  # A lone risk-averse player weighs a scenario outside its tail by less.
_MINOR = 1e-4  # Violations this much less than the worst may be the barrier's doing.


class Course(NamedTuple):
    """What all scenarios share of the loop's state.

    Attributes:
        start: The units at the first point.
        rank: The measure by which points compete, for the best one.
        consensus: ADMM's latest consensus residual.
    """

    limits: Limits
    valid: Bool[Array, ""]
    plan: Plan
    units: Scale
    start: Scale
    rank: Float[Array, ""]
    consensus: Float[Array, ""]
    fault: Fault


class Best(NamedTuple):
    """The best point that has been judged, and what is known of each scenario.

    Attributes:
        held: The net multipliers of the bounds.
        faint: The scenarios whose second stage must be solved by itself.
        conflict: Those that cannot be made feasible.
    """

    z: Both[Array]
    multipliers: Float[Array, "T m c"]
    held: Both[Array]
    faint: Bool[Array, "T 1 c"]
    conflict: Bool[Array, "T 1 c"]


class Equations(NamedTuple):
    """Their values at a point."""

    stationarity: Both[Array]
    rows: Float[Array, "T m c"]


class Base(NamedTuple):
    """Where the last step set out from."""

    point: Point
    values: Equations


def _aimed(arena: Arena, course: Course, best: Best) -> Arena:
    aim = course.plan.aim
    return arena.aimed(aim, arena.live & ~best.conflict & (best.faint | (aim != Aim.RECOURSE)))


def linearise_all(
    problem: Staged, arena: Arena, course: Course, best: Best, point: Point
) -> tuple[Arrow]:
    return (linearise(problem, _aimed(arena, course, best), point.z, point.multipliers),)


def remeasure(arena: Arena, course: Course, point: Point, at: Arrow) -> tuple[Course]:
    units = agree(measure(arena, point.z, at), arena.tiles.axes)
    start = choose(course.plan.least == jnp.inf, units, course.start)
    return (course._replace(units=units, start=start),)


def judge(
    whole: Arena, course: Course, best: Best, point: Point, base: Base, at: Arrow
) -> tuple[Course, Best, Errors, Equations]:
    """Keep the point if it is the best, and decide what follows."""
    arena, (limits, valid, plan, units, start, *_) = _aimed(whole, course, best), course
    tiles, z, tol, game = arena.tiles, point.z, limits.tol, plan.aim == Aim.GAME
    errors = find_errors(arena, z, point.multipliers, at, units, start)
    stationarity, error, gap = progress(arena, point, at, units)
    residual = jnp.maximum(errors.stationarity, errors.violation)
    finite = (at.fault[0] == NOWHERE) & jnp.isfinite(residual)
    care = arena.care[0] + arena.care[1] * (arena.hinge * z.y).sum(1, keepdims=True)
    faint = (care < _CARELESS) | (errors.own > tol)
    faint &= arena.live & arena.variables.y.free.any(1, keepdims=True) & arena.reacts
    far = both(lambda z, length: jnp.abs(z) > DIVERGENCE * jnp.maximum(length, 1), z, start.length)
    proof, conflict = either(
        plan.aim == Aim.FEASIBILITY,
        lambda: _conflict(arena, z, at, errors, units, limits),
        lambda: (jnp.array(False), best.conflict),
    )
    rank, merged = rank_of(residual, tiles.largest(errors.broken)), plan.move == Move.MERGE
    residual, finite, rank = agree((residual, finite, rank), tiles.axes)
    # A point that solves the game beats all that do not.
    rank = jnp.where(residual <= tol, 0, rank + tol)
    keep = game & finite & ((rank <= course.rank) | limits.as_printed | merged)
    kept = Best(
        z, errors.multipliers, errors.held, jnp.where(merged, best.faint, faint), best.conflict
    )
    best, rank = choose(keep, (kept, rank), (best, course.rank))
    unforeseen = either(  # A step that lowers the error stands, however it was predicted.
        agree(error >= plan.allowance, tiles.axes),
        lambda: misfit(arena, (base.point, *base.values), point, stationarity, at, units),
        lambda: 0 * error,
    )
    verdict = Verdict(
        valid, finite, residual, tiles.largest(errors.broken), error, gap,
        unforeseen, rank == 0, tiles.largest(best.faint) > 0, proof, tiles.largest(*far) > 0,
        tiles.largest(best.conflict) > 0,
        jnp.array(limits.stop_below is not None and course.consensus**2 <= limits.stop_below),
    )  # fmt: skip
    verdict = agree(verdict, tiles.axes)
    # Until they are solved by themselves, nothing is known of the faint scenarios.
    unknown = jnp.where(merged, plan.settled, verdict.faint & verdict.banked)
    least = jnp.where(keep, jnp.maximum(residual, unknown), plan.least)
    plan, proved = next_plan(limits, plan._replace(least=least), verdict)
    best = best._replace(conflict=best.conflict | (proved & conflict))
    fault = jnp.where((at.fault[0] < NOWHERE) & ~verdict.diverged, at.fault, course.fault)
    course = course._replace(plan=plan, rank=jnp.where(proved, jnp.inf, rank), fault=fault)
    return course, best, errors, Equations(stationarity, at.rows)


def _conflict(
    arena: Arena, z: Both[Array], at: Arrow, errors: Errors, units: Scale, limits: Limits
) -> tuple[Array, Array]:
    """Farkas's verdict, and the scenarios that are still violated.

    A row that is the same in all of them, such as a budget, blames none while others do.
    """
    tiles, violated = arena.tiles, errors.broken > limits.tol
    size = jnp.where(violated, jnp.abs(at.rows) / units.row, 0)
    broken = size > _MINOR * tiles.largest(size)
    same = tiles.highest(at.rows) == -tiles.highest(-at.rows)
    own = (broken & ~same).any(1, keepdims=True)
    everywhere = (tiles.largest(own) == 0) | limits.held
    conflict = own | (everywhere & broken.any(1, keepdims=True))
    proof = proves_infeasible(arena, z, (arena.softness > 0) * errors.multipliers, at, units)
    return proof & (tiles.largest(conflict) > 0), conflict


def _agreed(arena: Arena, point: Point) -> Point:
    x, pair = agree((point.z.x, point.pairs[1]), arena.tiles.axes)
    return Point(Both(x, point.z.y), (point.pairs[0], pair, point.pairs[2]))


def _newton(
    arena: Arena, course: Course, best: Best, point: Point, at: Arrow, errors: Errors
) -> Newton:
    return Newton(
        _aimed(arena, course, best), point, at, errors, course.units, course.plan.pace.bold
    )


def factorise(*given: Any) -> tuple[System]:
    """It takes the arguments of `_newton`."""
    return (_newton(*given).factorised(given[1].plan.pace.convexify),)


def newton_step(system: System, values: Equations, *given: Any) -> tuple[Point]:
    arena, course = given[:2]
    return (_agreed(arena, step(_newton(*given), system, values.stationarity, course.plan.pace)),)


def recentre(arena: Arena, course: Course, best: Best, point: Point, at: Arrow) -> tuple[Point]:
    arena, level = _aimed(arena, course, best), course.plan.level
    return (_agreed(arena, centre(arena, point, at, course.units, level)),)


def back(base: Base, point: Point) -> tuple[Point]:
    return (shortened(base.point, point, BACKTRACK),)


def with_even_care(arena: Arena, y: Array) -> Array:
    """By itself, a scenario counts for a lone player whether or not it is in the tail."""
    return jnp.where(arena.hinge & (arena.care[1] > 0), 0.5, y)


def recall(arena: Arena, course: Course, best: Best) -> tuple[Point]:
    y = jnp.where(course.plan.aim == Aim.RECOURSE, with_even_care(arena, best.z.y), best.z.y)

    def usable(own: Variables, z: Array) -> Array:
        """If no point has been finite yet, one a little beside the start."""
        aside = beside(own.lower, own.upper, z, irregular(z[0, :, 0])[None, :, None])
        return jnp.where(course.plan.least < jnp.inf, z, aside)

    z = both(usable, arena.variables, Both(best.z.x, y))
    return (Point.at(arena, z, 0 * best.multipliers),)


class Alone(NamedTuple):
    """The multipliers of the second stages that were solved by themselves."""

    multipliers: Float[Array, "T m c"]
    held: Float[Array, "T k c"]


def merge(
    arena: Arena, course: Course, best: Best, point: Point, errors: Errors
) -> tuple[Point, Alone]:
    """The game's multipliers stay wherever x would notice the difference."""
    y = jnp.where(best.faint & ~arena.hinge, point.z.y, best.z.y)
    own = arena.cost * errors.multipliers
    change = arena.tiles.weight * jnp.abs(own - best.multipliers) / course.units.price
    harmless = change.max(1, keepdims=True, initial=0) <= course.limits.tol / 30
    swap = best.faint & harmless & ~arena.hinge.any()
    point = Point.at(arena, Both(best.z.x, y), jnp.where(swap, own, best.multipliers))
    return point, Alone(errors.multipliers, errors.held[1])
