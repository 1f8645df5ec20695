"""The KKT residual of the whole game, which alone decides `success`.

Every equation is measured against the size of its own terms, so that rescaling a cost, a row or
a variable does not make a wrong point pass. docs/algorithm.md gives the definition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .linearisation import Frame, Linearisation
from .units import Precision, Units

# Far along an unbounded ray any force looks small beside curvature times distance. That term
# counts only as long as a force this large a part of the start's would still be noticed.
_NOTICED = 0.03


class Start(NamedTuple):
    """The units at the start, which serve where an equation's terms later vanish or swell."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    row: Float[Array, " m"]

    @property
    def step(self) -> Float[Array, " n"]:
        """The length, but no more than one in the user's own units."""
        return jnp.minimum(self.length, 1)


class Load(NamedTuple):
    """What the multipliers contribute at one point.

    Attributes:
        force: Their part of the stationarity condition.
        force_size: The sum of its terms' absolute values.
        gap: Each row's largest distance from zero in a scenario where it has a multiplier.
    """

    force: Float[Array, " n"]
    force_size: Float[Array, " n"]
    gap: Float[Array, " m"]


def relative(error: Array, terms: Array) -> Array:
    """The scaled error: NaN, and never zero, if it is NaN or the terms have overflowed."""
    return jnp.where(error <= 0, 0, error / Precision.of(error.dtype).scale(terms)) + 0 * terms


def row_terms(x: Array, at: Linearisation, start: Start, at_start: Array) -> Float[Array, " r"]:
    """The size of each row's terms, apart from its own value. `at_start` is its unit there."""
    jacobian = jnp.abs(at.jacobian)
    floor = Precision.of(x.dtype).floor * jnp.minimum(jacobian @ start.step, at_start)
    return jacobian @ jnp.abs(x) + floor


def stationarity_errors(
    frame: Frame,
    x: Float[Array, " n"],
    multipliers: Float[Array, " r"],
    at: Linearisation,
    gradient_size: Float[Array, " n"],
    load: Load,
    units: Units,
    start: Start,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each variable's scaled error, and the net multiplier of its bounds, positive at a lower."""
    curvature, floor = jnp.abs(at.curvature), Precision.of(x.dtype).floor
    prices = jnp.where(multipliers != 0, units.price, 0) @ jnp.abs(frame.normals(at.jacobian))
    vanishing = floor * jnp.minimum(curvature @ start.step + prices, start.force)
    terms, spring = gradient_size + load.force_size + vanishing, curvature @ jnp.abs(x)
    return imbalance(frame.lower, frame.upper, x, at.gradient + load.force, terms, spring, start)


def imbalance(
    lower: Array, upper: Array, x: Array, net: Array, terms: Array, spring: Array, start: Start
) -> tuple[Array, Array]:
    """`stationarity_errors`, from the net force, its terms' size, and |curvature| |x|."""
    (tol, _, floor, eps), size = Precision.of(x.dtype), jnp.abs(x)
    cap = _NOTICED / tol * start.force
    # Beyond the cap, rounding may have erased the force, so it counts as an error.
    force = jnp.abs(net) + eps * jnp.maximum(spring - cap, 0)
    unbalanced = relative(force, terms + jnp.minimum(spring, cap))
    from_bound = relative(jnp.where(net > 0, x - lower, upper - x), size + floor * start.step)
    held = from_bound <= jnp.minimum(unbalanced, 1e3 * tol)
    return jnp.minimum(unbalanced, from_bound), jnp.where(held, net, 0)
