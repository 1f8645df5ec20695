"""The tangents of a smooth game of one stage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kkt.dense import Dense
from .._newton.linearisation import Linearisation, box_of
from .._newton.scaling import equilibrate
from .._newton.sensitivity import Shift, sensitivity
from .._problem.layout import flatten
from .._problem.problem import Problem, along
from .._problem.view import Values
from .._runtime.arrays import finite_part
from .selection import Selection
from .view import values_of


def tangents_of(
    problem: Problem, moving: Problem, values: Values, units: Any, working: Any, smoothing: Any
) -> Values:
    """If `working` is `None`, any scenario may have multipliers."""
    model, scenarios, n = problem.model, problem.scenarios, problem.variables
    x, lower, upper = (model.flatten(part) for part in (values.x, values.lower, values.upper))
    everything = (
        jnp.arange(problem.count, dtype=jnp.int32),
        Selection(None, None, (problem.count, problem.rows)),
    )
    index, selection = working or everything
    table = scenarios.take(index, flatten(values.rows, x.dtype, (scenarios.padded,)))[1]
    frame, multipliers = model.frame.with_rows(selection.row), selection.take(table)

    def rows_at(problem: Problem, x: Array) -> tuple[Array, Array]:
        rows, force = problem.model.rows_and_force(x, problem.scenarios.take(index)[0].data, table)
        return selection.take(rows), force

    def conditions(problem: Problem) -> Shift:
        model, (rows, force) = problem.model, rows_at(problem, x)
        gradient = problem.scenarios.mean(lambda theta: model.gradient(x, theta), problem.width)
        bounds = (jnp.pad(jnp.asarray(a), (0, len(rows))) for a in (model.lower, model.upper))
        return Shift(jnp.concatenate([gradient + force, -rows]), *bounds)

    (jacobian, bending), (rows, _) = jax.jacfwd(lambda x: (rows_at(problem, x),) * 2, has_aux=True)(
        x
    )
    jacobian, curvature = finite_part(jacobian), finite_part(problem.mean_jacobian(x))
    curvature += 0 if model.affine_rows else finite_part(bending)
    system = Dense.of(curvature, jacobian, frame.normals(jacobian), frame.player)
    box = box_of(model.lower, model.upper, frame.is_equality, np.True_)
    at = Linearisation.of(jnp.concatenate([x, multipliers]), box, 0 * x, 0 * x, rows, system)
    if working is None:  # The solve's units are those of other rows.
        size = at.size.at[:n].set(jnp.abs(lower - upper))
        units = jax.lax.stop_gradient(equilibrate(at._replace(size=size))[:2])
    held = jnp.pad(lower - upper, (0, len(rows)))
    change, d_held = sensitivity(at, units, held, along(conditions, problem, moving), smoothing)
    dx, d_multipliers = jnp.split(change, [n])
    d_costs = along(lambda p: p.mean_costs(x), problem, moving)
    d_costs += jax.jvp(problem.mean_costs, (x,), (dx,))[1]
    d_bounds = jnp.where(lower > 0, d_held[:n], 0), jnp.where(upper > 0, -d_held[:n], 0)
    d_multipliers = scenarios.scatter(index, selection.spread(d_multipliers))
    return values_of(problem, dx, d_costs, *d_bounds, d_multipliers)
