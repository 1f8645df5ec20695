"""The two ends of a run of the loop: its first state, and the result that its last state gives.

`loop.run_loop` calls `init` before its first *turn*, which is one cycle of evaluating a point,
checking it and moving. It calls `finish` after the last, which hands back the best point.

The *formulation* lays the game out as a point. Its *invariants* are what it computes once from the
scenarios, and its *memory* is what the loop carries for it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._newton.scaling import Scaling
from .._problem.full_pass import NO_FAULT
from .._results.result import BestPoint, Result
from .._results.status import RUNNING, Status
from .._runtime.scalars import Flag
from .formulations import formulation_for, invariants_of, start_of
from .history import empty_table, history_of
from .inputs import Inputs
from .iterate import evaluate
from .progress import Progress
from .solvers import solver_for
from .state import Best, Iterate, SolverState, State


def init(inputs: Inputs) -> tuple[PyTree, State]:
    """The formulation's invariants, and the state before the first turn."""
    problem, settings, attempt = inputs.problem, inputs.settings, inputs.attempt
    inputs = inputs._replace(invariants=invariants_of(problem))
    formulation = formulation_for(inputs)
    solver = solver_for(formulation, inputs)

    start = start_of(problem, settings.x0, attempt.start)
    point, memory = formulation.first_point(start)
    status = jnp.where(_is_in_range(inputs), np.int32(RUNNING), np.int32(Status.INVALID_INPUT))
    limit = attempt.max_iterations
    # Under `vmap`, this solver also runs in lanes that want another.
    if attempt.solver is not None:
        limit = jnp.where(attempt.solver == int(settings.solver), limit, 0)

    ones = jnp.ones(formulation.block_size, problem.dtype)
    best = Best(
        point=point,
        bound_duals=jnp.zeros_like(point),
        scaling=Scaling(unknowns=ones, equations=ones),
        snapshot=formulation.snapshot(memory),
    )

    def state_with(solver_state: SolverState) -> State:
        state = State(
            point=point,
            progress=Progress.first(status=status, limit=limit, dtype=problem.dtype),
            best=best,
            memory=memory,
            solver=solver_state,
            first_scales=jnp.ones(formulation.num_variables, problem.dtype),
            fault=jnp.full(2, NO_FAULT),
            history=empty_table(formulation, settings.history_length),
        )
        return jax.tree.map(jnp.asarray, state)

    def first_iterate(solver_state: SolverState) -> Iterate:
        return evaluate(formulation, solver, state_with(solver_state), inputs)

    return inputs.invariants, state_with(solver.init(start, point, memory, first_iterate))


def _is_in_range(inputs: Inputs) -> Flag:
    """Whether the arguments that were traced, and so could not be checked, are in range."""
    checks = inputs.problem.range_checks()
    checks += [jnp.isfinite(inputs.settings.x0), inputs.attempt.tol > 0]
    return jnp.concatenate([jnp.ravel(check) for check in checks]).all()


def hurry(state: State) -> State:
    """Allow only one more iteration, since the time is up."""
    progress = state.progress
    return state._replace(progress=progress._replace(limit=progress.counts.iterations + 1))


def finish(state: State, inputs: Inputs) -> Result:
    """The result of a run, with its best point as the answer.

    A run that is still going has met its time limit. So has one that stopped at the lower limit on
    iterations that `hurry` set.
    """
    formulation, progress, best = formulation_for(inputs), state.progress, state.best
    was_hurried = progress.limit < inputs.attempt.max_iterations
    is_out_of_time = progress.status == RUNNING
    is_out_of_time |= was_hurried & (progress.status == int(Status.MAX_ITERATIONS))
    status = jnp.where(is_out_of_time, int(Status.TIME_LIMIT), progress.status)

    is_infeasible = status == int(Status.INFEASIBLE)
    answer = formulation.answer(
        best.point, best.bound_duals, best.snapshot, state.memory, is_infeasible
    )
    solver = solver_for(formulation, inputs)
    return Result(
        status=status,
        best=BestPoint(
            answer=solver.amend_answer(answer, state),
            residual=progress.best_residual,
            merit=progress.best_merit,
            scaling=best.scaling,
            working_scenarios=inputs.attempt.working_scenarios,
        ),
        counts=progress.counts,
        history=history_of(formulation, state.history, progress.counts.iterations),
        fault=state.fault,
        admm=solver.admm_result(state),
    )
