"""The one implicit rule: how an equilibrium moves with its data, while the same rows bind."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._kkt.system import Vector
from .._runtime.control import staged, vary, varying_axes
from .._runtime.precision import Precision
from .linearisation import Linearisation

_REFINEMENTS = 4  # They remove the proximal term, and the rounding that it causes.
_WEAK = 10  # A multiplier within so many tolerances of zero counts as zero.


class Shift(NamedTuple):
    """The change of the values at a fixed point, and those of the box."""

    values: Vector
    low: Vector
    high: Vector


def sensitivity(
    at: Linearisation, units: Any, held: Vector, shift: Shift, smoothing: Array | None
) -> tuple[Vector, Vector]:
    """The changes of the point, and of the bounds' net multipliers `held`.

    `units` are those of the point and of its values. With `smoothing`, for each entry or for all,
    each slack constraint resists like a logarithmic barrier with that coefficient.
    """
    (tol, _, _, eps), is_variable = Precision.of(held.dtype), at.is_variable
    system, (unit, size) = at.system.scaled(*units), map(at.system.spread, units)
    firm = jnp.abs(held) > _WEAK * tol * size
    slack = (at.low == 0) & (at.point <= _WEAK * tol * unit)
    pinned, first = jnp.where(is_variable, firm, slack) | (at.low == at.high), shift.values
    springs = jnp.zeros_like(held)
    if smoothing is not None:
        spring = _spring(smoothing, at.values, size)
        yielding = ~is_variable & slack & (at.low < at.high) & (spring > 0)
        pinned, springs = pinned & ~yielding, jnp.where(yielding, 1 / spring, 0)
        for bound, change in ((at.low, shift.low), (at.high, shift.high)):
            spring = jnp.where(is_variable & ~pinned, _spring(smoothing, at.point - bound, unit), 0)
            springs, first = springs + spring, first - spring * change
    springs, first = stop_gradient(springs * unit / size), first / size
    pinned |= springs == jnp.inf
    springs = jnp.where(pinned, 0, springs)
    proximal = max(eps**0.75, 1e-10)  # Rounding along a null space is divided by it.
    diagonal = jnp.where(pinned, jnp.inf, springs + proximal)
    solve = system.frozen().factor(stop_gradient(diagonal), None).solve

    def refine(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        more = solve(jnp.where(pinned, 0, -(first + system.times(carry[0]) + springs * carry[0])))
        return (carry[0] + more, more), None

    given = jnp.where(pinned & is_variable, jnp.where(held >= 0, shift.low, shift.high), 0) / unit
    start = vary((given, 0 * given), varying_axes((given, first, at.values)))
    (change, drift), _ = staged(jax.lax.scan, refine, start, None, length=_REFINEMENTS)
    # Where the matrix is singular, each refinement has drifted alike along its null space.
    change -= _REFINEMENTS * drift
    return change * unit, jnp.where(pinned, size * (first + system.times(change)), 0)


def _spring(smoothing: Array, slack: Array, scale: Array) -> Array:
    """The curvature of a logarithmic barrier, kept from dividing by a slack of zero."""
    floor = Precision.of(slack.dtype).eps ** 0.25 * scale
    return stop_gradient(smoothing / jnp.maximum(jnp.abs(slack), floor) ** 2)
