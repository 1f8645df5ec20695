"""The entry points, `solve` and `respond`.

A solve has four parts. `dispatch` reformulates the game, and `jobs` adds the options to it. The
retry loop in `_retries` then solves that job, inside the derivative rule of `implicit`. At last the
reformulation maps the result back to the user's game.
"""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._model.game import TwoStageGame
from .._model.scalars import SIZE_LIMIT
from .._newton.sensitivity import Barrier
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.reformulation import Reformulation
from .._retries.job import Job
from .._runtime.compile import is_eager
from .dispatch import SolvableGame, reformulate, reformulate_problem
from .implicit import run_differentiably
from .jobs import job_for
from .methods import AnyMethod
from .options import Options
from .program import run_plainly
from .solution import Solution, warn_on_failure


def solve(
    game: SolvableGame,
    scenarios: PyTree,
    x0: PyTree,
    *,
    y0: PyTree = None,
    tol: ArrayLike | None = None,
    max_iterations: int = 2000,
    method: AnyMethod | None = None,
    warm_start: Solution | None = None,
    weights: PyTree = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    history: bool = False,
    reference: Solution | None = None,
    smoothing: ArrayLike | None = None,
    failed_derivative: Literal["nan", "zero"] = "nan",
    size_limit: int = SIZE_LIMIT,
    time_limit: float | None = None,
    relaxation: ArrayLike | None = None,
) -> Solution:
    """Find a generalized Nash equilibrium of the sampled game.

    It works inside `jit`, `vmap`, `scan` and every kind of differentiation. A numerical failure
    is a status, with a `SolveWarning` outside `jit`. A malformed call raises.

    Args:
        game: The game.
        scenarios: A pytree of arrays with a leading axis of S, a table of any kind, or `None`.
            For a `MultistageGame`, a `ScenarioTree`.
        x0: One entry per player, an array or a pytree. It need not be feasible. On a tree it
            is one node's start, and for an `AggregativeGame` one member's decision alone.
        y0: For a `TwoStageGame`, the start of one scenario's second stage, in the same form.
        tol: On the KKT residual: 1e-8 in float64 and 1e-5 in float32 by default.
        max_iterations: The most iterations to take, in all attempts together.
        method: `Newton()`, the default, or `ScenarioADMM()`.
        warm_start: An earlier solution to start from. Its multipliers are used if it succeeded
            and has as many scenarios. If the solve from there gets stuck, it starts again at `x0`.
            `ScenarioADMM` resumes from the state in which an unfinished solve has left it.
        weights: The scenarios' probabilities in the costs; they are scaled to sum to one.
        mesh: Devices to shard the scenarios over.
        progress: Show a progress bar.
        history: Record every iteration in `solution.history`.
        reference: A solution of the same game. The history then has the Lyapunov function.
        smoothing: In derivatives only, let each slack constraint and bound resist like a
            logarithmic barrier with this coefficient.
        failed_derivative: What the derivatives of a failed solve are.
        size_limit: The most entries that one matrix, the solver's vectors or the history may have.
            A larger game is refused before that memory is spent.
        time_limit: The most seconds to take, compilation apart, in a call under no
            transformation. The status is then `TIME_LIMIT`, with the best iterate.
        relaxation: In derivatives only, take the point of the central path at which each slack
            times its multiplier is this. A linear programme then has a gradient to learn from.
    """
    options = Options(
        tol=tol,
        max_iterations=max_iterations,
        method=method,
        warm_start=warm_start,
        mesh=mesh,
        progress=progress,
        history=history,
        reference=reference,
        smoothing=smoothing,
        failed_derivative=failed_derivative,
        size_limit=size_limit,
        time_limit=time_limit,
        relaxation=relaxation,
    )
    solution = solve_quietly(game, scenarios, x0, y0, weights, options)
    warn_on_failure(solution)
    return solution


def solve_quietly(
    game: SolvableGame, scenarios: PyTree, x0: PyTree, y0: PyTree, weights: PyTree, options: Options
) -> Solution:
    """`solve`, with no warning."""
    return solve_reformulated(*reformulate(game, scenarios, x0, y0, weights, options))


def solve_problem(
    problem: Problem, x0: Float[Array, " n"], options: Options, container: type = tuple
) -> Solution:
    """`solve_quietly`, for a `Game` or a `TwoStageGame` that has been traced."""
    return solve_reformulated(*reformulate_problem(problem, x0, options, container))


def solve_reformulated(reformulation: Reformulation, options: Options) -> Solution:
    """Solve a reformulated game, with the checked options that came with it."""
    return solve_job(job_for(reformulation, options), reformulation, options)


def solve_job(job: Job, reformulation: Reformulation, options: Options) -> Solution:
    """Run a job, plainly or under its derivative rule, and give its result as the user's."""
    barrier = Barrier(smoothing=options.smoothing, relaxation=options.relaxation)
    if is_eager((job, barrier)):
        conclusion = run_plainly(job, options.mesh, options.time_limit)
    elif options.time_limit is None:
        is_zero_on_failure = options.failed_derivative == "zero"
        conclusion = run_differentiably(options.mesh, is_zero_on_failure, job, barrier)
    else:
        raise ValueError(
            "time_limit: expected a plain call, since a traced program has no clock. Under jit, "
            "vmap or grad, limit the work with max_iterations."
        )
    return reformulation.solution(conclusion.result, Solution)


def respond(
    game: TwoStageGame, scenarios: PyTree, x: PyTree, y0: PyTree = None, **options: Any
) -> Solution:
    """Solve the second stage of each scenario, with the first held at `x`.

    If some scenarios have no feasible reaction, the status is `INFEASIBLE` and `binding` marks
    them. All others are solved all the same.

    Args:
        game: The game.
        scenarios: As for `solve`, usually fresh ones.
        x: The first stage. It is taken as it is, whatever its bounds. A `Solution` also
            supplies `y0`.
        y0: The start of one scenario's second stage.
        options: The keywords of `solve`.
    """
    if not isinstance(game, TwoStageGame):
        raise TypeError(f"game: expected a TwoStageGame, got {type(game).__name__}")
    (x, y0), weights = stages_of(x, y0), options.pop("weights", None)
    held = Options.of(options)._replace(is_held=True)
    problem, z = prepare(game, scenarios, x, weights, name="x", y=y0)
    container = list if isinstance(x, list) else tuple
    solution = solve_problem(with_first_stage_held(problem, z), z, held, container)
    warn_on_failure(solution)
    return solution


def stages_of(x: Solution | PyTree, y0: PyTree) -> tuple[PyTree, PyTree]:
    """The first stage, and a start for the second, from arguments of which x may be a `Solution`.

    A solution gives its own x. Unless there is a `y0`, it also gives its mean y as that start.
    """
    if not isinstance(x, Solution):
        return x, y0
    if y0 is None and x.y is not None:
        y0 = jax.tree.map(lambda a: a.mean(0), x.y) if x._sampled else x.y
    return x.x, y0


def with_first_stage_held(problem: Problem, z: Array | np.ndarray) -> Problem:
    """The same two-stage game, with both bounds of its first stage at the values in `z`."""
    model, is_recourse = problem.model, problem.model.structure.is_recourse
    xp = np if all(isinstance(a, np.ndarray) for a in (z, model.lower, model.upper)) else jnp
    lower, upper = (xp.where(is_recourse, bound, z) for bound in (model.lower, model.upper))
    return dataclasses.replace(problem, model=dataclasses.replace(model, lower=lower, upper=upper))
