"""A driver for risk: if the game is not soon solved, follow its equilibrium from the neutral one.

Risk makes a game of several players far from monotone, so Newton's method needs a near start.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._extensive.ends import with_thresholds
from .._problem.problem import Problem
from .._problem.view import Start
from .._reformulate.lifted import Staged
from .._runtime.control import choose
from .._runtime.driver import Runner, Stage
from .._runtime.precision import Precision
from .attempts import Attempts, Tally, after, prepared, repeated, start_at, with_better_point
from .loop import drive
from .settings import Aversion, Result, Settings
from .status import Status

_SOON = 120  # Newton steps for any attempt but the last.
_FIRST_STRIDE, _GROWTH, _SHORTEST = 0.25, 1.5, 1 / 256
_ON_THE_WAY = 1e-4  # The tolerance of a game that only gives a start.


class _Path(NamedTuple):
    """The last game that was solved, and what is left of the user's settings.

    Attributes:
        reached: Its part of the risk, or minus one if there is none.
        reserve: The iterations that are kept for a last attempt, on the game itself.
    """

    reached: Array
    start: Start
    stride: Array
    left: Array
    reserve: Array
    tol: Array


def gradually(run: Runner, problem: Problem, settings: Settings) -> Result:
    """`drive`, with continuation where it can help."""
    if not (isinstance(problem, Staged) and problem.lifted.fears and not problem.lifted.affine):
        return drive(run, problem, settings)
    return repeated(run, problem, drive, _REVIEW, run(_PREPARE, problem, settings))


def _prepare(problem: Problem, settings: Settings) -> Attempts:
    most, one = jnp.asarray(settings.max_iterations), jnp.ones((), problem.dtype)
    first = dataclasses.replace(
        settings, max_iterations=jnp.minimum(most, _SOON), aversion=Aversion(one, jnp.array(False))
    )
    state = prepared(problem, first, None)
    path = _Path(-one, state.settings.warm_start, one, most, most // 3, settings.tol)  # type: ignore[arg-type]
    return state._replace(tally=state.tally._replace(note=path))


def _review(problem: Staged, state: Attempts, result: Result) -> Attempts:
    settings, earlier, (attempts, _, path) = state
    (part, following), status, first = settings.aversion, result.status, attempts == 0
    solved, whole, left = status == Status.SOLVED, part == 1, path.left - result.iterations
    stuck = (status == Status.STALLED) & (result.residual > Precision.of(problem.dtype).tol)
    stuck |= status == Status.MAX_ITERATIONS
    goes_on = jnp.where(first, stuck, ~whole | (following & ~solved))
    again = goes_on & (left > 0) & (status != Status.TIME_LIMIT)

    here = start_at(problem, result)
    here = here._replace(x=jnp.where(part == 0, with_thresholds(problem, *_xy(here)), here.x))
    reached, start = choose(solved, (part, here), (path.reached, path.start))
    stride = jnp.where(solved, _GROWTH * path.stride, (part - reached) / 2)
    stride = jnp.where(part == 0, _FIRST_STRIDE, stride)
    last = (~first & ((reached < 0) | (stride < _SHORTEST))) | (left <= path.reserve)
    part = jnp.where(last, 1, jnp.where(first, 0, jnp.minimum(reached + stride, 1)))

    # Only the game itself gives a point to keep.
    rank, residual = (jnp.where(whole, a, jnp.inf) for a in (result.rank, result.residual))
    result = after(earlier, result._replace(rank=rank, residual=residual), ~first)
    result = with_better_point(result, earlier, ~first & (goes_on | stuck))
    # If another attempt is due, only the clock can prevent it.
    cut = jnp.where(left > 0, int(Status.TIME_LIMIT), int(Status.MAX_ITERATIONS))
    result = result._replace(status=jnp.where(goes_on, cut, status).astype(jnp.int32))
    settings = dataclasses.replace(
        settings,
        warm_start=start,
        max_iterations=jnp.where(last, left, jnp.minimum(left, _SOON)),
        tol=jnp.where(part == 1, path.tol, jnp.maximum(path.tol, _ON_THE_WAY)),
        aversion=Aversion(part, ~last & ~first),
    )
    path = path._replace(reached=reached, start=start, stride=stride, left=left)
    return Attempts(settings, result, Tally(attempts + 1, again, path))


def _xy(start: Start) -> tuple[Array, Array]:
    return start.x, start.each.rows[0]


_PREPARE, _REVIEW = Stage(_prepare), Stage(_review)
