"""How large the terms of each KKT equation are at a point.

An error means little until it is set beside the terms of its own equation. The stopping test does
that, and the scaling starts from the same sizes. They depend on the game and the point alone.

Here x has the N variables, and K is the Jacobian of the KKT function in x. A *cost scale* is the
size of a variable's equation times a size of that variable. It has the dimension of a cost, so the
cost scales of one player's variables can be compared, whatever each variable is measured in.

A game may have many *blocks* of unknowns, such as one for each scenario. On a scenario tree it may
have a *nested risk*, which is a CVaR at every node. That adds variables in which the costs are
linear: the CVaRs' thresholds, and the nodes' weights.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._kkt.system import PerVariable, Vector
from .._runtime.arrays import positive_or
from .._runtime.precision import Precision
from .linearisation import Linearisation

# A number this much smaller than its neighbours is what rounding has left of a zero.
NEGLIGIBLE = 1e-14
# A variable is taken to be at most so many times max(|x|, 1) in size.
LARGEST_SCALE = 1e8
# In a player's mean cost scale, no variable counts for less than this fraction of the largest.
_LEAST_IN_MEAN = 1e-5
# Along a ray on which the cost is constant, noise in stationarity is forgiven up to this distance.
_FREE_RAY_DISTANCE = 1e4
# The rounding of a cost's gradient, in multiples of epsilon.
_GRADIENT_ROUNDINGS = 10


class Terms(NamedTuple):
    """The sizes of each equation's terms.

    Attributes:
        present: The terms that are really there. For stationarity they are the mean absolute
            gradient and the absolute multiplier terms. For a constraint it is its absolute value.
        linear: |K| |x|, where |x| is raised a little so that it is never zero. It is how much the
            equation would change, by its linearisation, if every variable changed by its own size.
        unit_response: |K| max(|x|, 1), over the variables that are not fixed. It is zero only for
            an equation that no free variable moves.
        floor: What the equation is measured by if all its terms are noise.
    """

    present: Vector
    linear: Vector
    unit_response: Vector
    floor: Vector

    @property
    def total(self) -> Vector:
        return self.present + self.linear + self.floor


def terms_of(linearisation: Linearisation) -> Terms:
    """The sizes of the terms at the point of a linearisation."""
    n, absolute = linearisation.system.num_variables, linearisation.absolute_system
    precision = Precision.of(linearisation.point.dtype)
    x_sizes, multiplier_sizes = jnp.split(jnp.abs(linearisation.point), [n])
    multiplier_terms = absolute.times_multipliers(multiplier_sizes)
    is_free = linearisation.lower[:n] < linearisation.upper[:n]
    terms = Terms(
        present=linearisation.term_sizes + jnp.pad(multiplier_terms, (0, len(multiplier_sizes))),
        linear=absolute.times_variables(linearisation.magnitude),
        unit_response=absolute.times_variables(jnp.where(is_free, jnp.maximum(x_sizes, 1), 0)),
        floor=jnp.zeros_like(linearisation.point),
    )
    variable_floor = _floor_of_flat_variables(linearisation, terms, multiplier_terms)
    # A constraint that no variable moves is a difference of data, which may itself be rounded.
    constraint_floor = jnp.where(terms.unit_response[n:] == 0, precision.floor, 0)
    return terms._replace(floor=jnp.append(variable_floor, constraint_floor))


def _floor_of_flat_variables(
    linearisation: Linearisation, terms: Terms, multiplier_terms: PerVariable
) -> PerVariable:
    """The floor for each variable in which its player's cost has no curvature, and otherwise zero.

    Only multipliers can balance such a variable. If they should be zero, then noise is all that its
    equation has. A multiplier is as exact as the other equations of the same player and block. So
    the floor is a small fraction of their mean cost scale, divided by this variable's range.

    Only the costs' terms count for that. Multipliers that cancel each other can be of any size.
    """
    n, precision = linearisation.system.num_variables, Precision.of(linearisation.point.dtype)
    x, size_or_one = linearisation.point[:n], linearisation.size_or_one
    variable_range = _variable_ranges(linearisation, terms)

    # Curved constraints add curvature in proportion to their multipliers, which must not count.
    is_cost_curvature = linearisation.has_affine_constraints | linearisation.is_nested_risk
    cost_terms = linearisation.term_sizes[:n] + jnp.where(is_cost_curvature, terms.linear[:n], 0)
    is_inside = (linearisation.lower[:n] < x) & (x < linearisation.upper[:n])
    mean_cost = _geometric_mean(linearisation, jnp.where(is_inside, cost_terms * jnp.abs(x), 0))
    cost_scales = cost_terms * jnp.minimum(variable_range, size_or_one)
    largest_cost = largest_cost_scale(linearisation, cost_scales, terms)
    # The equation of a nested risk's weight compares values, which are as exact as the node's cost.
    is_risk_weight = linearisation.is_nested_risk & linearisation.is_weight
    cost = jnp.where(is_risk_weight, largest_cost, mean_cost)

    # With no multiplier at all, only the rounding of the cost's gradient needs excusing.
    rounding_fraction = _GRADIENT_ROUNDINGS * precision.eps / precision.tol
    fraction = jnp.where(multiplier_terms > 0, precision.floor, rounding_fraction)
    distance = jnp.minimum(size_or_one, _FREE_RAY_DISTANCE)
    noise = NEGLIGIBLE / precision.tol * largest_cost * distance
    floor = jnp.maximum(fraction * cost, noise) / variable_range

    is_flat = terms.unit_response[:n] * variable_range <= NEGLIGIBLE * largest_cost
    return jnp.where(is_flat | linearisation.is_nested_risk, floor, 0)


def _variable_ranges(linearisation: Linearisation, terms: Terms) -> PerVariable:
    """The width of each variable's bounds, or else how far it must move to matter in some equation.

    It matters once it changes an equation by that equation's size. That distance is at least
    max(|x|, 1), which is also the range of a variable that is in no equation.
    """
    n, size_or_one = linearisation.system.num_variables, linearisation.size_or_one
    width = (linearisation.upper - linearisation.lower)[:n]
    equation_sizes = positive_or(terms.present + terms.unit_response, jnp.inf)
    influence = linearisation.absolute_system.largest_relative_entries(equation_sizes)
    distance = jnp.clip(1 / influence, size_or_one, LARGEST_SCALE * size_or_one)
    if_unbounded = jnp.where(influence * size_or_one > NEGLIGIBLE, distance, size_or_one)
    return positive_or(jnp.where(width < jnp.inf, width, if_unbounded), 1)


def largest_cost_scale(
    linearisation: Linearisation, cost_scales: PerVariable, terms: Terms
) -> PerVariable:
    """For each variable, the largest of the `cost_scales` of its player in its block.

    A player with no costs in a block has no scale there. Its variables take the largest cost scale
    of those who do have costs, or one if nobody has.
    """
    system = linearisation.system
    has_cost = jnp.abs(linearisation.gradient) + terms.unit_response[: system.num_variables] > 0
    largest, player_has_cost = system.by_player(
        jnp.max, [cost_scales, has_cost.astype(cost_scales.dtype)]
    )
    largest = largest * player_has_cost
    return positive_or(largest, positive_or(system.largest(largest), 1))


def _geometric_mean(linearisation: Linearisation, values: PerVariable) -> PerVariable:
    """For each variable, the geometric mean of the positive values of its player in its block.

    It is zero if there are none.
    """
    system = linearisation.system
    (largest,) = system.by_player(jnp.max, [values])
    is_counted = values > 0
    logs = jnp.where(is_counted, jnp.log(jnp.maximum(values / largest, _LEAST_IN_MEAN)), 0)
    sum_of_logs, count = system.by_player(jnp.sum, [logs, is_counted.astype(values.dtype)])
    return largest * jnp.exp(sum_of_logs / jnp.maximum(count, 1))
