"""The stages before and after the loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._admm.history import History
from ..._lifting.lifted import Staged, widened
from ..._problem.layout import Layout, flatten
from ..._problem.scenarios import Scenarios
from ..._problem.survey import NOWHERE
from ..._runtime.arrays import positive_or
from ..._runtime.mesh import Each, agree
from ..._schur.arena import Arena
from ..._schur.point import Point
from ..._schur.scale import Scale
from ..._schur.terms import joined, pick, places
from ..._schur.tiles import Both, both, tiled, untiled
from ..ends import Result, Values, is_valid, multipliers_of
from ..state import Settings
from ..status import RUNNING, Status
from .moves import Alone, Best, Course, Equations
from .plan import first_plan


class Answer(NamedTuple):
    """What derivatives need of a solution beside its values.

    Attributes:
        held: The net multipliers of x's bounds.
        each: Those of y's, in the game and in its second stage by itself; and `Best.faint`.
    """

    held: Array
    units: Scale
    each: Each


def _among(problem: Staged, original: bool) -> Both[np.ndarray]:
    """Where in each stage the user's own variables lie, or else those that lifting added."""
    chosen = problem.lifted.roles.original == original
    return both(lambda at: np.flatnonzero(chosen[at]), places(problem))


def begin(problem: Staged, settings: Settings) -> tuple[Any, ...]:
    """The arena, and the parts that the first `State` is made of."""
    arena, dtype = Arena.of(problem), problem.dtype
    x, y, multipliers, warm = _start(problem, settings)
    shape = arena.tiles.shape
    z = Both(x[None, :, None], tiled(y, shape))
    multipliers = jnp.where(arena.live, tiled(multipliers, shape) / arena.worth, 0)
    point, none = Point.at(arena, z, multipliers), jnp.zeros_like(arena.live)
    sizes = both(lambda a: jnp.ones((1, a.shape[1], 1), dtype), z)
    rows, inf = jnp.ones((1, problem.rows, 1), dtype), jnp.array(np.inf, dtype)
    units, zeros = Scale(sizes, sizes, rows, rows, (rows, *sizes)), both(jnp.zeros_like, z)
    valid = is_valid(problem, settings.limits, settings.x0)
    for tail, weight in filter(None, problem.model.numbers[1]):
        valid &= (tail > 0) & (tail <= 1) & (weight >= 0) & (weight <= 1)
    plan, fault = first_plan(warm, dtype), jnp.full(2, NOWHERE)
    course = Course(settings.limits, valid, plan, units, units, inf, inf, fault)
    n = len(_among(problem, original=True).x)
    history = [jnp.full((settings.history, n + 6), jnp.nan, dtype)] if settings.history else []
    return (
        arena, course, Best(z, 0 * multipliers, zeros, none, none), point,
        Equations(zeros, multipliers), Alone(0 * multipliers, zeros.y), *history,
    )  # fmt: skip


def _start(problem: Staged, settings: Settings) -> tuple[Array, Array, Array, Any]:
    """The first x, y and multipliers, and whether they are those of a solution."""
    model, lifted, count = problem.model, problem.lifted, problem.scenarios.padded
    roles, (first, later), earlier = lifted.roles, places(problem), settings.warm_start
    blank = np.where(roles.boxed, 0.5, 0).astype(problem.dtype)
    z = jnp.asarray(widened(settings.x0, roles, blank))
    x, y = z[first], jnp.broadcast_to(z[later][None], (count, len(later)))
    multipliers = jnp.zeros((count, problem.rows), z.dtype)
    warm: Any = np.False_
    own = _among(problem, original=True)
    if earlier is not None:
        given = flatten(earlier.x, z.dtype)
        x = x.at[own.x].set(jnp.where(jnp.isfinite(given).all(), given, x[own.x]))
    if earlier is not None and earlier.recourse is not None:
        given = flatten(earlier.recourse.rows, z.dtype, (count,))
        y = y.at[:, own.y].set(jnp.where(jnp.isfinite(given), given, y[:, own.y]))
    if earlier is not None and earlier.multipliers is not None:
        warm = earlier.status == Status.SOLVED
        multipliers = multipliers_of(problem, earlier)  # type: ignore[assignment]
    bounds = [(jnp.asarray(model.lower)[at], jnp.asarray(model.upper)[at]) for at in (first, later)]

    x, y = jnp.clip(x, *bounds[0]), jnp.clip(y, *(bound[None] for bound in bounds[1]))
    if earlier is not None and earlier.hidden is not None:
        shared, (each, prices) = earlier.hidden[0], earlier.hidden[1].rows
        added = _among(problem, original=False)
        x = x.at[added.x].set(jnp.where(warm, shared, x[added.x]))
        y = y.at[:, added.y].set(jnp.where(warm, each, y[:, added.y]))
        multipliers = multipliers.at[:, lifted.base.outputs.size :].set(warm * prices)
    elif any(lifted.averse):
        thresholds = np.flatnonzero(~(roles.original | roles.slope)[first])
        x, warm = (
            x.at[thresholds].set(mean_costs(problem, x, y)[np.array(lifted.averse)]),
            np.False_,
        )
    elif lifted.slopes and warm is not np.False_:
        x, y, multipliers = _with_true_slopes(problem, x, y, multipliers)
    return x, y, multipliers, warm


def _with_true_slopes(problem: Staged, x: Array, y: Array, multipliers: Array) -> tuple[Array, ...]:
    """The slopes of the side that each kink's gap is on, and the multipliers of the balls."""
    model, lifted, (first, later) = problem.model, problem.lifted, places(problem)
    balls, own = lifted.balls.astype(x.dtype), problem.variables - lifted.slopes

    def one(theta: Any, y: Array) -> tuple[Array, Array]:
        z = joined(problem, x, y)
        gaps = -model.costs_and_gradients(z, theta)[1][-1]
        norms = jnp.sqrt(balls @ gaps**2)
        on_ball = gaps / positive_or(norms @ balls, 1)
        slopes = jnp.where(lifted.balls.any(0), on_ball, (1 + jnp.sign(gaps)) / 2)
        return jnp.concatenate([z[:own], slopes]), norms

    _, (z, norms) = problem.scenarios.sweep(
        lambda chunk, y: (None, chunk.map(one, y)), y, width=problem.width
    )
    prices = norms * problem.scenarios.weights[:, None]
    x = agree(z[0, first], problem.axes)
    return x, z[:, later], multipliers.at[:, lifted.base.outputs.size :].set(prices)


def mean_costs(problem: Staged, x: Array, y: Float[Array, "S k"]) -> Float[Array, " players"]:
    """Those that the user wrote, at the lifted game's variables."""

    def visit(chunk: Scenarios, y: Array) -> Array:
        return chunk.weights @ chunk.map(
            lambda theta, y: problem.original_costs(joined(problem, x, y), theta), y
        )

    return problem.scenarios.total(visit, y, width=problem.width)


def stage_layouts(problem: Staged) -> Both[Layout]:
    """Those of the user's own x and y."""
    base = problem.lifted.base
    blank = base.decisions.blank
    stages = zip(*blank, strict=True) if base.two_stage else (blank, ())
    return Both(*map(Layout.of, stages))


def values_of(problem: Staged, costs: Array, x: Any, y: Any, rows: Any) -> Values:
    """`x` and `y` each hold the variables, and the multipliers of their lower and upper bounds.

    `rows` holds the multipliers as users see them, as an `Arena` has them, and as `Alone` has.
    """
    lifted, multipliers = (x[0], Each((y[0], *rows[1:]))), rows[0]
    base = problem.lifted.base

    def each(layout: Layout, rows: Array) -> Any:
        return layout.unflatten(rows[0] if problem.data is None else rows)

    layouts, own = stage_layouts(problem), _among(problem, original=True)
    x, lower, upper = (layouts.x.unflatten(pick(a, own.x)) for a in x)
    rows = each(base.outputs, multipliers[:, : base.outputs.size])
    recourse: Any = tuple(each(layouts.y, pick(a, own.y)) for a in y)
    if problem.data is not None:
        rows, recourse = Each(rows), Each(recourse)
    return Values(x, costs, lower, upper, rows, recourse if base.two_stage else None, lifted)


def finish(
    problem: Staged, arena: Arena, course: Course, best: Best, alone: Alone, history: Array | None
) -> Result:
    """The best point. A loop that is still running has met its time limit."""
    plan, count, roles = course.plan, problem.scenarios.padded, problem.lifted.roles
    x, held = agree((best.z.x[0, :, 0], best.held.x[0, :, 0]), problem.axes)
    y, held_y, scaled, faint, own_scaled, own_held, weight = (
        untiled(a, count)
        for a in (best.z.y, best.held.y, best.multipliers, best.faint, *alone, arena.tiles.weight)
    )
    multipliers = weight * scaled

    def with_bounds(z: Array, held: Array) -> tuple[Array, ...]:
        return z, jnp.maximum(held, 0), jnp.maximum(-held, 0)

    given = (with_bounds(x, held), with_bounds(y, weight * held_y))
    own = problem.lifted.base.outputs.size
    binding = (multipliers[:, :own] != 0).any(1)
    binding = jnp.where(
        plan.status == Status.INFEASIBLE, untiled(best.conflict, count)[:, 0], binding
    )
    hidden, entries = None, None
    if not roles.original.all():
        added = _among(problem, original=False)
        hidden = pick(x, added.x), Each((pick(y, added.y), multipliers[:, own:]))
    if history is not None:
        layout = stage_layouts(problem).x
        entries = History(layout.unflatten(history[:, : layout.size]), *history[:, layout.size :].T)
    zero = jnp.int32(0)
    return Result(
        values_of(problem, mean_costs(problem, x, y), *given, (multipliers, scaled, own_scaled)),
        Each(binding),
        jnp.where(plan.status == RUNNING, int(Status.TIME_LIMIT), plan.status),
        plan.least,
        plan.iterations,
        (plan.passes, zero, zero, plan.full_iterations, plan.newton_steps),
        course.fault,
        Answer(held, course.units, Each((held_y, own_held, faint))),
        entries,
        hidden,
    )


def record(history: Array, problem: Staged, before: Course, after: Course, point: Point) -> Any:
    """Enter the first stage and the best residual so far."""
    own = _among(problem, original=True).x
    entry = jnp.append(pick(point.z.x[0, :, 0], own), after.plan.least)
    place = (before.plan.iterations, jnp.int32(0))
    return (jax.lax.dynamic_update_slice(history, entry[None], place),)
