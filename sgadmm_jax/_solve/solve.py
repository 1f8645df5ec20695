"""The entry point, which checks the call and runs the program."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._admm.algorithm import Rules
from .._modelling.game import Game
from .._modelling.scalars import positive_number, positive_scalar, whole_number
from .._polish.screening import working_rows
from .._problem.layout import Layout
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.units import Precision
from .._runtime.arrays import cast
from .._runtime.compile import is_eager
from .._runtime.integers import LIMIT
from .._runtime.mesh import Each
from .._runtime.placement import mesh_of
from .ends import Result
from .implicit.rule import Rule, differentiable_run
from .method import ADMM
from .program import run_plainly
from .solution import Multipliers, Solution, Work, warn_on_failure
from .state import Earlier, Limits, Settings

_DEFAULT = ADMM()


def solve(
    game: Game,
    scenarios: Any,
    x0: Any,
    *,
    tol: Any = None,
    max_iterations: int = 2000,
    method: ADMM | None = None,
    warm_start: Solution | None = None,
    weights: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    history: bool = False,
    reference: Solution | None = None,
    smoothing: Any = None,
    failed_derivative: Literal["nan", "zero"] = "nan",
    size_limit: int = 500_000_000,
    time_limit: float | None = None,
) -> Solution:
    """Find a generalized Nash equilibrium of the sampled game.

    It works inside `jit`, `vmap`, `scan` and every kind of differentiation. A numerical failure
    is a status, with a `SolveWarning` outside `jit`. A malformed call raises.

    Args:
        game: The game.
        scenarios: A pytree of arrays with a leading axis of S, a table of any kind, or `None`.
        x0: One entry per player, an array or a pytree. It need not be feasible.
        tol: On the KKT residual: 1e-8 in float64 and 1e-5 in float32 by default.
        max_iterations: The most iterations to take.
        method: `ADMM()` by default.
        warm_start: An earlier solution to start from. Its multipliers are used if it succeeded
            and has as many scenarios.
        weights: The scenarios' probabilities in the costs; they are scaled to sum to one.
        mesh: Devices to shard the scenarios over.
        progress: Show a progress bar.
        history: Record every iteration in `solution.history`.
        reference: A solution of the same game. The history then has the Lyapunov function.
        smoothing: In derivatives only, let each slack constraint and bound resist like a
            logarithmic barrier with this coefficient.
        failed_derivative: What the derivatives of a failed solve are.
        size_limit: The most entries that one dense matrix may have.
        time_limit: The most seconds to take, compilation apart, in a call under no
            transformation. The status is then `TIME_LIMIT`, with the best iterate.
    """
    problem, x = prepare(game, scenarios, x0, weights)
    options = Options(
        tol, max_iterations, method, warm_start, mesh, progress, history, reference, smoothing,
        failed_derivative, size_limit, time_limit,
    )  # fmt: skip
    solution = solve_problem(problem, x, options, list if isinstance(x0, list) else tuple, game)
    warn_on_failure(solution)
    return solution


class Options(NamedTuple):
    """The keywords of `solve`, as given."""

    tol: Any = None
    max_iterations: Any = 2000
    method: ADMM | None = None
    warm_start: Solution | None = None
    mesh: Mesh | None = None
    progress: bool = False
    history: bool = False
    reference: Solution | None = None
    smoothing: Any = None
    failed_derivative: str = "nan"
    size_limit: Any = 500_000_000
    time_limit: Any = None


def solve_problem(
    problem: Problem,
    x0: Float[Array, " n"],
    options: Options,
    container: type = tuple,
    game: Game | None = None,
) -> Solution:
    """`solve` for a game that has been traced, and with no warning.

    `container` holds the players' entries, and `game` is the user's own object.
    """
    kinds = {"method": ADMM, "mesh": Mesh, "warm_start": Solution, "reference": Solution}
    for name, kind in kinds.items():
        if (value := getattr(options, name)) is not None and not isinstance(value, kind):
            raise TypeError(f"{name}: expected an instance of {kind.__name__}, got {value!r}")
    if (failed := options.failed_derivative) not in ("nan", "zero"):
        raise ValueError(f"failed_derivative: expected 'nan' or 'zero', got {failed!r}")
    smoothing, seconds = options.smoothing, options.time_limit
    if smoothing is not None:
        smoothing = positive_scalar(smoothing, "smoothing", problem.dtype, zero=True)
    mesh = None if problem.data is None else options.mesh or mesh_of(problem.data)
    if mesh is not None:
        problem = dataclasses.replace(problem, axes=mesh.axis_names)
    settings = _settings(problem, x0, options)
    _check_size(problem, settings.history, whole_number(options.size_limit, "size_limit"))
    seconds = None if seconds is None else positive_number(seconds, "time_limit")
    if is_eager((problem, settings, smoothing)):
        result = run_plainly(problem, settings, mesh, seconds, game)
    elif seconds is None:
        result = differentiable_run(problem, settings, mesh, Rule(smoothing, failed == "zero"))
    else:
        raise ValueError(
            "time_limit: expected a plain call, since a traced program has no clock. Under jit, "
            "vmap or grad, limit the work with max_iterations."
        )
    return _solution(problem, result, container)


def _settings(problem: Problem, x0: Float[Array, " n"], options: Options) -> Settings:
    method, dtype = options.method or _DEFAULT, problem.dtype
    tol = Precision.of(dtype).tol if options.tol is None else options.tol
    most = min(whole_number(options.max_iterations, "max_iterations", least=0), LIMIT)
    history = bool(options.history) or options.reference is not None
    limits = Limits(
        positive_scalar(tol, "tol", dtype), cast(most, np.dtype(np.int32)), method.stop_below,
        method.screening, method.polish, method._as_printed, history, problem.axes,
    )  # fmt: skip
    warm_start = _earlier(options.warm_start, problem, "warm_start")
    reference = _earlier(options.reference, problem, "reference")
    if reference is not None and reference.multipliers is None:
        raise ValueError(
            "reference: expected a solution of this game and these scenarios, got other shapes"
        )
    rules = Rules(method.subgame, method.rho, method._as_printed)
    entries = most + 1 if history else 0
    return Settings(x0, limits, rules, warm_start, reference, entries, bool(options.progress))


def _earlier(solution: Solution | None, problem: Problem, name: str) -> Earlier | None:
    if solution is None:
        return None
    x, own, wanted = tuple(solution.x), solution.multipliers, problem.model.decisions
    if Layout.of(x) != wanted:
        raise ValueError(
            f"{name}: expected decisions shaped like x0, "
            f"{wanted.structure.unflatten(wanted.shapes)}, got {jax.tree.map(np.shape, x)}"
        )
    rows = jax.tree.leaves((own.constraints, own.equalities, own.player_constraints))
    fits = len(solution.binding) == problem.count
    fits &= sum(leaf.size for leaf in rows) == problem.count * problem.rows
    return Earlier(x, solution.status, Each(rows) if fits else None)


def _check_size(problem: Problem, history: int, limit: int) -> None:
    """Refuse a game whose Newton matrix, working-set Jacobian or history would pass the limit."""
    n = problem.variables
    entries = max(4 * n**2, working_rows(problem) * n)
    if entries > limit:
        raise ValueError(
            f"size_limit: expected dense matrices of at most {limit:,} entries, got {entries:,} "
            f"for {n:,} variables. Raise size_limit if the memory is there."
        )
    if history * (n + 6) > limit:
        raise ValueError(
            f"max_iterations: expected a history of at most {limit:,} entries, got "
            f"{history * (n + 6):,}. Lower max_iterations, or raise size_limit."
        )


def _solution(problem: Problem, result: Result, container: type) -> Solution:
    x, costs, lower, upper, rows = result.values
    shared, equalities, *own = rows.rows if isinstance(rows, Each) else rows
    history = result.history
    return Solution(
        container(x),
        result.status,
        result.residual,
        result.iterations,
        costs,
        Multipliers(shared, equalities, tuple(own), container(lower), container(upper)),
        result.binding.rows,
        Work(*result.work),
        history and dataclasses.replace(history, x=container(history.x)),
        result.fault,
        problem.model.structure.names,
    )
