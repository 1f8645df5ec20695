"""The smoothed Fischer-Burmeister subgame solver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import largest
from .solver import Factorise, Kinds, Point, Step, SubgameSolver


class FischerBurmeister(SubgameSolver):
    """Solve subgames by Newton's method on the Fischer-Burmeister equations.

    The equations are smoothed, so that a step sees slack constraints before it meets them. The
    smoothing is one more unknown, driven to zero along with the residual.
    """

    def _init(
        self, rows: Array, multipliers: Array, kinds: Kinds, level: Float[Array, ""]
    ) -> tuple[Array, Array]:
        return multipliers, level

    def _step(self, point: Point, kinds: Kinds, factorise: Factorise) -> Step:
        stationarity, rows, multipliers, smoothing = point
        eps = float(jnp.finfo(rows.dtype).eps)
        equations = _equations(point, kinds)
        size = largest(jnp.abs(stationarity), jnp.abs(equations), smoothing)
        wanted = size * jnp.clip(jnp.sqrt(size), 1e-3, 0.1)
        change = jnp.minimum(jnp.maximum(wanted, eps**1.25) - smoothing, 0)

        root = _root(multipliers, rows, smoothing)
        loose = _root_minus(root, multipliers, rows**2 + 2 * smoothing**2) / root
        tight = _root_minus(root, -rows, multipliers**2 + 2 * smoothing**2) / root
        target = jnp.where(kinds.inequality, 2 * smoothing * change / root - equations, equations)
        direction = factorise(loose, tight).solve(stationarity, target)

        # The equations bend although the game does not, so the step needs a line search.
        def predicted(length: Array) -> Array:
            trial = Point(
                (1 - length) * stationarity,
                rows + length * direction.rows,
                multipliers + length * direction.multipliers,
                smoothing + length * change,
            )
            parts = [trial.stationarity, _equations(trial, kinds), trial.auxiliary[None]]
            return (jnp.concatenate(parts) ** 2).sum()

        lengths = jnp.asarray(
            [0.6**k for k in range(6)] + [0.04 * 0.25**k for k in range(10)], rows.dtype
        )
        return Step(direction, change, lengths[jnp.argmin(jax.vmap(predicted)(lengths))])


def _root(multipliers: Array, rows: Array, smoothing: Array) -> Array:
    return jnp.sqrt(multipliers**2 + rows**2 + 2 * smoothing**2)


def _root_minus(root: Array, value: Array, difference_of_squares: Array) -> Array:
    """`root - value` without cancellation."""
    return jnp.where(value > 0, difference_of_squares / (root + value), root - value)


def _equations(point: Point, kinds: Kinds) -> Array:
    """Zero where multiplier and slack are positive with the smoothing squared as product."""
    _, rows, multipliers, smoothing = point
    root = _root(multipliers, rows, smoothing)
    value = -_root_minus(root, multipliers - rows, 2 * (smoothing**2 + multipliers * rows))
    return jnp.where(kinds.inequality, value, kinds.equality * rows)
