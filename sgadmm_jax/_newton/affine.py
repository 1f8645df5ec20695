"""Solve the game linearised at a point, in scaled units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kkt.system import Vector
from .._runtime.control import choose, loop
from .linearisation import Linearisation
from .scaling import Units
from .solver import Equations, Pairs, Sides, SubgameSolver

MOST_STEPS = 200
NOISE = 4  # An equation's rounding, in multiples of epsilon times its terms.
_PATIENCE = 20  # Steps without progress, after which the game is taken to have no solution.
_VAST = 1e10  # Multipliers of so many prices are a sign of that too.
_PURE = 1e-3  # Below this error, each pair's lesser member is taken to be zero.


class Request(NamedTuple):
    """How to solve it.

    Attributes:
        level: About how far the point is from the solution.
        goal: The error to reach.
        damping: Levenberg and Marquardt's proximal weight, and `restraint` that of the multipliers.
        softness: How far each row may be violated for each unit of its multiplier.
        radius: A box of so many lengths gives the game a solution, even if it is unbounded.
        convexify: Whether to add the damping that makes each player's problem convex.
        attempt: How many have got nowhere. Later ones step in other ways.
        most: The most steps to take.
    """

    level: Float[Array, ""]
    goal: Float[Array, ""]
    damping: Float[Array, ""]
    restraint: Float[Array, ""]
    softness: Vector | float
    radius: Float[Array, ""]
    convexify: Bool[Array, ""] | None
    attempt: Int[Array, ""]
    most: Int[Array, ""]


class Iterate(NamedTuple):
    """The state of the solve.

    Attributes:
        step: From the point of the linearisation, and `values` those after it.
        shift: The damping that has been added for convexity.
        error: The largest of the linear equations, and `gap` that of complementarity.
        stride: The longest move of a variable, and `surge` that of a multiplier.
        mark: The error that must be lowered, and `idle` the steps since it was.
    """

    step: Vector
    values: Vector
    pairs: Pairs
    level: Float[Array, ""]
    shift: Float[Array, ""]
    error: Float[Array, ""]
    gap: Float[Array, ""]
    stride: Float[Array, ""]
    surge: Float[Array, ""]
    mark: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def worst(self) -> Float[Array, ""]:
        return jnp.maximum(self.error, self.gap)


class AffineGame:
    """Find a step within the box, at which the linearised values meet the KKT conditions."""

    def __init__(self, at: Linearisation, units: Units, terms: Vector, request: Request) -> None:
        self.at, self.request, self.eps = at, request, float(jnp.finfo(at.point.dtype).eps)
        self.system, capped = at.system.scaled(units.point, units.values), at.system.capped
        self.unit, size = map(at.system.spread, (units.point, units.values))
        self.values, self.terms, self.free = at.values / size, terms / size, at.low < at.high
        # A row that no variable moves has no price if it is slack, however slightly.
        constant = ~at.is_variable & (at.system.spread(units.floor) == 0) & (at.low == 0)
        self.idle = constant & (at.values > request.softness * at.point)
        self.softness = request.softness * self.unit / size
        boxed = jax.lax.iota(np.int32, len(size)) < capped
        box = jnp.where(boxed, request.radius * self.unit, jnp.inf)
        self.low = jnp.maximum(at.low, at.point - box)
        self.high = jnp.minimum(at.high, at.point + box)
        sides = [(at.point - self.low) / self.unit, ((self.high - at.point) / self.unit)[:capped]]
        room = jnp.concatenate([jnp.where(self.free[: len(a)], a, jnp.inf) for a in sides])
        self.present, self.room = room < jnp.inf, jnp.where(room < jnp.inf, room, 1)
        self.count = jnp.maximum(self.system.sum(self.present.astype(room.dtype)), 1)

    def first(self, solver: SubgameSolver) -> Iterate:
        level, none = self.request.level, jnp.int32(0)
        pairs = self._masked(solver._start(Pairs(self.room, self._sides(self.values)), level))
        zero, inf, zeros = 0 * level, jnp.full_like(level, jnp.inf), jnp.zeros_like(self.values)
        return Iterate(
            zeros, self.values, pairs, level, zero, level, inf, zero, zero, inf, none, none
        )

    def solve(self, solver: SubgameSolver, start: Iterate, pause: Any) -> Iterate:
        """Go on from `start`, but for no more than `pause` steps in all."""
        return loop(
            lambda now: self.unfinished(now) & (now.steps < pause),
            lambda now: self._unless_spoilt(now, self._measured(self._stepped(solver, now))),
            start,
        )

    def unfinished(self, now: Iterate) -> Bool[Array, ""]:
        hopeful = (now.idle < _PATIENCE) & (now.steps < self.request.most) & ~self.is_ray(now)
        return (now.worst > self.request.goal) & hopeful

    def is_ray(self, now: Iterate) -> Bool[Array, ""]:
        """Whether variables that the box does not hold have run away, with no conflict to blame."""
        if self.system.capped == self.system.variables:
            return jnp.array(False)
        return (now.stride > self.request.radius**2) & (now.surge < self.request.radius)

    def answer(self, last: Iterate) -> Vector:
        """The point after the step. Near the solution, what a bound holds lies exactly on it."""
        at, ray = self.at, self.is_ray(last)
        step = last.step * jnp.where(ray, self.request.radius / last.stride, 1)
        tight = (last.pairs.force > last.pairs.slack) & self.present
        side = self._fold(tight.astype(step.dtype)) * ((last.worst < _PURE) & ~ray)
        moved = jnp.clip(at.point + step * self.unit, self.low, self.high)
        return jnp.where((side > 0) | self.idle, self.low, jnp.where(side < 0, self.high, moved))

    def _sides(self, change: Vector) -> Sides:
        """What a change of the point does to the slacks."""
        return jnp.where(self.present, jnp.concatenate([change, -change[: self.system.capped]]), 0)

    def _fold(self, sides: Sides, join: Callable[..., Array] = jnp.subtract) -> Vector:
        """Each entry's lower side, joined with its upper one."""
        lower, upper = jnp.split(sides, [len(self.values)])
        return join(lower, jnp.pad(upper, (0, len(lower) - len(upper))))

    def _masked(self, pairs: Pairs) -> Pairs:
        slack, force = pairs
        return Pairs(jnp.where(self.present, slack, 1), jnp.where(self.present, force, 0))

    def _reach(self, falls: Sides, order: Any) -> tuple[Array, Array]:
        falls = self._fold(jnp.where(self.present, falls, 0), jnp.maximum)
        own = 1 / self.system.hindrance(falls, order)
        return own, jnp.concatenate([own, own[: self.system.capped]]) if own.ndim else own

    def _diagonal(self, shift: Array) -> Vector:
        """What damping and soft rows add to the matrix."""
        damping, restraint = self.request.damping, self.request.restraint
        return jnp.where(self.at.is_variable, damping + shift, restraint + self.softness)

    def _errors(self, now: Iterate) -> tuple[Vector, Sides]:
        """Those of the equations and of the slacks."""
        net = now.values + self._diagonal(now.shift) * now.step - self._fold(now.pairs.force)
        moved = self._sides(now.step)
        gaps, noise = self.room + moved - now.pairs.slack, self.room + jnp.abs(moved)
        return jnp.where(self.free, net, 0), gaps * (jnp.abs(gaps) > NOISE * self.eps * noise)

    def _proximal(self, now: Iterate) -> Vector:
        """Terms that give linear programmes and repeated rows a step, and move no solution.

        Stiff rows drown a weak force in rounding, and soft ones are slow, so attempts take turns.
        """
        faint = self.eps ** (0.72 if self.eps < 1e-10 else 0.6)
        gives = jnp.array([faint, self.eps**0.5, self.eps**0.25], self.values.dtype)
        spring, give = (
            faint * jnp.clip(self.terms, 1e-3, 1),
            jnp.take(gives, self.request.attempt % 3),
        )
        return jnp.where(self.at.is_variable, spring, give) / (1 + jnp.abs(now.step))

    def _stepped(self, solver: SubgameSolver, now: Iterate) -> Iterate:
        (imbalance, gaps), request, shifts = self._errors(now), self.request, []

        def factor(ratio: Sides, tether: Any) -> Callable[[Sides, Any], tuple[Vector, Sides]]:
            added = self._proximal(now) + self._fold(ratio, jnp.add)
            diagonal = jnp.where(self.free, self._diagonal(now.shift + tether) + added, jnp.inf)
            factors = self.system.factor(diagonal, request.convexify)
            shifts.append(factors.shift)

            def solve(offset: Sides, tether: Any) -> tuple[Vector, Sides]:
                pull = jnp.where(self.at.is_variable, factors.shift + tether, 0) * now.step
                change = factors.solve(self._fold(offset - ratio * gaps) - imbalance - pull)
                return change, self._sides(change) + gaps

            return solve

        given = (self.system, self.present, self.count, imbalance, gaps, now.error)
        equations, bold = Equations(*given, self._reach, factor), request.attempt % 2 == 0
        change, pairs, level = solver._step(equations, now.pairs, now.level, bold)
        step = now.step + change
        values, shift = self.values + self.system.times(step), now.shift + shifts[0]
        return now._replace(
            step=step, values=values, pairs=self._masked(pairs), level=level, shift=shift
        )

    def _unless_spoilt(self, old: Iterate, new: Iterate) -> Iterate:
        """If a nearly exact iterate gets much worse, the matrix has lost its digits."""
        near = (old.worst < self.eps**0.4 * self.request.level) & ~(new.worst <= 10 * old.worst)
        kept = old._replace(values=new.values, idle=new.idle + _PATIENCE, steps=new.steps)
        return choose(near, kept, new)

    def _measured(self, now: Iterate) -> Iterate:
        (imbalance, gaps), size, largest = self._errors(now), jnp.abs(now.step), self.system.largest
        stride = largest(jnp.where(self.at.is_variable, size, 0))
        surge = largest(jnp.where(self.at.is_variable, 0, size))
        imbalance = jnp.abs(imbalance) - NOISE * self.eps * (self.terms + size + stride)
        error = largest(jnp.maximum(imbalance, self._fold(jnp.abs(gaps), jnp.maximum)))
        now = now._replace(error=error, gap=largest(jnp.abs(jnp.minimum(*now.pairs))))
        # Near rounding level, or after a breakdown, there is nothing to wait for.
        lost = (now.mark < self.eps**0.7 * self.request.level) | ~(now.worst < jnp.inf)
        wait = jnp.where(lost | (surge > _VAST), _PATIENCE // 2, 1).astype(jnp.int32)
        gained = now.worst < 0.9 * now.mark
        return now._replace(
            stride=stride, surge=surge, mark=jnp.where(gained, now.worst, now.mark),
            idle=jnp.where(gained, 0, now.idle + wait), steps=now.steps + 1,
        )  # fmt: skip
