"""How the loop is run: from Python in a plain call, and otherwise as one traced program."""

import dataclasses
from typing import Any

from jax.sharding import AbstractMesh

from .._lifting.lifted import Staged, lifted_of
from .._problem.problem import Problem
from .._runtime import progress
from .._runtime.arrays import chunk_budget
from .._runtime.compile import compiled, is_eager
from .._runtime.control import inlining, vary, varying_axes
from .._runtime.driver import Runner
from .._runtime.lanes import in_groups
from .._runtime.mesh import Spread
from .._runtime.placement import mesh_of, unsharded
from .._runtime.plain import Plain
from .._screening.screening import working_size
from .methods import by_method
from .restart import probed
from .settings import Result, Settings


def _driver(problem: Problem) -> Any:
    """The sides of an answer are probed wherever the residual may not see them all."""
    if isinstance(problem, Staged):
        return probed if problem.lifted.jumps else by_method
    lifted = lifted_of(problem.model)
    return probed if lifted.jumps or lifted.slopes else by_method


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
        return runner.run(_driver(problem), problem, settings)
    finally:
        if settings.progress:
            progress.BAR.close()


def _as_one_program(problem: Problem, settings: Settings, mesh: Any) -> Result:
    if settings.fallback is None:  # It rarely runs, and here it must be compiled all the same.
        settings = dataclasses.replace(settings, fallback=not settings.polish)
    given = (problem, vary(settings, varying_axes(problem)))
    if mesh is not None or settings.progress:  # One bar follows all lanes, so they run together.
        return _program(*given, mesh, keep_sharding=mesh is not None)
    return in_groups(_program, _lanes(problem), None)(*unsharded(given))


@compiled
def _program(problem: Problem, settings: Settings, mesh: Any) -> Result:
    def traced(problem: Problem, settings: Settings) -> Result:
        like = problem.model.lower
        with inlining():
            return vary(_driver(problem)(Runner(like), problem, settings), varying_axes(like))

    if settings.progress:
        progress.announce_tracing()
    return (traced if mesh is None else Spread(mesh, problem.count).across(traced))(
        problem, settings
    )


def _lanes(problem: Problem) -> int:
    """How many games of this size are worth solving side by side."""
    sweep = min(2 * problem.count * problem.width, chunk_budget())
    scenarios = problem.count if isinstance(problem, Staged) else working_size(problem)
    linearisation = scenarios * problem.variables * problem.width
    return max(1, 2 * chunk_budget() // max(sweep, linearisation))
