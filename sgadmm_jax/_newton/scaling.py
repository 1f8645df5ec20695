"""Equilibration: a unit for each variable, multiplier and equation.

Lengths come from the matrices, as in Ruiz's method, and the data only stretch or shrink all of them
together, within clamps. So a zero, tiny or huge number never becomes a unit. Where it is in doubt
a unit is generous, which costs a step or two, while one that is too small can jam the solver.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Typical
from .._runtime.arrays import maximum, positive_or
from .._runtime.control import repeat
from .._runtime.precision import Precision
from .linearisation import Linearisation

_LONGEST = 1e8  # A length, in multiples of max(|x|, 1).
_CLAMP = 1e4  # The most that the data stretch or shrink lengths by.
_SWEEPS = 2
_NOISE = 1e-14  # A number this much less than its neighbours is what rounding left of a zero.
_LEAST_ENERGY = 1e-5  # In a mean, as a part of the greatest.


class Units(NamedTuple):
    """Typical sizes, as pooled vectors.

    Attributes:
        point: Each variable's length, and then each multiplier's price.
        values: Each variable's force, and then the size of each row, over those lengths.
        floor: What an equation is measured by if its terms vanish.
        step: Likewise for a variable: the size of the decisions that it meets, and at most one.
    """

    point: Float[Array, " n+m"]
    values: Float[Array, " n+m"]
    floor: Float[Array, " n+m"]
    step: Float[Array, " n+m"]


def equilibrate(
    at: Linearisation,
    trust: Array | None = None,
    wary: Any = False,
    costless: Any = False,
    idle: Any = False,
) -> Units:
    """The units at a point.

    Args:
        at: The game there.
        trust: A flat function suggests any length, and may then have only this multiple of
            max(|x|, 1). If `wary`, so may all.
        wary: See `trust`.
        costless: Whether the costs have been left out, so that only the rows have a scale.
        idle: Whether the last round got nowhere. A vast cost that a bound holds may be to blame.
    """
    system, typical = at.system, at.sizes.typical()
    n, precision = len(typical.owner), Precision.of(at.point.dtype)
    size, violation = system.pool(jnp.abs(at.point)), system.highest(at.violations(at.values))[n:]
    width, load = system.highest(at.high - at.low)[:n], typical.force(size[n:])
    moved, m = typical.along(size[:n]), len(violation)
    terms = moved + jnp.concatenate([system.pool(at.size)[:n] + load, jnp.abs(violation)])
    lack = jnp.pad(violation, (n, 0))
    length, step = _lengths(typical, size[:n], width, terms, moved, lack, trust, wary)

    # All of a player's variables get the energy of its greatest, so that no price is too small.
    reach, span = typical.along(length), positive_or(length, jnp.maximum(size[:n], 1))
    players, player = np.unique(typical.owner, return_inverse=True)
    own, energies = players[:, None] == typical.owner[None, :], (terms + reach)[:n] * length
    inside = system.pool(((at.low < at.point) & (at.point < at.high)).astype(size.dtype))[:n]
    energies *= jnp.where(idle & (inside == 0), _LEAST_ENERGY, 1)
    energy = jnp.where(own, energies[None, :], 0).max(1)
    costs = system.pool(jnp.pad(jnp.abs(at.gradient), (0, len(at.size) - system.variables))) + reach
    cares = (own & (costs[:n] > 0)[None, :]).any(1) & (energy > 0)  # Or it takes the others'.
    energy = jnp.where(costless, 1, jnp.where(cares, energy, positive_or(energy.max(), 1)))[player]
    force, row = (
        jnp.maximum((terms + reach)[:n], energy / span),
        positive_or((terms + reach)[n:], 1),
    )
    pull, give = map(typical.back_force, (length, jnp.where(length > 0, 1 / force, 0)))
    price = jnp.where(give > 0, pull / give, energy[0]) / row

    # Only rows can balance a variable that its cost does not bend, and their multipliers are as
    # exact as the forces on its player's other variables that no bound holds.
    present = _geometric_mean(jnp.where(own, (inside * terms[:n] * length)[None, :], 0))[player]
    flat = reach[:n] * length <= jnp.maximum(precision.eps * present, _NOISE * energy)
    part = jnp.where(load > 0, precision.floor, 10 * precision.eps / precision.tol)
    drift = jnp.clip(size[:n], 1, _CLAMP)  # Noise stays noise some way along a free ray.
    borrowed = jnp.maximum(part * present, _NOISE / precision.tol * energy * drift)
    borrowed /= jnp.where(width < jnp.inf, jnp.maximum(width, span), span)
    floor = typical.along(precision.floor * step) + jnp.pad(jnp.where(flat, borrowed, 0), (0, m))
    point, values = jnp.concatenate([span, price]), jnp.concatenate([force, row])
    return Units(point, values, floor, jnp.pad(step, (0, m)))


def _lengths(
    typical: Typical, size: Array, width: Array, terms: Array, moved: Array, lack: Array,
    trust: Array | None, wary: Any,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:  # fmt: skip
    """The lengths, which are zero for fixed variables, and `Units.step`."""
    scope = jnp.maximum(size, 1)
    stretch = _CLAMP if trust is None else jnp.minimum(trust, _CLAMP)
    most = jnp.minimum(_LONGEST * scope, width)
    # A row's limit would stretch some of its variables and not their neighbours in other rows.
    constants = jnp.where(np.arange(len(terms)) < len(size), terms, 0)
    if trust is not None:
        constants = jnp.minimum(constants, trust * typical.along(scope))
        most = jnp.where(wary, jnp.minimum(trust * scope, most), most)

    def grow(_: Array, length: Array) -> Array:
        """Ruiz's step, upward only: until each variable has the largest term of some equation."""
        largest = positive_or(jnp.maximum(constants, typical.largest_terms(length)), 1)
        lever = typical.largest_levers(largest)
        return jnp.where(lever * length > _NOISE, jnp.clip(1 / lever, length, most), length)

    first = jnp.where(width < jnp.inf, jnp.minimum(width, stretch * scope), scope)
    length = repeat(_SWEEPS, grow, first)
    # All together stretch until they can mend the worst row, or shrink to the largest terms.
    reach = positive_or(typical.along(length), jnp.inf)
    needed = maximum(jnp.maximum(jnp.minimum(terms, reach), lack) / reach, 0)
    gauge = jnp.clip(positive_or(needed, 1), 1 / _CLAMP, stretch)
    held, shares = (typical.back_along(a / reach) for a in (jnp.minimum(moved / reach, 1), 1))
    step = jnp.minimum(length * positive_or(held / shares, 0), 1)
    length = jnp.clip(gauge * length, jnp.minimum(size, width), most)
    return length, jnp.maximum(step, Precision.of(size.dtype).eps ** 0.25 * jnp.minimum(length, 1))


def _geometric_mean(values: Float[Array, "k n"]) -> Float[Array, " k"]:
    """Of each row's entries that are not zero; or else zero."""
    most, counted = values.max(1), values > 0
    logs = jnp.where(counted, jnp.log(jnp.maximum(values / most[:, None], _LEAST_ENERGY)), 0)
    return most * jnp.exp(logs.sum(1) / jnp.maximum(counted.astype(logs.dtype).sum(1), 1))
