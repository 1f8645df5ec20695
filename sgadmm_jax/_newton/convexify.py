"""Make each player's own problem convex, so that Newton's method heads for minima."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import either, loop


def convexify(
    curvature: Float[Array, "n n"],
    binding: Callable[[], Float[Array, "n n"]],
    softness: Float[Array, ""],
    player: Array | np.ndarray,
    balance: Float[Array, " n"],
    active: Bool[Array, ""],
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Add enough of `binding`, and then of the identity. It also returns the first one's weight.

    The first is an augmented Lagrangian, which leaves the step alone while the same constraints
    bind. The second is an inertia correction, as in IPOPT.

    Args:
        binding: The sum of the outer products of the binding constraints' gradients.
        softness: Soft rows are a penalty with a weight of its own, to which no more is added.
        balance: Undoes the unequal scaling of equations and variables, which hides the symmetry
            of a player's own block.
    """
    eps, same = float(jnp.finfo(curvature.dtype).eps), player[:, None] == player[None, :]
    mask = jnp.where(same, balance[:, None] / balance[None, :], 0)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        last, shift, _, known = carry
        held = either((last == 0) | (softness > 0), binding, lambda: known)
        weight = jnp.where(last < 0, 0, jnp.clip(100 * last, 10, eps**-0.3))
        shift = jnp.where(weight > last, 0, jnp.maximum(4 * shift, 1e-6))
        own = (curvature + jnp.where(softness > 0, softness, weight) * held) * mask
        rounding = 30 * eps * (jnp.abs(own).sum(1) + 1)
        factor = jnp.linalg.cholesky(own + jnp.diag(rounding + shift), symmetrize_input=False)
        return weight, shift, jnp.isnan(factor[-1, -1]) & (shift < 1e8), held

    start = jnp.full((), -1, curvature.dtype)
    first: tuple[Array, ...] = (start, 0 * start, active, jnp.zeros_like(curvature))
    weight, shift, _, held = loop(lambda carry: carry[2], attempt, first)
    weight = 2 * jnp.maximum(weight, 0) * (1 - softness)
    return curvature + weight * held + 2 * shift * np.eye(len(held), dtype=held.dtype), weight
