"""Solve the game linearised at a point, in scaled units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._kkt.system import Vector
from .._runtime.arrays import leading_mask
from .._runtime.control import select, while_loop
from .linearisation import Linearisation
from .scaling import Scaling
from .solver import Equations, Pairs, Sides, SubgameSolver

MOST_STEPS = 200
NOISE = 4  # An equation's rounding, in multiples of epsilon times its terms.
_PATIENCE = 20  # Steps without progress, after which the game is taken to have no solution.
_FLOOR = 100  # In multiples of epsilon. A factorisation with no pivoting may get no nearer.
_VAST = 1e10  # Multipliers of so many prices are a sign of that too.
_PURE = 1e-3  # Below this error, each pair's lesser member is taken to be zero.
# Above it, so is a multiplier this many times less than its row's slack. Its row then adds no
# curvature, and need not be differentiated twice.
_CLEAR = 30
_MULTIPLIER_NOISE = 20  # In multiples of epsilon times a multiplier's unit.


class Request(NamedTuple):
    """How to solve it.

    Attributes:
        level: About how far the point is from the solution.
        goal: The error to reach.
        damping: Levenberg and Marquardt's proximal weight, and `restraint` that of the multipliers.
        softness: How far each row may be violated for each unit of its multiplier.
        radius: A box of so many lengths gives the game a solution, even if it is unbounded.
        convexify: Whether to add the damping that makes each player's problem convex.
        is_bold: Whether a step may take slacks and their multipliers a little past zero.
        most: The most steps to take.
    """

    level: Float[Array, ""]
    goal: Float[Array, ""]
    damping: Float[Array, ""]
    restraint: Float[Array, ""]
    softness: Vector | float
    radius: Float[Array, ""]
    convexify: Bool[Array, ""] | None
    is_bold: Bool[Array, ""]
    most: Int[Array, ""]


class AffineIterate(NamedTuple):
    """The state of the solve.

    Attributes:
        step: From the point of the linearisation.
        imbalance: Each linear equation's error, `gaps` each slack's, and `error` the largest.
        shift: The damping that has been added for convexity.
        answer: The point after the last step that was not spoilt.
        worst: The last unspoilt step's `error`, or that of complementarity if that is more.
        stride: Its longest move of a variable, and `surge` that of a multiplier.
        mark: The error that must be lowered, and `idle` the steps since it was.
    """

    step: Vector
    pairs: Pairs
    imbalance: Vector
    gaps: Sides
    level: Float[Array, ""]
    shift: Float[Array, ""]
    error: Float[Array, ""]
    answer: Vector
    worst: Float[Array, ""]
    stride: Float[Array, ""]
    surge: Float[Array, ""]
    mark: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]


class AffineGame:
    """Find a step within the box, at which the linearised values meet the KKT conditions."""

    def __init__(self, at: Linearisation, units: Scaling, terms: Vector, request: Request) -> None:
        self.at, self.request, self.eps = at, request, float(jnp.finfo(at.point.dtype).eps)
        self.system, capped = (
            at.system.scaled(units.unknowns, units.equations),
            at.system.num_upper_bounded,
        )
        self.unit, size = units
        self.values, self.terms, self.free = at.kkt_values / size, terms / size, at.lower < at.upper
        # A row that no variable moves has no price if it is slack, however slightly.
        is_free = self.free[: at.system.num_variables].astype(size.dtype)
        constant = (
            ~at.is_variable & (at.absolute_system.times_variables(is_free) == 0) & (at.lower == 0)
        )
        self.idle = constant & (at.kkt_values > request.softness * at.point)
        self.softness = request.softness * self.unit / size
        self.boxed = leading_mask(len(size), capped)
        box = jnp.where(self.boxed, request.radius * self.unit, jnp.inf)
        self.low = jnp.maximum(at.lower, at.point - box)
        self.high = jnp.minimum(at.upper, at.point + box)
        sides = [((self.high - at.point) / self.unit)[:capped], (at.point - self.low) / self.unit]
        room = jnp.concatenate([jnp.where(self.free[: len(a)], a, jnp.inf) for a in sides])
        self.present, self.room = room < jnp.inf, jnp.where(room < jnp.inf, room, 1)
        self.count = jnp.maximum(self.system.sum(self.present.astype(room.dtype)), 1)
        self.zero_threshold = _zero_threshold(at, units)
        self.convexify = request.convexify
        if self.convexify is not None:
            self.convexify &= ~self.system.is_convex()

    def first(self, solver: SubgameSolver) -> AffineIterate:
        level, none, step = self.request.level, jnp.int32(0), jnp.zeros_like(self.values)
        slack, force = solver._start(Pairs(self.room, self._sides(self.values)), level)
        pairs = Pairs(jnp.where(self.present, slack, 1), jnp.where(self.present, force, 0))
        zero, inf = jnp.zeros_like(level), jnp.full_like(level, jnp.inf)
        errors, measures = self._errors(step, self.values, pairs), (inf, zero, zero, inf)
        return AffineIterate(
            step, pairs, *errors, level, zero, level, self.at.point, *measures, none, none
        )

    def solve(self, solver: SubgameSolver, start: AffineIterate, pause: Any) -> AffineIterate:
        """Go on from `start`, but for no more than `pause` steps in all."""
        return while_loop(
            lambda now: self.unfinished(now) & (now.steps < pause),
            lambda now: self._measured(self._stepped(solver, now)),
            start,
        )

    def unfinished(self, now: AffineIterate) -> Bool[Array, ""]:
        hopeful = (now.idle < _PATIENCE) & (now.steps < self.request.most) & ~self.is_ray(now)
        return (now.worst > self.request.goal) & hopeful

    def was_exact(self, now: AffineIterate) -> Bool[Array, ""]:
        """Whether some step has come as near to the solution as rounding may allow."""
        return now.mark < _FLOOR * self.eps

    def is_ray(self, now: AffineIterate) -> Bool[Array, ""]:
        """Whether variables that the box does not hold have run away, with no conflict to blame."""
        if self.system.num_upper_bounded == self.system.num_variables:
            return jnp.array(False)
        return (now.stride > self.request.radius**2) & (now.surge < self.request.radius)

    def _answer(self, now: AffineIterate) -> Vector:
        """The point after the step. Near the solution, what a bound holds lies exactly on it."""
        at, ray = self.at, self.is_ray(now)
        step = now.step * jnp.where(ray, self.request.radius / now.stride, 1)
        (slack, force), pure = now.pairs, now.worst < _PURE
        tight = (force > jnp.where(pure, 1, _CLEAR) * slack).astype(step.dtype)
        side = self._fold(tight) * ((pure | ~at.is_variable) & ~ray)
        moved = jnp.clip(at.point + step * self.unit, self.low, self.high)
        moved = jnp.where(pure & (jnp.abs(moved) < self.zero_threshold), 0, moved)
        return jnp.where((side > 0) | self.idle, self.low, jnp.where(side < 0, self.high, moved))

    def _sides(self, change: Vector) -> Sides:
        """What a change of the point does to the slacks. The upper sides come first."""
        return jnp.where(
            self.present, jnp.concatenate([-change[: self.system.num_upper_bounded], change]), 0
        )

    def _fold(self, sides: Sides, join: Callable[..., Array] = jnp.subtract) -> Vector:
        """Each entry's lower side, joined with its upper one. XLA would not fuse a `pad`."""
        upper = jnp.where(self.boxed, sides[: len(self.values)], 0)
        return join(sides[self.system.num_upper_bounded :], upper)

    def _reach(self, falls: Sides, order: Any) -> tuple[Array, Array]:
        own = self.system.step_lengths(self._fold(falls, jnp.maximum), order)
        return own, jnp.concatenate(
            [own[: self.system.num_upper_bounded], own]
        ) if own.ndim else own

    def _diagonal(self, shift: Array) -> Vector:
        """What damping and soft rows add to the matrix."""
        damping, restraint = self.request.damping, self.request.restraint
        return jnp.where(self.at.is_variable, damping + shift, restraint + self.softness)

    def _errors(self, step: Vector, values: Vector, pairs: Pairs) -> tuple[Vector, Sides]:
        """Those of the equations, which have these values after the step, and of the slacks."""
        net, moved = values - self._fold(pairs.force), self._sides(step)
        gaps = self.room + moved - pairs.slack
        rounding = jnp.abs(gaps) <= NOISE * self.eps * (self.room + jnp.abs(moved))
        return jnp.where(self.free, net, 0), jnp.where(rounding, 0, gaps)

    def _proximal(self, now: AffineIterate) -> Vector:
        """Terms that give linear programmes and repeated rows a step, and move no solution."""
        faint = self.eps ** (0.72 if self.eps < 1e-10 else 0.6)
        spring = faint * jnp.clip(self.terms, 1e-3, 1)
        return jnp.where(self.at.is_variable, spring, faint) / (1 + jnp.abs(now.step))

    def _stepped(self, solver: SubgameSolver, now: AffineIterate) -> AffineIterate:
        shifts = []

        def factor(ratio: Sides, tether: Any) -> Callable[[Sides, Any], tuple[Vector, Sides]]:
            added = self._proximal(now) + self._fold(ratio, jnp.add)
            diagonal = jnp.where(self.free, self._diagonal(now.shift + tether) + added, jnp.inf)
            factors = self.system.factor(diagonal, self.convexify)
            shifts.append(factors.shift)
            errors = self._fold(ratio * now.gaps) + now.imbalance

            def solve(offset: Sides, tether: Any) -> tuple[Vector, Sides]:
                pull = jnp.where(self.at.is_variable, factors.shift + tether, 0) * now.step
                change = factors.solve(self._fold(offset) - errors - pull)
                return change, self._sides(change) + now.gaps

            return solve

        given = (self.system, self.present, self.count, now.imbalance, now.gaps, now.error)
        equations = Equations(*given, self._reach, factor)
        change, pairs, level = solver._step(equations, now.pairs, now.level, self.request.is_bold)
        step, shift = now.step + change, now.shift + shifts[0]
        values = self.values + self.system.times(step) + self._diagonal(shift) * step
        imbalance, gaps = self._errors(step, values, pairs)
        return now._replace(
            step=step, pairs=pairs, imbalance=imbalance, gaps=gaps, level=level, shift=shift
        )

    def _measured(self, now: AffineIterate) -> AffineIterate:
        """`now` has a new step, and still the measures of the one before."""
        size, system, level = jnp.abs(now.step), self.system, self.request.level
        moves = [jnp.where(self.at.is_variable, size, 0), jnp.where(self.at.is_variable, 0, size)]
        imbalance = jnp.abs(now.imbalance) - NOISE * self.eps * (self.terms + size)
        stride, surge, imbalance = system.maxima_and_sums([*moves, imbalance])
        gaps, gap = system.maxima_and_sums([jnp.abs(now.gaps), jnp.abs(jnp.minimum(*now.pairs))])
        error = jnp.maximum(imbalance - NOISE * self.eps * stride, gaps)
        new = now._replace(worst=jnp.maximum(error, gap), stride=stride, surge=surge)
        floor = jnp.maximum(self.eps**0.7 * level, jnp.minimum(_FLOOR * self.eps, level / 10))
        # If a nearly exact iterate gets much worse, the matrix has lost its digits.
        near = now.worst < jnp.maximum(self.eps**0.4 * level, floor)
        # A step that is not finite has lost them all, wherever the iterate is. In both cases the
        # iterate is kept, and the search decides by its error whether it is of use.
        breaks_down = jnp.isfinite(now.worst) & ~jnp.isfinite(new.worst)
        spoilt = (near & ~(new.worst <= 10 * now.worst)) | breaks_down
        # Near rounding level, or after a breakdown, there is nothing to wait for.
        lost = (now.mark < floor) | ~(new.worst < jnp.inf) | (surge > _VAST)
        wait = jnp.where(spoilt, _PATIENCE, jnp.where(lost, _PATIENCE // 2, 1)).astype(jnp.int32)
        gained = new.worst < 0.9 * now.mark
        answer = self._answer(new)
        return select(spoilt, now, new._replace(answer=answer))._replace(
            error=error, mark=jnp.where(gained, new.worst, now.mark),
            idle=jnp.where(gained, 0, now.idle + wait), steps=now.steps + 1,
        )  # fmt: skip


def _zero_threshold(at: Linearisation, units: Scaling) -> Vector:
    """The size below which an entry of the answer is set to zero.

    The equation of a variable with neither slope nor curvature has only multipliers. If those
    should be zero, it cannot hold while any noise is left in them. So a multiplier that acts on
    such a variable has a threshold of a few epsilons times its unit. All other thresholds are zero.
    """
    n, eps = at.system.num_variables, jnp.finfo(at.point.dtype).eps
    cost_terms = at.term_sizes + at.absolute_system.times_variables(at.magnitude)
    is_costless = (cost_terms <= eps * units.equations) & (at.lower < at.upper)
    acts_on_costless = (
        at.absolute_system.transpose_for_multipliers(is_costless[:n].astype(at.point.dtype)) > 0
    )
    noise = jnp.where(acts_on_costless, _MULTIPLIER_NOISE * eps * units.unknowns[n:], 0)
    return jnp.pad(noise, (n, 0))
