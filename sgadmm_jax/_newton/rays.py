"""Tell an answer from a point that is merely far along an unbounded ray.

Out there, any force is small beside curvature times distance, so every equation passes by itself.
The stopping test therefore also looks at the duality gap v' G, which is the sum of the equations G,
each weighted by its entry v of the point. On a ray K' v is nearly zero, so the curvature cancels in
that sum, and no longer hides the force.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .linearisation import Linearisation
from .terms import Terms


class Gap(NamedTuple):
    """The duality gap at a point.

    Attributes:
        weights: v, which is zero for an entry on a bound.
        size: |v' G|.
        allowed: The square root of `tol`, times the gap's terms. A ray misses that by orders of
            magnitude, while an answer that is only ill-conditioned meets it. Epsilon times the
            gap's rounding is added, since terms that should all be zero only shrink together.
        erased: A force that rounding may have erased, as a multiple of one that must be noticed.
    """

    weights: Vector
    size: Float[Array, ""]
    allowed: Float[Array, ""]
    erased: Float[Array, ""]

    def along(self, at: Linearisation, row: Float[Array, "probes N+M"]) -> Float[Array, " probes"]:
        """v' G at each of some other points."""
        return jax.vmap(lambda values: at.system.weighted_sum(self.weights * values))(row)


def duality_gap(at: Linearisation, terms: Terms, errors: Vector, tol: Array) -> Gap:
    """The gap of these `errors`, which are G wherever a variable is not on its bound."""
    system, precision, n = at.system, Precision.of(tol.dtype), at.system.num_variables
    weights = jnp.where((at.lower < at.point) & (at.point < at.upper), at.point, 0)
    size = jnp.abs(weights)
    linear = jnp.pad(
        jnp.abs(system.transpose_for_variables(weights) * at.point[:n]), (0, len(size) - n)
    )
    allowed = jnp.sqrt(tol) * system.weighted_sum(linear + size * (terms.present + terms.floor))
    noticed = system.weighted_sum(
        size * at.absolute_system.times_variables(jnp.full(n, precision.ray_resolution, size.dtype))
    )
    rounding = precision.eps * system.weighted_sum(size * terms.linear)
    return Gap(
        weights=weights,
        size=jnp.abs(system.weighted_sum(weights * errors)),
        allowed=allowed + precision.eps * rounding,
        erased=jnp.where(rounding > 0, rounding / (allowed + noticed), 0),
    )
