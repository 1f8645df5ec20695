"""Solve a game as it was written, and then with its kinks lifted if that turns out to be needed.

A *kink* is a point at which a derivative jumps, as that of `abs` does at zero. To *lift* it is to
add a variable for its subgradient, which makes the game smooth. But the answer lies on few of the
kinks that are in constraints, or that are squared. Such a game is far quicker to solve without
those variables.

The lifted game is another problem, with other shapes, so it cannot be one more attempt in the retry
loop of `loop`. It gets a second *pass*, or run of that loop, with the same clock and what is left
of the budget. `_solve.program` calls `run_job` for every solve.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._loop.inputs import Attempt, SolverKind
from .._problem.formulation import Answer
from .._problem.start import WarmStart
from .._results.result import Result
from .._results.status import Status
from .._runtime.control import select
from .._runtime.mesh import PerScenario
from .._runtime.runner import JittedStep, Runner
from .._runtime.scalars import AnyFlag, Flag
from .job import Job, first_solver
from .loop import run_attempts
from .rule import has_status
from .totals import with_earlier_work


class LiftedAnswer(NamedTuple):
    """What the derivative needs of the second pass.

    Attributes:
        answer: That of the lifted game.
        is_taken: Whether the result has its point from there.
    """

    answer: Answer
    is_taken: Flag


class Conclusion(NamedTuple):
    """How a whole solve ended.

    Attributes:
        result: That of both passes together, in the shapes of the job's own problem.
        lifted: The answer of the second pass, or `None` if there is known to have been none.
    """

    result: Result
    lifted: LiftedAnswer | None = None


def run_job(run: Runner, job: Job) -> Conclusion:
    """Solve a job, in one pass or in two."""
    result = run_attempts(run, first_pass(job))
    if job.lifted_kinks is None:
        return Conclusion(result=result)

    def lift(first: Result) -> Conclusion:
        second = run_attempts(run, second_pass(job, run(_HAND_OVER, job, first)))
        return run(_JOIN, first, second)

    lift_once, placeholder = run.with_placeholder(lift, result)
    is_needed = _needs_lifting(job, run.read(result.status), run.read(result.is_on_kink))
    # A traced program needs the same structure either way. Run from Python, there is no
    # placeholder.
    unlifted = Conclusion(result=result, lifted=placeholder and placeholder.lifted)
    return run.when(is_needed, lambda conclusion: lift_once(conclusion.result), unlifted)


def first_pass(job: Job) -> Job:
    """The job for the game as it was written. Lifting takes the place of Newton's fallback."""
    if job.lifted_kinks is None:
        return job
    has_fallback = job.has_fallback and job.settings.solver != SolverKind.NEWTON
    return dataclasses.replace(job, lifted_kinks=None, has_fallback=has_fallback)


def second_pass(job: Job, first: Attempt) -> Job:
    """The job for the lifted game."""
    problem = job.lifted_problem
    solver = first_solver(job.settings.method, problem)
    settings = dataclasses.replace(job.settings, solver=solver, returns_admm_state=False)
    return Job(problem=problem, settings=settings, first=first, has_fallback=job.has_fallback)


def _needs_lifting(job: Job, status: jax.Array, is_on_kink: AnyFlag) -> AnyFlag:
    """Whether the solve got stuck, or ended on a kink, where derivatives need its subgradients."""
    assert job.lifted_kinks is not None
    is_stuck = (status == int(Status.STALLED)) | (status == int(Status.NONFINITE))
    return is_stuck | (is_on_kink & (job.lifted_kinks.lifted.num_subgradients > 0))


def _hand_over(job: Job, first: Result) -> Attempt:
    """The first attempt on the lifted game. In a lane of a `vmap` that needs none, it is empty."""
    values = first.best.answer.values
    start = WarmStart(
        x=values.x,
        is_solved=has_status(first, Status.SOLVED),
        multipliers=PerScenario(jax.tree.leaves(values.constraints)),
    )
    left = job.first.max_iterations - first.counts.iterations
    is_needed = _needs_lifting(job, first.status, first.is_on_kink)
    return Attempt(start=start, max_iterations=jnp.where(is_needed, left, 0), tol=job.first.tol)


def _join(first: Result, second: Result) -> Conclusion:
    """The conclusion of both passes, which has the status of the second.

    It has the second's point too, unless that reached no verdict and the first's residual is less.
    """
    has_verdict = has_status(second, Status.SOLVED, Status.INFEASIBLE, Status.DIVERGED)
    is_taken = has_verdict | ~(first.best.residual < second.best.residual)

    lifted = second.best.answer
    answer = first.best.answer._replace(
        values=lifted.values._replace(lifted=None), binding=lifted.binding
    )
    best = first.best._replace(answer=answer, residual=second.best.residual)
    result = with_earlier_work(second, first)
    result = result._replace(best=select(is_taken, best, first.best), admm=first.admm)
    return Conclusion(result=result, lifted=LiftedAnswer(answer=lifted, is_taken=is_taken))


_HAND_OVER = JittedStep(_hand_over)
_JOIN = JittedStep(_join)
