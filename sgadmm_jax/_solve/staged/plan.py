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


def first_plan(warm: Any, dtype: Any) -> Plan:
    fields: dict[str, Any] = dict.fromkeys(Plan._fields, np.int32(0))
    fields |= dict.fromkeys(("mark", "allowance", "least", "settled"), np.array(np.inf, dtype))
    one: Any = np.ones((), dtype)
    yes: Any = np.True_
    fields |= {"status": np.int32(RUNNING), "restored": np.False_, "fraction": one}
    fields |= {"remeasure": yes}
    fields |= {"level": jnp.where(warm, 0.1, one), "pace": Pace(one, one, yes, yes)}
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
    tol, last, floor = limits.tol, plan.move, Precision.of(plan.mark.dtype).tol
    game, restoring, apart = (plan.aim == aim for aim in range(3))
    stepped, hedged = (last == Move.STEP) | (last == Move.BACK), last == Move.HEDGE
    interior = stepped | (last == Move.CENTRE)
    fits = (seen.misfit <= plan.fraction * plan.allowance) | ~interior
    lenient = jnp.where(plan.attempt == 0, _LENIENCE, jnp.where(plan.fraction < _SHORT, 2, 1))
    fits |= seen.error < lenient * plan.allowance
    stands = seen.finite & fits
    size = jnp.where(hedged, seen.residual, seen.error + jnp.sqrt(seen.gap))
    gained = stands & (interior | hedged) & (size < plan.mark * 0.8)
    idle = jnp.where(gained, 0, plan.idle + jnp.where(hedged, plan.steps, 1))

    # While it gains, Newton's method may yet settle the faint scenarios along with the rest.
    settled = seen.banked & (~seen.faint | (idle >= 2) | ~stepped)
    converged = jnp.where(game, settled, seen.finite & (seen.residual <= tol))
    doubt = (idle >= _DOUBT) & ~plan.restored & (seen.violation > tol) & (not limits.as_printed)
    stuck = jnp.where(
        hedged,
        doubt | ((idle >= _STALL) & (not limits.as_printed)) | ~seen.finite,
        (idle >= _PATIENCE * (1 + plan.attempt))
        | (~seen.finite & (~interior | (plan.fraction < _SHORTEST))),
    )
    # If the multipliers have exploded too, it is the method that diverged, and not the game.
    wild = seen.diverged & ~(seen.gap < _WILD)
    stuck |= wild
    proved = seen.proof | (stuck & converged & (seen.violation > 100 * tol))
    conflict = restoring & seen.finite & proved & (converged | stuck)
    ended = jnp.where(restoring, conflict | stuck | (seen.violation <= tol), converged | stuck)
    again = ~seen.finite & (last == Move.NONE)  # From beside the start.
    failed, ended = ended & ~restoring & ~converged & ~again, ended | again
    solved = game & converged & (~seen.faint | (last == Move.MERGE))
    restore = failed & game & ~plan.restored & ~(seen.violation <= tol)
    skip = conflict & limits.held
    attempt = jnp.where(skip | (game & converged), 0, plan.attempt + (failed & ~restore))
    attempt += restoring & ended & ~conflict
    # Merged second stages that upset the game would do so again.
    upset = (last == Move.MERGE) & ~converged & (plan.least < jnp.inf) & plan.restored
    hopeless = (attempt >= _ATTEMPTS) | (plan.least <= floor) | (hedged & (not limits.polish))

    aim = jnp.where(restore, Aim.FEASIBILITY, jnp.where(game & converged, Aim.RECOURSE, plan.aim))
    aim = jnp.where((restoring & ended) | (apart & converged), Aim.GAME, aim)
    move = jnp.where(stands, Move.STEP, Move.BACK)
    move = jnp.where(~interior | (restoring & ended), Move.CENTRE, move)
    move = jnp.where(
        ended & ~restoring, jnp.where(apart & converged, Move.MERGE, Move.RECALL), move
    )
    steps = jnp.int32(1)
    if limits.hedging:
        due = (plan.full_iterations < _FIRST_RUN) if limits.polish else True
        move = jnp.where(due & (aim == Aim.GAME) & (move == Move.CENTRE), Move.HEDGE, move)
        steps = jnp.minimum(1 if limits.stepwise else _RUN, limits.max_iterations - plan.iterations)

    counted = (move == Move.STEP) | (move == Move.BACK) | (move == Move.HEDGE)
    status = first_reason(
        {
            Status.INVALID_INPUT: ~seen.valid,
            Status.INFEASIBLE: (conflict & ~skip) | (solved & seen.skipped),
            Status.SOLVED: solved,
            Status.DIVERGED: game & seen.diverged & ~wild,
            Status.NONFINITE: ~seen.finite & failed & (~interior | (~restore & hopeless)),
            Status.STOPPED_EARLY: hedged & seen.rule & ~converged,
            Status.STALLED: (failed & ~restore & hopeless) | upset,
            Status.MAX_ITERATIONS: counted & (plan.iterations >= limits.max_iterations),
        }
    )
    move = jnp.where(status == RUNNING, move, Move.NONE).astype(jnp.int32)
    back, forward = move == Move.BACK, move == Move.STEP
    pace = Pace(seen.error, seen.gap, attempt % 2 == 0, attempt < 2)
    allowance = jnp.where(forward, jnp.maximum(size, floor), jnp.inf)
    level = plan.level * jnp.sqrt(jnp.clip(seen.residual, 1e-6, 1))
    taken = jnp.where(move == Move.HEDGE, 0, (status == RUNNING) & counted)
    return Plan(
        status, aim.astype(jnp.int32), move, plan.iterations + taken.astype(jnp.int32),
        plan.passes + 1, plan.full_iterations, plan.newton_steps + forward, steps, attempt,
        jnp.where(ended, 0, idle).astype(jnp.int32),
        jnp.where(ended, jnp.inf, jnp.where(gained, size, plan.mark)),
        jnp.where(back, BACKTRACK * plan.fraction, 1), jnp.where(back, plan.allowance, allowance),
        jnp.where(ended, 1, jnp.where(plan.level < 1, level, 1)),
        (plan.restored | restore | ((last == Move.MERGE) & ~converged)) & ~skip, plan.least,
        jnp.where(apart & converged, seen.residual, plan.settled),
        (move == Move.RECALL) & (aim == Aim.GAME), pace,
    ), conflict  # fmt: skip
