"""The KKT residual, which alone decides `success`; and the proof that no point is feasible.

Every equation is measured against the size of its own terms, so that rescaling a cost, a row or
a variable does not make a wrong point pass. docs/algorithm.md gives the definition.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .linearisation import Linearisation
from .scaling import Units

# Far along an unbounded ray any force looks small beside curvature times distance. That term is
# capped by `Precision.noticed`, but may always be so many times the start's force.
_LEAST_GROWTH = 10


class Errors(NamedTuple):
    """What the residual finds at a point.

    Attributes:
        terms: The size of each equation's terms that are really there.
        scale: What its error is divided by.
        broken: Each row's scaled violation, and `violation` the largest.
        held: The net multipliers of the variables' bounds, positive at a lower one.
    """

    terms: Vector
    scale: Vector
    residual: Float[Array, ""]
    broken: Vector
    violation: Float[Array, ""]
    held: Vector


def relative(error: Array, scale: Array) -> Array:
    """The scaled error: NaN, and never zero, if it is NaN or the scale has overflowed."""
    return jnp.where(error <= 0, 0, error / scale) + 0 * scale


def errors_at(at: Linearisation, units: Units, start: Array, tol: Array, lenient: Any) -> Errors:
    """`start` has the values' units at the first point. If `lenient`, rows get no headroom."""
    system, n, size = at.system, at.system.variables, jnp.abs(at.point)
    precision, is_variable = Precision.of(size.dtype), at.is_variable
    moved, load = at.sizes.along(size[:n]), jnp.pad(at.sizes.force(size[n:]), (0, len(size) - n))
    terms = at.size + load + moved
    growth = precision.noticed / (jnp.maximum(tol, precision.tol) * precision.headroom)
    cap = jnp.maximum(growth, _LEAST_GROWTH) * system.spread(start)
    # Beyond the cap, rounding may have erased the force, so it counts as an error.
    beyond = jnp.maximum(moved - cap, 0)
    floor = system.spread(units.floor) * jnp.where(lenient, min(30, 0.3 / precision.floor), 1)
    counted = at.size + load + jnp.minimum(moved + floor, cap)
    if at.faint is not None:
        counted += at.faint * system.spread(units.values)
    scale = jnp.where(lenient & ~is_variable, counted, precision.scale(counted))
    # A multiplier is on its bound only if it is exactly zero.
    near = precision.scale(size + precision.floor * system.spread(units.step)) * is_variable

    def errors(values: Vector) -> tuple[Vector, Vector]:
        unbalanced = relative(jnp.abs(values) + precision.eps * beyond, scale)
        distance = jnp.where(values > 0, at.point - at.low, at.high - at.point)
        return unbalanced, relative(distance, near)

    values = at.values if at.exact is None else at.exact
    unbalanced, from_bound = errors(values)
    worst = jnp.minimum(unbalanced, from_bound)
    for change in at.ranges(scale, units) if at.ranges else ():
        worst = jnp.maximum(worst, jnp.minimum(*errors(values + change)))
    broken = jnp.where(is_variable | (at.high == 0), 0, relative(at.violations(values), scale))
    held = jnp.where(from_bound <= jnp.minimum(unbalanced, 1e3 * precision.tol), values, 0)
    residual, violation = system.reduced([worst, broken])
    return Errors(terms, scale, residual, broken, violation, held)


def proves_infeasible(
    at: Linearisation, units: Units, errors: Errors, tol: Array
) -> Bool[Array, ""]:
    """Farkas's test: the multipliers' mix of the rows stays positive far around the point.

    A convex function lies above its tangent, so the tangent's least value settles it. The costs
    must have been left out of `at`. A violation within tolerance proves nothing.
    """
    system, precision, values = at.system, Precision.of(tol.dtype), at.values
    n, size = system.variables, jnp.abs(at.point)
    rounding = 10 * precision.eps * jnp.pad(at.sizes.force(size[n:]), (0, len(size) - n))
    room = jnp.where(values > 0, at.point - at.low, at.high - at.point)
    room = jnp.minimum(room, system.spread(units.point) / precision.tol**0.5)
    gain = jnp.maximum(jnp.abs(values) - rounding, 0) * room
    margin = -at.point * values - size * jnp.maximum(tol, 10 * precision.eps) * errors.terms
    return system.total(jnp.where(at.is_variable, -gain, margin / 2)) > 0
