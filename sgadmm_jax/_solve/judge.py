"""Judge a point: keep it if it is the best, and decide whether to stop."""

import jax.numpy as jnp
from jaxtyping import Array

from .._extensive.view import Whole
from .._kkt.system import Vector
from .._newton.infeasibility import proves_infeasible
from .._problem.survey import NOWHERE
from .._problem.view import Aim
from .._runtime.arrays import leading
from .._runtime.control import choose
from .._runtime.mesh import agree
from .._runtime.precision import Precision
from .plan import DIVERGENCE, Verdict, status_of, with_growth, with_progress
from .schemes import FAILURES_BEFORE_HOLDING
from .state import Best, Scene, State

# After a failure, a point that is feasible beats one that is merely nearer to stationary.
_STATIONARITY_WEIGHT = 1e-3


def judged(scene: Scene, state: State) -> tuple[State, Verdict]:
    """The state with a new status, and what is known of the point."""
    problem, settings, view, cue, look = scene[:5]
    units, errors = scene.units, scene.errors
    at, tol, game, no = scene.at, settings.tol, cue.aim == Aim.GAME, jnp.array(False)
    memory, outside = view.review(look, cue, units, errors)
    residual, violation = (jnp.maximum(a, outside) for a in (errors.residual, errors.violation))
    finite = (look.fault[0] == NOWHERE) & jnp.isfinite(residual)
    sound = look.complete & ~jnp.asarray(look.astray)
    size = _unbounded_size(scene)
    plan, far = with_growth(state.plan, size, errors.is_on_ray), size > DIVERGENCE
    plan = plan._replace(refines=scene.scheme.has_own_forces)
    solved = finite & sound & (residual <= tol)

    proof = unsettled = settled = no
    if settings.polish:
        proof = (cue.aim == Aim.PROOF) & finite & proves_infeasible(at, units, scene.terms, tol)
        memory, proof = view.blamed(memory, at, units, errors, proof, cue)
    if view.reacts and isinstance(view, Whole):
        faint = jnp.where(game & ~plan.merged, view.faint(at.point, memory), memory.faint)
        memory, unsettled = memory._replace(faint=faint), ~plan.merged & at.system.largest(faint)
    # With x held, the scenarios in conflict are left out, and the others solved first.
    proved = (proof & ~cue.held) | (solved & game & ~unsettled & view.has_conflicts(memory))
    if settings.stop_below is not None and state.admm is not None:
        settled = (plan.full_iterations > 0) & (
            state.admm.report.consensus**2 <= settings.stop_below
        )
    # Restoration has no costs to hold it, so where it ends says nothing of the game.
    diverged = far & sound & game & ~cue.forget & ((violation <= tol) | ~finite)
    # Nor does a round in which blocks have inherited so much energy that it drowns their costs.
    has_blocks = scene.scheme.unmet is not None
    costs_may_be_drowned = has_blocks & (plan.failures >= FAILURES_BEFORE_HOLDING)
    diverged &= ~costs_may_be_drowned
    is_sharp = errors.is_sharp & (outside <= Precision.of(tol.dtype).sharpness * tol)
    seen = Verdict(
        opening=cue.opening,
        ending=state.search.ending,
        finite=finite,
        judged=finite & sound,
        residual=residual,
        feasible=violation <= tol,
        solved=solved,
        is_sharp=is_sharp | cue.held | plan.merged | (not settings.polish),
        follows_pass=cue.opening & plan.has_passed(tol),
        unsettled=unsettled,
        proved=proved,
        diverged=diverged,
        settled=settled,
    )
    seen = agree(seen, problem.axes)

    rank = tol + violation + _STATIONARITY_WEIGHT * jnp.minimum(residual, 1)
    rank = jnp.where(solved, 0, rank)
    keep = seen.judged & game & ((rank <= plan.rank) | settings.rules.as_printed)
    keep = agree(keep | (proof & (not view.staged)), problem.axes)
    # Until they are solved by themselves, nothing is known of the faint scenarios.
    least = jnp.where(solved & unsettled, 1, jnp.where(game, residual, violation))
    new = Best(at.point, errors.held, jnp.stack(scene.pooled_units), view.kept(memory))
    best, least, rank = choose(keep, (new, least, rank), (state.best, plan.least, plan.rank))
    rank, mark = (jnp.where(proof & cue.held, jnp.inf, a) for a in (rank, plan.mark))
    plan = with_progress(plan._replace(least=least, rank=rank, mark=mark), seen, tol)
    # The residual stays near one while binding scenarios are being found, a few each round.
    patience = 20 + problem.variables // 2 if settings.screening else None
    status = status_of(plan, seen, tol, patience, settings.rules.as_printed, view.staged)
    return state._replace(
        plan=plan._replace(status=status).plus(passes=look.complete),
        memory=memory,
        best=best,
        start=scene.start,
        # So far out it is we who let the point overflow, and the user's function is not to blame.
        fault=jnp.where((look.fault[0] < NOWHERE) & ~far, look.fault, state.fault),
        history=_recorded(scene, state, least if view.staged else residual),
    ), seen


def _unbounded_size(scene: Scene) -> Array:
    """The largest unbounded decision, in multiples of its length at the start."""
    at, n = scene.at, scene.view.variables
    sizes = jnp.abs(at.point[:n]) / jnp.maximum(scene.start, 1)
    # A crowd's price grows without limit if the crowd is infeasible, as a multiplier would.
    is_unbounded = jnp.isinf(at.high - at.low)[:n] & ~leading(n, scene.view.prices)
    return at.system.largest(jnp.where(is_unbounded, sizes, 0))


def _recorded(scene: Scene, state: State, residual: Array) -> Array | None:
    """The history with what every iteration has."""
    if (history := state.history) is None:
        return None
    entry = jnp.append(scene.view.first_stage(scene.at.point), residual)
    entry, place = jnp.pad(entry, (0, 5), constant_values=jnp.nan), state.plan.iterations
    return history.at[place].set(jnp.where(scene.look.complete, entry, history[place]))


def safer(scene: Scene, state: State) -> Vector:
    """Ever faster back to the last good point, or with none a little beside the start."""
    at, look, plan, n = scene.at, scene.look, state.plan, scene.view.variables
    x, low, high = at.point[:n], at.low[:n], at.high[:n]
    anchor = state.best.point[:n] if look.anchor is None else look.anchor
    away = jnp.where(jnp.isfinite(x) & ~jnp.asarray(look.astray), x - anchor, 0)
    # Off the zero of a norm, and off a bound that marks a domain.
    margin = jnp.minimum(0.01 * jnp.maximum(jnp.abs(x), 1), (high - low) / 4)
    beside = jnp.clip(x + margin * at.generic_direction[:n], low + margin, high - margin)
    x = jnp.where(plan.started, anchor + away / (2 + plan.faults**2), beside)
    return jnp.pad(x, (0, len(at.point) - n))  # It may be the multipliers that overflowed.


def reacted(scene: Scene, state: State, seen: Verdict) -> tuple[State, Vector, Array]:
    """Turn to the faint scenarios once the game is solved, and merge them once they are.

    It also returns the next point, and whether the aim has changed.
    """
    view, at, plan, best, memory = scene.view, scene.at, state.plan, state.best, state.memory
    assert isinstance(view, Whole)
    leaves = seen.solved & seen.unsettled & (plan.aim == Aim.GAME)
    returns = seen.solved & (plan.aim == Aim.RECOURSE)
    merged = view.merged(best.point, at.point, memory.faint, best.units, scene.settings.tol)
    point = jnp.where(leaves, view.apart(at.point, scene.units.point), at.point)
    alone = jnp.where(returns, jnp.where(at.is_variable, scene.errors.held, at.point), memory.alone)
    plan = plan._replace(
        aim=jnp.where(leaves, Aim.RECOURSE, jnp.where(returns, Aim.GAME, plan.aim)),
        rank=jnp.where(returns, jnp.inf, plan.rank),
        mark=jnp.where(leaves | returns, jnp.inf, plan.mark),
        merged=returns,
        merges=plan.merges + returns,
    )
    state = state._replace(plan=plan, memory=memory._replace(alone=alone))
    return state, jnp.where(returns, merged, point), leaves | returns
