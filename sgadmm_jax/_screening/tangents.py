"""The tangents of a smooth game of one stage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kkt.dense import Dense
from .._kkt.system import Vector
from .._newton.linearisation import Linearisation, box_of
from .._newton.sensitivity import Barrier, Conditions, Shift, sensitivity
from .._problem.layout import flatten
from .._problem.problem import Problem, along
from .._problem.view import Values
from .._runtime.arrays import finite_part
from .selection import Selection
from .view import values_of


def tangents_of(
    problem: Problem, moving: Problem, values: Values, working: Any, barrier: Barrier
) -> tuple[Values, Any]:
    """And whether they exist. If `working` is `None`, any scenario may have multipliers."""
    model, scenarios, n = problem.model, problem.scenarios, problem.variables
    x, lower, upper = (model.flatten(part) for part in (values.x, values.lower, values.upper))
    everything = Selection(None, None, (problem.count, problem.rows))
    index, selection = working or (jnp.arange(problem.count, dtype=jnp.int32), everything)
    table = scenarios.take(index, flatten(values.rows, x.dtype, (scenarios.padded,)))[1]
    frame, multipliers = model.frame.with_rows(selection.row), selection.take(table)

    def rows_at(problem: Problem, x: Array, multipliers: Array) -> tuple[Array, Array]:
        data = problem.scenarios.take(index)[0].data
        rows, force = problem.model.rows_and_force(x, data, selection.spread(multipliers))
        return selection.take(rows), force

    def gradient_at(problem: Problem, x: Array) -> Array:
        return problem.scenarios.mean(lambda theta: problem.model.gradient(x, theta), problem.width)

    def conditions(problem: Problem, point: Vector) -> Shift:
        model, (rows, force) = problem.model, rows_at(problem, point[:n], point[n:])
        bounds = (jnp.pad(jnp.asarray(a), (0, len(rows))) for a in (model.lower, model.upper))
        return Shift(jnp.concatenate([gradient_at(problem, point[:n]) + force, -rows]), *bounds)

    def linearise(problem: Problem, point: Vector) -> Linearisation:
        model, x = problem.model, point[:n]
        twice = jax.jacfwd(lambda x: (rows_at(problem, x, point[n:]),) * 2, has_aux=True)
        (jacobian, bending), (rows, _) = twice(x)
        jacobian, curvature = finite_part(jacobian), finite_part(problem.mean_jacobian(x))
        curvature += 0 if model.affine_rows else finite_part(bending)
        system = Dense.of(curvature, jacobian, frame.normals(jacobian), frame.player)
        box = box_of(model.lower, model.upper, frame.is_equality, np.True_)
        gradient = 0 * x if barrier.relaxation is None else gradient_at(problem, x)
        return Linearisation.of(point, box, gradient, jnp.abs(gradient), rows, system)

    point, held = jnp.concatenate([x, multipliers]), jnp.pad(lower - upper, (0, len(multipliers)))
    game = Conditions(
        problem, linearise, lambda point: along(lambda p: conditions(p, point), problem, moving)
    )
    point, change, d_bounds, found = sensitivity(game, point, held, barrier)
    d_costs = along(lambda p: p.mean_costs(point[:n]), problem, moving)
    d_costs += jax.jvp(problem.mean_costs, (point[:n],), (change[:n],))[1]
    d_multipliers = scenarios.scatter(index, selection.spread(change[n:]))
    d_lower, d_upper = d_bounds[:, :n]
    return values_of(problem, change[:n], d_costs, d_lower, d_upper, d_multipliers), found
