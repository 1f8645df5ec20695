"""Rank the scenarios by how near their constraints are to being violated at a point.

An aggregative game is screened by this ranking, both when it is solved and when a member's best
response is. Its working set has at least a scenario for each member, so it may be far too large for
`screening`, which compares every two places of a working set.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem.margins import constraint_margins
from .._problem.problem import Problem


def tightness(problem: Problem, x: Float[Array, " n"]) -> Float[Array, " S"]:
    """Each scenario's largest violation, in default tolerances. A NaN counts as the worst."""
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
    """The scenarios that are tightest at x."""
    return jax.lax.top_k(tightness(problem, x), count)[1]
