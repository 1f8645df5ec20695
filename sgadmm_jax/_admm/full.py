"""ADMM over all scenarios as a move of the loop: the paper's method, and the default's fallback."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import when
from .._problem import Problem
from .._residual import Sizes
from .._survey import Fault, Load, load
from .consensus import Blocks, Consensus, Report, balancing_duals, consensus_step
from .method import ADMM
from .penalty import adapt, first_penalty
from .screening import WorkingSet
from .state import Full, Settings, State


def first_full(problem: Problem, settings: Settings, sizes: Sizes) -> Full:
    """Algorithm 1's start. The other methods replace it once they know the game's scales."""
    scenarios, method, x, empty = (
        problem.scenarios,
        settings.method,
        settings.x0,
        WorkingSet.empty(problem),
    )
    zeros = scenarios.scatter(empty.index, empty.multipliers)
    admm = Consensus.at(x, zeros, first_penalty(scenarios, sizes, method.rho))
    if method._as_printed and settings.multipliers is not None:
        duals = balancing_duals(Blocks(problem.model, scenarios), x, settings.multipliers)
        admm = admm._replace(duals=duals, multipliers=settings.multipliers)
    nan, none = jnp.array(jnp.nan, x.dtype), jnp.int32(-1)
    unloaded = Load(sizes.force, sizes.force, sizes.row, Fault(none, none))
    return Full(admm, Report(nan, nan, nan, jnp.int32(0)), unloaded, zeros, none)


def best_multipliers(problem: Problem, state: State) -> Float[Array, "S m"]:
    """Those of the best iterate so far, for every scenario."""
    few = problem.scenarios.scatter(state.best_working.index, state.best_working.multipliers)
    if state.full is None:
        return few
    return jnp.where(state.full.best_iteration < 0, few, _kept(state.full))


def _kept(full: Full) -> Float[Array, "S m"]:
    return jnp.where(full.best_iteration == full.admm.iterations, full.admm.multipliers, full.kept)


def full_iteration(problem: Problem, method: ADMM, state: State, active: Bool[Array, ""]) -> State:
    """One iteration, if `active`. Failed rounds in between never disturb ADMM's own state."""
    model, scenarios, best = problem.model, problem.scenarios, state.result.best
    blocks = Blocks(model, scenarios)

    def begin(_: Consensus) -> Consensus:
        multipliers = scenarios.scatter(state.best_working.index, state.best_working.multipliers)
        admm = Consensus.at(best.x, multipliers, first_penalty(scenarios, best.sizes, method.rho))
        return admm._replace(duals=balancing_duals(blocks, best.x, multipliers))

    def update(carry: tuple[Array, WorkingSet, Full]) -> tuple[Array, WorkingSet, Full]:
        full = carry[2]
        admm, kept = full.admm, _kept(full)
        if not method._as_printed:
            admm = when(active & (admm.iterations == 0), begin, admm)
        if method.rho is None:
            admm = adapt(scenarios, admm, state.sizes, state.row_weight)
        admm, report = consensus_step(blocks, method.subgame, admm, state.sizes.length, active)
        x = jnp.clip(admm.x, model.lower, model.upper)
        loaded = load(model, scenarios, x, admm.multipliers)
        working = WorkingSet.heaviest(problem, admm.multipliers, state.row_weight)
        return x, working, Full(admm, report, loaded, kept, full.best_iteration)

    assert state.full is not None
    x, working, full = when(active, update, (state.x, state.working, state.full))
    steps = active * full.report.newton_steps
    work = state.result.work._plus(full_iterations=active, newton_steps=steps)
    return state._replace(
        x=x,
        working=working,
        from_full=active,
        full=full,
        result=state.result._replace(work=work),
        plan=state.plan._replace(remaining=jnp.maximum(state.plan.remaining - active, 0)),
    )
