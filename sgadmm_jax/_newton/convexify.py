"""Make each player's own problem convex, so that Newton's method heads for minima."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import loop


def convexify(
    curvature: Float[Array, "n n"],
    binding: Float[Array, "n n"],
    player: Array | np.ndarray,
    balance: Float[Array, " n"],
    active: Bool[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A weight for `binding`, and then a multiple of the identity, that suffice.

    The first is an augmented Lagrangian, which leaves the step alone while the same constraints
    bind. The second is an inertia correction, as in IPOPT.

    Args:
        binding: The sum of the outer products of the binding constraints' gradients.
        balance: Undoes the unequal scaling of equations and variables, which hides the symmetry
            of a player's own block.
    """
    eps, same = float(jnp.finfo(curvature.dtype).eps), player[:, None] == player[None, :]
    mask = jnp.where(same, balance[:, None] / balance[None, :], 0)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, shift, _ = carry
        weight = jnp.where(last < 0, 0, jnp.clip(100 * last, 10, eps**-0.3))
        shift = jnp.where(weight > last, 0, jnp.maximum(4 * shift, 1e-6))
        own = (curvature + weight * binding) * mask
        rounding = 30 * eps * (jnp.abs(own).sum(1) + 1)
        factor = jnp.linalg.cholesky(own + jnp.diag(rounding + shift), symmetrize_input=False)
        return weight, shift, jnp.isnan(factor[-1, -1]) & (shift < 1e8)

    start = jnp.full((), -1, curvature.dtype)
    weight, shift, _ = loop(lambda carry: carry[2], attempt, (start, 0 * start, active))
    return 2 * jnp.maximum(weight, 0), 2 * shift
