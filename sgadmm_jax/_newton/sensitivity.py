"""The one implicit rule: how an equilibrium moves with its data, while the same rows bind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._runtime.control import staged, vary, varying_axes
from .._runtime.precision import Precision
from .central import Sided, centred
from .linearisation import Linearisation

_REFINEMENTS = 4  # They remove the proximal term, and the rounding that it causes.
# A multiplier within so many tolerances of zero counts as zero. In float32 that would take in
# multipliers that are known to four digits, so there is a limit.
_WEAK, _WEAKEST = 10, 1e-6


class Shift(NamedTuple):
    """The change of the values at a fixed point, and those of the box."""

    values: Vector
    low: Vector
    high: Vector


class Conditions(NamedTuple):
    """A game's KKT conditions.

    Attributes:
        linearise: Takes the data and a point.
        shift: At a point, for the change of the data that is being differentiated.
    """

    data: Any
    linearise: Callable[[Any, Vector], Linearisation]
    shift: Callable[[Vector], Shift]


class Barrier(NamedTuple):
    """A coefficient for each entry or for all, in at most one of its two uses: see `solve`."""

    smoothing: Array | None
    relaxation: Array | None


class Tangent(NamedTuple):
    """How the equilibrium moves.

    Attributes:
        point: Where that was taken.
        bounds: The changes of the lower and the upper bounds' multipliers.
        found: Whether there is such a point.
    """

    point: Vector
    change: Vector
    bounds: Sided
    found: Bool[Array, ""] | bool


def sensitivity(
    game: Conditions, point: Vector, held: Vector, units: Any, barrier: Barrier
) -> Tangent:
    """`held` has the bounds' net multipliers, and `units` those of the point and of its values."""
    found: Any = True
    if barrier.relaxation is not None:
        centre = centred(game.linearise, game.data, point, units, barrier.relaxation)
        point, slack, force, found = centre
    at, shift = game.linearise(game.data, point), game.shift(point)
    system, (unit, size) = at.system.scaled(*units), map(at.system.spread, units)
    if barrier.relaxation is None:
        pinned, springs = _resistance(at, held, unit, size, barrier.smoothing)
    else:
        pinned, springs = at.low == at.high, force / slack
    bounds = jnp.stack([shift.low, shift.high])
    first = (shift.values - (springs * bounds).sum(0)) / size
    stiffness, eps = springs.sum(0) * unit / size, Precision.of(held.dtype).eps
    proximal = max(eps**0.75, 1e-10)  # Rounding along a null space is divided by it.
    diagonal = jnp.where(pinned, jnp.inf, stiffness + proximal)
    solve = system.frozen().factor(stop_gradient(diagonal), None).solve

    def refine(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        more = solve(jnp.where(pinned, 0, -(first + system.times(carry[0]) + stiffness * carry[0])))
        return (carry[0] + more, more), None

    bound = jnp.where(held >= 0, shift.low, shift.high)
    given = jnp.where(pinned & at.is_variable, bound, 0) / unit
    start = vary((given, 0 * given), varying_axes((given, first, at.values)))
    (change, drift), _ = staged(jax.lax.scan, refine, start, None, length=_REFINEMENTS)
    # Where the matrix is singular, each refinement has drifted alike along its null space.
    change -= _REFINEMENTS * drift
    net = jnp.where(pinned, size * (first + system.times(change)), 0)
    forces = jnp.stack([jnp.where(held > 0, net, 0), jnp.where(held < 0, -net, 0)])
    if barrier.relaxation is not None:
        forces += springs * jnp.stack([shift.low - change * unit, change * unit - shift.high])
    return Tangent(point, change * unit, forces, found)


def _resistance(
    at: Linearisation, held: Vector, unit: Vector, size: Vector, smoothing: Array | None
) -> tuple[Bool[Array, " N+M"], Sided]:
    """What stays on its bound, and the springs with which the bounds resist the rest."""
    weak, is_variable = min(_WEAK * Precision.of(held.dtype).tol, _WEAKEST), at.is_variable
    firm = jnp.abs(held) > weak * size
    slack = (at.low == 0) & (at.point <= weak * unit)
    pinned = jnp.where(is_variable, firm, slack) | (at.low == at.high)
    if smoothing is None:
        return pinned, jnp.zeros((2, len(held)), held.dtype)
    give = 1 / _spring(smoothing, at.values, size)
    yielding = ~is_variable & slack & (at.low < at.high) & (give * unit / size < jnp.inf)
    lower, upper = (
        jnp.where(is_variable & ~pinned, _spring(smoothing, at.point - bound, unit), 0)
        for bound in (at.low, at.high)
    )
    return pinned & ~yielding, jnp.stack([jnp.where(yielding, give, lower), upper])


def _spring(smoothing: Array, slack: Array, scale: Array) -> Array:
    """The curvature of a logarithmic barrier, kept from dividing by a slack of zero."""
    floor = Precision.of(slack.dtype).eps ** 0.25 * scale
    return stop_gradient(smoothing / jnp.maximum(jnp.abs(slack), floor) ** 2)
