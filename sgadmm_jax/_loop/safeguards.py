"""The safeguards with which `newton` reacts to rounds that went badly.

They change the steps, and never what counts as an answer. tests/loop/test_safeguards.py lists, for
each of them, a game that is not solved without it.

A *round* is one Newton search to its end. It is *idle* if it does not halve the residual.
*Restoration* minimises the violation of the constraints, so its problem is *costless*. In a
*screened* game, each round solves a *working game*, which has the constraints of only a few
scenarios and may have the costs of only a sample. A variable's *primal scale* is its typical size.
"""

import jax.numpy as jnp
import numpy as np

from .._kkt.system import Vector
from .._newton.search import LARGEST_RADIUS, Outcome, Search
from .._problem.formulation import Evaluation, Formulation, Query
from .._runtime.scalars import AnyFlag, Flag, Scalar
from .findings import Findings
from .progress import Progress
from .schedule import Tactics
from .state import Iterate, State

# The weights of the proximal term in `opening_damping`, in the scaled game.
_PROXIMAL_DAMPING = 1e-4
_DAMPING_AFTER_FAILURE = 0.1
_RESTORATION_DAMPING = 1e-3
_PUSH = 1e-6  # As a part of an equation's scale.
# After more idle rounds than this, a game with concave kinks counts as stuck.
_IDLE_BEFORE_PUSH = 2
_FIRST_DROP = 2  # The idle rounds before the multipliers are first dropped.
_DROP_EVERY = 4  # Those between two drops. Multipliers need a few rounds to settle again.
# After more trial points than this, a step that is still near the largest radius is futile.
_PRICE_TRIALS = 2


def needs_refining(progress: Progress, query: Query, evaluation: Evaluation) -> Flag:
    """Whether the last round solved this same game in its scaling, and yet the loop goes on.

    Then those scales must have hidden some small terms, and the next round takes tight ones.
    """
    idle_rounds = progress.stall.idle_rounds
    has_converged = query.follows_step & (progress.outcome == Outcome.CONVERGED)
    has_same_costs = jnp.logical_not(evaluation.has_sampled_costs) | (idle_rounds >= 1)
    has_same_constraints = jnp.logical_not(evaluation.has_new_constraints)
    return has_converged & has_same_costs & has_same_constraints


def opening_damping(
    formulation: Formulation, query: Query, findings: Findings, progress: Progress
) -> Scalar:
    """The weight of Levenberg and Marquardt's proximal term with which a round opens.

    Among many equilibria of a working game, rounds could wander for ever. A little damping takes
    the nearest. After a failure, a game that is not affine starts with shorter steps. Its
    restoration has no costs to resist `with_push`, so damping keeps that from driving x far away.
    """
    stall, zero = progress.stall, jnp.zeros_like(query.tol)
    is_wandering = formulation.is_screened & (stall.idle_rounds > 1) & ~findings.is_feasible
    damping = jnp.where(is_wandering, _PROXIMAL_DAMPING, zero)
    if formulation.is_affine:
        return jnp.where(query.is_costless, zero, damping)
    retries = (stall.failures > 0) & (query.follows_failure | query.resets_multipliers)
    damping = jnp.where(retries, _DAMPING_AFTER_FAILURE, damping)
    return jnp.where(query.is_costless, _RESTORATION_DAMPING, damping)


def with_push(
    formulation: Formulation, iterate: Iterate, progress: Progress, is_first_trial: Flag
) -> Vector:
    """The KKT function, with a tiny push off a maximum or a saddle at which rounds are stuck.

    The pseudogradient is zero there, so Newton's method would not move. That happens at a concave
    kink, and where restoration starts in the middle of an obstacle.
    """
    linearisation, idle_rounds = iterate.linearisation, progress.stall.idle_rounds
    has_concave_kinks = bool(linearisation.concave_kink_changes)
    if formulation.is_convex or (formulation.is_affine and not has_concave_kinks):
        return linearisation.kkt_values
    is_stuck = has_concave_kinks & (idle_rounds > _IDLE_BEFORE_PUSH)
    pushes = is_first_trial & (is_stuck | iterate.query.is_costless)
    push = _PUSH * linearisation.generic_direction * iterate.scaling.equations
    return linearisation.kkt_values + jnp.where(pushes & linearisation.is_variable, push, 0)


def without_tolerated_errors(formulation: Formulation, iterate: Iterate, values: Vector) -> Vector:
    """These values of the KKT function, as if the constraints within tolerance were exactly met.

    It may be that no step can mend such an error, and the linearised game would then have no
    solution. That is certain for a constraint that no variable moves, and likely if some variables
    are fixed.
    """
    model, query = formulation.problem.model, iterate.query
    violation = iterate.errors.scaled_violations
    is_within_tol = (violation > 0) & (violation <= query.tol / 2) & ~query.is_costless
    is_constant = iterate.terms.unit_response == 0
    may_be_beyond_mending = is_constant | jnp.any(model.lower == model.upper)
    is_inequality = iterate.linearisation.lower == 0
    as_if_met = jnp.where(is_constant & is_inequality, jnp.abs(values), 0)
    return jnp.where(is_within_tol & may_be_beyond_mending, as_if_met, values)


def emphasis(formulation: Formulation, iterate: Iterate, tactics: Tactics) -> Vector | float:
    """Factors on the multipliers' scales, which favour other players after each failure.

    Players who each own a copy of one constraint can split its price in many ways, and the even
    split that a first try heads for may be no equilibrium.
    """
    owner = iterate.evaluation.owner
    if owner is None:
        return 1.0
    # Multiples of the golden angle spread evenly, for any number of players.
    favour = jnp.where(owner >= 0, jnp.cos(2.4 * owner.astype(formulation.problem.dtype)), 0)
    favour = jnp.pad(favour, (formulation.block_size - len(favour), 0))
    return iterate.linearisation.system.broadcast(10 ** (tactics.emphasis * favour))


def may_overshoot(
    formulation: Formulation, iterate: Iterate, findings: Findings, progress: Progress
) -> Flag:
    """Whether the interior-point method may take its pairs a little past zero.

    A pair is a bound's slack and its dual. To overshoot is quickest, but can cycle, or keep
    returning to the top of a concave kink. So rounds that get nowhere overshoot only every other
    time. Those that are still finding constraints or costs do not count, since it is not their
    steps that hold them up.
    """
    is_still_screening = iterate.evaluation.has_sampled_costs | ~findings.is_feasible
    is_still_screening &= formulation.is_screened
    idle_rounds = jnp.where(is_still_screening, 0, progress.stall.idle_rounds)
    return jnp.maximum(progress.stall.failures, idle_rounds) % 2 == 0


def step_radius(formulation: Formulation, iterate: Iterate, findings: Findings) -> Scalar:
    """The longest step, in primal scales.

    Those scales follow x. So while constraints are missing, unbounded working games would drive x
    ever faster, and lose its digits. At an infeasible point of a screened game, the radius is
    therefore `LARGEST_RADIUS` over the most that any scale has grown since the start, and at least
    two.
    """
    primal_scales = iterate.scaling.unknowns[: formulation.num_variables]
    shrunk = jnp.clip(
        LARGEST_RADIUS * (iterate.first_scales / primal_scales).min(), 2, LARGEST_RADIUS
    )
    return jnp.where(formulation.is_screened & ~findings.is_feasible, shrunk, LARGEST_RADIUS)


def is_price_running_away(
    formulation: Formulation, iterate: Iterate, findings: Findings, state: State, search: Search
) -> AnyFlag:
    """Whether a search should give up, because a price that cannot meet its equation runs away.

    The price of an aggregative game acts as a multiplier, but is a variable. So the radius of a
    step holds it where a multiplier would overflow. The linearised game then has a solution,
    although the true one may be infeasible. At an infeasible point, the search therefore gives up
    if the last round was idle, or if its steps are still very long after a few trials.
    """
    if not formulation.num_prices:
        return np.False_
    query = iterate.query
    is_futile = query.opens_round & query.follows_step & (state.progress.stall.idle_rounds > 0)
    if search.line is not None:
        is_futile |= (search.trials > _PRICE_TRIALS) & (
            search.line.longest_move >= LARGEST_RADIUS / 2
        )
    return is_futile & ~findings.is_feasible & ~query.is_costless


def drops_multipliers(formulation: Formulation, findings: Findings, progress: Progress) -> AnyFlag:
    """Whether the next round should begin with zero multipliers.

    In a game that is not affine, the multipliers scale the constraints' curvature, and vast ones
    may so keep themselves vast. They are dropped at a feasible point, every few idle rounds.
    """
    if formulation.has_blocks or formulation.is_affine:
        return np.False_
    return findings.is_feasible & (progress.stall.idle_rounds % _DROP_EVERY == _FIRST_DROP)
