"""Equilibration: a unit for each variable, equation and multiplier, and what rounding allows.

Units follow any rescaling of a cost, a row or a variable. Each equation gets its own, which
leaves the solution as it is, whereas scaling a cost would change how a multiplier is shared.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import maximum, positive_or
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
    usual: Float[Array, " n"] | None = None,
) -> Units:
    """The units at a point.

    Args:
        gradient_size: The mean absolute pseudogradient.
        shortest: A floor for the lengths, which would otherwise shrink along with an x near zero.
        reach: A cap on them, in multiples of max(|x|, 1), since a flat function suggests any.
        usual: Lengths that do not shrink along with x. They make it safe for a variable with a
            linear cost to borrow a scale, as one with no cost always does.
    """
    size, free, distance = jnp.abs(x), frame.lower < frame.upper, jnp.abs(at.rows)
    curvature, jacobian = jnp.abs(at.curvature), jnp.abs(at.jacobian)
    missing = jnp.maximum(frame.violations(at.rows), 0)
    (by_costs,) = _fits(curvature, [gradient_size + curvature @ size])
    by_rows, needed = _fits(jacobian, [distance + jacobian @ size, missing])
    # The least of what the costs, the rows and the bounds suggest, but enough to get feasible.
    width = positive_or(frame.upper - frame.lower, jnp.inf)
    room = jnp.minimum(positive_or(by_costs, jnp.inf), positive_or(by_rows, jnp.inf))
    room = jnp.minimum(room, width)
    room = jnp.where(room < jnp.inf, room, 1)
    length = jnp.clip(positive_or(needed, 0), room, jnp.minimum(100 * room, width))
    length = jnp.maximum(jnp.minimum(length, reach * jnp.maximum(size, 1)), size)
    length = jnp.maximum(length, shortest)
    span = jnp.where(free, length, size)
    spring, row = curvature @ span, positive_or(distance + jacobian @ span, 1)
    force = gradient_size + spring

    # Only rows can balance a variable that its cost does not bend, and their multipliers have the
    # scale of its player's other variables.
    costed, normals = free & (gradient_size > 0), frame.normals(jacobian)
    energy = _typical(force * length, costed, free, frame.player)
    own, over = costed, length
    if usual is not None:
        own, over = costed & (spring > 0), jnp.maximum(length, usual)
    force = jnp.maximum(force, jnp.where(own, 0, energy / over))
    force += jnp.where(free, jnp.abs(multipliers) @ normals, 0)
    leverage = maximum(normals * jnp.where(free, 1 / force, 0)[None, :], 1)
    return Units(length, force, row, 1 / positive_or(leverage, row / energy[0]))


def _fits(slopes: Float[Array, "r n"], groups: list[Array]) -> Float[Array, "groups n"]:
    """The lengths that each group of sizes suggests, by least squares on slope * length = size."""
    sizes, steepest = jnp.stack(groups), positive_or(maximum(slopes, 1), 1)
    shares, vast = slopes / steepest[:, None], float(jnp.finfo(slopes.dtype).max) ** 0.5
    fits = jnp.minimum(sizes / steepest[None, :], vast) @ shares
    return fits / ((sizes > 0).astype(slopes.dtype) @ shares**2)


def _typical(energy: Array, costed: Array, free: Array, player: Any) -> Array:
    """For each variable, the median energy of its player's costed ones; or else any there is."""
    own = (player[:, None] == player[None, :]) & costed[None, :]
    rank = jnp.where(own, jnp.where(energy[None, :] <= energy[:, None], 1, -1), 0).sum(1)
    median = jnp.where(own & (rank >= 0)[None, :], energy[None, :], jnp.inf).min(1)
    return jnp.where(median < jnp.inf, median, positive_or(jnp.where(free, energy, 0).max(), 1))
