"""Between the user's variables and the lifted game's: where a solve starts, and its values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.tiles import Both, both
from .._problem.layout import Layout, flatten
from .._problem.scenarios import Scenarios
from .._problem.view import Start, Values
from .._problem.warm import Earlier, multipliers_of
from .._reformulate.lifted import Staged, widened
from .._runtime.arrays import positive_or
from .._runtime.mesh import Each, agree
from .terms import joined, pick, places


def among(problem: Staged, original: bool) -> Both[np.ndarray]:
    """Where in each stage the user's own variables lie, or else those that lifting added."""
    chosen = problem.lifted.roles.original == original
    return both(lambda at: np.flatnonzero(chosen[at]), places(problem))


def start_of(problem: Staged, x0: Array, earlier: Earlier | None) -> Start:
    """Whatever is not finite in a warm start comes from x0 and y0."""
    model, lifted, count = problem.model, problem.lifted, problem.scenarios.padded
    roles, (first, later) = lifted.roles, places(problem)
    z = jnp.asarray(widened(x0, roles, lifted.added[2].astype(problem.dtype)))
    x, y = pick(z, first), jnp.broadcast_to(pick(z, later)[None], (count, len(later)))
    own, multipliers = among(problem, original=True), earlier and multipliers_of(problem, earlier)
    if earlier is not None:
        given = flatten(earlier.x, z.dtype)
        x = x.at[own.x].set(jnp.where(jnp.isfinite(given).all(), given, x[own.x]))
    if earlier is not None and earlier.recourse is not None:
        given = flatten(earlier.recourse.rows, z.dtype, (count,))
        y = y.at[:, own.y].set(jnp.where(jnp.isfinite(given), given, y[:, own.y]))
    bounds = [(jnp.asarray(model.lower)[at], jnp.asarray(model.upper)[at]) for at in (first, later)]

    x, y = jnp.clip(x, *bounds[0]), jnp.clip(y, *(bound[None] for bound in bounds[1]))
    if earlier is not None and earlier.hidden is not None and multipliers is not None:
        shared, (each, prices), warm = earlier.hidden[0], earlier.hidden[1].rows, earlier.solved
        added = among(problem, original=False)
        x = x.at[added.x].set(jnp.where(warm, shared, x[added.x]))
        y = y.at[:, added.y].set(jnp.where(warm, each, y[:, added.y]))
        multipliers = multipliers.at[:, lifted.base.outputs.size :].set(warm * prices)
        return Start(x, Each((y, multipliers)))
    if any(lifted.averse):
        x = with_thresholds(problem, x, y)
    elif (lifted.slopes and multipliers is not None) or lifted.norms:
        if multipliers is None:
            multipliers = jnp.zeros((count, problem.rows), z.dtype)
        x, y, multipliers = _with_true_slopes(problem, x, y, multipliers)
    return Start(x, Each((y, multipliers)))


def with_thresholds(problem: Staged, x: Array, y: Float[Array, "S k"]) -> Array:
    """x, with each risk-averse player's threshold at its mean cost."""
    roles, averse = problem.lifted.roles, np.array(problem.lifted.averse)
    if not averse.any():
        return x
    thresholds = np.flatnonzero(~(roles.original | roles.slope)[~roles.later])
    return x.at[thresholds].set(mean_costs(problem, x, y)[averse])


def _with_true_slopes(problem: Staged, x: Array, y: Array, multipliers: Array) -> tuple[Array, ...]:
    """The slopes of the side that each kink's gap is on, and the multipliers of the balls."""
    model, lifted, (first, later) = problem.model, problem.lifted, places(problem)
    balls, own = lifted.balls.astype(x.dtype), problem.variables - lifted.slopes

    def one(theta: Any, above: Any, y: Array) -> tuple[Array, Array]:
        z = joined(problem, x if above is None else above, y)
        gaps = -jax.tree.leaves(model.costs_and_gradients(z, theta)[1])[-1]
        norms = jnp.sqrt(balls @ gaps**2)
        on_ball = gaps / positive_or(norms @ balls, 1)
        slopes = jnp.where(lifted.balls.any(0), on_ball, (1 + jnp.sign(gaps)) / 2)
        return jnp.concatenate([z[:own], slopes]), norms

    _, (z, norms) = problem.scenarios.sweep(
        lambda chunk, *own: (None, chunk.map(one, *own)),
        problem.above(x, y),
        y,
        width=problem.width,
    )
    prices = norms if problem.links else norms * problem.scenarios.weights[:, None]
    x, start = agree(z[0, first], problem.axes), lifted.base.outputs.size
    return x, z[:, later], multipliers.at[:, start : start + lifted.norms].set(prices)


def mean_costs(problem: Staged, x: Array, y: Float[Array, "S k"]) -> Float[Array, " players"]:
    """Those that the user wrote, at the lifted game's variables."""

    def costs(theta: Any, above: Any, y: Array) -> Array:
        return problem.original_costs(joined(problem, x if above is None else above, y), theta)

    def visit(chunk: Scenarios, *own: Any) -> Array:
        return chunk.weights @ chunk.map(costs, *own)

    return problem.scenarios.total(visit, problem.above(x, y), y, width=problem.width)


def stage_layouts(problem: Staged) -> Both[Layout]:
    """Those of the user's own x and y."""
    base = problem.lifted.base
    blank = base.decisions.blank
    stages = zip(*blank, strict=True) if base.two_stage else (blank, ())
    return Both(*map(Layout.of, stages))


def values_of(problem: Staged, costs: Array, x: Any, y: Any, rows: Any) -> Values:
    """`x` and `y` each hold the variables, and the multipliers of their lower and upper bounds.

    `rows` holds the multipliers as users see them, as an `Arena` has them, and as they are in
    the second stages that were solved by themselves.
    """
    lifted, multipliers = (x[0], Each((y[0], *rows[1:]))), rows[0]
    base = problem.lifted.base

    def each(layout: Layout, rows: Array) -> Any:
        return layout.unflatten(rows[0] if problem.data is None else rows)

    layouts, own = stage_layouts(problem), among(problem, original=True)
    x, lower, upper = (layouts.x.unflatten(pick(a, own.x)) for a in x)
    rows = each(base.outputs, multipliers[:, : base.outputs.size])
    recourse: Any = tuple(each(layouts.y, pick(a, own.y)) for a in y)
    if problem.data is not None:
        rows, recourse = Each(rows), Each(recourse)
    return Values(x, costs, lower, upper, rows, recourse if base.two_stage else None, lifted)
