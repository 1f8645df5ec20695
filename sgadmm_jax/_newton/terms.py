"""How large the terms of each KKT equation are at a point.

An error means little until it is set beside the terms of its own equation. The stopping test does
that, and the scaling starts from the same sizes. They depend on the game and the point alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .._runtime.precision import Precision
from .linearisation import Linearisation

# A number this much smaller than its neighbours is what rounding has left of a zero.
NEGLIGIBLE = 1e-14
# In a player's mean work, no variable counts for less than this part of the largest.
_LEAST_WORK = 1e-5
# A variable is taken to be at most so many times max(|x|, 1) in size.
LARGEST_SCALE = 1e8
# Along a ray on which the cost is constant, noise in a force is forgiven up to this distance.
_FREE_RAY = 1e4


class Terms(NamedTuple):
    """Sizes for each equation. K is the Jacobian of the KKT function in the decisions x.

    Attributes:
        present: The terms that are really there: the mean absolute gradient and the multipliers'
            terms, or a constraint's own value.
        linear: |K| |x|, with the `magnitude` of x. It is how much the equation would change,
            by its linearisation, if every decision changed by its own size.
        unit_response: |K| max(|x|, 1), over the decisions that are free to move.
        floor: What the equation is measured by if all its terms are noise.
    """

    present: Vector
    linear: Vector
    unit_response: Vector
    floor: Vector

    @property
    def total(self) -> Vector:
        return self.present + self.linear + self.floor


def terms_of(at: Linearisation) -> Terms:
    """The sizes of the terms at the point of a linearisation."""
    n, precision = at.system.num_variables, Precision.of(at.point.dtype)
    size, multipliers = jnp.split(jnp.abs(at.point), [n])
    load = at.absolute_system.times_multipliers(multipliers)
    scope = jnp.where(at.lower[:n] < at.upper[:n], jnp.maximum(size, 1), 0)
    terms = Terms(
        present=at.term_sizes + jnp.pad(load, (0, len(multipliers))),
        linear=at.absolute_system.times_variables(at.magnitude),
        unit_response=at.absolute_system.times_variables(scope),
        floor=jnp.zeros_like(at.point),
    )
    # A constraint that no decision moves is a difference of data, which may itself be rounded.
    constant_floor = jnp.where(terms.unit_response[n:] == 0, precision.floor, 0)
    return terms._replace(floor=jnp.append(_flat_floor(at, terms, load), constant_floor))


def _flat_floor(at: Linearisation, terms: Terms, load: Float[Array, " N"]) -> Float[Array, " N"]:
    """The floor for a variable in which its player's cost has no curvature.

    Only multipliers can balance such a variable. If they should be zero, then noise is all that its
    equation has. A multiplier is as exact as the other equations of the same player and block. So
    the floor is a small part of their mean *work*, terms times |x|, over this variable's range.

    Only the costs' terms count as work. Multipliers that cancel each other can be of any size.
    """
    n, precision = at.system.num_variables, Precision.of(at.point.dtype)
    x, lower, upper = at.point[:n], at.lower[:n], at.upper[:n]
    scope, extent = jnp.maximum(jnp.abs(x), 1), _extent(at, terms)

    # Curved constraints add curvature in proportion to their multipliers.
    is_cost_curvature = at.has_affine_constraints | at.is_linear
    here = at.term_sizes[:n] + jnp.where(is_cost_curvature, terms.linear[:n], 0)
    mean_work = _geometric_mean(at, jnp.where((lower < x) & (x < upper), here * jnp.abs(x), 0))
    most_work = largest_energy(at, here * jnp.minimum(extent, scope), terms)

    bending = terms.unit_response[:n] * extent
    is_flat = bending <= NEGLIGIBLE * most_work
    # With no multiplier at all, only the rounding of the cost's own slope needs excusing.
    part = jnp.where(load > 0, precision.floor, 10 * precision.eps / precision.tol)
    noise = NEGLIGIBLE / precision.tol * most_work * jnp.minimum(scope, _FREE_RAY)
    # The equation of a nested risk's weight compares values, which are as exact as the node's cost.
    work = jnp.where(at.is_linear & at.is_weight, most_work, mean_work)
    return jnp.where(is_flat | at.is_linear, jnp.maximum(part * work, noise) / extent, 0)


def _extent(at: Linearisation, terms: Terms) -> Float[Array, " N"]:
    """Each variable's range: its box, or else how far it must move to matter in some equation."""
    n = at.system.num_variables
    width, scope = (at.upper - at.lower)[:n], jnp.maximum(jnp.abs(at.point[:n]), 1)
    lever = at.absolute_system.largest_relative_entries(
        positive_or(terms.present + terms.unit_response, jnp.inf)
    )
    to_matter = jnp.clip(1 / lever, scope, LARGEST_SCALE * scope)
    unbounded = jnp.where(lever * scope > NEGLIGIBLE, to_matter, scope)
    return positive_or(jnp.where(width < jnp.inf, width, unbounded), 1)


def largest_energy(
    at: Linearisation, energy: Float[Array, " N"], terms: Terms
) -> Float[Array, " N"]:
    """For each variable, the largest `energy` among those of its player in its block.

    A player with no costs in a block has no scale of its own there. It takes the largest energy of
    those who do have costs, or one if nobody has.
    """
    n = at.system.num_variables
    has_cost = jnp.abs(at.gradient) + terms.unit_response[:n] > 0
    largest, has_costs = at.system.by_player(jnp.max, [energy, has_cost.astype(energy.dtype)])
    own = largest * has_costs
    return positive_or(own, positive_or(at.system.largest(own), 1))


def _geometric_mean(at: Linearisation, values: Float[Array, " N"]) -> Float[Array, " N"]:
    """For each variable, the mean of the positive values of its player in its block, or zero."""
    (largest,), is_counted = at.system.by_player(jnp.max, [values]), values > 0
    logs = jnp.where(is_counted, jnp.log(jnp.maximum(values / largest, _LEAST_WORK)), 0)
    logs, count = at.system.by_player(jnp.sum, [logs, is_counted.astype(values.dtype)])
    return largest * jnp.exp(logs / jnp.maximum(count, 1))
