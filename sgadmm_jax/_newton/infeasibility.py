"""Farkas's test, which alone decides `INFEASIBLE`.

Take multipliers mu for the constraints h(x) <= 0, with mu >= 0 for the inequalities. If the mix
mu . h(x) is positive for every x within the bounds, then no such x meets all the constraints.

The solver's loop and ADMM's subgames apply the test at a point of least violation, whose
multipliers give the mix to try. The costs and the probabilities have been left out of that point's
linearisation, so the verdict cannot depend on them. Its KKT function G is then the gradient of the
mix for the variables, and -h for the constraints. J is the Jacobian of h. An equation's *terms* are
all that is added up in it, and `Terms` has their sizes.
"""

import jax.numpy as jnp

from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .._runtime.precision import Precision
from .._runtime.scalars import Flag, Scalar
from .linearisation import Linearisation
from .scaling import Scaling
from .terms import Terms

# An equation's rounding, in multiples of epsilon times the size of its terms.
_ROUNDINGS = 10


def proves_infeasible(
    linearisation: Linearisation, scaling: Scaling, terms: Terms, tol: Scalar
) -> Flag:
    """Whether the multipliers' mix of the constraints stays positive far around the point.

    A convex function lies above its tangent, so the least value of the mix's tangent settles it:

        sum over constraints of (mu h - |mu| tolerance) / 2  >  sum over variables of |G| distance.

    The left side is half the mix's value here. A violation within tolerance counts for nothing in
    it. The right side is the most that moving the variables can take off the mix. Each moves until
    it meets a bound, or has gone 1 / sqrt(default tol) times the distance over which it matters.
    """
    point, values = linearisation.point, linearisation.kkt_values
    precision = Precision.of(tol.dtype)

    gradient_size = jnp.maximum(jnp.abs(values) - _ROUNDINGS * precision.eps * terms.present, 0)
    relevant_distance = jnp.maximum(scaling.unknowns, _mending_distance(linearisation, terms))
    distance = jnp.minimum(
        linearisation.distance_downhill(values), relevant_distance / precision.tol**0.5
    )
    decrease = gradient_size * distance

    tolerance = jnp.maximum(
        tol * _limit_sizes(linearisation, terms), _ROUNDINGS * precision.eps * terms.total
    )
    mix = -point * values - jnp.abs(point) * tolerance
    balance = jnp.where(linearisation.is_decision, -decrease, mix / 2)
    return linearisation.system.weighted_sum(balance) > 0


def _limit_sizes(linearisation: Linearisation, terms: Terms) -> Vector:
    """The size of each constraint's limit, which is the b of its tangent J x <= b.

    The tolerance of a violation is in proportion to this size. The terms |J| |x| would not do,
    since many points have the least violation, and the solver may have found a distant one. They
    count only if variables are fixed at an earlier answer, since those bring an error in proportion
    to these terms.
    """
    system = linearisation.system
    x = linearisation.point[: system.num_variables]
    limit = terms.present + jnp.abs(system.times_variables(x)) + terms.floor
    return jnp.where(linearisation.is_held, terms.total, limit)


def _mending_distance(linearisation: Linearisation, terms: Terms) -> Vector:
    """How far each variable must move to change the constraints in the mix by their own size.

    Measuring a variable in smaller units makes its derivatives smaller, and this distance longer by
    as much. So a small derivative is never taken for none. Curvature shortens the distance, since a
    curved constraint is flat only near its minimum.

    Constraint i has the size c_i = |mu_i| terms_i in the mix, and adds a_ij = |mu_i J_ij| to the
    terms of variable j. The distance for that variable is

        (the mean of c_i, weighted by a_ij) / (sum_i a_ij + curvature_j).
    """
    n, absolute = linearisation.system.num_variables, linearisation.absolute_system
    multipliers = jnp.where(linearisation.is_decision, 0, jnp.abs(linearisation.point))
    size_in_mix = multipliers * terms.total
    sum_of_weights = terms.present[:n]  # With no costs, only the multipliers' terms are present.
    weighted_sizes = absolute.times_multipliers((multipliers * size_in_mix)[n:])
    curvature = terms.unit_response[:n]
    if linearisation.is_price is not False:
        # The price of an aggregative game acts on its players as a multiplier does. So its terms
        # join the mix, and are not curvature.
        weighted_sizes += absolute.times_variables((multipliers * size_in_mix)[:n])[:n]
        moves = jnp.where(linearisation.is_price, 0, linearisation.size_or_one)
        curvature = absolute.times_variables(moves)[:n]
    mean_size = weighted_sizes / positive_or(sum_of_weights, 1)
    distance = mean_size / positive_or(sum_of_weights + curvature, 1)
    return jnp.pad(distance, (0, len(linearisation.point) - n))
