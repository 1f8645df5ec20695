"""The one implicit rule: how an equilibrium moves with its data, while the same rows bind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .central import Sided, centred
from .linearisation import Linearisation
from .refinement import TangentEquations
from .scaling import Scheme, Units, equilibrate
from .terms import terms_of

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


def sensitivity(game: Conditions, point: Vector, held: Vector, barrier: Barrier) -> Tangent:
    """Differentiate the KKT conditions at an equilibrium, whose bounds have multipliers `held`."""
    found: Any = True
    if barrier.relaxation is not None:
        at = game.linearise(*stop_gradient((game.data, point)))
        units = _units_at(at, held, Scheme())
        centre = centred(game.linearise, game.data, point, units, barrier.relaxation)
        point, slack, force, found = centre
    at, shift = game.linearise(game.data, point), game.shift(point)
    unit, size = _units_at(at, held, Scheme(has_tight_lengths=True, has_own_forces=True))
    system = at.system.scaled(unit, size)
    if barrier.relaxation is None:
        pinned, springs = _resistance(at, held, unit, size, barrier.smoothing)
    else:
        pinned, springs = at.low == at.high, force / slack

    bounds = jnp.stack([shift.low, shift.high])
    drive = (shift.values - (springs * bounds).sum(0)) / size
    bound = jnp.where(held >= 0, shift.low, shift.high)
    given = jnp.where(pinned & at.is_variable, bound, 0) / unit
    equations = TangentEquations(system, springs.sum(0) * unit / size, pinned)
    change = equations.solve(drive, given)
    # The subgradients at kinks need not be unique, even where the decisions are.
    found &= equations.is_reliable(~jnp.broadcast_to(at.is_weight, at.gradient.shape))

    net = jnp.where(pinned, size * (drive + system.times(change)), 0)
    forces = jnp.stack([jnp.where(held > 0, net, 0), jnp.where(held < 0, -net, 0)])
    if barrier.relaxation is not None:
        forces += springs * jnp.stack([shift.low - change * unit, change * unit - shift.high])
    return Tangent(point=point, change=change * unit, bounds=forces, found=found)


def _units_at(at: Linearisation, held: Vector, scheme: Scheme) -> Units:
    """Units from the answer alone, so that the derivative does not depend on the way there."""
    frozen = at._replace(
        point=stop_gradient(at.point),
        values=stop_gradient(at.values),
        low=stop_gradient(at.low),
        high=stop_gradient(at.high),
        gradient=stop_gradient(at.gradient),
        size=stop_gradient(at.size + jnp.abs(held)),
        system=at.system.frozen(),
        sizes=at.sizes.frozen(),
    )
    return equilibrate(frozen, terms_of(frozen), scheme)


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
