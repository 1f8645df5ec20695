"""How the answer to a smooth game of one stage moves with its data.

`_solve.implicit` uses this module for the derivative of a solve. The solve ended on a *working
game*, which has the constraints of only a few scenarios. `_newton.sensitivity` differentiates the
KKT conditions of that game, and this module lays the changes out as users see them.
"""

import functools

import jax
import jax.numpy as jnp

from .._newton.sensitivity import Barrier, partial_jvp, sensitivity
from .._problem.formulation import Answer, Values
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._runtime.scalars import AnyFlag
from .formulation import values_of
from .selection import Selection
from .working_game import WorkingGame


def tangents_of(
    problem: Problem, moving: Problem, answer: Answer, barrier: Barrier
) -> tuple[Values, AnyFlag]:
    """The change of the answer's values when the problem changes, and whether it was found.

    `moving` is the problem's change, with `None` for each leaf that stays. The `barrier` says how
    slack constraints resist, if they do. If the answer names no working scenarios in
    `for_derivatives`, every constraint of every scenario is taken into account.
    """
    model, scenarios, n = problem.model, problem.scenarios, problem.num_variables
    values = answer.values
    if answer.for_derivatives is None:
        indices = jnp.arange(problem.num_scenarios, dtype=jnp.int32)
        selection = Selection.everything((problem.num_scenarios, problem.num_constraints))
    else:
        indices, selection = answer.for_derivatives

    all_multipliers = flatten(values.constraints, problem.dtype, (scenarios.padded_count,))
    multipliers = selection.take(scenarios.take(indices, all_multipliers)[1])
    bound_duals = model.flatten(values.lower) - model.flatten(values.upper)
    is_relaxed = barrier.relaxation is not None
    tangent = sensitivity(
        functools.partial(
            WorkingGame, indices=indices, selection=selection, has_gradient=is_relaxed
        ),
        data=problem,
        moving=moving,
        point=jnp.concatenate([model.flatten(values.x), multipliers]),
        bound_duals=jnp.pad(bound_duals, (0, len(multipliers))),
        barrier=barrier,
    )

    x, dx = tangent.point[:n], tangent.change[:n]
    d_costs = partial_jvp(lambda moved: moved.mean_costs(x), problem, moving)
    d_costs += jax.jvp(problem.mean_costs, (x,), (dx,))[1]
    changes = values_of(
        problem,
        x=dx,
        costs=d_costs,
        lower=tangent.bound_duals[0, :n],
        upper=tangent.bound_duals[1, :n],
        multipliers=scenarios.scatter(indices, selection.to_table(tangent.change[n:])),
    )
    return changes, tangent.is_found
