"""The smoothed Fischer-Burmeister solver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .solver import Equations, Pairs, SubgameSolver

_LENGTHS = [0.6**k for k in range(6)] + [0.04 * 0.25**k for k in range(10)]


class FischerBurmeister(SubgameSolver):
    """Solve subgames by Newton's method on the Fischer-Burmeister equations.

    The equations are smoothed, so that a step sees slack constraints before it meets them. The
    smoothing is one more unknown, driven to zero along with the residual.
    """

    def _start(self, pairs: Pairs, level: Float[Array, ""]) -> Pairs:
        tight = pairs.force > pairs.slack
        return Pairs(pairs.slack, jnp.where(tight, pairs.force, 0))

    def _step(
        self, equations: Equations, pairs: Pairs, level: Array, bold: Array
    ) -> tuple[Vector, Pairs, Array]:
        (slack, force), system, present = pairs, equations.system, equations.present
        eps = float(jnp.finfo(slack.dtype).eps)
        values = jnp.where(present, _function(slack, force, level), 0)
        size = jnp.maximum(jnp.maximum(equations.error, level), system.largest(jnp.abs(values)))
        wanted = size * jnp.clip(jnp.sqrt(size), 1e-3, 0.1)
        d_level = jnp.minimum(jnp.maximum(wanted, eps**2) - level, 0)

        root = _root(slack, force, level)
        by_slack = _root_minus(root, slack, force**2 + 2 * level**2) / root
        by_force = _root_minus(root, force, slack**2 + 2 * level**2) / root + eps**0.6
        ratio = jnp.where(present, by_slack / by_force, 0)
        offset = jnp.where(present, (2 * level * d_level / root - values) / by_force, 0)
        change, d_slack = equations.factor(ratio, 0)(offset, 0)
        d_force = offset - ratio * d_slack

        # The equations bend although the game does not, so the step needs a line search.
        linear = system.sum(equations.imbalance**2) + system.sum(equations.gaps**2)

        def predicted(length: Array) -> Array:
            smoothing = level + length * d_level
            bent = _function(slack + length * d_slack, force + length * d_force, smoothing)
            own = system.sum(jnp.where(present, bent, 0) ** 2)
            return (1 - length) ** 2 * linear + own + smoothing**2

        lengths = jnp.asarray(_LENGTHS, slack.dtype)
        length = lengths[jnp.argmin(jax.vmap(predicted)(lengths))]
        moved = Pairs(slack + length * d_slack, force + length * d_force)
        return length * change, moved, level + length * d_level


def _root(slack: Array, force: Array, smoothing: Array) -> Array:
    return jnp.sqrt(slack**2 + force**2 + 2 * smoothing**2)


def _root_minus(root: Array, value: Array, difference_of_squares: Array) -> Array:
    """`root - value` without cancellation."""
    return jnp.where(value > 0, difference_of_squares / (root + value), root - value)


def _function(slack: Array, force: Array, smoothing: Array) -> Array:
    """Zero where both are positive, with the smoothing squared as their product."""
    root = _root(slack, force, smoothing)
    return -_root_minus(root, slack + force, 2 * (smoothing**2 - slack * force))
