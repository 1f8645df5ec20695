"""The entry point, which checks the call and runs the program."""

import dataclasses
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from ._admm.method import ADMM
from ._compile import is_eager
from ._control import concrete
from ._game import Game
from ._implicit.rule import Rule
from ._inputs import Inputs, prepare
from ._model import Layout
from ._program import Options, check_size, program
from ._residual import Precision
from ._scalars import positive_scalar, whole_number
from ._solution import Solution, warn_on_failure
from ._status import DEFERRED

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
) -> Solution:
    """Find a generalized Nash equilibrium of the sampled game.

    It works inside `jit`, `vmap`, `scan` and every kind of differentiation. A numerical failure
    is a status, with a `SolveWarning` outside `jit`. A malformed call raises.

    Args:
        game: The game.
        scenarios: A pytree of arrays with a leading axis of S, a DataFrame, or `None`.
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
    """
    inputs = prepare(game, scenarios, x0, weights)
    method = _DEFAULT if method is None else method
    for name, value, kind in (
        ("method", method, ADMM),
        ("mesh", mesh, Mesh),
        ("warm_start", warm_start, Solution),
        ("reference", reference, Solution),
    ):
        if value is not None and not isinstance(value, kind):
            raise TypeError(f"{name}: expected an instance of {kind.__name__}, got {value!r}")
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f"failed_derivative: expected 'nan' or 'zero', got {failed_derivative!r}")
    if smoothing is not None:
        smoothing = positive_scalar(smoothing, "smoothing", inputs.dtype, zero=True)
    tol = Precision.of(inputs.dtype).tol if tol is None else tol
    options = Options(
        method=method,
        tol=positive_scalar(tol, "tol", inputs.dtype),
        max_iterations=whole_number(max_iterations, "max_iterations", least=0),
        history=bool(history) or reference is not None,
        progress=bool(progress),
        mesh=mesh,
        size_limit=whole_number(size_limit, "size_limit"),
        rule=Rule(smoothing, failed_derivative == "zero"),
        container=list if isinstance(x0, list) else tuple,
    )
    check_size(len(inputs.game.lower), 0, options.size_limit)
    given = {"warm_start": warm_start, "reference": reference}
    earlier = {name: _checked(s, inputs, name) for name, s in given.items() if s is not None}
    # The fallback is half of the compile time and rarely runs. An eager call can look at the
    # status, so it leaves the fallback out until a game needs it.
    defer = method.screening and is_eager((inputs, earlier, options))
    solution = program(inputs, earlier, options, not defer)
    if defer and concrete(solution.status) in (None, DEFERRED):
        solution = program(inputs, earlier, options, True)
    warn_on_failure(solution)
    return solution


def _checked(solution: Solution, inputs: Inputs, name: str) -> Solution:
    """An earlier solution without its history, whose shape would cause a new compile."""
    if Layout.of(tuple(solution.x)) != Layout.of(inputs.x):
        raise ValueError(
            f"{name}: expected decisions shaped like x0, {jax.tree.map(np.shape, inputs.x)}, "
            f"got {jax.tree.map(np.shape, solution.x)}"
        )
    return dataclasses.replace(solution, history=None)
