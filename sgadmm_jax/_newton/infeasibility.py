"""Farkas's test, which alone decides `INFEASIBLE`.

The loop applies it at a point of least violation. The costs and the probabilities have been left
out of that point's linearisation, so the verdict cannot depend on them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .._runtime.precision import Precision
from .linearisation import Linearisation
from .scaling import Scaling
from .terms import Terms


def proves_infeasible(
    at: Linearisation, units: Scaling, terms: Terms, tol: Array
) -> Bool[Array, ""]:
    """Whether the multipliers' mix of the constraints stays positive far around the point.

    A convex function lies above its tangent, so the tangent's least value settles it. That is the
    mix's value here, less what each variable can gain before it meets a bound or has gone
    1 / sqrt(tol) lengths. A violation within tolerance proves nothing.
    """
    system, precision, values = at.system, Precision.of(tol.dtype), at.kkt_values
    slope = jnp.maximum(jnp.abs(values) - 10 * precision.eps * terms.present, 0)
    room = jnp.where(values > 0, at.point - at.lower, at.upper - at.point)
    length = jnp.maximum(units.unknowns, _mending_distance(at, terms))
    gain = slope * jnp.minimum(room, length / precision.tol**0.5)
    tolerated = jnp.maximum(tol * _limit_sizes(at, terms), 10 * precision.eps * terms.total)
    margin = -at.point * values - jnp.abs(at.point) * tolerated
    return system.weighted_sum(jnp.where(at.is_decision, -gain, margin / 2)) > 0


def _limit_sizes(at: Linearisation, terms: Terms) -> Vector:
    """The size of each constraint's limit, which is the b of its tangent K x <= b.

    The terms |K| |x| would not do. Many points have the least violation, and restoration may end
    at a distant one. Only held decisions bring an error of their own, in proportion to those terms.
    """
    x = at.point[: at.system.num_variables]
    limit = terms.present + jnp.abs(at.system.times_variables(x)) + terms.floor
    return jnp.where(at.is_held, terms.total, limit)


def _mending_distance(at: Linearisation, terms: Terms) -> Vector:
    """How far each variable must move to change the constraints that press on it by their own size.

    Measuring a variable in smaller units makes its slopes smaller, and this distance longer by as
    much. So a small slope is never taken for none. Curvature shortens the distance, since a curved
    constraint is flat only near its minimum.

    A constraint's work is its multiplier times its terms, and a variable's load is the sum of the
    multipliers' forces on it. The distance is the mean work, weighted by those forces, divided by
    the load plus the curvature.
    """
    n = at.system.num_variables
    multipliers = jnp.where(at.is_decision, 0, jnp.abs(at.point))
    work = multipliers * terms.total
    load, curvature = terms.present[:n], terms.unit_response[:n]
    load_times_work = at.absolute_system.times_multipliers((multipliers * work)[n:])
    if at.is_price is not False:
        # A crowd's price presses on the members as a multiplier does. Its terms are no curvature.
        load_times_work += at.absolute_system.times_variables((multipliers * work)[:n])[:n]
        scope = jnp.where(at.is_price, 0, jnp.maximum(jnp.abs(at.point[:n]), 1))
        curvature = at.absolute_system.times_variables(scope)[:n]
    mean_work = load_times_work / positive_or(load, 1)
    distance = mean_work / positive_or(load + curvature, 1)
    return jnp.pad(distance, (0, len(at.point) - n))
