"""When the loop stops, and otherwise which move comes next.

Rounds run while they make progress. Then ADMM runs over all scenarios, for twice as long each
time, with rounds in between.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._problem.units import Precision
from .state import Limits, Plan
from .status import RUNNING, Status

_FIRST_RUN = 10
_FAILURES = 4  # Failed Newton solves after which ADMM takes over.
_PATIENCE = 600  # ADMM iterations that must halve the residual, or four times those before.
_FAULTS = 30
# ADMM takes an iteration for each digit that is missing before it is judged again. As printed
# it gains them more slowly.
_STRIDE_AS_PRINTED = 5


class Move:
    """What follows the judging of a point."""

    JUDGE = 0  # Another point, with no work in between.
    ADMM = 1
    ROUND = 2
    RESTORATION = 3  # A round that only minimises the violation.


class Verdict(NamedTuple):
    """What is known of the point just judged.

    Attributes:
        usable: All is finite, and the polish has not overshot.
        failed: It ends a Newton solve that did not converge.
        settled: The paper's stopping rule holds.
    """

    valid: Bool[Array, ""]
    finite: Bool[Array, ""]
    usable: Bool[Array, ""]
    failed: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    diverged: Bool[Array, ""]
    settled: Bool[Array, ""]


def next_plan(
    limits: Limits, plan: Plan, verdict: Verdict, variables: int
) -> tuple[Plan, Bool[Array, ""]]:
    """The next plan, and whether to go back to the best point for a run of ADMM.

    `plan` has the residuals of the point just judged.
    """
    precision, done = Precision.of(plan.mark.dtype), plan.full_iterations
    halved, in_run = verdict.usable & (plan.residual < plan.mark / 2), done < plan.run_end
    afresh = halved | (plan.move == Move.ADMM) | in_run
    plan = plan._replace(
        mark=jnp.where(halved, plan.residual, plan.mark),
        idle=jnp.where(afresh, 0, plan.idle + 1),
        failures=jnp.where(afresh, 0, plan.failures + verdict.failed),
        faults=jnp.where(halved, 0, plan.faults + ~verdict.finite),
        halved_at=jnp.where(halved, done, plan.halved_at),
    )
    # The residual stays near one while binding scenarios are being found, a few each round.
    patience = 20 + variables // 2 if limits.screening else 3
    spent = (
        (plan.least < jnp.inf) & ((plan.idle >= patience) | (plan.failures >= _FAILURES)) & ~in_run
    )
    stalled = done - plan.halved_at >= jnp.maximum(_PATIENCE, 4 * plan.halved_at)
    if limits.polish:  # A tolerance below what rounding allows is no reason to try ADMM.
        stalled = spent & (stalled | (plan.least <= precision.tol))
    stalled = stalled if limits.fallback else spent
    status = _status(limits, plan, verdict, stalled)

    if limits.rounds:
        run_end = jnp.where(spent, done + jnp.maximum(done, 2 * _FIRST_RUN), plan.run_end)
        plan = plan._replace(run_end=run_end, run_start=jnp.where(spent, done, plan.run_start))
        restore = verdict.failed & (plan.move == Move.ROUND) & ~plan.feasible
        steps, move = run_end - done, jnp.where(in_run, Move.ADMM, Move.ROUND + restore)
    else:
        spent, move = jnp.array(False), jnp.int32(Move.ADMM)
        steps = jnp.log10(plan.residual / limits.tol) * (
            _STRIDE_AS_PRINTED if limits.as_printed else 1
        )
        steps = jnp.where(verdict.usable, jnp.clip(steps, 1, 100), 1).astype(jnp.int32)
    # ADMM carries its own state, so once under way it goes on whatever its last point was like.
    able = verdict.usable | ((move == Move.ADMM) & (done > plan.run_start))
    move = jnp.where((status == RUNNING) & able & ~spent, move, Move.JUDGE).astype(jnp.int32)
    steps = jnp.minimum(1 if limits.stepwise else steps, limits.max_iterations - plan.iterations)
    plan = plan._replace(status=status, move=move, steps=steps)
    return plan.plus(
        iterations=(status == RUNNING) & (move != Move.ADMM), rounds=move >= Move.ROUND
    ), spent


def first_plan(limits: Limits, dtype: Any) -> Plan:
    """Without screening, the first move is a run of ADMM."""
    fields: dict[str, Any] = dict.fromkeys(Plan._fields, np.int32(0))
    fields |= dict.fromkeys(("residual", "least", "mark"), np.array(np.inf, dtype))
    run_end = np.int32(0 if limits.screening else _FIRST_RUN)
    fields |= {"status": np.int32(RUNNING), "feasible": np.False_, "run_end": run_end}
    return Plan(**fields)


def _status(limits: Limits, plan: Plan, verdict: Verdict, stalled: Array) -> Array:
    started, exhausted = plan.least < jnp.inf, plan.iterations >= limits.max_iterations
    broken = (~started & (plan.iterations > 0)) | (plan.faults >= _FAULTS)
    broken |= stalled & (plan.faults >= _FAULTS // 10)
    if limits.as_printed:
        broken, stalled = ~verdict.finite, jnp.array(False)
    reasons = {
        Status.INVALID_INPUT: ~verdict.valid,
        Status.SOLVED: plan.least <= limits.tol,
        Status.INFEASIBLE: verdict.infeasible,
        Status.DIVERGED: started & verdict.diverged,
        Status.NONFINITE: broken | (exhausted & ~started),
        Status.STOPPED_EARLY: verdict.settled,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: exhausted,
    }
    return first_reason(reasons)


def first_reason(reasons: dict[Status, Any]) -> Array:
    """The first status whose reason applies, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for reason, applies in reversed(reasons.items()):
        status = jnp.where(applies, int(reason), status)
    return status
