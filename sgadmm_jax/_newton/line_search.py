"""The rules of the line search: whether to accept a trial point, and how to damp the next step.

`search` moves along a line, from the last accepted point to the solution of the game linearised
there. A trial point on that line is accepted for either of two reasons.

1. The linearisation predicted it. That is, the natural residual there differs from its prediction
   by clearly less than it was predicted to fall.
2. The step is not long, and it meets Armijo's condition on Han and Powell's merit function, which
   is the cost plus a penalty times each constraint's violation.

A game has no single cost. So the change of the cost is replaced by the work of the pseudogradient
along the step, which the trapezoidal rule estimates from its values at the two ends.

Here z is a point, with the variables x and then the multipliers, and G is the KKT function. The
*natural residual* is z - clip(z - G, lower, upper). A trial's *misfit* is the error in the
prediction of that residual, over its predicted fall.

In *restoration* the costs are left out, and the solver minimises the violation. It makes the
constraints *soft*: each may be violated by its `softness` times its multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._kkt.system import PerVariable, Vector
from .._runtime.scalars import AnyFlag, Flag, Scalar
from .linearisation import Linearisation
from .scaling import Scaling

# The largest misfit of a trial that counts as predicted. Being below one, it ensures a fall.
_MOST_MISFIT = 0.7
# So many epsilons are added to the predicted fall, by which the misfit is divided.
_MISFIT_ROUNDINGS = 100
# The fraction of its directional derivative by which the merit function must fall.
_ARMIJO = 0.1
# A step is long beyond this multiple of max(|x|, 1). Two gradients then say little of the work
# between them.
_LONG_STEP = 3.0

# A constraint's penalty is this multiple of its multiplier at the end of the line. A penalty above
# the multiplier makes the merit function exact.
_PENALTY_FACTOR = 2
# The line's error times the multiplier's scale is added to that, with the error at most this.
_MOST_EXTRA_PENALTY = 0.01
# A soft constraint may stay violated, so only this fraction of its violation is expected to go.
_SOFT_DECREASE = 1e-3

# A full step multiplies the damping by its misfit, kept between these two.
_LEAST_DAMPING_FACTOR = 0.01
_MOST_DAMPING_FACTOR = 0.2
# With no costs, damping only keeps a step from going far, which takes very little. So a full step
# of restoration divides it by this much, down to epsilon to this power.
_RESTORATION_DAMPING_DIVISOR = 100
_LEAST_RESTORATION_DAMPING_POWER = 0.65


class Line(NamedTuple):
    """The line from the last accepted point to the solution of the game linearised there.

    Attributes:
        base: The last accepted point.
        target: The solution of the linearised game.
        kkt_values: G at the base.
        predicted_change: The change of G from the base to the target, by the linearisation.
        gradient: The pseudogradient at the base.
        scaling: The scales at the base, by which all trials on this line are measured.
        error: The largest scaled natural residual at the base.
        longest_move: The longest move of a variable along the line, in multiples of its scale.
    """

    base: Vector
    target: Vector
    kkt_values: Vector
    predicted_change: Vector
    gradient: PerVariable
    scaling: Scaling
    error: Scalar
    longest_move: Scalar


class Verdict(NamedTuple):
    """What the line search finds at a trial point.

    Attributes:
        is_good: Whether the point is to be accepted.
        misfit: The error in the predicted natural residual, over that residual's predicted fall.
        is_long: Whether some variable has moved by several times max(|x|, 1).
    """

    is_good: Flag
    misfit: Scalar
    is_long: Flag


def natural_residual(linearisation: Linearisation, kkt_values: Vector, scaling: Scaling) -> Vector:
    """The scaled z - clip(z - G, lower, upper), which is zero exactly at a solution.

    Each entry is G, or else the distance to the bound that -G points to, if that is smaller. The
    point and the bounds are the linearisation's, but G is given.
    """
    return jnp.clip(
        kkt_values / scaling.equations,
        (linearisation.point - linearisation.upper) / scaling.unknowns,
        (linearisation.point - linearisation.lower) / scaling.unknowns,
    )


def judge_trial(
    trial: Linearisation, line: Line, fraction: Scalar, softness: Vector | float
) -> Verdict:
    """Accept a trial if it was predicted, or if a moderate step lowers the merit function.

    Args:
        trial: The game linearised at the trial point.
        line: The line on which that point lies.
        fraction: How far along the line it is, between zero and one.
        softness: How far each constraint may be violated for each unit of its multiplier. The
            values of G in both `trial` and `line` include that allowance.
    """
    predicted_values = line.kkt_values + fraction * line.predicted_change
    actual = natural_residual(trial, trial.kkt_values, line.scaling)
    predicted = natural_residual(trial, predicted_values, line.scaling)
    step = jnp.where(trial.is_variable, trial.point - line.base, 0)
    prediction_error, relative_step = trial.system.maxima_and_sums(
        [jnp.abs(actual - predicted), jnp.abs(step) / jnp.maximum(jnp.abs(line.base), 1)]
    )
    predicted_fall = fraction * line.error + _MISFIT_ROUNDINGS * jnp.finfo(fraction.dtype).eps
    misfit = prediction_error / predicted_fall
    is_long = relative_step > _LONG_STEP

    derivative, change = _merit_derivative_and_change(trial, line, step, fraction, softness)
    lowers_merit = ~is_long & (derivative < 0) & (change <= _ARMIJO * derivative)
    return Verdict(is_good=(misfit <= _MOST_MISFIT) | lowers_merit, misfit=misfit, is_long=is_long)


def _merit_derivative_and_change(
    trial: Linearisation, line: Line, step: Vector, fraction: Scalar, softness: Vector | float
) -> tuple[Scalar, Scalar]:
    """The merit function's derivative at the base along the `step` dx, and its change over it.

    Let F be the pseudogradient and v the violations, with 0 for the base and 1 for the trial:

        derivative = F_0 . dx - fraction * penalty . v_0,
        change     = (F_0 + F_1) / 2 . dx + penalty . (v_1 - v_0).

    For a soft constraint, the penalty is (v_0 + v_1) / softness. Its term in the change is then the
    change of v^2 / softness, which is what restoration minimises.
    """

    def violations(kkt_values: Vector, point: Vector) -> Vector:
        return jnp.maximum(trial.violations(kkt_values - softness * point), 0)

    before = violations(line.kkt_values, line.base)
    after = violations(trial.kkt_values, trial.point)

    is_soft = softness > 0
    extra_penalty = jnp.minimum(_MOST_EXTRA_PENALTY, line.error) * line.scaling.unknowns
    hard_penalty = _PENALTY_FACTOR * jnp.abs(line.target) + extra_penalty
    penalty = jnp.where(is_soft, (before + after) / softness, hard_penalty)
    penalty = jnp.where(trial.has_no_constraint, 0, penalty)

    padding = (0, len(step) - len(trial.gradient))
    old_gradient = jnp.pad(line.gradient, padding)
    new_gradient = jnp.pad(trial.gradient, padding)
    expected_decrease = fraction * penalty * before * jnp.where(is_soft, _SOFT_DECREASE, 1)
    work = (old_gradient + new_gradient) / 2 * step
    derivative = trial.system.weighted_sum(old_gradient * step - expected_decrease)
    change = trial.system.weighted_sum(work + penalty * (after - before))
    return derivative, change


def next_damping(
    line: Line, fraction: Scalar, damping: Scalar, misfit: Scalar, is_restoring: AnyFlag
) -> Scalar:
    """Levenberg and Marquardt's damping for the next line, if this `fraction` of one is accepted.

    After a full step the damping falls, and the better that step was predicted, the more it falls.

    After a shorter step it rises by what would have made the full step that short. The line's error
    over its longest move estimates the curvature c, taken to be at most one. Dividing the step by
    1 / fraction then takes (1 / fraction - 1) c more.

    Before the first step the fraction is zero, and the damping stays as it is.
    """
    increase = (1 / fraction - 1) * line.error / jnp.maximum(line.longest_move, line.error)
    least = jnp.finfo(damping.dtype).eps ** _LEAST_RESTORATION_DAMPING_POWER
    after_full_step = jnp.where(
        is_restoring,
        jnp.maximum(damping / _RESTORATION_DAMPING_DIVISOR, least),
        damping * jnp.clip(misfit, _LEAST_DAMPING_FACTOR, _MOST_DAMPING_FACTOR),
    )
    after_step = jnp.where(fraction == 1, after_full_step, damping + increase)
    return jnp.where(fraction > 0, after_step, damping)
