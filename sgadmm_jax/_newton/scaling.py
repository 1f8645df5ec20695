"""Equilibration: a typical size, or *scale*, for every unknown and every equation.

Newton's method and the derivative work on the scaled game, whose numbers should be about one. A
game may have many *blocks* of unknowns, such as one for each scenario. Every block has scales of
its own, so that a stiff or large one cannot spoil the others. The scales only steer the steps, and
the stopping test does not use them. They are chosen in this order:

1. A variable's *primal scale* comes from the matrix, as in Ruiz's method. The *data*, which here
   are the gradients and the constraints' violations, only stretch or shrink all primal scales
   together, within limits. So a zero, tiny or huge number in the data never becomes a scale.
2. An equation's scale is the size of its terms, when the variables move by their primal scales. For
   stationarity, that scale times the variable's primal scale is called a *cost scale*.
3. A multiplier's *dual scale* is the size at which it begins to matter in stationarity.

Here x has the N variables. G is the KKT function, which is stationarity and then minus the
constraints, and K is its Jacobian. B is the constraints' Jacobian, kept to the variables on which
each multiplier acts. An equation's *response* is |K| times the primal scales. `Terms` gives four
more sizes of each equation:

    present          its gradient and its multipliers' terms, or a constraint's value
    linear           |K| |x|
    unit_response    |K| max(|x|, 1), over the variables that are not fixed
    floor            what stands in for its terms if all of them are noise
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kkt.system import PerConstraint, PerVariable, Vector
from .._runtime.arrays import positive_or
from .._runtime.control import fori_loop
from .._runtime.scalars import AnyFlag, Count, Scalar
from .linearisation import Linearisation
from .terms import LARGEST_SCALE, NEGLIGIBLE, Terms, largest_cost_scale

# The largest factor by which the data stretch or shrink the primal scales.
_MOST_STRETCH = 1e4
# The sweeps of Ruiz's method. Each carries a scale from one variable to its neighbours.
_SWEEPS = 2


class Scaling(NamedTuple):
    """Typical sizes, laid out like the point.

    Attributes:
        unknowns: Each variable's primal scale, and then each multiplier's dual scale.
        equations: The scale of each variable's stationarity, and then that of each constraint.
    """

    unknowns: Vector
    equations: Vector


class ScalingScheme(NamedTuple):
    """How to choose the scales. The defaults suit a first attempt, far from the answer.

    A scale that is too large costs a step or two, while one that is too small can jam the solver.
    So scales are generous at first. Near the answer they must be tight, or small terms stay
    inexact.

    Attributes:
        has_tight_scales: Whether primal scales grow from the variables' sizes |x|, and not from
            max(|x|, 1) or the widths of their bounds.
        has_long_scales: Whether they stretch to match the largest gradient as well as the most
            violated constraint.
        scales_by_own_terms: Whether each variable's stationarity has its own terms as its scale.
            Otherwise all of a player's variables in one block get the largest cost scale among
            them.
        unmet: The variables whose equations do not hold yet, or `None`. A block that depends on one
            of them may have to hold it back, as a scenario's constraint does the first stage.
            However unlikely that block is, it gets a cost scale that is large enough for that.
        trust: A limit for functions that are nearly flat here, and so would suggest vast primal
            scales. They may suggest only this multiple of max(|x|, 1). With `None` there is no such
            limit.
        trust_limits_all: Whether `trust` limits all primal scales, whatever suggests them.
        is_costless: Whether the costs have been left out, so that only constraints have a scale.
    """

    has_tight_scales: AnyFlag = False
    has_long_scales: AnyFlag = False
    scales_by_own_terms: Any = False
    unmet: Bool[Array, " N"] | None = None
    trust: Scalar | None = None
    trust_limits_all: AnyFlag = False
    is_costless: AnyFlag = False


def equilibrate(linearisation: Linearisation, terms: Terms, scheme: ScalingScheme) -> Scaling:
    """The scales at the point of a linearisation, where the equations have these `terms`.

    A variable's stationarity has two candidates for its scale. The *tight* one is the size of its
    own terms. The *generous* one is at least the largest cost scale of its player in its block,
    over its own primal scale.
    """
    n, absolute = linearisation.system.num_variables, linearisation.absolute_system

    # `moves` is zero for a fixed variable, so that it adds nothing to any equation's scale.
    moves = _primal_scales(linearisation, terms, scheme)
    moves = _rescale_thresholds_and_prices(linearisation, terms, scheme, moves)
    primal = positive_or(moves, linearisation.size_or_one)
    response = absolute.times_variables(moves)
    sizes = terms.present + terms.linear + response

    largest_cost = largest_cost_scale(linearisation, sizes[:n] * moves, terms)
    cost_scales = jnp.where(scheme.is_costless, 1, largest_cost)
    generous = jnp.maximum(sizes[:n], cost_scales / primal)
    tight = positive_or((sizes + terms.floor)[:n], generous)
    stationarity = jnp.where(scheme.scales_by_own_terms, tight, generous)
    if scheme.unmet is not None:
        error_costs = jnp.where(scheme.unmet, jnp.abs(linearisation.kkt_values[:n]) * moves, 0)
        inherited = linearisation.system.inherited_cost_scales(error_costs)
        stationarity = jnp.maximum(stationarity, inherited / primal)

    constraints = positive_or(sizes[n:], 1)
    dual = _dual_scales(
        linearisation,
        inverse_stationarity=jnp.where(moves > 0, 1 / stationarity, 0),
        response=response[n:],
        constraint_scales=constraints,
        cost_scales=cost_scales,
    )
    return Scaling(
        unknowns=jnp.append(primal, dual), equations=jnp.append(stationarity, constraints)
    )


def _dual_scales(
    linearisation: Linearisation,
    *,
    inverse_stationarity: PerVariable,
    response: PerConstraint,
    constraint_scales: PerConstraint,
    cost_scales: PerVariable,
) -> PerConstraint:
    """The size at which each multiplier's term fills the most sensitive equation that it acts on.

    A multiplier of one adds |B_ij| / stationarity_j to the scaled equation of variable j. So

        dual scale_i = (response_i / constraint scale_i) / sum_j (|B_ij| / stationarity_j),

    with the sum over the free variables. The ratio of response to constraint scale is at most one.
    It is the part of the constraint's scale that comes from moving the variables. A multiplier that
    acts on no free variable gets the largest of all `cost_scales`, divided by the scale of its
    constraint.
    """
    influence = linearisation.absolute_system.transpose_for_multipliers(inverse_stationarity)
    cost = jnp.where(influence > 0, response / influence, linearisation.system.largest(cost_scales))
    return cost / constraint_scales


def _rescale_thresholds_and_prices(
    linearisation: Linearisation, terms: Terms, scheme: ScalingScheme, scales: PerVariable
) -> PerVariable:
    """Amend the primal scales of two kinds of variables that are not ordinary decisions.

    A *nested risk* is a CVaR at every node of a scenario tree. It adds variables for its
    *thresholds*, which are the costs at which the tails begin, and for the nodes' *weights*. The
    *price* of an aggregative game is a variable that acts as the multiplier of an equality.
    """
    n = linearisation.system.num_variables
    if linearisation.is_nested_risk is not False:
        # The threshold of a nested risk is a cost, so its scale is at least that of the costs.
        cost = largest_cost_scale(linearisation, linearisation.term_sizes[:n] * scales, terms)
        is_threshold = linearisation.is_nested_risk & ~linearisation.is_weight & (scales > 0)
        scales = jnp.where(is_threshold, jnp.maximum(scales, cost), scales)
    if linearisation.is_price is not False:
        # With no costs, all cost scales are one. So a price gets one over the size of its equation,
        # as a multiplier would.
        response = linearisation.absolute_system.times_variables(scales)
        sizes = (terms.present + terms.linear + response)[:n]
        is_like_multiplier = linearisation.is_price & scheme.is_costless
        scales = jnp.where(is_like_multiplier, 1 / positive_or(sizes, 1), scales)
    return scales


def _primal_scales(
    linearisation: Linearisation, terms: Terms, scheme: ScalingScheme
) -> PerVariable:
    """Each variable's primal scale, which is zero if it is fixed.

    The first guess is the width of the variable's bounds up to a limit, or max(|x|, 1) if that
    width is infinite. With tight scales it is about |x|. Ruiz's sweeps grow that guess, and then
    all scales are stretched by one factor, unless they are tight. The result is at least |x|, but
    never more than the width.
    """
    n, trust = linearisation.system.num_variables, scheme.trust
    size_or_one = linearisation.size_or_one
    width = (linearisation.upper - linearisation.lower)[:n]
    violations = linearisation.violations(linearisation.kkt_values)
    violations = jnp.where(linearisation.has_no_constraint, 0, violations)
    most_stretch = _MOST_STRETCH if trust is None else jnp.minimum(trust, _MOST_STRETCH)
    ceiling = jnp.minimum(LARGEST_SCALE * size_or_one, width)
    if trust is not None:
        ceiling = jnp.where(
            scheme.trust_limits_all, jnp.minimum(trust * size_or_one, ceiling), ceiling
        )

    generous = jnp.where(
        width < jnp.inf, jnp.minimum(width, most_stretch * size_or_one), size_or_one
    )
    # A threshold or a weight of a nested risk that happens to be zero is not small by nature.
    tight = jnp.where(
        linearisation.is_nested_risk, generous, jnp.minimum(linearisation.magnitude, width)
    )
    scales = _grow_by_ruiz(
        linearisation,
        jnp.where(scheme.has_tight_scales, tight, generous),
        constant_terms=_constant_terms(linearisation, terms, scheme, violations),
        ceiling=ceiling,
    )

    stretch = _common_stretch(linearisation, terms, scheme, scales, violations)
    stretch = jnp.where(
        scheme.has_tight_scales, 1, jnp.clip(stretch, 1 / _MOST_STRETCH, most_stretch)
    )
    least = jnp.minimum(jnp.abs(linearisation.point[:n]), width)
    return jnp.clip(stretch * scales, least, ceiling)


def _constant_terms(
    linearisation: Linearisation, terms: Terms, scheme: ScalingScheme, violations: Vector
) -> Vector:
    """What each equation has beside its terms in the step, for Ruiz's sweeps to match.

    For stationarity, that is all its terms at the point. A constraint's limit is left out, since it
    would stretch some of that constraint's variables, and not their neighbours in other
    constraints. Only with tight scales does its violation count.
    """
    is_variable, values = linearisation.is_variable, linearisation.kkt_values
    of_constraints = jnp.where(scheme.has_tight_scales, violations, 0)
    constants = jnp.where(is_variable, terms.present + terms.linear, of_constraints)

    # A gradient says nothing of a variable's scale if Newton's step for that variable alone would
    # run into a bound. That step is |G| over the curvature, which is unit_response / max(|x|, 1).
    distance = linearisation.distance_downhill(values)
    size_or_one = jnp.maximum(jnp.abs(linearisation.point), 1)
    meets_bound = jnp.abs(values) * size_or_one > terms.unit_response * distance
    is_cut_short = is_variable & (distance > 0) & meets_bound
    constants = jnp.where(is_cut_short, 0, constants)

    if scheme.trust is None:
        return constants
    return jnp.minimum(constants, scheme.trust * terms.unit_response)


def _grow_by_ruiz(
    linearisation: Linearisation,
    scales: PerVariable,
    *,
    constant_terms: Vector,
    ceiling: PerVariable,
) -> PerVariable:
    """Ruiz's sweeps, upward only: grow each scale until its variable dominates some equation.

    A sweep finds the largest term r_i = max(constant_i, max_j |K_ij| scale_j) of each equation. It
    then raises scale_j to the least r_i / |K_ij|, but not above its `ceiling`. A variable whose
    entries are all negligible keeps its scale.
    """
    absolute, size_or_one = linearisation.absolute_system, linearisation.size_or_one

    def sweep(_: Count, scales: PerVariable) -> PerVariable:
        largest = positive_or(jnp.maximum(constant_terms, absolute.largest_terms(scales)), jnp.inf)
        influence = absolute.largest_relative_entries(largest)
        grown = jnp.clip(1 / influence, scales, ceiling)
        return jnp.where(influence * size_or_one > NEGLIGIBLE, grown, scales)

    return fori_loop(_SWEEPS, sweep, scales)


def _common_stretch(
    linearisation: Linearisation,
    terms: Terms,
    scheme: ScalingScheme,
    scales: PerVariable,
    violations: Vector,
) -> Scalar:
    """The factor for all primal scales that makes the variables' moves match the data.

    It is the largest ratio of what an equation needs to its response |K| scales. So the scales
    stretch until they can mend the worst violation. Without one, they shrink until some equation's
    response is as small as its terms.

    With long scales, an equation's terms can stretch them too. The multipliers' terms are then left
    out, since those can be vast and cancel each other.
    """
    response = positive_or(linearisation.absolute_system.times_variables(scales), jnp.inf)
    to_match = jnp.where(
        scheme.has_long_scales,
        linearisation.term_sizes + terms.linear,
        jnp.minimum(terms.present + terms.linear, response),
    )
    ratio = linearisation.system.largest(jnp.maximum(to_match, violations) / response)
    return positive_or(ratio, 1)
