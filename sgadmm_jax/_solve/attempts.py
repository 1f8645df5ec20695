"""Drivers that run the loop more than once, each time from where it last ended."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._problem.layout import flatten
from .._problem.problem import Problem
from .._problem.view import Start
from .._reformulate.lifted import Staged
from .._runtime.control import choose, inlining
from .._runtime.driver import Runner, Stage
from .._runtime.mesh import Each
from .settings import Result, Settings, start_of

Driver = Callable[[Runner, Problem, Settings], Result]


class Tally(NamedTuple):
    """The attempts so far, whether there is to be another, and what a review remembers."""

    attempts: Int[Array, ""]
    again: Bool[Array, ""]
    note: Any


class Attempts(NamedTuple):
    """The next attempt's settings, and the result of all so far."""

    settings: Settings
    result: Any
    tally: Tally


def prepared(problem: Problem, settings: Settings, note: Any) -> Attempts:
    """Before the first attempt, with a warm start in the form of the later ones."""
    x, ((y, multipliers),) = start_of(problem, settings)
    if multipliers is None:
        multipliers = jnp.zeros((problem.scenarios.padded, problem.rows), problem.dtype)
    settings = dataclasses.replace(settings, warm_start=Start(x, Each((y, multipliers))))
    return Attempts(settings, None, Tally(jnp.int32(0), jnp.array(True), note))


def repeated(
    run: Runner, problem: Problem, drive: Driver, review: Stage, state: Attempts
) -> Result:
    """`review(problem, state, result)` takes in each attempt, and gives the next state."""

    def attempt(settings: Settings) -> Result:
        return drive(run, problem, settings)

    if not run.plain and state.result is None:
        attempt, blank = _traced_once(attempt, state.settings)
        state = state._replace(result=blank)

    def turn(state: Attempts) -> Attempts:
        result = attempt(state.settings)
        return run(review, problem, state._replace(result=state.result or result), result)

    return run.loop(lambda state: run.read(state.tally.again), turn, state).result


def start_at(problem: Problem, result: Result) -> Start:
    """The point of a result."""
    values, leading = result.values, (problem.scenarios.padded,)
    multipliers = flatten(values.rows, problem.dtype, leading)
    if not isinstance(problem, Staged):
        return Start(problem.model.flatten(values.x), Each((None, multipliers)))
    if result.hidden is not None:
        multipliers = jnp.hstack([multipliers, result.hidden[1].rows[1]])
    return Start(values.lifted[0], Each((values.lifted[1].rows[0], multipliers)))


def after(earlier: Result, later: Result, counts: Any = True) -> Result:
    """The later result with the work of both, if the earlier one `counts`."""
    spent = counts * earlier.iterations
    return later._replace(
        iterations=spent + later.iterations,
        work=jax.tree.map(lambda a, b: counts * a + b, earlier.work, later.work),
        history=spliced(earlier.history, later.history, spent),
    )


def with_better_point(result: Result, other: Result, wanted: Any = True) -> Result:
    """With the other's point, if that is `wanted` and better."""
    names = ("values", "binding", "private", "hidden", "residual", "rank", "units")
    points = ({name: getattr(own, name) for name in names} for own in (other, result))
    return result._replace(**choose(wanted & (other.rank < result.rank), *points))


def spliced(early: Any, late: Any, iterations: Array) -> Any:
    """One history after another of so many iterations. Where they meet, both may know some."""

    def join(early: Array, late: Array) -> Array:
        place, late = (
            jax.lax.broadcasted_iota(jnp.int32, early.shape, 0),
            jnp.roll(late, iterations, 0),
        )
        meeting = (place == iterations) & (iterations > 0) & jnp.isnan(late)
        return jnp.where((place < iterations) | meeting, early, late)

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

    return once, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(once, settings))
