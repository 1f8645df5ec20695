"""One step of Mehrotra's interior-point method on the whole two-stage game.

Among thousands of scenarios, some slack or multiplier would cut nearly every step short. So a
*bold* step may carry them a little past zero, and they are then put back near the central path.
The few scenarios that would go further take a shorter step than the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.units import Precision
from .arena import Arena, Variables
from .errors import Errors
from .linearise import Arrow
from .point import Pair, Point, bound_force, groups_at, mean_product, signs
from .scale import Scale
from .system import System
from .tiles import Both, both, stored

# The order of the mean over scenarios that sets x's step, in the predictor and the corrector.
_PREDICTOR, _CORRECTOR = 2, 12
_LONGEST = 30  # A step, in lengths.
# As in IPOPT, a faint pull keeps the barrier from pushing a costless variable away for ever.
_PULL = 0.03


class _Style(NamedTuple):
    """The bold numbers took the fewest steps over the benchmarks' games and the planted ones.

    Attributes:
        overshoot: How far past zero a step may go, in square roots of the gap.
        floor: The least product after a step, as a part of the one aimed for.
        correction: The weight of Mehrotra's second-order term.
        fastest: The least part of the gap to aim for far from the solution, where the predictor
            is too hopeful and short steps would follow.
        patience: The least gap to aim for, over the squared error of the equations.
    """

    overshoot: Any
    floor: Any
    correction: Any
    fastest: Any
    patience: Any


_BOLD, _CAUTIOUS = _Style(2, 1, 1.3, 0.1, 1e-4), _Style(0, 0.01, 1, 0.3, 0.01)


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
        spans = [units.row, *(length[None] for length in units.length)]
        self.sizes = [Pair(a, g.unit / a) for a, g in zip(spans, self.groups, strict=True)]
        self.scaled = [
            Pair(own.slack / size.slack, jnp.where(g.active, own.multiplier / size.multiplier, 0))
            for own, size, g in zip(point.pairs, self.sizes, self.groups, strict=True)
        ]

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
    arena, proximal, units = newton.arena, newton.proximal, newton.units
    groups, scaled = newton.groups, newton.scaled
    style = _Style(
        *jnp.where(pace.bold, *(np.array(a, pace.gap.dtype) for a in (_BOLD, _CAUTIOUS)))
    )
    products = [pair.slack * pair.multiplier for pair in scaled]

    def reach(direction: _Direction, order: int, most: Any = 1) -> list[Array]:
        """The part of the direction that each group of pairs takes."""
        beyond = style.overshoot * jnp.sqrt(pace.gap)
        falls = jax.tree.map(
            lambda change, size: jnp.where(size > 0, -change * size / (0.99 * size + beyond), 0),
            direction.pairs, scaled,
        )  # fmt: skip
        rows, x, y = (stored(_larger(*pair)) for pair in falls)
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
    least = jnp.minimum(pace.gap, style.patience * pace.error**2)
    fastest = jnp.clip(pace.gap**0.25, 1e-3, style.fastest)
    target = jnp.maximum(pace.gap * jnp.clip(ratio**3, fastest, 1), least)
    wanted = [jnp.where(g.active, target / a, 1) for g, a in zip(groups, products, strict=True)]
    aims = [
        new - 1 - style.correction * far**2 * a * b
        for new, (far, (a, b)) in zip(wanted, predicted, strict=True)
    ]

    def pulled(value: Array, own: Variables, energy: Array, length: Array) -> Array:
        side = jnp.isfinite(own.lower).astype(value.dtype) - jnp.isfinite(own.upper)
        return value + side * _PULL * target * energy / length

    given = (stationarity, arena.variables, units.energy[1:], proximal.length)
    direction = newton.direction(system, both(pulled, *given), aims)
    stride = arena.tiles.largest(*both(lambda a, b: jnp.abs(a) / b, direction.z, proximal.length))
    fars = reach(direction, _CORRECTOR, _LONGEST / stride)
    floors = [
        style.floor * _larger(target, (1 - far) * old)
        for old, far in zip(products, fars, strict=True)
    ]
    return _moved(newton, direction, fars, floors)


def _larger(a: Any, b: Any) -> Array:
    """One instruction, where `maximum` takes several to pass on a NaN. The decisions show those."""
    return jnp.where(a > b, a, b)


def _moved(newton: Newton, direction: _Direction, fars: Any, floors: Any) -> Point:
    """The point so far along, with each pair's product at least on its floor.

    The lesser of a pair is raised for that. What one has gone past zero counts for the other,
    so that the next step takes the constraint to have changed sides.
    """
    arena, point = newton.arena, newton.point

    def move(old: Pair, size: Pair, unit: Pair, change: Pair, least: Array, far: Array) -> Pair:
        slack, multiplier = (a * (1 + far * b) for a, b in zip(size, change, strict=True))
        loose = slack > multiplier
        major = _larger(_larger(jnp.abs(slack), jnp.abs(multiplier)), jnp.sqrt(least))
        minor = _larger(jnp.where(loose, multiplier, slack), least / major)
        new = jnp.where(loose, major, minor), jnp.where(loose, minor, major)
        return Pair(
            *(
                jnp.where(size.multiplier > 0, a * b, c)
                for a, b, c in zip(new, unit, old, strict=True)
            )
        )

    given: Any = (point.pairs, newton.scaled, newton.sizes, direction.pairs, floors, fars)
    rows, *bounds = map(move, *given)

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
