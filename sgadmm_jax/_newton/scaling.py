"""Equilibration: a unit for each variable, multiplier and equation, in every block.

Newton's method and the derivative work in these units. The stopping test does not use them.

A variable's unit is its *length*. Lengths come from the matrix, as in Ruiz's method, and the data
only stretch or shrink all of them together, within clamps. So a zero, tiny or huge number never
becomes a length. A stationarity equation's unit is a *force*, and force times length is an
*energy*. A multiplier's unit is its *price*.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .._runtime.control import fori_loop
from .linearisation import Linearisation
from .terms import LARGEST_SCALE, NEGLIGIBLE, Terms, largest_energy

_CLAMP = 1e4  # The most that the data stretch or shrink lengths by.
_SWEEPS = 2  # Of Ruiz's method. Each carries a scale from one variable to its neighbours.


class Scaling(NamedTuple):
    """Typical sizes, laid out like the point.

    Attributes:
        unknowns: Each variable's length, and then each multiplier's price.
        equations: Each variable's force, and then the size of each constraint over those lengths.
    """

    unknowns: Vector
    equations: Vector


class ScalingScheme(NamedTuple):
    """How to choose the units. The defaults suit a first attempt, far from the answer.

    A unit that is too large costs a step or two, while one that is too small can jam the solver. So
    units are generous at first. Near the answer they must be tight, or small terms stay inexact.

    Attributes:
        has_tight_scales: Whether lengths grow from the variables' own sizes, and not from one.
        has_long_scales: Whether they stretch to the largest force, or the farthest constraint.
        scales_by_own_terms: Whether each equation has its own terms as its unit. Otherwise all of a
            player's variables in one block take the largest energy among them.
        unmet: The equations that the blocks below them may have to mend, or `None`. However
            unlikely such a block is, it gets enough energy for that.
        trust: A flat function suggests any length. It may have only this multiple of max(|x|, 1),
            or any if this is `None`.
        is_wary: Whether `trust` limits all lengths.
        is_costless: Whether the costs have been left out, so that only constraints have a scale.
    """

    has_tight_scales: Any = False
    has_long_scales: Any = False
    scales_by_own_terms: Any = False
    unmet: Bool[Array, " N"] | None = None
    trust: Float[Array, ""] | None = None
    is_wary: Any = False
    is_costless: Any = False


def equilibrate(at: Linearisation, terms: Terms, scheme: ScalingScheme) -> Scaling:
    """The units at a point, where the equations have these `terms`."""
    sizes, n = at.absolute_system, at.system.num_variables
    length = _lengths(at, terms, scheme)
    if at.is_linear is not False:
        # A risk's threshold is a cost, so its length is that of the costs beside it.
        cost = largest_energy(at, at.term_sizes[:n] * length, terms)
        is_threshold = at.is_linear & ~at.is_weight & (length > 0)
        length = jnp.where(is_threshold, jnp.maximum(length, cost), length)
    if at.is_price is not False:
        # With no costs all energies are one. So, as for a multiplier, its equation sets its unit.
        equation = (terms.present + terms.linear + sizes.times_variables(length))[:n]
        length = jnp.where(at.is_price & scheme.is_costless, 1 / positive_or(equation, 1), length)
    span = positive_or(length, jnp.maximum(jnp.abs(at.point[:n]), 1))
    response = sizes.times_variables(length)
    own = terms.present + terms.linear + response

    energy = jnp.where(scheme.is_costless, 1, largest_energy(at, own[:n] * length, terms))
    generous = jnp.maximum(own[:n], energy / span)
    tight = positive_or((own + terms.floor)[:n], generous)
    force = jnp.where(scheme.scales_by_own_terms, tight, generous)
    if scheme.unmet is not None:
        errors = jnp.where(scheme.unmet, jnp.abs(at.kkt_values[:n]) * length, 0)
        force = jnp.maximum(force, at.system.inherited_cost_scales(errors) / span)

    # A price is what would push the weakest of its constraint's variables with a whole force.
    row = positive_or(own[n:], 1)
    give = sizes.transpose_for_multipliers(jnp.where(length > 0, 1 / force, 0))
    price = jnp.where(give > 0, response[n:] / give, at.system.largest(energy)) / row
    return Scaling(unknowns=jnp.append(span, price), equations=jnp.append(force, row))


def _lengths(at: Linearisation, terms: Terms, scheme: ScalingScheme) -> Float[Array, " N"]:
    """Each variable's length, which is zero if it is fixed."""
    sizes, n = at.absolute_system, at.system.num_variables
    trust, is_tight = scheme.trust, scheme.has_tight_scales
    size, width = jnp.abs(at.point[:n]), (at.upper - at.lower)[:n]
    scope, total = jnp.maximum(size, 1), terms.present + terms.linear
    violation = jnp.where(at.is_variable | (at.upper == 0), 0, at.violations(at.kkt_values))
    stretch = _CLAMP if trust is None else jnp.minimum(trust, _CLAMP)
    most = jnp.minimum(LARGEST_SCALE * scope, width)
    # A constraint's limit would stretch some of its variables, and not their neighbours in others.
    constants = jnp.where(at.is_variable, total, jnp.where(is_tight, violation, 0))
    # A force says nothing of the length of a variable that it would push into a nearer bound.
    room = jnp.where(at.kkt_values > 0, at.point - at.lower, at.upper - at.point)
    meets_bound = (
        jnp.abs(at.kkt_values) * jnp.maximum(jnp.abs(at.point), 1) > terms.unit_response * room
    )
    constants = jnp.where(at.is_variable & (room > 0) & meets_bound, 0, constants)
    if trust is not None:
        constants = jnp.minimum(constants, trust * terms.unit_response)
        most = jnp.where(scheme.is_wary, jnp.minimum(trust * scope, most), most)

    def grow(_: Array, length: Array) -> Array:
        """Ruiz's step, upward only: until each variable has the largest term of some equation."""
        largest = positive_or(jnp.maximum(constants, sizes.largest_terms(length)), jnp.inf)
        lever = sizes.largest_relative_entries(largest)
        return jnp.where(lever * scope > NEGLIGIBLE, jnp.clip(1 / lever, length, most), length)

    generous = jnp.where(width < jnp.inf, jnp.minimum(width, stretch * scope), scope)
    # A threshold or a weight of a risk that happens to be zero is not small by nature.
    tight = jnp.where(at.is_linear, generous, jnp.minimum(at.magnitude, width))
    length = fori_loop(_SWEEPS, grow, jnp.where(is_tight, tight, generous))

    # All together stretch until they can mend the worst constraint, or shrink to the largest terms.
    # Long lengths leave the multipliers' terms out, since those can be vast and cancel.
    reach = positive_or(sizes.times_variables(length), jnp.inf)
    counted = jnp.where(
        scheme.has_long_scales, at.term_sizes + terms.linear, jnp.minimum(total, reach)
    )
    needed = at.system.largest(jnp.maximum(counted, violation) / reach)
    gauge = jnp.where(is_tight, 1, jnp.clip(positive_or(needed, 1), 1 / _CLAMP, stretch))
    return jnp.clip(gauge * length, jnp.minimum(size, width), most)
