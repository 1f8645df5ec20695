"""A driver around the loops, for games whose functions or slopes may jump.

It probes the sides of each answer, and if a player gains on one it solves again from there.
"""

import dataclasses
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._lifting.lifted import Staged
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._problem.units import Precision
from .._runtime.control import inlining
from .._runtime.driver import Runner, Stage
from .._runtime.mesh import Each, agree
from .._schur.terms import pick
from .._schur.tiles import Both, both
from .ends import Result
from .sides import Answer, Sides
from .state import Earlier, Settings
from .status import Status

# How many lengths along a gainful side each new start lies. A gain may be too slight to hold
# Newton's method on that side, or too narrow for it to find.
_NUDGES = (0.01, 0.01, 0.1, 0.001, 0.01, 0.1)

Driver = Callable[[Runner, Any, Settings], Result]


class _Tally(NamedTuple):
    """The attempts so far.

    Attributes:
        doubted: Whether the last ended beside a gain that a constraint may forbid.
    """

    attempts: Int[Array, ""]
    again: Bool[Array, ""]
    doubted: Bool[Array, ""]


class _State(NamedTuple):
    settings: Settings
    result: Any
    tally: Any


def restarting(drive: Driver) -> Driver:
    """The driver, with its answers probed."""

    def outer(run: Runner, problem: Problem, settings: Settings) -> Result:
        def attempt(settings: Settings) -> Result:
            return drive(run, problem, settings)

        def turn(state: _State) -> _State:
            result = attempt(state.settings)
            earlier = state.result or result
            return _State(*run(_REVIEW, problem, state.settings, earlier, result, state.tally))

        def going(state: _State) -> Any:
            return run.read(run(_PACK, state.tally)[0], _AGAIN)

        state = _State(*run(_PREPARE, problem, settings))
        if not run.plain:
            attempt, blank = _traced_once(attempt, state.settings)
            state = state._replace(result=blank)
        return run.loop(going, turn, state, at_least_once=run.plain).result

    return outer


def spliced(early: Any, late: Any, iterations: Array) -> Any:
    """One history after another that had so many iterations."""

    def join(early: Array, late: Array) -> Array:
        place = jax.lax.broadcasted_iota(jnp.int32, early.shape, 0)
        return jnp.where(place < iterations, early, jnp.roll(late, iterations, 0))

    return jax.tree.map(join, early, late)


def _traced_once(attempt: Callable[[Settings], Result], settings: Settings) -> tuple[Any, Result]:
    """The same function, and zeros like its result, at the price of one trace."""

    @jax.jit
    def jitted(settings: Settings) -> Result:
        with inlining():
            return attempt(settings)

    def once(settings: Settings) -> Result:
        with jax.disable_jit(False):
            return jitted(settings)

    shapes = jax.eval_shape(once, settings)
    return once, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def _prepare(problem: Problem, settings: Settings) -> tuple[Settings, None, _Tally]:
    """With a warm start in the form of a restart's. Its NaNs stand for x0 and y0."""
    base = problem.lifted.base if isinstance(problem, Staged) else problem.model.structure
    dtype, count, later = problem.dtype, problem.scenarios.padded, int(base.later.sum())
    earlier = settings.warm_start or Earlier((), jnp.int32(Status.STALLED), None)
    x = flatten(earlier.x or jnp.full(len(base.later) - later, jnp.nan), dtype)
    y = jnp.full((count, later), jnp.nan, dtype)
    if earlier.recourse is not None:
        y = flatten(earlier.recourse.rows, dtype, (count,))
    earlier = earlier._replace(x=(x,), recourse=Each(y))
    tally = _Tally(jnp.int32(0), jnp.array(True), jnp.array(False))
    return dataclasses.replace(settings, warm_start=earlier), None, tally


def _review(
    problem: Problem, settings: Settings, earlier: Result, result: Result, tally: _Tally
) -> tuple[Settings, Result, _Tally]:
    """The next attempt's settings, and the result of all so far."""
    sides, limits = Sides(problem, _answer(problem, result)), settings.limits
    finding, restarted = sides.probe(result.status == Status.SOLVED), tally.attempts > 0
    costs, tol = result.values.costs, Precision.of(problem.dtype).tol
    slack = 100 * tol * jnp.abs(costs) + sides.total(sides.least)
    same = agree((jnp.abs(costs - earlier.values.costs) <= slack).all(), problem.axes)
    # A start on a side that the constraints forbid leads back to an answer as good as the last.
    gains = finding.gains & (finding.proven | ~(tally.doubted & same))
    left = limits.max_iterations - result.iterations
    again = gains & (left > 0) & (tally.attempts < len(_NUDGES))
    # If another attempt is due, only the clock can prevent it.
    failure = jnp.where(left > 0, int(Status.STALLED), int(Status.MAX_ITERATIONS))
    status = jnp.where(gains, jnp.where(again, int(Status.TIME_LIMIT), failure), result.status)

    spent = restarted * earlier.iterations
    result = result._replace(
        status=status.astype(jnp.int32),
        iterations=spent + result.iterations,
        work=tuple(restarted * a + b for a, b in zip(earlier.work, result.work, strict=True)),
        history=spliced(earlier.history, result.history, spent),
        kinked=finding.kinked,
    )
    nudge = jnp.take(np.array(_NUDGES, problem.dtype), tally.attempts, mode="clip")
    x, y = both(pick, sides.moved(finding.direction, nudge), sides.original)
    assert settings.warm_start is not None
    start = settings.warm_start._replace(x=(x,), status=jnp.int32(Status.STALLED), recourse=Each(y))
    limits = dataclasses.replace(limits, max_iterations=left)
    settings = dataclasses.replace(settings, limits=limits, warm_start=start)
    return settings, result, _Tally(tally.attempts + 1, again, finding.gains & ~finding.proven)


def _answer(problem: Problem, result: Result) -> Answer:
    values, count = result.values, problem.scenarios.padded
    multipliers = flatten(values.rows, problem.dtype, (count,))
    multipliers = jnp.pad(multipliers, ((0, 0), (0, problem.rows - multipliers.shape[1])))
    if not isinstance(problem, Staged):
        none = jnp.zeros((count, 0), problem.dtype)
        x, (length, force) = problem.model.flatten(values.x), result.scales
        return Answer(Both(x, none), multipliers, Both(length, none), Both(force, none))
    (x, each), units = values.lifted, result.scales.units
    length, force = (Both(own.x[0, :, 0], own.y[:, :, 0]) for own in (units.length, units.force))
    return Answer(Both(x, each.rows[0]), multipliers, length, force)


_PREPARE, _REVIEW = Stage(_prepare, parts=False, light=True), Stage(_review, parts=False)
_PACK, _AGAIN = Stage(lambda tally: (tally,), light=True), attrgetter("again")
