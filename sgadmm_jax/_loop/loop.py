"""The solver's loop, for every kind of game and every method.

Each *turn* evaluates the game at a point, checks that point, and then stops or moves. The loop sees
the game only as a `Formulation`, and the method only as a `Solver`. `_retries.loop` calls
`run_loop` once for each *attempt*, which goes from a start to a status.

A *round* is one Newton search or one run of ADMM's iterations, and may last for several turns. A
*phase* says which problem the rounds are solving: the game, or for example its least violation.

`run_loop` does no arithmetic itself. It makes every call through a *runner*, which either traces it
into one program or runs it from Python: see `_runtime.runner`.
"""

import jax
import jax.numpy as jnp

from .._problem.problem import Problem
from .._results.result import Counts, Result
from .._results.status import RUNNING
from .._runtime.control import while_loop
from .._runtime.runner import JittedStep, Runner
from .._runtime.scalars import AnyFlag, Count
from .check import check, keep_if_best
from .ends import finish, hurry, init
from .formulations import formulation_for, with_work_hoisted
from .history import record
from .inputs import Attempt, Inputs, Settings
from .iterate import evaluate
from .phases import Move, choose_move
from .progress import count_round
from .solvers import solver_for
from .state import State
from .termination import status_at
from .transitions import enter_next_phase, point_without_step, synchronise


def run_loop(run: Runner, problem: Problem, settings: Settings, attempt: Attempt) -> Result:
    """Take turns until the KKT residual is within tolerance, or there is a reason to stop."""
    problem = with_work_hoisted(run, problem)
    invariants, state = run(_INIT, Inputs(problem=problem, settings=settings, attempt=attempt))
    # Without the start, cold and warm solves share the programs of all later steps.
    inputs = Inputs(
        problem=problem,
        settings=settings,
        attempt=attempt._replace(start=None, resumption=None),
        invariants=invariants,
    )

    def is_running(state: State) -> AnyFlag:
        return run.read(state.progress.status) == RUNNING

    def advance(state: State) -> State:
        # The pace is the number of turns between two looks at the clock.
        state = run(_TAKE_TURNS, state, inputs, run.pace())
        if settings.shows_progress:
            progress = state.progress
            iterations, residual = progress.counts.iterations, progress.best_residual
            run.show(problem.axes, iterations, residual, progress.status)
        return state

    state = run.loop(is_running, advance, state)  # From Python, it also ends when the time is up.
    if state.solver.can_pause and is_running(state):
        # A long step was paused. One more turn cuts it short, and another checks its point.
        state = advance(advance(run(_HURRY, state)))
    return run(_FINISH, state, inputs)


def take_turn(state: State, inputs: Inputs) -> State:
    """Evaluate the game at the state's point, check the point, and move on from it.

    A turn has no branches. The solver is called whatever the `Move`, and does no work unless that
    is `STEP`. The point for any other move is computed beside it, and one of the two is selected.
    """
    formulation = formulation_for(inputs)
    solver = solver_for(formulation, inputs)

    iterate = evaluate(formulation, solver, state, inputs)
    findings, state = check(formulation, solver, iterate, state, inputs)
    state = keep_if_best(formulation, iterate, findings, state, inputs)
    progress = count_round(state.progress, findings)
    status = status_at(progress, findings, solver.stopping_rules, inputs.attempt.tol)
    state = state._replace(progress=progress._replace(status=status))

    move = choose_move(progress.phase, findings, is_running=status == RUNNING)
    step = solver.step(iterate, findings, state, move)
    other_point = point_without_step(formulation, iterate, state, move, inputs)
    state = state._replace(
        point=jnp.where(step.has_moved, step.point, other_point),
        memory=step.memory,
        solver=step.state,
        history=record(formulation, iterate, findings, state, step.admm_entries),
    )
    state = enter_next_phase(formulation, iterate, findings, state, step)

    # A turn that takes no step has visited every scenario too, so it counts against the limit.
    took_no_step = findings.ends_round & (move != Move.STOP) & ~step.has_moved
    work = step.counts.plus(Counts(iterations=took_no_step, passes=iterate.evaluation.is_complete))
    progress = state.progress._replace(counts=state.progress.counts.plus(work))
    return synchronise(formulation, state._replace(progress=progress))


def take_turns(state: State, inputs: Inputs, most: Count | None) -> State:
    """Take up to `most` turns, or exactly one if that is `None`."""

    def turn(old: State) -> State:
        new = take_turn(old, inputs)
        # A carry must keep its types, but a constant such as `False` comes back weakly typed.
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), new, old)

    if most is None:
        return turn(state)
    _, state = while_loop(
        lambda carry: (carry[0] < most) & (carry[1].progress.status == RUNNING),
        lambda carry: (carry[0] + 1, turn(carry[1])),
        (jnp.int32(0), state),
    )
    return state


_INIT = JittedStep(init)
_TAKE_TURNS = JittedStep(take_turns, donate=(0,))
_HURRY = JittedStep(hurry)
_FINISH = JittedStep(finish)
