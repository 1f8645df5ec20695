"""The one loop of every method: judge the iterate on all scenarios, then stop or move."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._control import choose, when
from .._problem import Problem
from .._residual import Precision, Residual, Sizes, kkt_residual, measure_sizes
from .._status import RUNNING, Status
from .._survey import Fault, survey
from .consensus import Blocks, Consensus, Report, balancing_duals, consensus_step
from .history import History, Recorder
from .method import ADMM
from .penalty import adapt, first_penalty
from .plan import Plan
from .screening import row_weights, working_set
from .working_consensus import working_consensus
from .working_game import WorkingGame

_DIVERGENCE = 1e12


class Work(eqx.Module):
    """How much each stage did.

    Attributes:
        passes: Evaluations of every scenario's pseudogradient and constraints.
        rounds: Solves of the working set.
        working_iterations: ADMM iterations within those, if the polish is off.
        full_iterations: ADMM iterations over all scenarios.
        newton_steps: Newton steps, counting a batch of subgames by its slowest.
    """

    passes: Int[Array, ""]
    rounds: Int[Array, ""]
    working_iterations: Int[Array, ""]
    full_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]


class Iterate(NamedTuple):
    """A point that has been judged on all scenarios."""

    x: Float[Array, " n"]
    multipliers: Float[Array, "S m"]
    bound_force: Float[Array, " n"]
    costs: Float[Array, " players"]
    residual: Float[Array, ""]
    sizes: Sizes


class Result(NamedTuple):
    """How the loop ended."""

    best: Iterate
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    fault: Fault
    work: Work
    history: History | None


class Settings(NamedTuple):
    """All that steers a solve without changing the equilibrium."""

    method: ADMM
    x0: Float[Array, " n"]
    multipliers: Float[Array, "S m"] | None  # Of a warm start.
    tol: Float[Array, ""]
    valid: Bool[Array, ""]
    max_iterations: int
    history: bool
    reference: tuple[Array, Array] | None
    progress: Callable[[Array, Array, Array], None] | None


class _State(NamedTuple):
    x: Float[Array, " n"]  # With `multipliers`, the next point to judge.
    multipliers: Float[Array, "S m"]
    result: Result
    plan: Plan
    anchor: Float[Array, " n"]  # The last point at which everything was finite.
    start: Sizes | None
    sizes: Sizes
    row_weight: Float[Array, " m"]
    faults: Int[Array, ""]  # Points that were not finite, since the residual last halved.
    infeasible: Bool[Array, ""]
    admm: Consensus
    report: Report
    from_consensus: Bool[Array, ""]


def run(problem: Problem, settings: Settings) -> Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    recorder = Recorder(problem, settings.reference) if settings.history else None

    def iterate(state: _State) -> _State:
        state, game, residual, finite = _judge(problem, settings, state)
        result = state.result
        if recorder is not None and result.history is not None:
            entry = (state.x, residual.total, state.admm, state.report, state.from_consensus)
            result = result._replace(history=recorder.record(result.history, result.iterations, *entry))
        if settings.progress is not None:
            settings.progress(result.iterations, result.best.residual, result.status != RUNNING)
        return _move(problem, settings, state._replace(result=result), game, residual, finite)

    state = _initial(problem, settings, recorder)
    result = jax.lax.while_loop(lambda s: s.result.status == RUNNING, iterate, state).result
    return result


def _initial(problem: Problem, settings: Settings, recorder: Recorder | None) -> _State:
    model, scenarios, method = problem.model, problem.scenarios, settings.method
    x = jnp.clip(settings.x0, model.lower, model.upper)
    zeros, count, no = jnp.zeros_like(x), jnp.int32(0), jnp.array(False)
    nan, ones = jnp.array(jnp.nan, x.dtype), jnp.ones(problem.rows, x.dtype)
    multipliers = settings.multipliers
    if multipliers is None:
        multipliers = scenarios.scatter(jnp.zeros(1, jnp.int32), 0 * ones[None])
    sizes = Sizes(zeros, zeros, zeros, 0 * ones)
    costs = jnp.full(len(model.cost_functions), nan)
    result = Result(
        Iterate(x, jnp.zeros_like(multipliers), zeros, costs, jnp.array(jnp.inf, x.dtype), sizes),
        jnp.where(settings.valid, RUNNING, Status.INVALID_INPUT.value).astype(jnp.int32),
        count,
        Fault(count - 1, count),
        Work(*[count] * 5),
        None if recorder is None else recorder.empty(settings.max_iterations),
    )
    admm = Consensus.at(settings.x0, multipliers, first_penalty(scenarios, sizes, method.rho))
    if method._as_printed and settings.multipliers is not None:
        admm = admm._replace(duals=balancing_duals(Blocks(model, scenarios), x, multipliers))
    return _State(
        x, multipliers, result, Plan.first(method, x.dtype), x, sizes, sizes, ones, count, no,
        admm, Report(nan, nan, nan, count), jnp.array(method._as_printed),
    )  # fmt: skip


def _judge(
    problem: Problem, settings: Settings, state: _State
) -> tuple[_State, WorkingGame, Residual, Array]:
    """Survey the new point, keep it if it is the best, and decide whether to stop."""
    model, method, x, result = problem.model, settings.method, state.x, state.result
    seen = survey(problem, x, state.multipliers, state.row_weight)
    index = working_set(problem, seen, state.row_weight)
    game = WorkingGame(problem, x, state.multipliers, seen, index, state.plan.parts)
    sizes = measure_sizes(model, x, seen, game.at, state.sizes.length)
    start = choose(jnp.isfinite(result.best.residual), state.start, sizes)
    residual = kkt_residual(model, x, seen, game.at, game.multipliers, start)
    finite = (seen.fault.scenario < 0) & jnp.isfinite(residual.total + sizes.length.sum())

    keep = finite & (method._as_printed | state.infeasible | (residual.total <= result.best.residual))
    here = Iterate(x, state.multipliers, residual.bound_force, seen.costs, residual.total, sizes)
    best = choose(keep, here, result.best)
    halved = best.residual < result.best.residual / 2
    weights = row_weights(game.at, sizes.length, game.multipliers.shape)
    anchor, sizes, weights = choose(finite, (x, sizes, weights), (state.anchor, state.sizes, state.row_weight))
    state = state._replace(
        result=result._replace(
            best=best,
            fault=choose(seen.fault.scenario >= 0, seen.fault, result.fault),
            work=_add(result.work, passes=1),
        ),
        plan=state.plan.after(problem, method, residual, finite, best.residual),
        anchor=anchor,
        start=start,
        sizes=sizes,
        row_weight=weights,
        faults=jnp.where(halved, 0, state.faults + (seen.fault.scenario >= 0)),
    )
    status = jnp.where(result.status == RUNNING, _status(problem, settings, state, finite), result.status)
    return state._replace(result=state.result._replace(status=status)), game, residual, finite


def _status(problem: Problem, settings: Settings, state: _State, finite: Array) -> Int[Array, ""]:
    """The first reason to stop that applies."""
    model, method, result, x = problem.model, settings.method, state.result, state.x
    least = result.best.residual
    far = jnp.abs(x) > _DIVERGENCE * jnp.maximum(state.start.length, 1)
    started = jnp.isfinite(least)
    diverged = started & (far & jnp.isinf(jnp.where(x > 0, model.upper, model.lower))).any()
    if method._as_printed:
        broken, stalled = ~finite, jnp.array(False)
    else:
        # A tolerance below what rounding allows is no reason to try ADMM.
        rounding = (least <= Precision.of(x.dtype).tol) & (state.plan.remaining > 0) & method.polish
        stalled = state.plan.exhausted | (rounding & (result.work.rounds > 0))
        broken = (~started & (result.iterations > 0)) | (state.faults >= 30) | (stalled & (state.faults >= 3))
    settled = jnp.array(False)
    if method.stop_below is not None:
        settled = state.from_consensus & (state.report.consensus**2 <= method.stop_below)
    out_of_time = result.iterations >= settings.max_iterations
    reasons = {
        Status.SOLVED: least <= settings.tol,
        Status.INFEASIBLE: state.infeasible & finite,
        Status.DIVERGED: diverged,
        Status.NONFINITE: broken | (out_of_time & ~started),
        Status.STOPPED_EARLY: settled,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: out_of_time,
    }
    status = jnp.int32(RUNNING)
    for reason, applies in reversed(reasons.items()):
        status = jnp.where(applies, reason.value, status)
    return status


def _move(
    problem: Problem, settings: Settings, state: _State, game: WorkingGame, residual: Residual, finite: Array
) -> _State:
    method, plan, result = settings.method, state.plan, state.result
    running = result.status == RUNNING
    started = jnp.isfinite(result.best.residual)
    full = running & started & ((plan.remaining > 0) | method._as_printed)
    state = state._replace(
        x=jnp.where(finite, state.x, jnp.where(started, _retreat(state), _off_bounds(problem, state.x))),
        result=result._replace(iterations=result.iterations + running),
        from_consensus=full,
    )
    if method.screening or method.polish:
        state = _round(problem, method, state, game, residual.rows > settings.tol, running & finite & ~full)
    return _full_iteration(problem, method, state, full)


def _retreat(state: _State) -> Array:
    """Part of the way from the last finite point to one that was not."""
    return state.anchor + 0.5 * jnp.where(jnp.isfinite(state.x), state.x - state.anchor, 0)


def _off_bounds(problem: Problem, x: Array) -> Array:
    """A start slightly inside the bounds, for a logarithm or root whose domain they mark."""
    lower, upper = problem.model.lower, problem.model.upper
    margin = jnp.minimum(0.01 * jnp.maximum(jnp.abs(x), 1), (upper - lower) / 4)
    return jnp.where(x <= lower, x + margin, jnp.where(x >= upper, x - margin, x))


def _round(
    problem: Problem, method: ADMM, state: _State, game: WorkingGame, violated: Array, active: Array
) -> _State:
    plan = state.plan
    restoring = plan.failed & ~plan.restored & violated
    if method.polish:
        move = game.polish(method.subgame, state.sizes.length, restoring, plan.failed | plan.restored, active)
    else:
        move = working_consensus(game, method, state.sizes, state.row_weight, active)
    work = _add(
        state.result.work, rounds=active, working_iterations=move.consensus_iterations, newton_steps=move.newton_steps
    )
    multipliers = jnp.where(active, move.multipliers, game.multipliers)
    return state._replace(
        x=jnp.where(active, move.x, state.x),
        multipliers=problem.scenarios.scatter(game.index, jnp.nan_to_num(multipliers, nan=0, posinf=0, neginf=0)),
        result=state.result._replace(work=work),
        plan=plan._replace(failed=active & ~move.converged & ~restoring, restored=active & restoring),
        infeasible=active & move.infeasible,
    )


def _full_iteration(problem: Problem, method: ADMM, state: _State, active: Array) -> _State:
    """One ADMM iteration over all scenarios. Failed rounds in between never disturb its state."""
    model, scenarios, best = problem.model, problem.scenarios, state.result.best
    blocks = Blocks(model, scenarios)

    def begin(_: Consensus) -> Consensus:
        admm = Consensus.at(best.x, best.multipliers, first_penalty(scenarios, best.sizes, method.rho))
        return admm._replace(duals=balancing_duals(blocks, best.x, best.multipliers))

    def update(carry: tuple[Consensus, Report, Array]) -> tuple[Consensus, Report, Array]:
        admm = carry[0]
        if not method._as_printed:
            admm = when(active & (admm.iterations == 0), begin, admm)
        if method.rho is None:
            admm = adapt(scenarios, admm, state.sizes, state.row_weight)
        admm, report = consensus_step(blocks, method.subgame, admm, state.sizes.length, active)
        return admm, report, admm.multipliers

    admm, report, multipliers = when(active, update, (state.admm, state.report, state.multipliers))
    work = _add(state.result.work, full_iterations=active, newton_steps=active * report.newton_steps)
    return state._replace(
        x=jnp.where(active, jnp.clip(admm.x, model.lower, model.upper), state.x),
        multipliers=multipliers,
        result=state.result._replace(work=work),
        plan=state.plan._replace(remaining=jnp.maximum(state.plan.remaining - active, 0)),
        admm=admm,
        report=report,
    )


def _add(work: Work, **counts: Array | int) -> Work:
    return Work(**{name: value + counts.get(name, 0) for name, value in vars(work).items()})
