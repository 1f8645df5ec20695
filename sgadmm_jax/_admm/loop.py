"""The one loop of every method: judge the iterate on all scenarios, then stop or move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._control import choose
from .._problem import Problem
from .._residual import Residual, Sizes, kkt_residual, local_scales, measure_sizes
from .._status import RUNNING
from .._survey import Fault, load, survey
from .full import best_multipliers, first_full, full_iteration
from .hindsight import look_back
from .history import Recorder
from .plan import Plan
from .sample import Sample, centres
from .screening import WorkingSet, screen
from .state import Iterate, Result, Settings, State, Work
from .stopping import status_of
from .working_consensus import working_consensus
from .working_game import WorkingGame


class _Verdict(NamedTuple):
    game: WorkingGame
    residual: Residual
    usable: Bool[Array, ""]  # All is finite, and the point has not overshot.
    overshot: Bool[Array, ""]


def run(problem: Problem, settings: Settings) -> Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    recorder = Recorder(problem, settings.reference) if settings.history else None

    means = centres(problem)

    def iterate(state: State) -> State:
        state, verdict = _judge(problem, settings, state, Sample(problem, means, state.plan.parts))
        status = status_of(problem, settings, state, verdict.usable, verdict.overshot)
        result = state.result._replace(status=status)
        if recorder is not None and result.history is not None:
            k = result.iterations
            history = recorder.record(result.history, k, state.x, verdict.residual.total)
            if state.full is not None:
                counts = state.from_full | settings.method._as_printed
                history = recorder.record_admm(history, k, *state.full[:2], counts)
            result = result._replace(history=history)
        if settings.progress is not None:
            settings.progress(result.iterations, result.best.residual, result.status != RUNNING)
        return _move(problem, settings, state._replace(result=result), verdict)

    state = _initial(problem, settings, recorder)
    state = jax.lax.while_loop(lambda state: state.result.status == RUNNING, iterate, state)
    return state.result._replace(multipliers=best_multipliers(problem, state))


def _initial(problem: Problem, settings: Settings, recorder: Recorder | None) -> State:
    model = problem.model
    x = jnp.clip(settings.x0, model.lower, model.upper)
    zeros, count, no = jnp.zeros_like(x), jnp.int32(0), jnp.array(False)
    row_weight = jnp.ones(problem.rows, x.dtype)
    working = empty = WorkingSet.empty(problem)
    if settings.multipliers is not None:
        working = WorkingSet.heaviest(problem, settings.multipliers, row_weight)
    sizes = Sizes(zeros, zeros, zeros, zeros, jnp.zeros_like(row_weight))
    costs = jnp.full(len(model.cost_functions), jnp.nan, x.dtype)
    result = Result(
        best=Iterate(x, zeros, costs, jnp.array(jnp.inf, x.dtype), sizes, (zeros, zeros)),
        multipliers=None,
        status=jnp.int32(RUNNING),
        iterations=count,
        fault=Fault(jnp.int32(-1), count),
        work=Work(count, count, count, count, count),
        history=None if recorder is None else recorder.empty(settings.max_iterations),
    )
    return State(
        x=x,
        working=working,
        from_full=no,
        full=first_full(problem, settings, sizes) if settings.fallback else None,
        result=result,
        best_working=empty,
        plan=Plan.first(settings.method, x.dtype),
        anchor=x,
        anchor_gradient=zeros,
        start=sizes,
        sizes=sizes,
        row_weight=row_weight,
        faults=count,
        infeasible=no,
    )


def _judge(
    problem: Problem, settings: Settings, state: State, sample: Sample
) -> tuple[State, _Verdict]:
    """Survey the new point, screen its scenarios, and keep it if it is the best."""
    model, method, x, result, full = (
        problem.model,
        settings.method,
        state.x,
        state.result,
        state.full,
    )
    seen = survey(problem, x, state.row_weight)
    (held,) = problem.scenarios.take(state.working.index)
    loaded = load(model, held, x, state.working.multipliers)
    if full is not None:
        loaded = choose(state.from_full, full.load, loaded)
    working = screen(problem, state.working, seen, state.row_weight)
    game = WorkingGame(problem, x, working, seen, sample, state.row_weight)
    selection = game.rows.selection
    sizes = measure_sizes(
        model, x, seen, game.sure, selection, state.sizes.length, state.plan.trust
    )
    start = choose(jnp.isfinite(result.best.residual), state.start, sizes)
    residual = kkt_residual(model, x, seen, loaded, game.sure, selection, game.multipliers, start)
    fault = choose(seen.fault.scenario >= 0, seen.fault, loaded.fault)
    finite = (fault.scenario < 0) & jnp.isfinite(residual.total + sizes.length.sum())
    imbalance = seen.gradient + loaded.force - residual.bound_force
    hindsight = look_back(method, state, game, imbalance)
    usable = finite & ~hindsight.overshot

    better = method._as_printed | state.infeasible | (residual.total <= result.best.residual)
    keep = usable & better
    scales = local_scales(model, x, game.sure, sizes)
    here = Iterate(x, residual.bound_force, seen.costs, residual.total, sizes, scales)
    best, best_working = choose(keep, (here, state.working), (result.best, state.best_working))
    if full is not None:
        iteration = jnp.where(state.from_full, full.admm.iterations, -1)
        full = full._replace(best_iteration=jnp.where(keep, iteration, full.best_iteration))
    weights = game.rows.weights(game.at, sizes.length)
    old = (state.anchor, state.anchor_gradient, state.sizes, state.row_weight)
    anchor, gradient, sizes, weights = choose(usable, (x, seen.gradient, sizes, weights), old)
    halved = best.residual < result.best.residual / 2
    state = state._replace(
        working=working,
        full=full,
        result=result._replace(
            best=best,
            fault=choose(fault.scenario >= 0, fault, result.fault),
            work=result.work._plus(passes=1),
        ),
        best_working=best_working,
        plan=state.plan.after(problem, method, residual, usable, *hindsight, best.residual),
        anchor=anchor,
        anchor_gradient=gradient,
        start=start,
        sizes=sizes,
        row_weight=weights,
        faults=jnp.where(halved, 0, state.faults + (fault.scenario >= 0)),
    )
    return state, _Verdict(game, residual, usable, hindsight.overshot)


def _move(problem: Problem, settings: Settings, state: State, verdict: _Verdict) -> State:
    method, result = settings.method, state.result
    running, started = result.status == RUNNING, jnp.isfinite(result.best.residual)
    full = running & started & ((state.plan.remaining > 0) | method._as_printed)
    safer = jnp.where(started, _retreat(state), _off_bounds(problem, state.x))
    safer = jnp.where(verdict.overshot, state.anchor, safer)
    # It may be the multipliers that overflowed.
    multipliers = jnp.where(verdict.usable, state.working.multipliers, 0)
    state = state._replace(
        x=jnp.where(verdict.usable, state.x, safer),
        working=state.working._replace(multipliers=multipliers),
        result=result._replace(iterations=result.iterations + running),
    )
    if method.screening or method.polish:
        state = _round(settings, state, verdict, running & verdict.usable & ~full)
    return full_iteration(problem, method, state, full) if settings.fallback else state


def _retreat(state: State) -> Array:
    """Part of the way from the last finite point to one that was not."""
    return state.anchor + 0.5 * jnp.where(jnp.isfinite(state.x), state.x - state.anchor, 0)


def _off_bounds(problem: Problem, x: Array) -> Array:
    """A start slightly inside the bounds, for a logarithm or root whose domain they mark."""
    lower, upper = problem.model.lower, problem.model.upper
    margin = jnp.minimum(0.01 * jnp.maximum(jnp.abs(x), 1), (upper - lower) / 4)
    return jnp.where(x <= lower, x + margin, jnp.where(x >= upper, x - margin, x))


def _round(settings: Settings, state: State, verdict: _Verdict, active: Bool[Array, ""]) -> State:
    """Solve the working set, or after a failure find out whether it is feasible at all."""
    method, plan, game = settings.method, state.plan, verdict.game
    restoring = plan.failed & ~plan.restored & (verdict.residual.rows > settings.tol)
    if method.polish:
        # A round may be the last, and a Newton step costs far less than a pass.
        reduction = jnp.clip(1e-3 * settings.tol / verdict.residual.total, 1e-14, 1e-4)
        move = game.polish(method.subgame, state.sizes, plan, reduction, restoring, active)
    else:
        move = working_consensus(game, method, state.sizes, state.row_weight, active)
    work = state.result.work._plus(
        rounds=active, working_iterations=move.consensus_iterations, newton_steps=move.newton_steps
    )
    multipliers = jnp.where(jnp.isfinite(move.multipliers), move.multipliers, 0)
    x, multipliers = choose(active, (move.x, multipliers), (state.x, state.working.multipliers))
    return state._replace(
        x=x,
        working=state.working._replace(multipliers=multipliers),
        result=state.result._replace(work=work),
        plan=plan.after_round(active, move.converged, restoring),
        infeasible=active & move.infeasible,
    )
