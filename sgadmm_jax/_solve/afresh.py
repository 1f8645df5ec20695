"""A driver for warm starts: if the solve gets stuck, it starts once more from x0."""

import dataclasses
import functools

import jax.numpy as jnp

from .._problem.problem import Problem
from .._reformulate.lifted import Staged
from .._runtime.driver import Runner, Stage
from .._runtime.precision import Precision
from .attempts import Attempts, Driver, Tally, after, prepared, repeated, with_better_point
from .settings import Result, Settings
from .status import Status


def or_afresh(drive: Driver, run: Runner, problem: Problem, settings: Settings) -> Result:
    """The last plan may lie at a point of least violation, or where a cost is not finite."""
    return repeated(run, problem, drive, _REVIEW, run(_PREPARE, problem, settings))


def _prepare(problem: Problem, settings: Settings) -> Attempts:
    """The note is the cold start."""
    cold = prepared(problem, dataclasses.replace(settings, warm_start=None), None)
    return prepared(problem, settings, cold.settings.warm_start)


def _review(problem: Problem, state: Attempts, result: Result) -> Attempts:
    settings, earlier, (attempts, _, cold) = state
    exact = problem.lifted.affine if isinstance(problem, Staged) else problem.model.affine_rows
    ends = [Status.STALLED, Status.NONFINITE, Status.DIVERGED, *[Status.INFEASIBLE] * (not exact)]
    stuck = functools.reduce(jnp.logical_or, [result.status == status for status in ends])
    # A tolerance below what rounding allows is no reason to start again.
    stuck &= (result.residual > Precision.of(problem.dtype).tol) | (result.status != Status.STALLED)
    left = settings.max_iterations - result.iterations
    again = stuck & (left > 0) & (attempts == 0)
    failed = (
        (attempts > 0) & (result.status != Status.SOLVED) & (result.status != Status.INFEASIBLE)
    )
    result = with_better_point(after(earlier, result, attempts > 0), earlier, failed)
    # If another attempt is due, only the clock can prevent it.
    result = result._replace(status=jnp.where(again, int(Status.TIME_LIMIT), result.status))
    settings = dataclasses.replace(settings, warm_start=cold, max_iterations=left)
    return Attempts(settings, result, Tally(attempts + 1, again, cold))


_PREPARE, _REVIEW = Stage(_prepare), Stage(_review)
