"""The units of a two-stage game."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.linearisation import Frame, Linearisation
from .._problem.units import equilibrate
from .._runtime.arrays import positive_or
from .._runtime.control import repeat
from .arena import Arena
from .linearise import Arrow
from .tiles import Both

_REACH = 1e6  # The longest length, in multiples of max(|z|, 1).
_NEGLIGIBLE = 1e-5  # The least part of its player's costs that a variable's length stands for.


class Scale(NamedTuple):
    """The fields of `Units`, which all scenarios share.

    Attributes:
        energy: The unit of a slack times its multiplier: for the rows, and each stage's bounds.
    """

    length: Both[Array]
    force: Both[Array]
    row: Float[Array, "1 m 1"]
    price: Float[Array, "1 m 1"]
    energy: tuple[Array, ...]


def measure(arena: Arena, z: Both[Array], at: Arrow) -> Scale:
    """Equilibrate one made-up scenario, with the mean size of every entry and the worst rows."""
    tiles, n, (x, y) = arena.tiles, z.x.shape[1], arena.variables

    def typical(a: Array) -> Array:
        flat = jnp.abs(a).reshape(len(a), a.shape[1] * a.shape[2], a.shape[3])
        return tiles.total(flat).reshape(a.shape[1:3])

    def flat(first: Array, second: Array) -> Array:
        return jnp.concatenate([first[0, :, 0], second[0, :, 0]])

    curvature = jnp.block([[at.xx[0, ..., 0], typical(at.xy)], [typical(at.yx), typical(at.yy)]])
    rows = tiles.highest(jnp.where(arena.is_equality, jnp.abs(at.rows), at.rows))[0, :, 0]
    size = flat(at.size, tiles.total(jnp.abs(at.gradient.y)))
    in_x = at.jacobian.x.spread(typical(at.jacobian.x.values)[None, :, :, None])[0, :, :, 0]
    made_up = Linearisation(size, rows, curvature, jnp.hstack([in_x, typical(at.jacobian.y)]))
    player, is_equality = jnp.concatenate([x.player, y.player]), arena.is_equality[0, :, 0]
    frame = Frame(flat(x.lower, y.lower), flat(x.upper, y.upper), player, is_equality, None)
    point = flat(jnp.abs(z.x), tiles.total(jnp.abs(z.y)))

    given = (frame, point, 0 * rows, made_up, size)
    slopes = jnp.abs(jnp.vstack([curvature, made_up.jacobian]))
    values = jnp.concatenate([size, jnp.abs(rows)])

    def widen(_: Array, length: Array) -> Array:
        """Until it matters in some equation. One that only rows such as y <= x see needs this."""
        most = jnp.maximum(values, (slopes * length[None, :]).max(1))
        wanted = jnp.where(slopes > 0, most[:, None] / slopes, jnp.inf).min(0)
        return jnp.where(wanted < jnp.inf, jnp.minimum(wanted, frame.upper - frame.lower), 0)

    first = equilibrate(*given, 0 * point, _REACH)
    free = frame.lower < frame.upper
    alike = ((player[:, None] == player[None, :]) & free[None, :]).astype(point.dtype)
    length = repeat(2, lambda k, length: jnp.maximum(length, widen(k, length)), first.length)
    # A variable with room only for rounding noise must not make noise its unit.
    least = _NEGLIGIBLE * (alike * (length * first.force)[None, :]).max(1) / first.force
    length = jnp.minimum(jnp.maximum(length, least), _REACH * jnp.maximum(point, 1))
    units = equilibrate(*given, length, _REACH)
    # An interior-point method is fastest if all of a player's products are alike.
    own, is_slope = units.length * units.force, flat(x.slope, y.slope)
    energy = jnp.where(is_slope | ~free, own, jnp.exp(alike @ jnp.log(own) / alike.sum(1)))
    touched = ((made_up.jacobian > 0) & free[None, :]).astype(own.dtype)
    shared = jnp.exp(touched @ jnp.log(energy) / touched.sum(1))
    rows = positive_or(shared, units.row * units.price)
    length, force, row, price, energy, rows = (a[None, :, None] for a in (*units, energy, rows))
    lengths, forces, energies = (Both(a[:, :n], a[:, n:]) for a in (length, force, energy))
    return Scale(lengths, forces, row, price, (rows, *energies))
