"""Rank the scenarios by how near their constraints are to being violated at a point.

An aggregative game has many similar players, its *members*, and shared constraints on their total.
This ranking picks the scenarios whose constraints are imposed, both when that game is solved and
when a member's best response is. There is at least one such scenario for each member. That may be
far too many for `screening`, which compares every two scenarios that it might choose.

In shapes, n counts the variables, and S the scenarios.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.margins import constraint_margins
from .._problem.problem import Problem


def tightness(problem: Problem, x: Float[Array, " n"]) -> Float[Array, " S"]:
    """Each scenario's largest violation, as a multiple of what the default tolerance allows.

    It is negative if all the scenario's constraints are slack. A NaN counts as the worst.
    """
    least_margin = jnp.finfo(problem.dtype).tiny ** 0.5

    def of_scenario(theta: PyTree) -> Float[Array, ""]:
        constraints = constraint_margins(problem.model, x, theta)
        ratios = constraints.violation / jnp.maximum(constraints.margin, least_margin)
        return jnp.where(jnp.isnan(ratios), jnp.inf, ratios).max(initial=-jnp.inf)

    _, by_scenario = problem.scenarios.sweep(
        lambda chunk: (None, chunk.map(of_scenario)), width=3 * problem.outputs_per_scenario
    )
    return by_scenario


def tightest(problem: Problem, x: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The `count` scenarios whose `tightness` at x is largest."""
    return jax.lax.top_k(tightness(problem, x), count)[1]
