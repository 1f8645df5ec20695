"""Turn a reformulated game and the options of `solve` into the `Job` that the solver is given.

A *job* has the problem, the settings and the first start, as one pytree that can be passed to a
compiled program. `solve` calls `job_for`, and `Solution.initial` calls `unsolved` too.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._loop.ends import finish, init
from .._loop.formulations import with_costs
from .._loop.inputs import Attempt, Inputs, Resumption, Settings, SolverKind
from .._problem.problem import Problem
from .._problem.start import WarmStart
from .._reformulate.reformulation import Reformulation
from .._results.admm_state import Saved
from .._results.result import Result
from .._results.status import Status
from .._retries.job import Job, first_solver
from .._runtime.arrays import cast
from .._runtime.compile import cached_jit, is_eager
from .._runtime.mesh import PerScenario
from .._runtime.scalars import is_among
from .options import Options
from .size import check_history_size


def job_for(reformulation: Reformulation, options: Options) -> Job:
    """The job, for options that have been checked."""
    problem, method = reformulation.problem, options.method
    history_length = options.max_iterations + 1 if options.history else 0
    check_history_size(problem.num_variables, history_length, options.size_limit)
    first = Attempt(
        start=_warm_start(reformulation, options),
        max_iterations=cast(options.max_iterations * options.takes_steps, np.dtype(np.int32)),
        tol=options.tol,
        resumption=_resumption(options, problem),
    )
    settings = Settings(
        x0=reformulation.x0,
        # The loop does not depend on the fallback, so its programs must not be keyed on it.
        method=dataclasses.replace(method, fallback=None),
        reference=_reference(reformulation, options),
        is_held=cast(options.is_held, np.dtype(bool)),
        solver=first_solver(method, problem),
        history_length=history_length,
        shows_progress=options.progress,
        returns_admm_state=_returns_admm_state(options),
    )
    lifted_kinks = reformulation.lifted_kinks
    if lifted_kinks is not None:  # It shares the problem's scenarios, which the job holds once.
        lifted_kinks = dataclasses.replace(lifted_kinks, per_scenario=PerScenario((None, None)))
    return Job(
        problem=problem,
        settings=settings,
        first=first,
        has_fallback=method.fallback if reformulation.allows_admm else False,
        lifted_kinks=lifted_kinks,
        shared_constraints=reformulation.shared_constraints,
    )


def _warm_start(reformulation: Reformulation, options: Options) -> WarmStart | None:
    """The start that the options give in place of x0, if any. One for the second stage wins."""
    if options.recourse is not None:
        return reformulation.start_from_recourse(options.recourse)
    if options.warm_start is not None:
        return reformulation.warm_start(options.warm_start, "warm_start")
    return None


def _resumption(options: Options, problem: Problem) -> Resumption | None:
    """The warm start's state of ADMM, if this solve is by ADMM too.

    Any method goes on from a solve that was cut short, and none from one that failed. After a
    success, only ADMM as Li et al. printed it does. For the adaptive method, duals that balance the
    present data are the better start.
    """
    earlier, method = options.warm_start, options.method
    if not method.is_admm_alone:
        return None
    if earlier is None or earlier.admm is None:
        return None
    if options.mesh is not None and len(earlier.admm.status) != problem.num_scenarios:
        return None  # Its arrays could not be shared out with these scenarios.
    resumed_after = [Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED_EARLY]
    if method.is_as_printed:
        resumed_after.append(Status.SOLVED)
    is_wanted = is_among(earlier.status, *resumed_after)
    return Resumption(saved=Saved.from_tuples(earlier.admm._saved), is_wanted=is_wanted)


def _returns_admm_state(options: Options) -> bool:
    """Whether the solution is to have the state of ADMM.

    It has if ADMM over all scenarios does all the work. But a program that uses the spelling
    `ADMM(...)` may carry a solution that has none through a `scan`, whose carry cannot change its
    structure. So that spelling adds none to a traced warm start.
    """
    earlier, method = options.warm_start, options.method
    keeps_structure = earlier is not None and earlier.admm is None and not is_eager(earlier)
    return method.is_admm_alone and not (method.is_older_spelling and keeps_structure)


def _reference(reformulation: Reformulation, options: Options) -> WarmStart | None:
    """The solution that the Lyapunov function measures the distance to, if the user gave one."""
    if options.reference is None:
        return None
    reference = reformulation.warm_start(options.reference, "reference")
    if reference.multipliers is None:
        raise ValueError(
            "reference: expected a solution of this game and these scenarios, got other shapes"
        )
    return reference


def unsolved(job: Job) -> Result:
    """The job's start as a result, with the status `MAX_ITERATIONS`. No solver is traced."""
    problem = dataclasses.replace(job.problem, axes=())
    solver = job.settings.solver if job.settings.returns_admm_state else SolverKind.NEWTON
    settings = dataclasses.replace(job.settings, solver=solver)
    inputs = Inputs(problem=problem, settings=settings, attempt=job.first)
    return _start_as_result(jax.lax.stop_gradient(inputs))


@cached_jit
def _start_as_result(inputs: Inputs) -> Result:
    invariants, state = init(inputs)
    result = finish(state, inputs._replace(invariants=invariants))
    best = result.best._replace(answer=with_costs(inputs.problem, result.best.answer))
    return result._replace(status=jnp.int32(Status.MAX_ITERATIONS), best=best)
