"""The stopping test, which decides `SOLVED` by the errors of the KKT equations at a point.

Each KKT equation G_i must hold to `tol` times the size of its own terms, unless its unknown is
within `tol` of the bound that -G_i points to. In a formula, the point passes if

    residual = max_i min(|G_i| / divisor_i, relative distance to that bound, 1)  <=  tol.

Here G is the KKT function, K its Jacobian, and x the variables. The divisor comes from the terms
that are really there, plus the change |K| |x| that the variables would cause by moving their own
size (see `terms`). So the test is one of backward error, and does not change when a cost, a
constraint or a variable is rescaled. The exception is that float64 has digits to spare, so
`Precision.error_divisor` holds terms above one more tightly there.

The terms |K| |x| come from the linearisation, and three things can make that misleading:

- Beside a pole, the curvature is vast and then vanishes. `probes.curvature_holds` checks it.
- A function can round more coarsely inside than its value shows. `probes.rounding` measures that.
- Far along an unbounded ray, any gradient is small beside curvature times distance. `rays` tests
  the duality gap, which is the one combination of the equations in which that curvature cancels.

`_loop.iterate` applies the test to every point. If constraints have been left out of the
linearisation, `_loop.check` measures those too, by `Formulation.check_omitted`. A point has N
variables and M multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._runtime.control import update_small_if
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Flag, Scalar
from . import probes
from .linearisation import Linearisation, Mask
from .rays import duality_gap
from .terms import Terms

# A variable more than so many default tolerances from its bound reports no dual for that bound.
_ON_BOUND_TOLERANCES = 1e3
# Measured rounding excuses at most the error of moving x by max(|x|, 1) times so many of the
# strictest tolerance. That is the default tolerance in float32, and a thousandth of it in float64.
_MOST_ROUNDING_TOLERANCES = 10


class Errors(NamedTuple):
    """What the stopping test finds at a point.

    Attributes:
        divisor: What each equation's error is divided by.
        rounding: The part of `divisor` that allows for measured rounding.
        scaled: Each equation's error over its divisor, or its unknown's relative distance to the
            bound if that is less. It is at most one.
        residual: The largest scaled error, or more if the duality gap is too large. The point
            passes if it is at most `tol`.
        is_sharp: Whether it would pass with only a small part of the terms |K| |x|. If not, the
            solver tries to improve the point, although it passes. It is always true in float64.
        is_on_ray: Whether every equation passes by itself, but the duality gap does not.
        scaled_violations: Each constraint's violation over its divisor, and at most one.
        violation: The largest of those.
        bound_duals: The net dual of each unknown's bounds, which is positive at a lower bound.
    """

    divisor: Vector
    rounding: Vector
    scaled: Vector
    residual: Scalar
    is_sharp: Flag
    is_on_ray: Flag
    scaled_violations: Vector
    violation: Scalar
    bound_duals: Vector


class _Checks(NamedTuple):
    """What is learnt by looking beyond each equation's linearisation.

    Attributes:
        curvature_holds: For each equation, whether its terms |K| |x| can be believed.
        rounding: What to add to each equation's divisor for its measured rounding.
        gap: The duality gap, as a multiple of what is allowed.
    """

    curvature_holds: Mask
    rounding: Vector
    gap: Scalar


def relative_error(error: Array, scale: Array) -> Array:
    """error / scale, which is zero for an error that is not positive, even if the scale is zero.

    It is NaN, and so never passes a test, if the error is NaN or the scale has overflowed.
    """
    return jnp.where(error <= 0, 0, error / scale) + 0 * scale


def errors_at(linearisation: Linearisation, terms: Terms, tol: Scalar, may_stop: AnyFlag) -> Errors:
    """Apply the stopping test at the point of a linearisation, whose equations have these `terms`.

    Checking the curvature, the rounding and the duality gap costs evaluations of the game. So those
    checks run only if the solve `may_stop` here.
    """
    system, precision = linearisation.system, Precision.of(tol.dtype)
    values = linearisation.kkt_values
    if linearisation.exact_values is not None:
        values = linearisation.exact_values
    # At a concave kink the test must hold for every subgradient, so G has several candidates.
    candidates = [values]
    if linearisation.concave_kink_changes:
        candidates += [values + change for change in linearisation.concave_kink_changes(terms)]
    distances = [
        _relative_distance_to_bound(linearisation, candidate, precision) for candidate in candidates
    ]

    # Only an equation whose unknown is not on its bound has an error to answer for.
    errors = jnp.stack(
        [
            jnp.where(distance <= tol, 0, candidate)
            for candidate, distance in zip(candidates, distances, strict=True)
        ]
    )
    checks = _check_linearisation(linearisation, terms, errors, tol, may_stop)
    divisor = _divisor(linearisation, terms, checks.curvature_holds) + checks.rounding

    scaled_candidates = [
        _scaled_error(candidate, divisor, distance)
        for candidate, distance in zip(candidates, distances, strict=True)
    ]
    scaled = jnp.stack(scaled_candidates).max(0)
    violations = jnp.minimum(relative_error(linearisation.violations(values), divisor), 1)
    violations = jnp.where(linearisation.has_no_constraint, 0, violations)
    largest_error, largest_violation = system.maxima_and_sums([scaled, violations])
    is_gap_too_large = checks.gap > 1
    with_gap = jnp.maximum(largest_error, jnp.minimum(tol * checks.gap, 1))

    is_sharp = jnp.array(True)
    if precision.sharpness < 1:
        sharp_divisor = divisor - (1 - precision.sharpness) * terms.linear * checks.curvature_holds
        is_sharp = ~system.largest(jnp.abs(errors).max(0) > tol * sharp_divisor)

    # A bound's dual takes up G if the unknown's relative distance to that bound is small, and is no
    # larger than the equation's scaled error.
    nearest = jnp.minimum(scaled_candidates[0], _ON_BOUND_TOLERANCES * precision.tol)
    is_on_bound = distances[0] <= nearest
    return Errors(
        divisor=divisor,
        rounding=checks.rounding,
        scaled=scaled,
        residual=jnp.where(is_gap_too_large, with_gap, largest_error),
        is_sharp=is_sharp,
        is_on_ray=(largest_error <= tol) & is_gap_too_large,
        scaled_violations=violations,
        violation=largest_violation,
        bound_duals=jnp.where(is_on_bound, values, 0),
    )


def _relative_distance_to_bound(
    linearisation: Linearisation, values: Vector, precision: Precision
) -> Vector:
    """Each unknown's distance to the bound that -G points to, relative to the unknown's size.

    A multiplier's size counts as zero, so it is on its bound only if it is exactly zero.
    """
    num_multipliers = len(linearisation.point) - linearisation.system.num_variables
    sizes = jnp.pad(precision.error_divisor(linearisation.magnitude), (0, num_multipliers))
    return relative_error(linearisation.distance_downhill(values), sizes)


def _scaled_error(values: Vector, divisor: Vector, distance_to_bound: Vector) -> Vector:
    """min(|G| / divisor, 1, distance_to_bound), or NaN where G is not finite."""
    of_equation = jnp.minimum(relative_error(jnp.abs(values), divisor), 1) + 0 * values
    return jnp.minimum(of_equation, distance_to_bound)


def _divisor(linearisation: Linearisation, terms: Terms, curvature_holds: Mask | bool) -> Vector:
    """What to divide each error by, with the terms |K| |x| only where they can be believed."""
    total = terms.present + jnp.where(curvature_holds, terms.linear, 0) + terms.floor
    total += 0 if linearisation.leeway is None else linearisation.leeway
    # Fixed variables cannot mend the error that an earlier solve has left in a constraint. So such
    # a constraint is not held more tightly than `tol` times its terms.
    has_no_headroom = linearisation.is_held & ~linearisation.is_variable
    return jnp.where(has_no_headroom, total, Precision.of(total.dtype).error_divisor(total))


def _check_linearisation(
    linearisation: Linearisation,
    terms: Terms,
    errors: Float[Array, "candidates N+M"],
    tol: Scalar,
    may_stop: AnyFlag,
) -> _Checks:
    """Make those of the three checks on which the verdict depends. The others count as passed.

    None is needed if the point passes without the terms |K| |x|, or if it fails even with them and
    with the most rounding that could be excused.
    """
    precision = Precision.of(tol.dtype)
    error = jnp.abs(errors).max(0)
    most_rounding = (
        _MOST_ROUNDING_TOLERANCES * precision.tol * precision.headroom * terms.unit_response
    )
    allowed = tol * _divisor(linearisation, terms, curvature_holds=True)
    relies_on_curvature = error > tol * _divisor(linearisation, terms, curvature_holds=False)
    # Each of these flags says whether its condition holds for any equation.
    is_hopeless, needs_rounding, needs_curvature, needs_costs = (
        linearisation.system.maxima_and_sums(
            [
                ~(error <= allowed + most_rounding),
                error > allowed,
                relies_on_curvature,
                relies_on_curvature & linearisation.is_variable,
            ]
        )
    )
    is_needed = may_stop & ~is_hopeless & needs_curvature

    def check(all_passed: _Checks) -> _Checks:
        gap = duality_gap(linearisation, terms, errors[0], tol)
        may_be_noise = needs_rounding | (gap.size > gap.allowed)
        nearby = probes.probe(
            linearisation,
            wants_downhill=is_needed & (not linearisation.is_affine),
            wants_series=is_needed & may_be_noise,
            needs_costs=needs_costs | may_be_noise,
        )
        curvature_holds = all_passed.curvature_holds
        if not linearisation.is_affine:
            curvature_holds = probes.curvature_holds(linearisation, nearby)
        gap_noise = probes.noise(gap.at_other_points(linearisation, nearby.series))
        relative_gap = relative_error(gap.size, gap.allowed + gap_noise)
        return _Checks(
            curvature_holds=curvature_holds,
            rounding=jnp.minimum(probes.rounding(nearby), most_rounding) / precision.tol,
            gap=jnp.maximum(relative_gap, gap.lost_to_rounding),
        )

    all_passed = _Checks(
        curvature_holds=jnp.ones(len(error), bool),
        rounding=jnp.zeros_like(error),
        gap=jnp.zeros_like(tol),
    )
    return update_small_if(is_needed, check, all_passed)
