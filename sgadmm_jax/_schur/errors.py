"""The KKT residual of a two-stage game, as `_problem.residual` defines it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.residual import Start, imbalance, relative
from .._problem.units import Precision
from .arena import Arena, Variables
from .concave import force_ranges
from .linearise import Arrow
from .scale import Scale
from .tiles import Both, both

# Forces this many times the costs' own, as where an unlikely scenario holds x back, could hide
# from the residual whether its second stage is right.
_DROWNING = 1e3


class Errors(NamedTuple):
    """What the residual finds at a point.

    Attributes:
        multipliers: The point's, with those of slack rows set to zero.
        held: The net multipliers of the bounds.
        force: The size of each stationarity condition's terms.
        row: Likewise for the rows.
        broken: Each row's scaled violation.
        own: Each scenario's error in its second stage, were it certain to happen.
    """

    stationarity: Float[Array, ""]
    violation: Float[Array, ""]
    multipliers: Float[Array, "T m c"]
    held: Both[Array]
    force: Both[Array]
    row: Float[Array, "T m c"]
    broken: Float[Array, "T m c"]
    own: Float[Array, "T 1 c"]


def find_errors(
    arena: Arena, z: Both[Array], multipliers: Array, at: Arrow, units: Scale, start: Scale
) -> Errors:
    """`start` has the units at the first point."""
    tiles, floor = arena.tiles, Precision.of(z.x.dtype).floor
    starts = both(lambda length, force: Start(length, force, start.row), start.length, start.force)
    size, step = both(jnp.abs, z), both(lambda own: own.step, starts)
    at = at if at.exact is None else at._replace(rows=at.exact)
    sizes = jax.tree.map(jnp.abs, at)
    terms = sizes.row_change(size) + floor * jnp.minimum(sizes.row_change(step), start.row)
    rows = at.rows - arena.softness * units.row / units.price * multipliers
    binds = arena.is_equality | (multipliers * terms > jnp.maximum(-rows, 0) * units.price)
    multipliers = jnp.where(binds & arena.live, multipliers, 0)
    terms += sizes.rows
    apart = jnp.where(arena.live, relative(jnp.where(binds, jnp.abs(rows), rows), terms), 0)
    violation = jnp.where(arena.is_equality, sizes.rows, at.rows)
    broken = jnp.where(arena.live, relative(violation, terms), 0)

    net = both(jnp.add, at.gradient, at.force(arena, multipliers))
    load, spring = sizes.force(arena, jnp.abs(multipliers)), sizes.bend(arena, size)
    prices = sizes.force(arena, jnp.where(multipliers != 0, units.price, 0))
    vanishing = both(
        lambda bend, price, force: floor * jnp.minimum(bend + price, force),
        sizes.bend(arena, step), prices, start.force,
    )  # fmt: skip
    # The game as a whole asks less of a scenario whose costs count for little.
    weight = jnp.where(arena.restoring, 1, arena.cost)
    faint = (1 - weight) * start.force.y
    force = Both(at.size + load.x + vanishing.x, sizes.gradient.y + load.y + vanishing.y + faint)
    ranges = force_ranges(arena, z, at, both(jnp.add, force, spring), units)

    def balance(stage: int, net: Array, terms: Array) -> tuple[Array, Array]:
        own = arena.variables[stage]
        given = (own.lower, own.upper, z[stage], net, terms, spring[stage], starts[stage])
        errors, held = imbalance(*given)
        return jnp.where(own.free, errors, 0), jnp.where(own.free, held, net)

    errors, held = zip(*(balance(k, net[k], force[k]) for k in range(2)), strict=True)
    extremes = [balance(k, net[k] + more[k], force[k])[0] for more in ranges for k in range(2)]
    worth = jnp.where(arena.variables.y.slope, 1, arena.cost)
    own = sizes.gradient.y + jnp.minimum(load.y + vanishing.y, _DROWNING * worth * start.force.y)
    own = balance(1, net.y, own)[0]
    # Only terms that are really there set the size of the proximal ones.
    present = Both(force.x, sizes.gradient.y + load.y + weight * vanishing.y)
    return Errors(
        tiles.largest(*errors, *extremes), tiles.largest(apart), multipliers, Both(*held),
        both(jnp.add, present, spring), terms, broken, own.max(1, keepdims=True, initial=0),
    )  # fmt: skip


def proves_infeasible(
    arena: Arena, z: Both[Array], multipliers: Array, at: Arrow, units: Scale
) -> Bool[Array, ""]:
    """Farkas's test: the multipliers' mix of the rows stays positive far around the point."""
    tiles, tol = arena.tiles, Precision.of(z.x.dtype).tol

    def gain(own: Variables, z: Array, slope: Array, length: Array) -> Array:
        room = jnp.where(slope > 0, z - own.lower, own.upper - z)
        return jnp.abs(slope) * jnp.minimum(room, length / tol**0.5)

    x, y = both(gain, arena.variables, z, at.force(arena, multipliers), units.length)
    return tiles.total(multipliers * at.rows).sum() / 2 > x.sum() + tiles.total(y).sum()
