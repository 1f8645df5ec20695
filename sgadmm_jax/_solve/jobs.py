"""Turn a reformulated game and the options of `solve` into the `Job` that the solver is given."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._admm.method import ADMM
from .._loop.ends import finish, init
from .._loop.formulations import with_costs
from .._loop.inputs import Attempt, Inputs, Settings, SolverKind
from .._problem.start import WarmStart
from .._reformulate.reformulation import Reformulation
from .._results.fields import assemble
from .._results.result import Result
from .._results.status import Status
from .._retries.job import Job, first_solver
from .._runtime.arrays import cast
from .._runtime.compile import compiled
from .._runtime.mesh import Each
from .options import Options
from .size import check_history_size


def job_for(reformulation: Reformulation, options: Options) -> Job:
    """The job, for options that have been checked."""
    problem, method = reformulation.problem, options.method
    history_length = options.max_iterations + 1 if options.history else 0
    check_history_size(problem.variables, history_length, options.size_limit)
    first = Attempt(
        start=_warm_start(reformulation, options),
        max_iterations=cast(options.max_iterations * options.takes_steps, np.dtype(np.int32)),
        tol=options.tol,
    )
    settings = Settings(
        x0=reformulation.x0,
        # The loop does not depend on the fallback, so its programs must not be keyed on it.
        method=assemble(ADMM, **vars(method) | {"fallback": None}),
        reference=_reference(reformulation, options),
        is_held=cast(options.is_held, np.dtype(bool)),
        solver=first_solver(method, problem),
        history_length=history_length,
        shows_progress=options.progress,
    )
    lifted_kinks = reformulation.lifted_kinks
    return Job(
        problem=problem,
        settings=settings,
        first=first,
        has_fallback=method.fallback if reformulation.allows_admm else False,
        lifted_kinks=lifted_kinks and dataclasses.replace(lifted_kinks, each=Each((None, None))),
        shared_constraints=reformulation.shared_constraints,
    )


def _warm_start(reformulation: Reformulation, options: Options) -> WarmStart | None:
    if options.recourse is not None:
        return reformulation.start_from_recourse(options.recourse)
    if options.warm_start is not None:
        return reformulation.warm_start(options.warm_start, "warm_start")
    return None


def _reference(reformulation: Reformulation, options: Options) -> WarmStart | None:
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
    settings = dataclasses.replace(job.settings, solver=SolverKind.NEWTON)
    inputs = Inputs(problem=problem, settings=settings, attempt=job.first)
    return _start_as_result(jax.lax.stop_gradient(inputs))


@compiled
def _start_as_result(inputs: Inputs) -> Result:
    invariants, state = init(inputs)
    result = finish(state, inputs._replace(invariants=invariants))
    best = result.best._replace(answer=with_costs(inputs.problem, result.best.answer))
    return result._replace(status=jnp.int32(Status.MAX_ITERATIONS), best=best)
