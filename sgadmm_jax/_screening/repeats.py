"""Even out the multipliers that ADMM gives to an equality which several scenarios repeat.

Only the sum of those multipliers is determined, so ADMM can leave them vast and of opposite signs.
The stopping test measures an equation's error against the size of its terms, so such multipliers
would hide real errors from it. `splitting` therefore calls this module on ADMM's iterate. Newton's
method merges the repeats instead, in `duplicates`.

In shapes, n counts the variables, S the scenarios, m the constraints of one scenario, and e its
equalities.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._problem.problem import Problem
from .._runtime.arrays import generic_direction


def with_even_repeats(
    problem: Problem, x: Float[Array, " n"], multipliers: Float[Array, "S m"]
) -> Float[Array, "S m"]:
    """The multipliers, with those of each repeated equality replaced by their mean.

    Scenarios repeat an equality if it has the same derivative in them, along a direction with no
    pattern.
    """
    model, scenarios = problem.model, problem.scenarios
    equalities = np.flatnonzero(model.is_equality)
    if not len(equalities) or problem.num_scenarios == 1:
        return multipliers
    direction = generic_direction(x) * jnp.where(x == 0, 1, jnp.abs(x))

    def derivatives_in(theta: PyTree) -> Float[Array, " e"]:
        return jax.jvp(lambda x: model.constraints(x, theta)[equalities], (x,), (direction,))[1]

    _, derivatives = scenarios.sweep(
        lambda chunk: (None, chunk.map(derivatives_in)), width=problem.outputs_per_scenario
    )
    of_equalities, is_real = multipliers[:, equalities], scenarios.is_real
    if scenarios.axes:
        of_equalities, derivatives, is_real = jax.lax.all_gather(
            (of_equalities, derivatives, is_real), scenarios.axes, tiled=True
        )
    means = jax.vmap(_mean_among_equals, (1, 1, None), 1)(of_equalities, derivatives, is_real)
    return multipliers.at[:, equalities].set(
        means[scenarios.original_index] * scenarios.is_real[:, None]
    )


def _mean_among_equals(values: Array, keys: Array, is_real: Array) -> Float[Array, " S"]:
    """For each scenario, the mean of the values of the real ones that have the same key."""
    group = jnp.searchsorted(jnp.sort(keys), keys)
    terms = jnp.stack([values, is_real.astype(values.dtype)], 1)
    total, count = jax.ops.segment_sum(terms, group, len(keys))[group].T
    return total / jnp.maximum(count, 1)
