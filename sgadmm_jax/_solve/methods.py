"""Each setting of `ADMM` as a driver: one run of the loop, or ADMM and Newton's method by turns."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._problem.problem import Problem
from .._reformulate.lifted import Staged
from .._runtime.control import choose
from .._runtime.driver import Runner, Stage
from .._runtime.precision import Precision
from .attempts import Attempts, Tally, after, prepared, repeated, start_at, with_better_point
from .continuation import gradually
from .loop import drive
from .settings import Result, Settings
from .status import Status

# Runs of ADMM double in length. From the longest on, each must halve the residual.
_FIRST_RUN, _LONG_RUN = 10, 320
_LABOURED = 200  # So must one with this many Newton steps an iteration, whose subgames are failing.


def by_method(run: Runner, problem: Problem, settings: Settings) -> Result:
    """Solve as the settings say."""
    screening = settings.screening and (settings.polish or not isinstance(problem, Staged))
    if screening:
        result = gradually(run, problem, _as(settings, True, settings.polish))
        if not settings.fallback or (run.plain and run.read(result.status) == Status.SOLVED):
            return result
        state = run(_FALL_BACK, problem, settings, result)
    elif settings.polish or (isinstance(problem, Staged) and not settings.rules.as_printed):
        state = run(_PREPARE, problem, settings)
    else:
        return drive(run, problem, _as(settings, False, False))
    return repeated(run, problem, _cycle, _REVIEW, state)


def _as(settings: Settings, screening: bool, polish: bool) -> Settings:
    return dataclasses.replace(settings, screening=screening, polish=polish, fallback=False)


def _cycle(run: Runner, problem: Problem, settings: Settings) -> Result:
    """A run of ADMM, and then Newton's method from its best point.

    Without the polish, that only serves to prove a game of two stages infeasible.
    """
    limited = run(_LIMIT, settings) if settings.polish else settings
    result = drive(run, problem, _as(limited, False, False))
    if not (settings.polish or isinstance(problem, Staged)):
        return result
    needed, onward = run(_HAND_OVER, problem, settings, result)
    if run.plain and not run.read(needed):
        return result
    return run(_JOIN, settings, needed, result, drive(run, problem, _as(onward, True, True)))


def _is(result: Result, *statuses: Status) -> Array:
    return jnp.stack([result.status == status for status in statuses]).any()


def _prepare(problem: Problem, settings: Settings) -> Attempts:
    settings = dataclasses.replace(settings, run=jnp.int32(_FIRST_RUN))
    return prepared(problem, settings, None)


def _is_stuck(result: Result) -> Array:
    """A tolerance below what rounding allows is no reason to try ADMM."""
    residual = result.residual
    worth = (residual > Precision.of(residual.dtype).tol) & (residual < jnp.inf)
    return _is(result, Status.STALLED, Status.NONFINITE) & worth


def _fall_back(problem: Problem, settings: Settings, result: Result) -> Attempts:
    state, left = _prepare(problem, settings), settings.max_iterations - result.iterations
    settings = dataclasses.replace(
        state.settings, warm_start=start_at(problem, result), max_iterations=left,
        run=jnp.int32(2 * _FIRST_RUN),
    )  # fmt: skip
    return Attempts(settings, result, Tally(jnp.int32(1), _is_stuck(result) & (left > 0), None))


def _limit(settings: Settings) -> Settings:
    return dataclasses.replace(
        settings, max_iterations=jnp.minimum(settings.max_iterations, settings.run)
    )


def _hand_over(problem: Problem, settings: Settings, result: Result) -> tuple[Array, Settings]:
    left = settings.max_iterations - result.iterations
    needed = _is(result, Status.STALLED, *[Status.MAX_ITERATIONS] * settings.polish) & (left > 0)
    onward: Any = {"warm_start": start_at(problem, result), "max_iterations": left * needed}
    return needed, dataclasses.replace(settings, **onward)


def _join(settings: Settings, needed: Array, admm: Result, newton: Result) -> Result:
    counts = needed & (settings.polish | (newton.status == Status.INFEASIBLE))
    return choose(counts, after(admm, newton), admm)


def _review(problem: Problem, state: Attempts, result: Result) -> Attempts:
    settings, earlier, (attempts, _, note) = state
    left, stuck = settings.max_iterations - result.iterations, _is_stuck(result)
    laboured = result.work.newton_steps > _LABOURED * settings.run
    promising = ((settings.run < _LONG_RUN) & ~laboured) | (result.residual < earlier.residual / 2)
    again = stuck & promising & (left > 0) & settings.polish
    failed = ~_is(result, Status.SOLVED, Status.INFEASIBLE) & (attempts > 0)
    start = start_at(problem, result)
    result = with_better_point(after(earlier, result, attempts > 0), earlier, failed)
    # If another attempt is due, only the clock can prevent it.
    status = jnp.where(again, int(Status.TIME_LIMIT), result.status)
    settings = dataclasses.replace(
        settings, warm_start=start, max_iterations=left, run=2 * settings.run
    )
    return Attempts(settings, result._replace(status=status), Tally(attempts + 1, again, note))


_PREPARE, _FALL_BACK, _REVIEW = Stage(_prepare), Stage(_fall_back), Stage(_review)
_LIMIT, _HAND_OVER, _JOIN = Stage(_limit), Stage(_hand_over), Stage(_join)
