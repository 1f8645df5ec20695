"""Equilibration: a unit for each variable, equation and multiplier, and what rounding allows.

Units follow any rescaling of a cost, a row or a variable. Each equation gets its own, which
leaves the solution as it is, whereas scaling a cost would change how a multiplier is shared.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.arrays import positive_or
from .linearisation import Frame, Linearisation


class Precision(NamedTuple):
    """What a floating-point type can deliver.

    Attributes:
        tol: The default tolerance.
        headroom: How much stricter than `tol`, relative to its terms, an equation may be held.
        floor: The part of its unit that an equation is measured by when its terms vanish.
    """

    tol: float
    headroom: float
    floor: float
    eps: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        eps = float(jnp.finfo(dtype).eps)
        return cls(1e-8, 1e-3, 1e-3, eps) if eps < 1e-10 else cls(1e-5, 1.0, 0.1, eps)

    def scale(self, terms: Array) -> Array:
        """What an error is divided by: small terms, one for moderate ones, a part of large ones."""
        return jnp.minimum(terms, jnp.maximum(1, self.headroom * terms))


class Units(NamedTuple):
    """Typical sizes, all positive.

    Attributes:
        length: How far a variable must move to change its equations by their own size.
        force: The size of its stationarity condition over that distance.
        row: The size of a row over it.
        price: The least multiplier that matters to one of the row's variables.
    """

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    row: Float[Array, " r"]
    price: Float[Array, " r"]


def equilibrate(
    frame: Frame,
    x: Float[Array, " n"],
    multipliers: Float[Array, " r"],
    at: Linearisation,
    gradient_size: Float[Array, " n"],
    shortest: Float[Array, " n"],
    reach: Float[Array, ""] | float,
) -> Units:
    """The units at a point.

    Args:
        gradient_size: The mean absolute pseudogradient.
        shortest: A floor for the lengths, which would otherwise shrink along with an x near zero.
        reach: A cap on them, in multiples of max(|x|, 1), since a flat function suggests any.
    """
    n, size, free = len(x), jnp.abs(x), frame.lower < frame.upper
    slopes = jnp.abs(jnp.vstack([at.curvature, at.jacobian]))
    values = jnp.concatenate([gradient_size, jnp.abs(at.rows)])
    length = _lengths(frame, size, slopes, values, frame.violations(at.rows))
    length = jnp.maximum(jnp.minimum(length, reach * jnp.maximum(size, 1)), size)
    length = jnp.maximum(length, shortest)
    sizes = values + slopes @ jnp.where(free, length, size)

    # Only rows can balance a variable that its cost does not bend, and their multipliers have the
    # scale of its player's other variables.
    costed = free & (gradient_size > 0)
    energy = _typical(sizes[:n] * length, costed, free, frame.player)
    normals = jnp.where(free[None, :], frame.normals(slopes[n:]), 0)
    force = jnp.maximum(
        sizes[:n], jnp.where(costed & (jnp.diagonal(slopes) > 0), 0, energy / length)
    )
    force += jnp.abs(multipliers) @ normals
    row = positive_or(sizes[n:], 1)
    leverage = (normals / force[None, :]).max(1)
    return Units(length, force, row, 1 / positive_or(leverage, row / energy[0]))


def _lengths(frame: Frame, size: Array, slopes: Array, values: Array, violation: Array) -> Array:
    """The least of what the costs, the rows and the bounds suggest, but enough to get feasible.

    A group of equations suggests the least-squares fit of slope * length = size.
    """
    n, steepest = len(size), positive_or(slopes.max(1), 1)
    is_cost = np.arange(len(values)) < n
    missing = jnp.concatenate([0 * size, jnp.maximum(violation, 0)])
    terms = values + slopes @ size
    groups = jnp.stack([jnp.where(is_cost, terms, 0), jnp.where(is_cost, 0, terms), missing])
    shares, vast = slopes / steepest[:, None], float(jnp.finfo(size.dtype).max) ** 0.5
    fits = jnp.minimum(groups / steepest[None, :], vast) @ shares
    fits /= (groups > 0).astype(size.dtype) @ shares**2
    width = positive_or(frame.upper - frame.lower, jnp.inf)
    room = jnp.minimum(jnp.minimum(*(positive_or(fit, jnp.inf) for fit in fits[:2])), width)
    room = jnp.where(room < jnp.inf, room, 1)
    return jnp.clip(positive_or(fits[2], 0), room, jnp.minimum(100 * room, width))


def _typical(energy: Array, costed: Array, free: Array, player: Any) -> Array:
    """For each variable, the median energy of its player's costed ones; or else any there is."""
    own = (player[:, None] == player[None, :]) & costed[None, :]
    rank = jnp.where(own, jnp.where(energy[None, :] <= energy[:, None], 1, -1), 0).sum(1)
    median = jnp.where(own & (rank >= 0)[None, :], energy[None, :], jnp.inf).min(1)
    return jnp.where(median < jnp.inf, median, positive_or(jnp.where(free, energy, 0).max(), 1))
