"""One step of Mehrotra's interior-point method on the whole two-stage game.

Among thousands of scenarios, some slack or multiplier would cut nearly every step short. So a
*bold* step may carry them a little past zero, and they are then put back near the central path.
The few scenarios that would go further take a shorter step than the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.units import Precision
from .arena import Arena, Variables
from .errors import Errors
from .linearise import Arrow
from .point import Group, Pair, Point, bound_force, groups_at, mean_product, signs
from .scale import Scale
from .system import System
from .tiles import Both, both

_OVERSHOOT = 0.5  # How far past zero a bold step may go, in square roots of the gap.
_OFF_CENTRE = 0.3  # The least product after a bold step, as a part of the one aimed for.
# The order of the mean over scenarios that sets x's step, in the predictor and the corrector.
_PREDICTOR, _CORRECTOR = 4, 16
_LONGEST = 30  # A step, in lengths.
# As in IPOPT, a faint pull keeps the barrier from pushing a costless variable away for ever.
_PULL = 0.03


class Pace(NamedTuple):
    """How to take a step. `error` and `gap` are the point's, as `progress` gives them."""

    error: Float[Array, ""]
    gap: Float[Array, ""]
    bold: Bool[Array, ""]
    convexify: Bool[Array, ""]


class Proximal(NamedTuple):
    """Terms that give linear programmes and repeated rows a Newton step.

    Attributes:
        give: How far a row may move for each unit of its multiplier.
        spring: The force against each unit of a variable's step.
    """

    give: Float[Array, "T m c"]
    spring: Both[Array]
    length: Both[Array]

    @classmethod
    def at(
        cls,
        arena: Arena,
        z: Both[Array],
        multipliers: Array,
        errors: Errors,
        units: Scale,
        faint: Any = True,
    ) -> "Proximal":
        """`faint` ones hold the method back less, and magnify rounding more."""
        eps = Precision.of(z.x.dtype).eps
        small = jnp.where(faint, eps**0.7, eps**0.5).astype(z.x.dtype)
        price = jnp.where(arena.restoring, 1, jnp.maximum(arena.cost, 1e-6)) * units.price
        give = small * (errors.row + small * units.row) / (price + jnp.abs(multipliers))
        length = both(lambda z, length: jnp.maximum(jnp.abs(z), length), z, units.length)
        spring = both(
            lambda force, unit, length: small * (force + small * unit) / length,
            errors.force, units.force, length,
        )  # fmt: skip
        return cls(give, spring, length)


class _Direction(NamedTuple):
    """Changes of the decisions, of the pairs over their sizes, and of equalities' multipliers."""

    z: Both[Array]
    pairs: list[Pair]
    equalities: Float[Array, "T m c"]


class Newton:
    """The Newton equations at a point."""

    def __init__(
        self, arena: Arena, point: Point, at: Arrow, errors: Errors, units: Scale, bold: Array
    ) -> None:
        self.arena, self.point, self.at, self.units = arena, point, at, units
        self.proximal = Proximal.at(arena, point.z, point.multipliers, errors, units, bold)
        rows, softness = point.pairs[0], arena.softness * units.row / units.price
        self.groups = groups_at(arena, point.z, at.rows - softness * rows.multiplier, units)
        give = softness + self.proximal.give
        loose = [rows.slack + give * rows.multiplier, *(pair.slack for pair in point.pairs[1:])]
        self.ease = [jnp.where(g.active, 1 / a, 0) for g, a in zip(self.groups, loose, strict=True)]
        self.rigid = jnp.where(arena.is_equality & arena.live, 1 / give, 0)

    def factorised(self, convexify: Bool[Array, ""]) -> System:
        pairs, (_, spring, length) = self.point.pairs, self.proximal
        general, *bounds = (p.multiplier * a for p, a in zip(pairs, self.ease, strict=True))
        diagonal = both(lambda sides, spring: sum(sides) + spring, bounds, spring)
        unit = both(jnp.divide, self.units.force, length)
        return System.of(self.arena, self.at, general + self.rigid, diagonal, unit, convexify)

    def direction(self, system: System, stationarity: Both[Array], aims: list[Any]) -> _Direction:
        """For products of slack and multiplier that change by these parts of themselves."""
        arena, pairs, groups = self.arena, self.point.pairs, self.groups
        known = [
            (group.value + (1 + aim) * pair.slack) * ease
            for group, aim, pair, ease in zip(groups, aims, pairs, self.ease, strict=True)
        ]
        force = self.at.force(arena, pairs[0].multiplier * known[0] + self.rigid * groups[0].value)

        def right(own: Array, force: Array, sides: Any, pair: Pair, known: Array) -> Array:
            return -(own + force + bound_force(sides, pair.multiplier * (1 + known)))

        given = (stationarity, force, arena.sides, pairs[1:], known[1:])
        dz = system.solve(arena, both(right, *given))
        changes = [
            self.at.row_change(dz),
            *both(lambda s, d: signs(s, d) * d[None], arena.sides, dz),
        ]
        duals = [a + ease * b for a, ease, b in zip(known, self.ease, changes, strict=True)]
        relative = [
            Pair(jnp.where(group.active, aim - dual, 0), dual)
            for group, aim, dual in zip(groups, aims, duals, strict=True)
        ]
        return _Direction(dz, relative, self.rigid * (groups[0].value + changes[0]))


def step(newton: Newton, system: System, stationarity: Both[Array], pace: Pace) -> Point:
    """Predict, correct, and move."""
    arena, point, proximal, units = newton.arena, newton.point, newton.proximal, newton.units
    groups, spans = newton.groups, [units.row, *(length[None] for length in units.length)]
    scaled = list(map(_scaled, point.pairs, groups, spans))
    products = [pair.slack * pair.multiplier for pair in scaled]

    def reach(direction: _Direction, order: int, most: Any = 1) -> list[Array]:
        """The part of the direction that each group of pairs takes."""
        beyond = jnp.where(pace.bold, _OVERSHOOT * jnp.sqrt(pace.gap), 0)
        falls = jax.tree.map(
            lambda change, size: jnp.where(size > 0, -change * size / (0.99 * size + beyond), 0),
            direction.pairs, scaled,
        )  # fmt: skip
        rows, x, y = (jnp.maximum(*pair) for pair in falls)
        own = jnp.maximum(rows.max(1, initial=1), y.max((0, 2), initial=1))[:, None]
        own = jnp.maximum(own, jnp.maximum(x.max(initial=1), 1 / most))
        worst = arena.tiles.largest(own)
        shared = worst * jnp.where(pace.bold, arena.tiles.mean((own / worst) ** order), 1) ** (
            1 / order
        )
        each = 1 / jnp.maximum(own, shared)
        return [each, 1 / shared, each[None]]

    affine = newton.direction(system, stationarity, [-1.0] * 3)
    predicted = list(zip(reach(affine, _PREDICTOR), affine.pairs, strict=True))
    after = [
        jnp.abs(old * (1 + far * a) * (1 + far * b))
        for old, (far, (a, b)) in zip(products, predicted, strict=True)
    ]
    ratio = jnp.where(pace.gap > 0, mean_product(arena, groups, after) / pace.gap, 0)
    # The barrier must not vanish while the equations are far from met.
    least = jnp.minimum(pace.gap, 0.01 * pace.error**2)
    # Far from the solution the predictor is too hopeful, and short steps would follow.
    fastest = jnp.clip(pace.gap**0.25, 1e-3, 0.3)
    target = jnp.maximum(pace.gap * jnp.clip(ratio**3, fastest, 1), least)
    wanted = [jnp.where(g.active, target / a, 1) for g, a in zip(groups, products, strict=True)]
    aims = [new - 1 - far * a * b for new, (far, (a, b)) in zip(wanted, predicted, strict=True)]

    def pulled(value: Array, own: Variables, energy: Array, length: Array) -> Array:
        side = jnp.isfinite(own.lower).astype(value.dtype) - jnp.isfinite(own.upper)
        return value + side * _PULL * target * energy / length

    given = (stationarity, arena.variables, units.energy[1:], proximal.length)
    direction = newton.direction(system, both(pulled, *given), aims)
    stride = arena.tiles.largest(*both(lambda a, b: jnp.abs(a) / b, direction.z, proximal.length))
    fars = reach(direction, _CORRECTOR, _LONGEST / stride)
    floor = jnp.where(pace.bold, _OFF_CENTRE, 0.01).astype(stride.dtype)
    floors = [floor * jnp.maximum(new, 1 - far) for new, far in zip(wanted, fars, strict=True)]
    return _moved(arena, point, direction, fars, scaled, floors)


def _scaled(pair: Pair, group: Group, span: Array) -> Pair:
    multiplier = jnp.where(group.active, pair.multiplier * (span / group.unit), 0)
    return Pair(pair.slack / span, multiplier)


def _moved(
    arena: Arena, point: Point, direction: _Direction, fars: Any, scaled: Any, floors: Any
) -> Point:
    """The point so far along. In a pair whose product is under its floor, the lesser is raised."""

    def move(pair: Pair, change: Pair, size: Pair, floor: Array, far: Array) -> Pair:
        slack, multiplier = (a * (1 + far * b) for a, b in zip(size, change, strict=True))
        least = floor * size.slack * size.multiplier
        major = jnp.maximum(jnp.maximum(slack, multiplier), jnp.sqrt(least))
        minor = jnp.maximum(jnp.minimum(slack, multiplier), least / major)
        new = (
            jnp.where(slack > multiplier, major, minor),
            jnp.where(slack > multiplier, minor, major),
        )
        active = size.multiplier > 0
        return Pair(
            *(jnp.where(active, a / b, 1) * c for a, b, c in zip(new, size, pair, strict=True))
        )

    rows, *bounds = map(move, point.pairs, direction.pairs, scaled, floors, fars)

    def advance(own: Variables, sides: Any, z: Array, dz: Array, far: Array, *pairs: Pair) -> Array:
        old, change, new = (pair.slack for pair in pairs)
        # A variable follows the slack of its bound, and stays inside both.
        ahead = z + (far * dz[None])[0] - bound_force(sides, new - old * (1 + far * change))
        room = [z - own.lower, own.upper - z]
        margins = [jnp.minimum(a, b) / 2 for a, b in zip(new, room, strict=False)] + [0]
        return jnp.where(
            own.free, jnp.clip(ahead, own.lower + margins[0], own.upper - margins[1]), z
        )

    given = (point.z, direction.z, fars[1:], point.pairs[1:], direction.pairs[1:], bounds)
    z = both(advance, arena.variables, arena.sides, *given)
    rows = rows._replace(multiplier=rows.multiplier + fars[0] * direction.equalities)
    return Point(z, (rows, *bounds))
