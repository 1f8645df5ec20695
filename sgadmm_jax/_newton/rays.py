"""Tell an answer from a point that is merely far along an unbounded ray.

Let G be the KKT function, K its Jacobian, and x the variables. The stopping test allows each
equation an error in proportion to its terms, which include curvature times distance, |K| |x|. Far
out on a ray, any gradient is small beside that. So each equation by itself passes the test.

`stopping` therefore also looks at the duality gap v' G, which is the sum of the equations, each
weighted by its entry v of the point. On a ray K' v is nearly zero. So the curvature cancels in that
sum, and no longer hides the gradient.

A point has N variables and M multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .._runtime.scalars import Scalar
from .linearisation import Linearisation
from .terms import Terms


class Gap(NamedTuple):
    """The duality gap at a point.

    Attributes:
        weights: v, which is the point, but zero for an unknown that is on a bound.
        size: |v' G|.
        allowed: The largest size that passes. A ray misses it by orders of magnitude, while an
            answer that is only ill-conditioned meets it.
        lost_to_rounding: The gap that rounding may have erased, as a multiple of one that must be
            noticed. Above one, the point is so far out that a small `size` proves nothing.
    """

    weights: Vector
    size: Scalar
    allowed: Scalar
    lost_to_rounding: Scalar

    def at_other_points(
        self, linearisation: Linearisation, kkt_values: Float[Array, "points N+M"]
    ) -> Float[Array, " points"]:
        """v' G with the same weights v, for the values of G at some other points."""
        weighted_sum = linearisation.system.weighted_sum
        return jax.vmap(lambda values: weighted_sum(self.weights * values))(kkt_values)


def duality_gap(linearisation: Linearisation, terms: Terms, errors: Vector, tol: Scalar) -> Gap:
    """The gap of these `errors`, which are G wherever an unknown is not on its bound.

    The gap is allowed to be sqrt(tol) times its own terms, which are

        |K' v| . |x|  +  |v| . (the terms that are present in each equation, and its floor).

    The *floor* stands in for an equation's terms if all of them are noise. Epsilon times the gap's
    rounding is added to what is allowed, since terms that should all be zero only shrink together.
    """
    system, point = linearisation.system, linearisation.point
    n, precision = system.num_variables, Precision.of(tol.dtype)
    is_inside = (linearisation.lower < point) & (point < linearisation.upper)
    weights = jnp.where(is_inside, point, 0)
    weight_sizes = jnp.abs(weights)

    linear_terms = jnp.abs(system.transpose_for_variables(weights) * point[:n])
    linear_terms = jnp.pad(linear_terms, (0, len(point) - n))
    gap_terms = system.weighted_sum(linear_terms + weight_sizes * (terms.present + terms.floor))
    allowed = jnp.sqrt(tol) * gap_terms

    # A gradient must be noticed if it would move the variables this far against their curvature.
    resolution = jnp.full(n, precision.ray_resolution, weights.dtype)
    noticeable_errors = linearisation.absolute_system.times_variables(resolution)
    noticeable = system.weighted_sum(weight_sizes * noticeable_errors)
    rounding = precision.eps * system.weighted_sum(weight_sizes * terms.linear)
    return Gap(
        weights=weights,
        size=jnp.abs(system.weighted_sum(weights * errors)),
        allowed=allowed + precision.eps * rounding,
        lost_to_rounding=jnp.where(rounding > 0, rounding / (allowed + noticeable), 0),
    )
