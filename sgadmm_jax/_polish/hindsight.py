"""What all the scenarios say of a polish that saw only a sample of their costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.problem import Problem
from .._problem.survey import Survey
from .sample import groups_of, sample_step


class Anchor(NamedTuple):
    """The last point at which all was well, with its pseudogradient and that's unit."""

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]
    force: Float[Array, " n"]


class Hindsight(NamedTuple):
    """The verdict on a round's sample.

    Attributes:
        missed: Its pseudogradient was off by more than rounding.
        overshot: The polish is best undone.
    """

    missed: Bool[Array, ""]
    overshot: Bool[Array, ""]


def look_back(
    problem: Problem,
    parts: Int[Array, ""],
    anchor: Anchor,
    x: Float[Array, " n"],
    seen: Survey,
    expected: Float[Array, " n"],
    failed: Bool[Array, ""],
) -> tuple[Hindsight, Int[Array, ""]]:
    """The verdict on a sample of so many `parts` that `expected` this at x, and the next's size."""
    whole, eps, off = sample_step(problem), jnp.finfo(x.dtype).eps, seen.gradient - expected
    missed = (jnp.abs(off) > eps**0.5 * seen.gradient_size.max()).any()
    if whole == 1:
        return Hindsight(missed, jnp.array(False)), parts
    sizes = jnp.abs(jnp.stack([off, seen.gradient - anchor.gradient, x - anchor.x]))
    units = jnp.stack([anchor.force, anchor.force, 2 * jnp.maximum(jnp.abs(anchor.x), 1)])
    error, change, distance = (sizes / units).max(1)
    # Where each scenario bends the cost in few directions, a small sample finds the others flat.
    far = (error > 0.3 * change) & ((error > 3) | ((distance > 1) & (error > 1e-3)))
    # A sample that is far too stiff takes a step that is lost in rounding.
    poor = failed | (distance == 0) | ~(error <= 0.1 * change + 100 * eps)
    wanted = jnp.where(far, 16 * parts, jnp.where(poor, 4 * parts, parts))
    if problem.model.quadratic_costs and groups_of(problem) == 2:
        # With too few variables to calibrate, the exact Jacobian is cheaper than more rounds.
        wanted = jnp.where(missed, whole, wanted)
    # Undoing the polish helps only if the next try will differ, by a larger sample.
    return Hindsight(missed, far & (parts < whole)), jnp.minimum(wanted, whole)
