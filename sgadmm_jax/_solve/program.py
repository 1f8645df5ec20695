"""How the loop is run: from Python in a plain call, and otherwise as one traced program."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax.sharding import AbstractMesh

from .._problem.problem import Problem
from .._reformulate.lifted import Staged, lifted_of
from .._runtime import progress
from .._runtime.compile import compiled, is_eager
from .._runtime.control import inlining, vary, varying_axes
from .._runtime.driver import Runner
from .._runtime.lanes import in_groups
from .._runtime.mesh import Spread
from .._runtime.placement import mesh_of, unsharded
from .._runtime.plain import Plain
from .._screening.screening import working_size
from .afresh import or_afresh
from .attempts import Driver
from .loop import finish, init
from .methods import by_method
from .restart import probed
from .settings import Result, Settings
from .status import Status


def _driver(problem: Problem, settings: Settings) -> Driver:
    """The sides of an answer are probed wherever the residual may not see them all."""
    lifted = problem.lifted if isinstance(problem, Staged) else lifted_of(problem.model)
    hidden = lifted.jumps or (lifted.slopes and not isinstance(problem, Staged))
    driver: Driver = probed if hidden else by_method
    cold = settings.warm_start is None or settings.rules.as_printed
    return driver if cold else functools.partial(or_afresh, driver)


@compiled
def unsolved(problem: Problem, settings: Settings) -> Result:
    """The start, as a result."""
    settings = dataclasses.replace(settings, screening=True, polish=True)
    fixed, state = init(problem, settings)
    result = finish(state, problem, settings, fixed)
    if not isinstance(problem, Staged):
        costs = problem.mean_costs(problem.model.flatten(result.values.x))
        result = result._replace(values=result.values._replace(costs=costs))
    return result._replace(status=jnp.int32(Status.MAX_ITERATIONS))


def run_loop(problem: Problem, settings: Settings, mesh: Any) -> Result:
    """The result, with no derivatives. Under `grad` alone the values are concrete here."""
    run = run_plainly if is_eager((problem, settings)) else _as_one_program
    return run(problem, settings, mesh)


def run_plainly(
    problem: Problem, settings: Settings, mesh: Any, seconds: float | None = None
) -> Result:
    """A stage at a time, for at most this long."""
    if isinstance(mesh, AbstractMesh):  # It was read off a tracer, whose value is now at hand.
        mesh = mesh_of(problem.data)
    settings = dataclasses.replace(settings, fallback=settings.fallback is not False, pauses=True)
    spread = None if mesh is None else Spread(mesh, problem.count)
    try:
        runner = Plain(spread, seconds, progress.BAR.compiling if settings.progress else None)
        return runner.run(_driver(problem, settings), problem, settings)
    finally:
        if settings.progress:
            progress.BAR.close()


def _as_one_program(problem: Problem, settings: Settings, mesh: Any) -> Result:
    if settings.fallback is None:  # It rarely runs, and here it must be compiled all the same.
        settings = dataclasses.replace(settings, fallback=not settings.polish)
    given = (problem, vary(settings, varying_axes(problem)))
    if mesh is not None or settings.progress:  # One bar follows all lanes, so they run together.
        return _program(*given, mesh, keep_sharding=mesh is not None)
    return in_groups(_program, _weight(problem), None)(*unsharded(given))


@compiled
def _program(problem: Problem, settings: Settings, mesh: Any) -> Result:
    def traced(problem: Problem, settings: Settings) -> Result:
        like = problem.model.lower
        with inlining():
            return vary(
                _driver(problem, settings)(Runner(like), problem, settings), varying_axes(like)
            )

    if settings.progress:
        progress.announce_tracing()
    return (traced if mesh is None else Spread(mesh, problem.count).across(traced))(
        problem, settings
    )


def _weight(problem: Problem) -> int:
    """About how many numbers a Newton step of this game touches."""
    scenarios = problem.count if isinstance(problem, Staged) else working_size(problem)
    return max(2 * problem.count, scenarios * problem.variables) * problem.width
