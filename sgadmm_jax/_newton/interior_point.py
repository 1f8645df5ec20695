"""The primal-dual interior-point subgame solver."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import largest
from .solver import Factorise, Kinds, Point, Step, SubgameSolver


def centred(rows: Array, multipliers: Array, level: Float[Array, ""]) -> tuple[Array, Array]:
    """A multiplier and a slack on the central path. A good guess is barely moved."""
    difference = multipliers + rows
    major = (jnp.abs(difference) + jnp.hypot(difference, 2 * level)) / 2
    minor = level * (level / major)
    slack = jnp.maximum(jnp.where(difference > 0, minor, major), jnp.minimum(rows, level))
    return jnp.where(difference > 0, major, minor), slack


class InteriorPoint(SubgameSolver):
    """Solve subgames by a primal-dual interior-point method with Mehrotra's corrector."""

    def _init(
        self, rows: Array, multipliers: Array, kinds: Kinds, level: Float[Array, ""]
    ) -> tuple[Array, Array]:
        multiplier, slack = centred(rows, multipliers, level)
        inequality = kinds.inequality
        return jnp.where(inequality, multiplier, multipliers), jnp.where(inequality, slack, 1)

    def _step(self, point: Point, kinds: Kinds, factorise: Factorise) -> Step:
        stationarity, rows, multipliers, slack = point
        inequality = kinds.inequality
        eps = float(jnp.finfo(rows.dtype).eps)
        system = factorise(slack, multipliers)

        def towards(product: Array | float) -> Step:
            other = jnp.where(kinds.equality, rows, 0)
            target = jnp.where(inequality, product + multipliers * rows, other)
            direction = system.solve(stationarity, target)
            # Two equations give the slack's change. Each cancels badly where the other does not.
            change = jnp.where(
                multipliers > slack,
                (product - slack * (multipliers + direction.multipliers)) / multipliers,
                -(rows + slack) - direction.rows,
            )
            fall = jnp.maximum(-change / slack, -direction.multipliers / multipliers)
            room = 1 / jnp.maximum(largest(jnp.where(inequality, fall, 0)), 0.5)
            return Step(direction, jnp.where(inequality, change, 0), room)

        def mean(products: Array) -> Array:
            return jnp.where(inequality, products, 0).sum() / jnp.maximum(inequality.sum(), 1)

        gap = mean(slack * multipliers) + eps**3
        affine = towards(0.0)
        reach = jnp.minimum(affine.length, 1)
        d_slack, d_multipliers = reach * affine.auxiliary, reach * affine.direction.multipliers
        ratio = jnp.clip(mean((slack + d_slack) * (multipliers + d_multipliers)) / gap, 0, 1)
        centre = jnp.maximum(gap * jnp.maximum(ratio**3, 1e-6), eps**2.5)
        # A step about as short as the predictor then cancels the product that it makes itself.
        step = towards(centre - d_slack * affine.direction.multipliers)
        keep = jnp.clip(ratio, eps**0.4, 0.003)
        return step._replace(length=jnp.minimum(1, (1 - keep) * step.length))
