"""Assemble and solve the linearised KKT system."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._polish.screening import working_size
from ..._problem.layout import flatten
from ..._problem.problem import Problem
from ..._problem.scenarios import Scenarios
from ..._problem.units import Precision
from ..._runtime.arrays import finite_part, positive_or
from ..._runtime.control import either
from ..ends import Values
from .rows import BindingRows, Setting, barrier_spring


def along(function: Callable[[Any], Any], problem: Problem, moving: Problem) -> Any:
    """The change of `function(problem)` when only the leaves present in `moving` move."""
    mask = jax.tree.map(lambda t: t is not None, moving, is_leaf=lambda t: t is None)
    is_none = lambda leaf: leaf is None  # noqa: E731
    varied = jax.tree.map(lambda m, p: p if m else None, mask, problem, is_leaf=is_none)
    return jax.jvp(lambda v: function(eqx.combine(v, problem)), (varied,), (moving,))[1]


def tangents_of(
    problem: Problem, moving: Problem, values: Values, scales: Array, smoothing: Array | None
) -> Values:
    """The tangents of an equilibrium's values. `scales` are its variables' lengths and forces."""
    model, scenarios, n = problem.model, problem.scenarios, problem.variables
    x, lower, upper = (model.flatten(part) for part in (values.x, values.lower, values.upper))
    multipliers = flatten(values.rows, x.dtype, (scenarios.padded,))
    multipliers, bound_force = jnp.where(scenarios.real[:, None], multipliers, 0), lower - upper
    length, force = positive_or(scales, 1)
    firm = jnp.abs(bound_force) > 10 * Precision.of(x.dtype).tol * force
    frame = Setting(length, force, firm | (model.lower == model.upper), smoothing)

    def costs_and_bounds(problem: Problem) -> tuple[Array, Array]:
        model = problem.model
        gradient = problem.scenarios.mean(lambda theta: model.gradient(x, theta), problem.width)
        return gradient, jnp.stack([model.lower, model.upper])

    d_gradient, (d_lower, d_upper) = along(costs_and_bounds, problem, moving)
    curvature = finite_part(problem.mean_jacobian(x))
    for bound, d_bound in ((model.lower, d_lower), (model.upper, d_upper)):
        if smoothing is not None:
            spring = jnp.where(frame.pinned, 0, barrier_spring(smoothing, x - bound, length))
            curvature, d_gradient = curvature + jnp.diag(spring), d_gradient - spring * d_bound
    d_pin = jnp.where(bound_force >= 0, d_lower, d_upper)

    def solve_on(subset: Callable[[Problem], Scenarios], multipliers: Array) -> tuple[Array, ...]:
        rows = BindingRows(model, subset(problem), x, multipliers, frame)
        d_terms = along(lambda p: rows.equations(p.model, subset(p), x, 0 * x), problem, moving)
        (by_x, by_y), rows_by_x = rows.derivatives()
        top = jnp.hstack([(curvature + by_x) * length[None, :], by_y]) / force[:, None]
        matrix = jnp.vstack(
            [
                jnp.where(frame.pinned[:, None], jnp.eye(n, 2 * n, dtype=x.dtype), top),
                jnp.hstack([rows_by_x * length[None, :], jnp.diag(rows.unused)]),
            ]
        )
        push = d_gradient + d_terms[0]
        known = jnp.concatenate(
            [jnp.where(frame.pinned, d_pin / length, -push / force), -d_terms[1]]
        )
        # The least-norm solution stays finite where the equilibrium is not isolated.
        inverse = jnp.linalg.pinv(finite_part(matrix), rtol=4 * n**0.5 * Precision.of(x.dtype).eps)
        unknown = inverse @ known
        dx, dy = unknown[:n] * length, unknown[n:]
        d_bound_force = jnp.where(frame.pinned, push + force * (top @ unknown), 0)
        d_multipliers = jax.jvp(
            lambda x, y: rows.multipliers(model, subset(problem), x, y), (x, 0 * x), (dx, dy)
        )[1]
        if smoothing is not None:
            d_multipliers += along(
                lambda p: rows.multipliers(p.model, subset(p), x, 0 * x), problem, moving
            )
        return dx, d_multipliers, d_bound_force

    def on_all() -> tuple[Array, ...]:
        return solve_on(lambda p: p.scenarios, multipliers)

    def on_few() -> tuple[Array, ...]:
        index = scenarios.top(held.astype(x.dtype), working_size(problem))[1]
        dx, d_few, d_bound_force = solve_on(
            lambda p: p.scenarios.take(index)[0], scenarios.take(index, multipliers)[1]
        )
        return dx, scenarios.scatter(index, d_few), d_bound_force

    held = (multipliers != 0).any(1)
    if smoothing is not None or working_size(problem) == scenarios.count:
        dx, d_multipliers, d_bound_force = on_all()
    else:
        dx, d_multipliers, d_bound_force = either(
            scenarios.sum(held.astype(jnp.int32)) > working_size(problem), on_all, on_few
        )
    d_costs = (
        along(lambda p: p.mean_costs(x), problem, moving)
        + jax.jvp(problem.mean_costs, (x,), (dx,))[1]
    )
    d_lower, d_upper = (
        jnp.where(lower > 0, d_bound_force, 0),
        jnp.where(upper > 0, -d_bound_force, 0),
    )
    return Values.of(problem, dx, d_costs, d_lower, d_upper, d_multipliers)
