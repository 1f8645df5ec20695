"""The safeguards with which `newton` reacts to rounds that went badly.

None of them acts in a solve whose residual halves in every round. Each has a test in
tests/loop/test_safeguards.py that fails without it.
"""

import jax.numpy as jnp
import numpy as np

from .._kkt.system import Vector
from .._newton.search import WIDEST, Outcome, Search
from .._problem.formulation import Evaluation, Formulation, Query
from .._runtime.scalars import AnyFlag, Flag, Scalar
from .findings import Findings
from .progress import Progress
from .schedule import Try
from .state import Iterate, State

_GENEROUS_EVERY = 3  # Tight units can jam a round, so one in so many idle rounds is generous.
_REFINING_FAILURES = 2  # So many come before a round in tight units may lead to restoration.
_PROXIMAL_DAMPING = 1e-4
_DAMPING_AFTER_FAILURE = 0.1
_MOST_DAMPING = 1e3
_RESTORATION_DAMPING = 1e-3
_PUSH = 1e-6  # In units of an equation.
_NEAR_TOL = 1e3  # In tolerances.
_PRICE_TRIALS = 2  # So many steps of a search may take a price to the edge of the box.


def needs_refining(progress: Progress, query: Query, evaluation: Evaluation) -> Flag:
    """Whether the last round solved this same game in its units, and yet the loop goes on.

    Then those units must have hidden some small terms, and the next round takes tight ones.
    """
    idle_rounds = progress.stall.idle_rounds
    has_converged = query.follows_step & (progress.outcome == Outcome.CONVERGED)
    has_same_costs = jnp.logical_not(evaluation.has_sampled_costs) | (idle_rounds >= 1)
    has_same_constraints = jnp.logical_not(evaluation.has_new_constraints)
    is_generous_turn = jnp.floor(idle_rounds) % _GENEROUS_EVERY == _GENEROUS_EVERY - 1
    return has_converged & has_same_costs & has_same_constraints & ~is_generous_turn


def may_be_infeasible(findings: Findings, progress: Progress, is_refining: Flag) -> Flag:
    """Whether a failure at this point should lead to restoration.

    Tight units can fail by themselves, and restoration would then discard a nearly exact answer.
    """
    may_blame_units = is_refining & (progress.stall.failures < _REFINING_FAILURES)
    return ~findings.is_feasible & ~may_blame_units


def opening_damping(
    formulation: Formulation,
    iterate: Iterate,
    findings: Findings,
    progress: Progress,
    row: Try,
    last: Search,
) -> Scalar:
    """The weight of Levenberg and Marquardt's proximal term with which a round opens."""
    query, stall, zero = iterate.query, progress.stall, jnp.zeros_like(last.damping)
    eps = jnp.finfo(zero.dtype).eps
    # Among many equilibria of the working game, rounds could wander for ever: take the nearest.
    is_wandering = formulation.is_screened & (stall.idle_rounds > 1) & ~findings.is_feasible
    least = jnp.where(is_wandering, _PROXIMAL_DAMPING, zero)
    if formulation.is_affine:
        against_drift = jnp.where(row.damps_restoration, eps**0.6, zero)
        return jnp.where(query.is_costless, against_drift, least)

    retries = (stall.failures > 0) & (query.follows_failure | query.resets_multipliers)
    least = jnp.where(retries, _DAMPING_AFTER_FAILURE, least)
    # Faint damping guards nothing, and would shorten steps by less than the residual can show.
    kept = jnp.where(query.follows_step & (last.damping > eps**0.5), last.damping, 0)
    # Without costs, every feasible point is an answer. Damping picks a near one.
    return jnp.where(query.is_costless, _RESTORATION_DAMPING, jnp.clip(kept, least, _MOST_DAMPING))


def with_push(
    formulation: Formulation, iterate: Iterate, progress: Progress, is_first_trial: Flag
) -> Vector:
    """The KKT function, with a tiny push off a maximum or a saddle at which rounds are stuck.

    It has no force there, so Newton's method would not move. That happens at a concave kink, and
    where restoration starts in the middle of an obstacle.
    """
    linearisation, idle_rounds = iterate.linearisation, progress.stall.idle_rounds
    has_concave_kinks = bool(linearisation.ranges)
    if formulation.is_convex or (formulation.is_affine and not has_concave_kinks):
        return linearisation.values
    is_stuck = idle_rounds > 2 if has_concave_kinks else idle_rounds == 3
    pushes = is_first_trial & (is_stuck | iterate.query.is_costless)
    push = _PUSH * linearisation.generic_direction * iterate.units.values
    return linearisation.values + jnp.where(pushes & linearisation.is_variable, push, 0)


def is_stuck_near_tol(progress: Progress, tol: Scalar) -> Flag:
    """Whether rounds get nowhere, although the residual is near the tolerance."""
    return (progress.stall.idle_rounds >= 2) & (progress.stall.reference < _NEAR_TOL * tol)


def without_tolerated_errors(
    formulation: Formulation, iterate: Iterate, values: Vector, tolerates_errors: Flag
) -> Vector:
    """These values of the KKT function, as if the constraints within tolerance were exactly met.

    No step may be able to mend such an error, and the linearised game would then have no solution.
    That is certain for a constraint that no variable moves, and likely if some variables are fixed.
    """
    model, query, violation = formulation.problem.model, iterate.query, iterate.errors.broken
    is_within_tol = (violation > 0) & (violation <= query.tol / 2) & ~query.is_costless
    is_constant = iterate.terms.unit_response == 0
    may_be_beyond_mending = is_constant | tolerates_errors | jnp.any(model.lower == model.upper)
    is_inequality = iterate.linearisation.low == 0
    as_if_met = jnp.where(is_constant & is_inequality, jnp.abs(values), 0)
    return jnp.where(is_within_tol & may_be_beyond_mending, as_if_met, values)


def emphasis(formulation: Formulation, iterate: Iterate, row: Try) -> Vector | float:
    """Factors on the multipliers' units, which favour other players after each failure.

    Players who each own a copy of one constraint can split its price in many ways, and the even
    split that a first try heads for may be no equilibrium.
    """
    owner = iterate.evaluation.owner
    if owner is None:
        return 1.0
    # Multiples of the golden angle spread evenly, for any number of players.
    favour = jnp.where(owner >= 0, jnp.cos(2.4 * owner.astype(formulation.problem.dtype)), 0)
    favour = jnp.pad(favour, (formulation.block_size - len(favour), 0))
    return iterate.linearisation.system.spread(10 ** (row.emphasis * favour))


def step_radius(formulation: Formulation, iterate: Iterate, findings: Findings) -> Scalar:
    """The longest step, in lengths.

    Lengths follow x. So while constraints are missing, unbounded working games would drive x ever
    faster, and lose its digits. The radius therefore shrinks as the lengths grow.
    """
    lengths = iterate.units.point[: formulation.num_variables]
    shrunk = jnp.clip(WIDEST * (iterate.first_lengths / lengths).min(), 2, WIDEST)
    return jnp.where(formulation.is_screened & ~findings.is_feasible, shrunk, WIDEST)


def is_price_running_away(
    formulation: Formulation, iterate: Iterate, findings: Findings, state: State, search: Search
) -> AnyFlag:
    """Whether a search should give up, because a price that cannot meet its equation runs away.

    A price is a variable, so the box around a step holds it where a multiplier would overflow. The
    linearised game then has a solution, although the true one may be infeasible.
    """
    if not formulation.num_prices:
        return np.False_
    query = iterate.query
    is_futile = query.opens_round & query.follows_step & (state.progress.stall.idle_rounds > 0)
    if search.line is not None:
        is_futile |= (search.trials > _PRICE_TRIALS) & (search.line.stride >= WIDEST / 2)
    return is_futile & ~findings.is_feasible & ~query.is_costless


def drops_multipliers(formulation: Formulation, findings: Findings, progress: Progress) -> AnyFlag:
    """Whether the next round should begin with zero multipliers.

    Vast multipliers bend a game that is not affine, and may so keep themselves vast.
    """
    if formulation.has_blocks or formulation.is_affine:
        return np.False_
    return findings.is_feasible & (progress.stall.idle_rounds % 4 == 2)
