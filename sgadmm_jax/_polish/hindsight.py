"""What all the scenarios say of a polish that saw only a sample of their costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.survey import Survey


class Anchor(NamedTuple):
    """The last point at which all was well, with its pseudogradient and that's unit."""

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]
    force: Float[Array, " n"]


def misses(seen: Survey, expected: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether the sample's pseudogradient is off by more than rounding."""
    rounding = jnp.finfo(expected.dtype).eps ** 0.5 * seen.gradient_size.max()
    return (jnp.abs(seen.gradient - expected) > rounding).any()


def look_back(
    anchor: Anchor,
    x: Float[Array, " n"],
    gradient: Float[Array, " n"],
    expected: Float[Array, " n"],
    failed: Bool[Array, ""],
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The factor by which the sample should grow, and whether the polish is best undone.

    `expected` is the sample's pseudogradient at `x`, and `gradient` the true one.
    """
    parts = jnp.stack([gradient - expected, gradient - anchor.gradient, x - anchor.x])
    units = jnp.stack([anchor.force, anchor.force, 2 * jnp.maximum(jnp.abs(anchor.x), 1)])
    error, change, distance = (jnp.abs(parts) / units).max(1)
    # Where each scenario bends the cost in few directions, a small sample finds the others flat.
    overshot = (error > 0.3 * change) & ((error > 3) | ((distance > 1) & (error > 1e-3)))
    # A sample that is far too stiff takes a step that is lost in rounding.
    poor = failed | (distance == 0) | ~(error <= 0.1 * change + 100 * jnp.finfo(x.dtype).eps)
    return jnp.where(overshot, 16, jnp.where(poor, 4, 1)).astype(jnp.int32), overshot
