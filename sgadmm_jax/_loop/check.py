"""The second part of a turn: find out what holds at the point, and keep it if it is the best.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves.
`loop.take_turn` calls `check` and then `keep_if_best`. A point *passes* if its KKT residual is at
most `tol`. What that means depends on the *phase*, which says which problem is being solved:

    SOLVE      the game itself
    RESTORE    restoration, which leaves out the costs and minimises the constraints' violation
    CERTIFY    Farkas's test of infeasibility, at the point where restoration has ended
    RECOURSE   the second stages of the negligible scenarios, by themselves
    CONFIRM    the game once more, with those second stages merged in

A scenario is *negligible* if its costs count for so little that the residual cannot vouch for its
second stage. The first stage x is *held* if the user has fixed it, as `respond` does. The
*formulation* lays the game out as a point, and its *memory* is what the loop carries for it.
"""

import jax.numpy as jnp
import numpy as np

from .._newton.infeasibility import proves_infeasible
from .._newton.scaling import Scaling
from .._problem.formulation import Formulation, Violations
from .._problem.full_pass import NO_FAULT
from .._runtime.arrays import leading_mask
from .._runtime.control import select
from .._runtime.mesh import from_first_device
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Scalar
from .findings import Findings
from .inputs import Inputs
from .phases import Phase, is_on_game
from .progress import track_growth, with_new_problem
from .solver import Solver
from .state import Best, Iterate, State

# A decision is *far* if it is so many times its scale at the start, which no plausible one is.
_DIVERGENCE = 1e12
# After a failure, a point that is feasible beats one that is merely nearer to stationary.
_STATIONARITY_WEIGHT = 1e-3


def check(
    formulation: Formulation, solver: Solver, iterate: Iterate, state: State, inputs: Inputs
) -> tuple[Findings, State]:
    """Judge the point, and return the `Findings` with the updated state.

    The update has the formulation's new memory, the growth of the decisions, and any new *fault*,
    which says where a function of the user's was not finite.
    """
    query, evaluation, errors = iterate.query, iterate.evaluation, iterate.errors
    linearisation, progress, tol = iterate.linearisation, state.progress, query.tol

    # The linearisation may leave constraints out. `omitted` is the worst violation among those.
    memory, omitted = formulation.check_omitted(evaluation, query, iterate.scaling, errors)
    residual = jnp.maximum(errors.residual, omitted)
    violation = jnp.maximum(errors.violation, omitted)
    is_finite = (evaluation.fault[0] == NO_FAULT) & jnp.isfinite(residual)
    # The point counts only if all scenarios were visited, and the way here is not to be undone.
    is_whole = evaluation.is_complete & jnp.logical_not(evaluation.is_rejected)
    is_solved = is_finite & is_whole & (residual <= tol)

    # A point that passes is *sharp* if no further search is worth trying. In float32 that takes a
    # stricter test than passing does.
    is_sharp = errors.is_sharp & (omitted <= Precision.of(tol.dtype).sharpness * tol)
    cannot_sharpen = query.is_held | (progress.phase == int(Phase.CONFIRM))
    is_sharp |= cannot_sharpen | (not solver.can_sharpen)

    is_proof: AnyFlag = np.False_
    if solver.can_restore:
        is_proof = (progress.phase == int(Phase.CERTIFY)) & is_finite
        is_proof &= proves_infeasible(linearisation, iterate.scaling, iterate.terms, tol)
        violations = Violations(
            values=linearisation.kkt_values,
            scales=iterate.scaling.equations,
            scaled=errors.scaled_violations,
        )
        memory, is_proof = formulation.mark_conflicts(memory, query, violations, is_proof)

    has_negligible: AnyFlag = np.False_
    if formulation.negligible is not None:
        is_due = progress.phase == int(Phase.SOLVE)
        memory, is_any_marked = formulation.negligible.mark_negligible(
            memory, linearisation.point, is_due
        )
        has_negligible = is_any_marked & (progress.phase != int(Phase.CONFIRM))

    # With x held, a proof does not end the solve. The scenarios that it blames, which are *in
    # conflict*, are set aside, and the verdict waits until the others are solved.
    are_others_solved = is_solved & is_on_game(progress.phase) & ~has_negligible
    is_infeasible = (is_proof | solver.has_proved_infeasible(state)) & ~query.is_held
    is_infeasible |= are_others_solved & formulation.has_conflicts(memory)

    size = _largest_unbounded_decision(formulation, iterate)
    is_far = size > _DIVERGENCE
    # Restoration has no costs to hold it, so where it ends says nothing of the game. The turn after
    # it is one that resets the multipliers, so such turns are left out.
    followed_costs = is_on_game(progress.phase) & ~query.resets_multipliers
    has_diverged = is_far & is_whole & followed_costs & ((violation <= tol) | ~is_finite)
    # The point is *flung* if it is the method, and not the game, that has taken it so far.
    is_flung = is_far & ~is_solved & jnp.logical_not(solver.confirms_divergence(state))

    findings = Findings(
        opens_round=query.opens_round,
        outcome=progress.outcome,
        is_finite=is_finite,
        is_sound=is_finite & is_whole & ~is_flung,
        residual=residual,
        violation=violation,
        is_feasible=violation <= tol,
        is_solved=is_solved,
        is_sharp=is_sharp,
        follows_pass=query.opens_round & progress.has_passed(tol),
        has_negligible=has_negligible,
        is_proof=is_proof,
        is_infeasible=is_infeasible,
        is_far=is_far,
        has_diverged=has_diverged & ~is_flung,
        meets_stop_rule=solver.meets_stop_rule(state),
    )
    growth = track_growth(progress.growth, size=size, is_on_ray=errors.is_on_ray)
    # So far out it is we who let the point overflow, and the user's function is not to blame.
    has_new_fault = (evaluation.fault[0] != NO_FAULT) & ~is_far
    state = state._replace(
        progress=progress._replace(growth=growth),
        memory=memory,
        first_scales=iterate.first_scales,
        fault=jnp.where(has_new_fault, evaluation.fault, state.fault),
    )
    # The findings steer the loop, so all devices of a mesh must have exactly the same ones.
    return from_first_device(findings, inputs.problem.axes), state


def _largest_unbounded_decision(formulation: Formulation, iterate: Iterate) -> Scalar:
    """The largest decision that lacks a bound, in multiples of its scale at the start.

    The price of an aggregative game is left out. It is a variable that acts as a multiplier, and so
    grows without limit if the game is infeasible.
    """
    linearisation, n = iterate.linearisation, formulation.num_variables
    sizes = jnp.abs(linearisation.point[:n]) / jnp.maximum(iterate.first_scales, 1)
    is_unbounded = jnp.isinf(linearisation.upper - linearisation.lower)[:n]
    is_unbounded &= ~leading_mask(n, formulation.num_prices)
    return linearisation.system.largest(jnp.where(is_unbounded, sizes, 0))


def merit_of(findings: Findings, tol: Scalar) -> Scalar:
    """The measure by which points compete to be the best. The lowest wins.

    It is zero for a point that passes. Otherwise it is tol + violation + 0.001 min(residual, 1).
    """
    stationarity = _STATIONARITY_WEIGHT * jnp.minimum(findings.residual, 1)
    return jnp.where(findings.is_solved, 0, tol + findings.violation + stationarity)


def keep_if_best(
    formulation: Formulation, iterate: Iterate, findings: Findings, state: State, inputs: Inputs
) -> State:
    """Keep the point if it beats the best so far, or proves that the game is infeasible.

    Only sound points of the game itself compete. ADMM *as printed*, which is Algorithm 1 of Li et
    al. with nothing added, has no best point, so there the latest such point is always kept.
    """
    progress, query, linearisation = state.progress, iterate.query, iterate.linearisation
    merit, is_candidate = merit_of(findings, query.tol), is_on_game(progress.phase)
    is_better = (merit <= progress.best_merit) | inputs.settings.method.is_as_printed
    is_kept = (is_candidate & findings.is_sound & is_better) | (findings.is_proof & ~query.is_held)

    # Any other point is kept only as a proof, and then reports its violation.
    residual = jnp.where(is_candidate, findings.residual, findings.violation)
    # Until they are solved by themselves, nothing is known of the negligible scenarios.
    residual = jnp.where(findings.is_solved & findings.has_negligible, 1, residual)
    here = Best(
        point=linearisation.point,
        bound_duals=iterate.errors.bound_duals,
        scaling=Scaling(*map(linearisation.system.block_mean, iterate.scaling)),
        snapshot=formulation.snapshot(state.memory),
    )
    progress = progress._replace(
        best_residual=jnp.where(is_kept, residual, progress.best_residual),
        best_merit=jnp.where(is_kept, merit, progress.best_merit),
    )
    # With x held, a proof takes scenarios out of the game, so earlier points no longer compare.
    sets_aside = findings.is_proof & query.is_held
    progress = with_new_problem(progress, forgets_stall=sets_aside, forgets_best=sets_aside)
    return state._replace(best=select(is_kept, here, state.best), progress=progress)
