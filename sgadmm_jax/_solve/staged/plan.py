"""When the loop stops, and otherwise what it aims for and which move comes next.

Newton's method solves the game. If it stalls, a search for feasibility may prove that there is no
solution, and otherwise it tries again in another way. Scenarios that the game as a whole cares
too little about then have their second stage solved by itself.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._problem.units import Precision
from ..._schur.arena import Aim
from ..._schur.step import Pace
from ..plan import first_reason
from ..state import Limits
from ..status import RUNNING, Status

BACKTRACK = 0.3
_SHORT, _SHORTEST = 0.02, 1e-6  # A step this short may raise the error; or is given up.
_LENIENCE = 4  # By how much any step of the first attempt may.
_WILD = 1e3  # A gap, which starts at one.
_PATIENCE = 20  # Newton steps that must lower the error by a fifth, for each attempt so far.
_ATTEMPTS = 4  # Bold and then cautious steps: with inertia correction, and then without.
_FIRST_RUN, _RUN = 10, 10  # ADMM iterations before a polish, and between two judgements.
_DOUBT, _STALL = 100, 600  # Those without progress before feasibility is tested, and in all.


class Move:
    """What follows the judging of a point."""

    NONE = 0
    STEP = 1
    BACK = 2  # Along the last step.
    CENTRE = 3
    RECALL = 4  # The best point, to start afresh from.
    MERGE = 5  # The best point, with the second stages that were just solved.
    HEDGE = 6  # ADMM iterations.


class Plan(NamedTuple):
    """The loop's decisions, and the counts that they rest on.

    Attributes:
        idle: Iterations since the error fell below `mark`.
        fraction: How much of the last step was taken.
        allowance: The misfit that the whole of it may have.
        level: How far from the solution the next centring assumes that the point is.
        restored: Whether feasibility has been searched for.
        least: The residual of the best point.
        settled: That of the second stages that were solved by themselves.
        remeasure: Whether the next point is one to find the units at.
    """

    status: Array
    aim: Array
    move: Array
    iterations: Array
    passes: Array
    full_iterations: Array
    newton_steps: Array
    steps: Array
    attempt: Array
    idle: Array
    mark: Array
    fraction: Array
    allowance: Array
    level: Array
    restored: Array
    least: Array
    settled: Array
    remeasure: Array
    pace: Pace

    @property
    def stepped(self) -> Array:
        return (self.move == Move.STEP) | (self.move == Move.BACK)

    @property
    def interior(self) -> Array:
        """Whether the move leads to a point that Newton's method can step from."""
        return self.stepped | (self.move == Move.CENTRE)


def first_plan(warm: Any, dtype: Any) -> Plan:
    fields: dict[str, Any] = dict.fromkeys(Plan._fields, np.int32(0))
    fields |= dict.fromkeys(("mark", "allowance", "least", "settled"), np.array(np.inf, dtype))
    one: Any = np.ones((), dtype)
    yes: Any = np.True_
    fields |= {"status": np.int32(RUNNING), "restored": np.False_, "fraction": one}
    fields |= {
        "remeasure": yes,
        "level": jnp.where(warm, 0.1, one),
        "pace": Pace(one, one, yes, yes),
    }
    return Plan(**fields)


class Verdict(NamedTuple):
    """What is known of the point just judged, for the present aim.

    Attributes:
        violation: The scaled violation of the true constraints.
        banked: Whether the best point solves the game as a whole.
        faint: Whether some scenario's second stage must be solved by itself.
        proof: Whether Farkas's test shows that no point is feasible.
        skipped: Whether scenarios with no feasible second stage have been left out.
        rule: Whether the paper's stopping rule holds.
    """

    valid: Array
    finite: Array
    residual: Array
    violation: Array
    error: Array
    gap: Array
    misfit: Array
    banked: Array
    faint: Array
    proof: Array
    diverged: Array
    skipped: Array
    rule: Array


def next_plan(limits: Limits, plan: Plan, seen: Verdict) -> tuple[Plan, Array]:
    """The next plan, and whether the point has shown which scenarios are in conflict."""
    stands = _stands(plan, seen)
    plan = _with_progress(plan, seen, stands)
    outcome = _outcome(limits, plan, seen)
    after = _redirected(plan, outcome)
    move = _move(limits, plan, after.aim, outcome, stands)
    status = _status(limits, plan, seen, outcome, after.attempt, move)
    move = jnp.where(status == RUNNING, move, Move.NONE).astype(jnp.int32)
    back, forward = move == Move.BACK, move == Move.STEP
    allowance = jnp.maximum(_size(plan, seen), Precision.of(seen.error.dtype).tol)
    level = jnp.where(plan.level < 1, plan.level * jnp.sqrt(jnp.clip(seen.residual, 1e-6, 1)), 1)
    merging = (plan.aim == Aim.RECOURSE) & outcome.converged
    return after._replace(
        status=status,
        move=move,
        iterations=plan.iterations + (forward | back),
        passes=plan.passes + 1,
        newton_steps=plan.newton_steps + forward,
        steps=jnp.minimum(1 if limits.stepwise else _RUN, limits.max_iterations - plan.iterations),
        fraction=jnp.where(back, BACKTRACK * plan.fraction, 1),
        allowance=jnp.where(back, plan.allowance, jnp.where(forward, allowance, jnp.inf)),
        level=jnp.where(outcome.ended, 1, level),
        settled=jnp.where(merging, seen.residual, plan.settled),
        remeasure=(move == Move.RECALL) & (after.aim == Aim.GAME),
        pace=Pace(seen.error, seen.gap, after.attempt % 2 == 0, after.attempt < 2),
    ), outcome.conflict


def _stands(plan: Plan, seen: Verdict) -> Array:
    """Whether the last step was well predicted, or did little harm."""
    lenience = jnp.where(plan.attempt == 0, _LENIENCE, jnp.where(plan.fraction < _SHORT, 2, 1))
    predicted = seen.misfit <= plan.fraction * plan.allowance
    return seen.finite & (predicted | (seen.error < lenience * plan.allowance) | ~plan.interior)


def _size(plan: Plan, seen: Verdict) -> Array:
    return jnp.where(plan.move == Move.HEDGE, seen.residual, seen.error + jnp.sqrt(seen.gap))


def _with_progress(plan: Plan, seen: Verdict, stands: Array) -> Plan:
    hedged, size = plan.move == Move.HEDGE, _size(plan, seen)
    gained = stands & (plan.interior | hedged) & (size < 0.8 * plan.mark)
    idle = jnp.where(gained, 0, plan.idle + jnp.where(hedged, plan.steps, 1))
    return plan._replace(idle=idle, mark=jnp.where(gained, size, plan.mark))


class _Outcome(NamedTuple):
    """How the pursuit of the present aim stands.

    Attributes:
        failed: It has ended with no solution, other than in the search for feasibility.
        restore: That search comes next.
        conflict: It has shown that there is no feasible point.
    """

    ended: Array
    converged: Array
    failed: Array
    restore: Array
    conflict: Array


def _outcome(limits: Limits, plan: Plan, seen: Verdict) -> _Outcome:
    game, restoring = plan.aim == Aim.GAME, plan.aim == Aim.FEASIBILITY
    feasible = seen.violation <= limits.tol
    # While it gains, Newton's method may yet settle the faint scenarios along with the rest.
    settled = seen.banked & (~seen.faint | (plan.idle >= 2) | ~plan.stepped)
    converged = jnp.where(game, settled, seen.finite & (seen.residual <= limits.tol))
    tired = plan.idle >= jnp.where(plan.restored | feasible, _STALL, _DOUBT)
    lost = ~seen.finite & (~plan.interior | (plan.fraction < _SHORTEST))
    stuck = lost | (seen.diverged & ~(seen.gap < _WILD))
    stuck |= jnp.where(
        plan.move == Move.HEDGE,
        tired & (not limits.as_printed),
        plan.idle >= _PATIENCE * (1 + plan.attempt),
    )
    proved = seen.proof | (stuck & converged & (seen.violation > 100 * limits.tol))
    conflict = restoring & seen.finite & proved & (converged | stuck)
    ended = stuck | jnp.where(restoring, conflict | feasible, converged)
    # A start at which the functions are not finite is no failure: a point beside it comes next.
    failed = stuck & ~restoring & ~converged & (plan.move != Move.NONE)
    return _Outcome(ended, converged, failed, failed & game & ~plan.restored & ~feasible, conflict)


def _redirected(plan: Plan, outcome: _Outcome) -> Plan:
    """With the next aim, and a fresh start if the last has ended."""
    ended, converged, failed, restore, conflict = outcome
    game, restoring = plan.aim == Aim.GAME, plan.aim == Aim.FEASIBILITY
    aim = jnp.where(restore, Aim.FEASIBILITY, jnp.where(game & converged, Aim.RECOURSE, plan.aim))
    aim = jnp.where(jnp.where(restoring, ended, converged & ~game), Aim.GAME, aim)
    spent = (failed & ~restore) | (restoring & ended)
    upset = (plan.move == Move.MERGE) & ~converged
    return plan._replace(
        aim=aim.astype(jnp.int32),
        attempt=jnp.where(conflict | (game & converged), 0, plan.attempt + spent),
        idle=jnp.where(ended, 0, plan.idle),
        mark=jnp.where(ended, jnp.inf, plan.mark),
        restored=(plan.restored | restore | upset) & ~conflict,
    )


def _move(limits: Limits, plan: Plan, aim: Array, outcome: _Outcome, stands: Array) -> Array:
    merging = (plan.aim == Aim.RECOURSE) & outcome.converged
    afresh = jnp.where(merging, Move.MERGE, Move.RECALL)
    afresh = jnp.where(plan.aim == Aim.FEASIBILITY, Move.CENTRE, afresh)
    onward = jnp.where(plan.interior, jnp.where(stands, Move.STEP, Move.BACK), Move.CENTRE)
    move = jnp.where(outcome.ended, afresh, onward)
    if not limits.hedging:
        return move
    due = (plan.full_iterations < _FIRST_RUN) if limits.polish else True
    return jnp.where(due & (aim == Aim.GAME) & (move == Move.CENTRE), Move.HEDGE, move)


def _status(
    limits: Limits, plan: Plan, seen: Verdict, outcome: _Outcome, attempt: Array, move: Array
) -> Array:
    game, merged, hedged = plan.aim == Aim.GAME, plan.move == Move.MERGE, plan.move == Move.HEDGE
    solved = game & outcome.converged & (~seen.faint | merged)
    rounding = plan.least <= Precision.of(plan.least.dtype).tol
    hopeless = (attempt >= _ATTEMPTS) | rounding | (hedged & (not limits.polish))
    given_up = outcome.failed & ~outcome.restore & hopeless
    counted = (move == Move.STEP) | (move == Move.BACK) | (move == Move.HEDGE)
    return first_reason(
        {
            Status.INVALID_INPUT: ~seen.valid,
            Status.INFEASIBLE: (outcome.conflict & ~limits.held) | (solved & seen.skipped),
            Status.SOLVED: solved,
            # If the multipliers have exploded too, it is the method that diverged, not the game.
            Status.DIVERGED: game & seen.diverged & (seen.gap < _WILD),
            Status.NONFINITE: ~seen.finite & (given_up | (outcome.failed & ~plan.interior)),
            Status.STOPPED_EARLY: hedged & seen.rule & ~outcome.converged,
            # Merged second stages that upset the game twice would go on doing so.
            Status.STALLED: given_up | (merged & ~outcome.converged & plan.restored),
            Status.MAX_ITERATIONS: counted & (plan.iterations >= limits.max_iterations),
        }
    )
