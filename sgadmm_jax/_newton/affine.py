"""Solve the game linearised at a point, which is the subproblem of Josephy's Newton method.

Let G and K be the KKT function and its Jacobian at the point z. The task is to find a move d such
that z + d lies within the bounds, and each entry of

    G + (K + R) d

is zero, or is positive at a lower bound, or negative at an upper one. All of this is in scaled
unknowns and equations. R is diagonal. For a variable it is Levenberg and Marquardt's `damping`,
plus the `shift` that inertia corrections have added. For a multiplier it is `multiplier_damping`,
plus the `softness` that lets its constraint be violated. The tiny proximal terms are not part of R,
since they enter only the matrix that is factorised.

The linearised game may be unbounded. So the variables that can have an upper bound are kept in a
box around z. If any others run away along a ray, `is_ray` notices.

`search` makes a `Request`, and an `AffineGame` then runs the steps of a `SubgameSolver`, which is
the interior-point or the Fischer-Burmeister method. Each step is one factorisation (see
`step_equations`). This module measures the error after each step, and turns the iterate into an
answer (see `snapping`). It stops at the goal, when its budget is spent, or when the steps make no
progress or break down.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kkt.system import System, Vector
from .._runtime.control import select, while_loop
from .._runtime.scalars import AnyFlag, Count, Flag, Scalar
from .linearisation import Linearisation
from .pairs import Bounds, Pairs
from .scaling import Scaling
from .snapping import Snapping
from .solver import SolverStep, SubgameSolver
from .step_equations import Damping, Residuals, StepEquations

# The most steps on one linearised game.
MOST_STEPS = 200
# An equation's rounding, in multiples of epsilon times the size of its terms.
ROUNDINGS = 4

# A step makes progress if it brings the error below this fraction of that at the last progress.
_PROGRESS = 0.9
# After so many steps without progress, the game is taken to have no solution.
_PATIENCE = 20
# Scaled multipliers that have moved this far are also a sign that there is no solution.
_VAST_MULTIPLIER = 1e10
# Once they have moved this far, a solve is not interrupted. tests/solve/test_status.py has
# scenarios in conflict that need this.
_RUNAWAY_MULTIPLIER = 100
# In multiples of epsilon, the error below which a factorisation with no pivoting may not get.
_ERROR_FLOOR = 100
# Epsilon to these powers, times the first distance to the solution, are errors that count as mere
# rounding (1e-11 in float64), and as nearly exact (5e-7). Below the first there is nothing to wait
# for. Below the second, a sudden rise of the error is a breakdown.
_ROUNDING_LEVEL_POWER = 0.7
_NEARLY_EXACT_POWER = 0.4
# If a step multiplies a nearly exact error by more than this, the matrix has lost its digits.
_MOST_ERROR_GROWTH = 10

# The proximal terms are epsilon to this power, which is 5e-12 in float64 and 7e-5 in float32. They
# must lie well above rounding to make a singular matrix regular, and yet hardly shorten a step.
_PROXIMAL_POWER_64 = 0.72
_PROXIMAL_POWER_32 = 0.6
# A variable's proximal term shrinks with the terms of its equation, down to this factor.
_LEAST_PROXIMAL_FACTOR = 1e-3
# A constraint is tight if its slack over its multiplier is below epsilon to this power. Eliminating
# any other adds rounding of at most about that size to the Hessian.
_TIGHT_POWER = 0.5


class Request(NamedTuple):
    """How to solve a linearised game.

    Attributes:
        level: An estimate of the scaled distance to the solution, at which the solver starts.
        goal: The scaled error to reach.
        damping: Levenberg and Marquardt's proximal weight for the variables.
        multiplier_damping: That for the multipliers.
        softness: How far each constraint may be violated for each unit of its multiplier, before
            scaling. The linearisation's values must already include that violation at the point.
        radius: The half width of the box around the point, in multiples of each variable's scale.
        convexify: Whether to add the damping that makes each player's problem convex. With `None`,
            the code for that is not even traced.
        may_overshoot: Whether a step may take slacks and duals a little past zero.
        max_steps: The most steps to take.
        budget: After so many steps the solve is interrupted, or never if it is `None`.
    """

    level: Scalar
    goal: Scalar
    damping: Scalar
    multiplier_damping: Scalar
    softness: Vector | float
    radius: Scalar | float
    convexify: AnyFlag | None
    may_overshoot: AnyFlag
    max_steps: Count
    budget: Count | None = None


class AffineAnswer(NamedTuple):
    """The solution of a linearised game, as it stands after some step.

    Attributes:
        point: z + d, unscaled and within the bounds.
        error: The largest linear residual or violation of complementarity, min(slack, dual).
        longest_move: The largest entry of the scaled d among the variables.
        longest_multiplier_move: That among the multipliers.
    """

    point: Vector
    error: Scalar
    longest_move: Scalar
    longest_multiplier_move: Scalar


class AffineIterate(NamedTuple):
    """The state of the solve of one linearised game.

    Attributes:
        step: d, the scaled move from the point of the linearisation. It is the sum of all steps.
        pairs: The slacks and the duals of the bounds.
        residuals: The residuals of the linear equations.
        level: The solver's smoothing t, at first the request's `level`. A step aims at slack times
            dual of about t^2.
        shift: The damping that inertia corrections have added for the variables.
        residual_norm: The largest of the `residuals`, beyond its rounding.
        answer: The answer after the last step that did not break down.
        reference_error: The answer's error when a step last made progress.
        stall_count: The steps since then. A step counts for several if the error is not finite or
            was already at rounding level, or if the multipliers are vast.
        steps: The steps taken so far.
    """

    step: Vector
    pairs: Pairs
    residuals: Residuals
    level: Scalar
    shift: Scalar
    residual_norm: Scalar
    answer: AffineAnswer
    reference_error: Scalar
    stall_count: Count
    steps: Count


class AffineGame:
    """A linearised game in scaled unknowns and equations, with the loop that solves it."""

    def __init__(
        self, linearisation: Linearisation, scaling: Scaling, term_totals: Vector, request: Request
    ) -> None:
        """`term_totals` has the size of all the terms of each equation, which sets its rounding."""
        self.linearisation = linearisation
        self.request = request
        self.eps = float(jnp.finfo(linearisation.point.dtype).eps)
        self.unknown_scales = scaling.unknowns
        self.system = linearisation.system.scaled(scaling.unknowns, scaling.equations)
        self.kkt_values = linearisation.kkt_values / scaling.equations
        self.term_totals = term_totals / scaling.equations
        self.is_free = linearisation.is_free
        self.bounds = Bounds(linearisation, self.system, scaling.unknowns, request.radius)
        self.damping = Damping(
            variables=request.damping,
            multipliers=request.multiplier_damping,
            softness=request.softness * scaling.unknowns / scaling.equations,
        )
        self.snapping = Snapping(linearisation, scaling, self.bounds, request.softness)
        self.convexify: Flag | None = None
        if request.convexify is not None:
            self.convexify = jnp.bitwise_and(request.convexify, ~self.system.is_convex())

    def start(self, solver: SubgameSolver) -> AffineIterate:
        """The iterate at d = 0. The guess for each dual is what would balance its equation."""
        bounds, level = self.bounds, self.request.level
        guess = Pairs(slack=bounds.first_slack, dual=bounds.to_pairs(self.kkt_values))
        started = solver._start(guess, level)
        pairs = Pairs(
            slack=jnp.where(bounds.is_present, started.slack, 1),
            dual=jnp.where(bounds.is_present, started.dual, 0),
        )
        step = jnp.zeros_like(self.kkt_values)
        zero = jnp.zeros_like(level)
        infinity = jnp.full_like(level, jnp.inf)
        return AffineIterate(
            step=step,
            pairs=pairs,
            residuals=self._residuals(step, self.kkt_values, pairs),
            level=level,
            shift=zero,
            residual_norm=level,
            answer=AffineAnswer(
                point=self.linearisation.point,
                error=infinity,
                longest_move=zero,
                longest_multiplier_move=zero,
            ),
            reference_error=infinity,
            stall_count=jnp.int32(0),
            steps=jnp.int32(0),
        )

    def solve(self, solver: SubgameSolver, start: AffineIterate, pause_at: Count) -> AffineIterate:
        """Take steps from `start` until the solve is finished, or has taken `pause_at` in all."""
        return while_loop(
            lambda iterate: self.is_unfinished(iterate) & (iterate.steps < pause_at),
            lambda iterate: self._review_step(self._take_step(solver, iterate)),
            start,
        )

    def is_unfinished(self, iterate: AffineIterate) -> Flag:
        """Whether the goal has not been reached, and there is no reason to give up."""
        may_go_on = (iterate.stall_count < _PATIENCE) & (iterate.steps < self.request.max_steps)
        may_go_on &= ~self.is_ray(iterate.answer) & ~self.is_interrupted(iterate)
        return (iterate.answer.error > self.request.goal) & may_go_on

    def is_interrupted(self, iterate: AffineIterate) -> Flag:
        """Whether the budget is spent short of the goal, at an iterate that is fit to go on from.

        It is not fit if the multipliers are running away, as they do when the game has no solution.
        A new solve would take their size as its scale, and so would never see them grow vast.
        """
        if self.request.budget is None:
            return jnp.array(False)
        answer = iterate.answer
        is_spent = (iterate.steps >= self.request.budget) & (answer.error > self.request.goal)
        return is_spent & (answer.longest_multiplier_move < _RUNAWAY_MULTIPLIER)

    def was_exact(self, iterate: AffineIterate) -> Flag:
        """Whether some step has come as near to the solution as rounding may allow."""
        return iterate.reference_error < _ERROR_FLOOR * self.eps

    def is_ray(self, answer: AffineAnswer) -> Flag:
        """Whether variables that the box does not hold have run off along an unbounded ray.

        They have if they have moved by the square of the radius, which is far beyond any move
        within the box. If the multipliers have grown as well, then conflicting constraints are to
        blame instead.
        """
        if self.system.num_upper_bounded == self.system.num_variables:
            return jnp.array(False)
        radius = self.request.radius
        return (answer.longest_move > radius**2) & (answer.longest_multiplier_move < radius)

    def _take_step(self, solver: SubgameSolver, iterate: AffineIterate) -> AffineIterate:
        """One step of the solver, and the residuals after it. The answer is still the old one."""
        is_variable = self.linearisation.is_variable
        equations = StepEquations(
            system=self.system,
            bounds=self.bounds,
            is_variable=is_variable,
            is_free=self.is_free,
            step=iterate.step,
            residuals=iterate.residuals,
            residual_norm=iterate.residual_norm,
            damping=self.damping,
            shift=iterate.shift,
            proximal=self._proximal_terms(iterate.step),
            convexify=self.convexify,
        )

        def step_with(system: System) -> SolverStep:
            return solver._step(
                equations._replace(system=system),
                iterate.pairs,
                iterate.level,
                may_overshoot=self.request.may_overshoot,
            )

        taken = self.system.with_tight_constraints(self._is_tight(iterate.pairs), step_with)
        step = iterate.step + taken.change
        shift = iterate.shift + taken.shift
        damping = self.damping.diagonal(is_variable, shift)
        values = self.kkt_values + self.system.times(step) + damping * step
        return iterate._replace(
            step=step,
            pairs=taken.pairs,
            residuals=self._residuals(step, values, taken.pairs),
            level=taken.level,
            shift=shift,
        )

    def _is_tight(self, pairs: Pairs) -> Bool[Array, " M"]:
        """Which constraints are equalities, or have a multiplier that dwarfs their slack.

        In the pair of a multiplier's bound, the slack is that multiplier, and the dual is the slack
        of its constraint. The ratio of the two is about its entry of the diagonal in the next step.
        """
        ratios = self.bounds.total(pairs.dual / pairs.slack)
        is_tight = self.is_free & ~(ratios > self.eps**_TIGHT_POWER)
        return is_tight[self.system.num_variables :]

    def _proximal_terms(self, step: Vector) -> Vector:
        """A tiny diagonal, without which linear programmes and repeated constraints are singular.

        It enters the matrix but not the residuals, so it moves no solution. It fades for an unknown
        that has moved far.
        """
        is_float64 = self.eps < 1e-10
        weight = self.eps ** (_PROXIMAL_POWER_64 if is_float64 else _PROXIMAL_POWER_32)
        for_variables = weight * jnp.clip(self.term_totals, _LEAST_PROXIMAL_FACTOR, 1)
        weights = jnp.where(self.linearisation.is_variable, for_variables, weight)
        return weights / (1 + jnp.abs(step))

    def _residuals(self, step: Vector, values: Vector, pairs: Pairs) -> Residuals:
        """The linear residuals at a step d, given the `values` G + (K + R) d.

        An equation's residual is its value less the net dual of its bounds. A slack's residual is
        the true distance to its bound less that slack, or zero if that is within rounding.
        """
        first_slack, slack_change = self.bounds.first_slack, self.bounds.to_pairs(step)
        of_slacks = first_slack + slack_change - pairs.slack
        rounding = ROUNDINGS * self.eps * (first_slack + jnp.abs(slack_change))
        return Residuals(
            equations=jnp.where(self.is_free, values - self.bounds.net(pairs.dual), 0),
            slacks=jnp.where(jnp.abs(of_slacks) <= rounding, 0, of_slacks),
        )

    def _review_step(self, iterate: AffineIterate) -> AffineIterate:
        """Make the new step the answer unless it has broken down, and count whether it is progress.

        A step has *broken down* if it makes a nearly exact answer much worse, or a finite error
        infinite or NaN. That ends the solve with the old answer. The search then decides by that
        answer's error whether it is of use. tests/loop/test_safeguards.py has a game that needs
        this.
        """
        old = iterate.answer
        new, residual_norm = self._measure(iterate)
        level = self.request.level
        # A start that is already at rounding level must still gain one digit before it counts so.
        rounding_error = jnp.maximum(
            self.eps**_ROUNDING_LEVEL_POWER * level,
            jnp.minimum(_ERROR_FLOOR * self.eps, level / 10),
        )

        # If a nearly exact answer gets much worse, the matrix has lost its digits. A step that is
        # not finite has lost them all, however far the answer is from the solution.
        was_nearly_exact = old.error < jnp.maximum(
            self.eps**_NEARLY_EXACT_POWER * level, rounding_error
        )
        is_much_worse = ~(new.error <= _MOST_ERROR_GROWTH * old.error)
        has_overflowed = jnp.isfinite(old.error) & ~jnp.isfinite(new.error)
        has_broken_down = (was_nearly_exact & is_much_worse) | has_overflowed

        is_at_rounding = iterate.reference_error < rounding_error
        has_vast_multipliers = new.longest_multiplier_move > _VAST_MULTIPLIER
        has_little_hope = is_at_rounding | ~(new.error < jnp.inf) | has_vast_multipliers
        stalls = jnp.where(has_little_hope, _PATIENCE // 2, 1)
        stalls = jnp.where(has_broken_down, _PATIENCE, stalls).astype(jnp.int32)

        makes_progress = new.error < _PROGRESS * iterate.reference_error
        return iterate._replace(
            residual_norm=residual_norm,
            answer=select(has_broken_down, old, new),
            reference_error=jnp.where(makes_progress, new.error, iterate.reference_error),
            stall_count=jnp.where(makes_progress, 0, iterate.stall_count + stalls),
            steps=iterate.steps + 1,
        )

    def _measure(self, iterate: AffineIterate) -> tuple[AffineAnswer, Scalar]:
        """The answer at the iterate's step, and the largest linear residual there.

        An equation's residual counts only beyond its rounding. That grows with the equation's
        terms, with the move of its own unknown, and with the longest move of any variable.
        """
        is_variable, residuals = self.linearisation.is_variable, iterate.residuals
        moves = jnp.abs(iterate.step)
        rounding = ROUNDINGS * self.eps * (self.term_totals + moves)
        longest_move, longest_multiplier_move, equation_error = self.system.maxima_and_sums(
            [
                jnp.where(is_variable, moves, 0),
                jnp.where(is_variable, 0, moves),
                jnp.abs(residuals.equations) - rounding,
            ]
        )
        complementarity = jnp.minimum(iterate.pairs.slack, iterate.pairs.dual)
        slack_error, complementarity_error = self.system.maxima_and_sums(
            [jnp.abs(residuals.slacks), jnp.abs(complementarity)]
        )
        residual_norm = jnp.maximum(
            equation_error - ROUNDINGS * self.eps * longest_move, slack_error
        )
        measured = iterate.answer._replace(
            error=jnp.maximum(residual_norm, complementarity_error),
            longest_move=longest_move,
            longest_multiplier_move=longest_multiplier_move,
        )
        return measured._replace(point=self._point_after(iterate, measured)), residual_norm

    def _point_after(self, iterate: AffineIterate, measured: AffineAnswer) -> Vector:
        """The unscaled point z + d, snapped to its bounds. Along a ray, d is cut to the radius."""
        is_ray = self.is_ray(measured)
        step = iterate.step * jnp.where(is_ray, self.request.radius / measured.longest_move, 1)
        point = self.linearisation.point + step * self.unknown_scales
        return self.snapping.snap(point, iterate.pairs, error=measured.error, is_ray=is_ray)
