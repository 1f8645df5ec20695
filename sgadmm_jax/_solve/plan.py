"""When the loop stops, and otherwise what its next round aims for.

A round is one Newton search, or some iterations of ADMM. If a search fails with rows violated, the
next minimises the violation, which may prove that there is no solution. Otherwise it tries again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._newton.search import Ending
from .._problem.view import Aim
from .._runtime.precision import Precision
from .status import RUNNING, Status

_FAILURES = 6  # Failed searches since the residual last halved.
_TIGHT_FAILURES = 2  # So many come before a round in tight units may lead to restoration.
_FAULTS = 30  # Points that were not finite, since the residual last halved.
_SHARPENING_ROUNDS = 3  # Idle rounds after a point has passed, if later points do not pass.
_DAMPED = 0.2  # What a damped step of an affine game counts for, among idle rounds.
_ADMM_PATIENCE = 600  # Iterations that must halve the residual, or four times those before.
# A point on a ray that has grown by so much, so many times in a row, is running away along it.
_GROWTH, _RUNAWAY = 1.25, 3
DIVERGENCE = 1e12  # In lengths at the start.


class Plan(NamedTuple):
    """The loop's decisions, and the counts that they rest on.

    Attributes:
        limit: The most iterations.
        least: The residual of the best point, and `rank` the measure by which it won.
        mark: The residual that must be halved, and `halved_at` the iteration when it last was.
        idle: Rounds since then, of which `failures` failed. `faults` counts points not finite.
        stepped: Whether the last round was Newton's method on the game.
        forget: Whether the next starts with no multipliers.
        is_stuck: Whether rounds have got nowhere although the residual is near the tolerance.
        refines: Whether the present round has tight units, for the sake of small terms.
        size: The largest unbounded decision, and `runaway` how often it has grown along a ray.
        merges: How often second stages that were solved by themselves have joined the answer.
        merged: Whether they just have.
    """

    status: Array
    aim: Array
    limit: Array
    iterations: Array
    passes: Array
    rounds: Array
    working_iterations: Array
    full_iterations: Array
    newton_steps: Array
    least: Array
    rank: Array
    mark: Array
    halved_at: Array
    idle: Array
    failures: Array
    faults: Array
    stepped: Array
    forget: Array
    is_stuck: Array
    refines: Array
    size: Array
    runaway: Array
    merges: Array
    merged: Array

    @classmethod
    def first(cls, valid: Array, limit: Array, is_stuck: Array, dtype: Any) -> "Plan":
        fields: dict[str, Any] = dict.fromkeys(cls._fields, np.int32(0))
        fields |= dict.fromkeys(("least", "rank", "mark", "size"), np.array(np.inf, dtype))
        fields |= dict.fromkeys(("stepped", "forget", "merged", "refines"), np.False_)
        status = jnp.where(valid, np.int32(RUNNING), np.int32(Status.INVALID_INPUT))
        fields |= {
            "status": status,
            "limit": limit,
            "is_stuck": is_stuck,
            "idle": np.zeros((), dtype),
        }
        return cls(**fields)

    @property
    def started(self) -> Array:
        """Whether any point has been finite."""
        return self.least < jnp.inf

    def has_passed(self, tol: Array) -> Array:
        """Whether the best point passes the stopping test."""
        return (self.rank == 0) & (self.least <= tol)

    def plus(self, **more: Any) -> "Plan":
        return self._replace(**{name: getattr(self, name) + value for name, value in more.items()})


class Verdict(NamedTuple):
    """What is known of a point, for the present aim.

    Attributes:
        opening: A round opens there, after one with this `ending`.
        judged: All scenarios have been seen, all is finite, and the round has not gone astray.
        solved: It passes the stopping test.
        is_sharp: No further round is worth trying, if it does.
        follows_pass: A round has just ended, and an earlier point had passed the test.
        unsettled: Some second stages have yet to be solved by themselves.
        proved: Farkas's test shows that the game is infeasible.
        settled: The paper's stopping rule holds.
    """

    opening: Array
    ending: Array
    finite: Array
    judged: Array
    residual: Array
    feasible: Array
    solved: Array
    is_sharp: Array
    follows_pass: Array
    unsettled: Array
    proved: Array
    diverged: Array
    settled: Array


def with_growth(plan: Plan, size: Array, is_on_ray: Array) -> Plan:
    """Count the steps in a row by which a point has grown along a ray.

    A round opens where the last one ended, so a point that has not moved leaves the count as it is.
    """
    has_grown = is_on_ray & (size > _GROWTH * plan.size)
    runaway = jnp.where(has_grown, plan.runaway + 1, 0)
    return plan._replace(size=size, runaway=jnp.where(size == plan.size, plan.runaway, runaway))


def with_progress(plan: Plan, seen: Verdict, tol: Array) -> Plan:
    """Count the round that has just ended, if one has."""
    counts = seen.opening & (plan.aim != Aim.PROOF) & (plan.aim != Aim.FEASIBILITY)
    halved = counts & seen.judged & (seen.residual < plan.mark / 2)
    idle = plan.idle + jnp.where(counts, jnp.where(seen.ending == Ending.DAMPED, _DAMPED, 1), 0)
    failed = seen.opening & (seen.ending == Ending.FAILED)
    return plan._replace(
        mark=jnp.where(halved, seen.residual, plan.mark),
        halved_at=jnp.where(halved, plan.iterations, plan.halved_at),
        idle=jnp.where(halved, 0, idle),
        failures=jnp.where(halved, 0, plan.failures + failed),
        faults=jnp.where(halved, 0, plan.faults + (seen.opening & ~seen.finite)),
        is_stuck=plan.is_stuck | (~halved & (idle >= 2) & (plan.mark < 1e3 * tol)),
    )


def status_of(
    plan: Plan, seen: Verdict, tol: Array, patience: int | None, as_printed: bool, anytime: bool
) -> Array:
    """`patience` is in rounds, or `None` for ADMM. If `anytime`, the limit can cut a round."""
    if patience is None:
        stalled = plan.iterations - plan.halved_at >= jnp.maximum(
            _ADMM_PATIENCE, 4 * plan.halved_at
        )
    else:
        # A tolerance below what rounding allows is not worth waiting for.
        rounding = (plan.least <= Precision.of(plan.least.dtype).tol) & (plan.idle >= 4)
        stalled = (plan.idle >= patience) | (plan.failures >= _FAILURES) | rounding
    stalled = (stalled & (plan.aim != Aim.PROOF) & (plan.aim != Aim.FEASIBILITY)) | (
        plan.merges > 2
    )
    exhausted = (plan.iterations >= plan.limit) & (seen.opening | anytime)
    broken = (~plan.started & ((plan.faults > 1) | exhausted)) | (plan.faults >= _FAULTS)
    broken |= stalled & (plan.faults >= _FAULTS // 10)
    if as_printed:
        broken, stalled = ~seen.finite, jnp.array(False)
    is_solved = seen.solved & seen.is_sharp & (plan.aim == Aim.GAME) & ~seen.unsettled
    # A point that passes, but not sharply, is the answer once a further round has gained little.
    has_tried = seen.follows_pass & (plan.idle >= jnp.where(seen.solved, 1, _SHARPENING_ROUNDS))
    is_solved |= plan.has_passed(tol) & (has_tried | exhausted | stalled)
    reasons = {
        Status.INFEASIBLE: seen.proved,
        Status.SOLVED: is_solved,
        Status.DIVERGED: plan.started & (seen.diverged | (plan.runaway >= _RUNAWAY)),
        Status.NONFINITE: broken,
        Status.STOPPED_EARLY: seen.settled,
        Status.STALLED: stalled,
        Status.MAX_ITERATIONS: exhausted,
    }
    status = jnp.int32(RUNNING)
    for reason, applies in reversed(reasons.items()):
        status = jnp.where(applies, int(reason), status)
    return jnp.where(plan.status == RUNNING, status, plan.status)


def redirected(plan: Plan, seen: Verdict, ending: Array, searched: Array) -> Plan:
    """With the next aim, now that the search stands at `ending`, if it `searched` at all."""
    ended, failed = ending != Ending.RUNNING, searched & (ending == Ending.FAILED)
    game, restored = plan.aim == Aim.GAME, ended & searched & (plan.aim == Aim.FEASIBILITY)
    # Tight units can fail by themselves, and restoration would discard a nearly exact answer.
    may_be_infeasible = ~seen.feasible & (~plan.refines | (plan.failures >= _TIGHT_FAILURES))
    aim = jnp.where(game & failed & may_be_infeasible, Aim.FEASIBILITY, plan.aim)
    aim = jnp.where(restored, jnp.where(failed, Aim.GAME, Aim.PROOF), aim)
    aim = jnp.where(plan.aim == Aim.PROOF, Aim.GAME, aim).astype(jnp.int32)
    return plan._replace(
        aim=aim, stepped=game & searched, forget=(aim != plan.aim) & (aim != Aim.PROOF)
    )
