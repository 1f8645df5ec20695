"""A point of the interior-point method: how to start one, and how far it is from the solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._newton.interior_point import centred
from .._runtime.arrays import irregular
from .arena import Arena, Variables
from .linearise import Arrow
from .scale import Scale
from .tiles import Both, both

_MARGIN = 0.3  # Between a cold start and its bounds, in lengths.


class Pair(NamedTuple):
    """Slacks and their multipliers. Bounds have one more axis in front, for their sides."""

    slack: Array
    multiplier: Array


class Point(NamedTuple):
    """The decisions, and the pairs of the rows, of the bounds of x, and of those of y."""

    z: Both[Array]
    pairs: tuple[Pair, ...]

    @property
    def multipliers(self) -> Float[Array, "T m c"]:
        return self.pairs[0].multiplier

    @classmethod
    def at(cls, arena: Arena, z: Both[Array], multipliers: Array) -> "Point":
        """A point that can be judged, but must be `centred` before a step."""
        bounds = [jnp.stack([0 * a] * len(sides)) for a, sides in zip(z, arena.sides, strict=True)]
        return cls(z, (Pair(0 * multipliers, multipliers), *(Pair(a, a) for a in bounds)))


class Group(NamedTuple):
    """Constraints of one kind: values, which inequalities are in force, and a unit product."""

    value: Array
    active: Array
    unit: Array


def signs(sides: tuple[int, ...], like: Array) -> np.ndarray:
    """The slope of each side's constraint."""
    return np.array(sides, like.dtype)[:, None, None, None]


def groups_at(arena: Arena, z: Both[Array], rows: Array, units: Scale) -> list[Group]:
    """One for each of a point's pairs."""

    def bounds(own: Variables, sides: Any, z: Array, energy: Array) -> Group:
        limit = jnp.stack([own.lower, own.upper][: len(sides)])
        active = own.free[None] & jnp.isfinite(limit)
        value = jnp.where(active, signs(sides, z) * (z[None] - limit), -1)
        return Group(value, active, energy[None])

    general = Group(rows, arena.live & ~arena.is_equality, units.energy[0])
    return [general, *both(bounds, arena.variables, arena.sides, z, units.energy[1:])]


def mean_product(arena: Arena, groups: list[Group], products: list[Array]) -> Float[Array, ""]:
    """The mean scaled product of a slack and its multiplier."""
    total, count = (
        sum(arena.tiles.mean(jnp.where(g.active, a, 0)) for g, a in zip(groups, own, strict=True))
        for own in (products, [1 + 0 * g.unit for g in groups])
    )
    return total / jnp.maximum(count, 1e-9)


def centre(arena: Arena, point: Point, at: Arrow, units: Scale, level: Array) -> Point:
    """An interior point about `level` from this one. It is nudged off any symmetry."""

    def inside(own: Variables, z: Array, length: Array) -> Array:
        margin = level * jnp.minimum(_MARGIN * length, (own.upper - own.lower) / 4)
        nudged = z + 0.01 * margin * irregular(z[0, :, 0])[None, :, None]
        return jnp.where(own.free, jnp.clip(nudged, own.lower + margin, own.upper - margin), z)

    z = both(inside, arena.variables, point.z, units.length)
    rows = at.rows + at.row_change(both(jnp.subtract, z, point.z))
    general, *bounds = groups_at(arena, z, rows, units)
    price = general.unit / units.row
    multiplier, slack = centred(rows / units.row, point.multipliers / price, level)
    pairs = [
        Pair(
            jnp.where(general.active, slack * units.row, 1),
            jnp.where(general.active, multiplier * price, arena.live * point.multipliers),
        )
    ]
    for group in bounds:
        slack = jnp.maximum(-group.value, jnp.finfo(level.dtype).tiny ** 0.25)
        pairs.append(Pair(slack, jnp.where(group.active, level**2 * group.unit / slack, 0)))
    return Point(z, tuple(pairs))


def progress(arena: Arena, point: Point, at: Arrow, units: Scale) -> tuple[Both[Array], Any, Any]:
    """Stationarity without the bounds; the largest scaled error of the equations; and the gap."""
    groups, multipliers = groups_at(arena, point.z, at.rows, units), point.multipliers
    stationarity = both(jnp.add, at.gradient, at.force(arena, multipliers))
    dual = [
        jnp.where(own.free, jnp.abs(value + bound_force(sides, pair.multiplier)) / force, 0)
        for own, value, sides, pair, force in zip(
            arena.variables, stationarity, arena.sides, point.pairs[1:], units.force, strict=True
        )
    ]
    slack = jnp.where(groups[0].active, point.pairs[0].slack, 0)
    primal = at.rows + slack - arena.softness * units.row / units.price * multipliers
    primal = jnp.where(arena.live, jnp.abs(primal) / (units.row + slack), 0)
    products = [p.slack * p.multiplier / g.unit for p, g in zip(point.pairs, groups, strict=True)]
    return stationarity, arena.tiles.largest(primal, *dual), mean_product(arena, groups, products)


def bound_force(sides: tuple[int, ...], multipliers: Array) -> Array:
    """What the bounds add to stationarity."""
    return multipliers[1] - multipliers[0] if len(sides) > 1 else -multipliers[0]


def misfit(arena: Arena, base: Any, point: Point, now: Both[Array], at: Arrow, units: Scale) -> Any:
    """How badly the game linearised here predicts the last point's stationarity and rows."""
    old, stationarity, rows = base
    back = both(jnp.subtract, old.z, point.z)
    force = at.force(arena, old.multipliers - point.multipliers)
    dual = both(
        lambda own, was, now, bend, force, unit: jnp.where(
            own.free, jnp.abs(now + bend + force - was) / unit, 0
        ),
        arena.variables, stationarity, now, at.bend(arena, back), force, units.force,
    )  # fmt: skip
    # A row may bend freely while it stays slack.
    room = jnp.where(arena.is_equality, 0, jnp.maximum(-jnp.maximum(rows, at.rows), 0))
    primal = jnp.abs(at.rows + at.row_change(back) - rows) / (units.row + room)
    return arena.tiles.largest(*dual, jnp.where(arena.live, primal, 0))


def shortened(base: Point, point: Point, fraction: float) -> Point:
    """A point on the way from `base`."""
    return jax.tree.map(lambda a, b: a + fraction * (b - a), base, point)
