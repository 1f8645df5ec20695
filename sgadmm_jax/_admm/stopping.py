"""When the loop stops, and with what status."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._problem import Problem
from .._residual import Precision
from .._status import DEFERRED, RUNNING, Status
from .state import Settings, State

_DIVERGENCE = 1e12
_FAULTS = 30


def status_of(
    problem: Problem,
    settings: Settings,
    state: State,
    usable: Bool[Array, ""],
    overshot: Bool[Array, ""],
) -> Int[Array, ""]:
    """The first reason to stop that applies to the point just judged, or `RUNNING`."""
    model, method, result, x = problem.model, settings.method, state.result, state.x
    least, no = result.best.residual, jnp.array(False)
    started, wants_full = jnp.isfinite(least), state.plan.remaining > 0
    far = jnp.abs(x) > _DIVERGENCE * jnp.maximum(state.start.length, 1)
    unbounded = jnp.isinf(jnp.where(x > 0, model.upper, model.lower))
    diverged = started & ~overshot & (far & unbounded).any()
    if method._as_printed:
        broken, stalled = ~usable, no
    else:
        # A tolerance below what rounding allows is no reason to try ADMM.
        rounding = (least <= Precision.of(x.dtype).tol) & wants_full & method.polish
        stalled = state.plan.exhausted | (rounding & (result.work.rounds > 0))
        broken = ~started & (result.iterations > 0)
        broken |= state.faults >= jnp.where(stalled, _FAULTS // 10, _FAULTS)
    settled = no
    if method.stop_below is not None and state.full is not None:
        settled = state.from_full & (state.full.report.consensus**2 <= method.stop_below)
    out_of_time = result.iterations >= settings.max_iterations
    reasons = {
        Status.INVALID_INPUT: ~settings.valid,
        Status.SOLVED: least <= settings.tol,
        Status.INFEASIBLE: state.infeasible & usable,
        Status.DIVERGED: diverged,
        Status.NONFINITE: broken | (out_of_time & ~started),
        Status.STOPPED_EARLY: settled,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: out_of_time,
        DEFERRED: no if settings.fallback else started & wants_full,
    }
    status = jnp.int32(RUNNING)
    for reason, applies in reversed(reasons.items()):
        status = jnp.where(applies, int(reason), status)
    return status
