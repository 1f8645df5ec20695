"""The stopping test, which alone decides `SOLVED`. It depends only on the game and the point.

Each KKT equation must hold to `tol` times the size of its own terms, unless its variable is within
`tol` of the bound that the equation pushes it to. The terms are those that are really there, plus
the change that the decisions would cause by moving their own size. So the test is one of backward
error, and does not change when a cost, a constraint or a variable is rescaled.

The second kind of term comes from the linearisation, and three things can make it misleading:

- Beside a pole, the curvature is vast and then vanishes. `probes.curvature_holds` checks it.
- A function can round more coarsely inside than its value shows. `probes.rounding` measures that.
- Far along an unbounded ray, any force is small beside curvature times distance. `rays` tests
  the one combination of the equations in which that curvature cancels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.control import update_small_if
from .._runtime.precision import Precision
from . import probes
from .linearisation import Linearisation
from .rays import duality_gap
from .terms import Terms

# A variable more than so many default tolerances from its bound reports no multiplier for it.
_ON_BOUND = 1e3
# Rounding excuses at most the error of moving x by so many strictest tolerances times max(|x|, 1).
_MOST_ROUNDING = 10


class Errors(NamedTuple):
    """What the stopping test finds at a point.

    Attributes:
        divisor: What each equation's error is divided by.
        rounding: The part of `divisor` that allows for measured rounding.
        scaled: Each equation's error over its scale, and at most one.
        residual: The largest scaled error. The point passes if it is at most `tol`.
        is_sharp: Whether it would pass with only a small part of the linear terms. If not, another
            round is worth trying, although the point passes.
        is_on_ray: Whether every equation passes by itself, but the duality gap does not.
        scaled_violations: Each constraint's scaled violation, and `violation` the largest.
        bound_duals: The net multipliers of the variables' bounds, positive at a lower one.
    """

    divisor: Vector
    rounding: Vector
    scaled: Vector
    residual: Float[Array, ""]
    is_sharp: Bool[Array, ""]
    is_on_ray: Bool[Array, ""]
    scaled_violations: Vector
    violation: Float[Array, ""]
    bound_duals: Vector


class _Checks(NamedTuple):
    """What is learnt by looking beyond each equation's linearisation.

    Attributes:
        rounding: See `Errors`.
        gap: The duality gap, as a multiple of what is allowed.
    """

    curvature_holds: Bool[Array, " N+M"]
    rounding: Vector
    gap: Float[Array, ""]


def relative_error(error: Array, scale: Array) -> Array:
    """The scaled error: NaN, and never zero, if it is NaN or the scale has overflowed."""
    return jnp.where(error <= 0, 0, error / scale) + 0 * scale


def errors_at(at: Linearisation, terms: Terms, tol: Array, may_stop: Any) -> Errors:
    """Apply the test. The checks cost evaluations, so they run only if the solve `may_stop`."""
    precision, rows = Precision.of(tol.dtype), len(at.point) - at.system.num_variables
    values = at.kkt_values if at.exact_values is None else at.exact_values
    # At a concave kink, the test must hold for every subgradient.
    candidates = [
        values,
        *(
            values + change
            for change in (at.concave_kink_changes(terms) if at.concave_kink_changes else ())
        ),
    ]
    nearness = jnp.pad(precision.error_divisor(at.magnitude), (0, rows))

    def from_bound(values: Vector) -> Vector:
        """A multiplier is on its bound only if it is exactly zero."""
        return relative_error(
            jnp.where(values > 0, at.point - at.lower, at.upper - at.point), nearness
        )

    # Only an equation whose variable is not on its bound has an error to answer for.
    errors = jnp.stack([jnp.where(from_bound(own) <= tol, 0, own) for own in candidates])
    checks = _check_linearisation(at, terms, errors, tol, may_stop)
    scale = _scale(at, terms, checks.curvature_holds) + checks.rounding

    def scaled_error(values: Vector) -> Vector:
        unbalanced = jnp.minimum(relative_error(jnp.abs(values), scale), 1) + 0 * values
        return jnp.minimum(unbalanced, from_bound(values))

    scaled = jnp.stack([scaled_error(own) for own in candidates]).max(0)
    broken = jnp.minimum(relative_error(at.violations(values), scale), 1)
    broken = jnp.where(at.is_variable | (at.upper == 0), 0, broken)
    is_held = from_bound(values) <= jnp.minimum(scaled_error(values), _ON_BOUND * precision.tol)
    worst, violation = at.system.maxima_and_sums([scaled, broken])
    is_sharp = jnp.array(True)
    if precision.sharpness < 1:
        sharp_scale = scale - (1 - precision.sharpness) * terms.linear * checks.curvature_holds
        is_sharp = ~at.system.largest(jnp.abs(errors).max(0) > tol * sharp_scale)
    return Errors(
        divisor=scale,
        rounding=checks.rounding,
        scaled=scaled,
        residual=jnp.where(
            checks.gap > 1, jnp.maximum(worst, jnp.minimum(tol * checks.gap, 1)), worst
        ),
        is_sharp=is_sharp,
        is_on_ray=(worst <= tol) & (checks.gap > 1),
        scaled_violations=broken,
        violation=violation,
        bound_duals=jnp.where(is_held, values, 0),
    )


def _scale(at: Linearisation, terms: Terms, curvature_holds: Any) -> Vector:
    """The size of each equation's terms, with the linear ones only where they can be believed."""
    total = terms.present + jnp.where(curvature_holds, terms.linear, 0) + terms.floor
    total += 0 if at.leeway is None else at.leeway
    # Held decisions cannot mend the error that an earlier solve has left in a constraint.
    has_no_headroom = at.is_held & ~at.is_variable
    return jnp.where(has_no_headroom, total, Precision.of(total.dtype).error_divisor(total))


def _check_linearisation(
    at: Linearisation,
    terms: Terms,
    errors: Float[Array, "candidates N+M"],
    tol: Array,
    may_stop: Any,
) -> _Checks:
    """Make those checks on which the verdict depends. If it depends on none, all are passed."""
    precision, error = Precision.of(tol.dtype), jnp.abs(errors).max(0)
    most_rounding = _MOST_ROUNDING * precision.tol * precision.headroom * terms.unit_response
    allowed = tol * _scale(at, terms, curvature_holds=True)
    leans_on_curvature = error > tol * _scale(at, terms, curvature_holds=False)
    is_hopeless, needs_rounding, needs_curvature, needs_forces = at.system.maxima_and_sums(
        [
            ~(error <= allowed + most_rounding),
            error > allowed,
            leans_on_curvature,
            leans_on_curvature & at.is_variable,
        ]
    )
    is_needed = may_stop & ~is_hopeless & needs_curvature
    passed = _Checks(
        curvature_holds=jnp.ones(len(error), bool),
        rounding=jnp.zeros_like(error),
        gap=jnp.zeros_like(tol),
    )

    def check(passed: _Checks) -> _Checks:
        gap = duality_gap(at, terms, errors[0], tol)
        is_noisy = needs_rounding | (gap.size > gap.allowed)
        found = probes.probe(
            at,
            downhill=is_needed & (not at.is_affine),
            row=is_needed & is_noisy,
            forces=needs_forces | is_noisy,
        )
        gap_noise = probes.noise(gap.along(at, found.row))
        return _Checks(
            curvature_holds=passed.curvature_holds
            if at.is_affine
            else probes.curvature_holds(at, found),
            rounding=jnp.minimum(probes.rounding(found), most_rounding) / precision.tol,
            gap=jnp.maximum(relative_error(gap.size, gap.allowed + gap_noise), gap.erased),
        )

    return update_small_if(is_needed, check, passed)
