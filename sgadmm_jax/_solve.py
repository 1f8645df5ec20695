"""The entry point, which checks the call and wires the parts together."""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ._admm.method import ADMM
from ._admm.state import Result, Settings
from ._compile import compiled, is_eager
from ._control import concrete
from ._game import Game
from ._implicit import Rule, differentiable_run
from ._inputs import Inputs, prepare
from ._model import Layout
from ._problem import Problem
from ._residual import Precision
from ._scalars import positive_scalar, whole_number
from ._solution import Multipliers, Solution, row_multipliers, warn_on_failure
from ._status import DEFERRED


class _Options(NamedTuple):
    method: ADMM
    tol: Any
    max_iterations: int
    warm_start: Solution | None
    reference: Solution | None
    history: bool
    progress: bool
    mesh: Mesh | None
    size_limit: int
    rule: Rule
    container: type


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
    method = ADMM() if method is None else method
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
    options = _Options(
        method,
        positive_scalar(
            Precision.of(inputs.dtype).tol if tol is None else tol, "tol", inputs.dtype
        ),
        whole_number(max_iterations, "max_iterations", least=0),
        _earlier(warm_start, inputs, "warm_start"),
        _earlier(reference, inputs, "reference"),
        bool(history) or reference is not None,
        bool(progress),
        mesh,
        whole_number(size_limit, "size_limit"),
        Rule(smoothing, failed_derivative == "zero"),
        list if isinstance(x0, list) else tuple,
    )
    _check_size(Layout.of(inputs.x).size, 0, options.size_limit)
    # The fallback is half of the compile time and rarely runs. An eager call can look at the
    # status, so it leaves the fallback out until a game needs it.
    defer = method.screening and is_eager((inputs, options))
    solution = _solve(inputs, options, not defer)
    status = concrete(solution.status)
    if defer and (status is None or status == DEFERRED):
        solution = _solve(inputs, options, True)
    warn_on_failure(solution)
    return solution


def _earlier(solution: Solution | None, inputs: Inputs, name: str) -> Solution | None:
    """An earlier solution without the parts that vary in shape, so that they cause no compile."""
    if solution is None:
        return None
    if Layout.of(tuple(solution.x)) != Layout.of(inputs.x):
        raise ValueError(
            f"{name}: expected decisions shaped like x0, {jax.tree.map(np.shape, inputs.x)}, "
            f"got {jax.tree.map(np.shape, solution.x)}"
        )
    return dataclasses.replace(solution, history=None)


def _check_size(variables: int, rows: int, limit: int) -> None:
    entries = max(4 * variables**2, rows * variables)
    if entries > limit:
        raise ValueError(
            f"size_limit: expected dense matrices of at most {limit:,} entries, got {entries:,} "
            f"for {variables:,} variables. Raise size_limit if the memory is there."
        )


@compiled
def _solve(inputs: Inputs, options: _Options, fallback: bool) -> Solution:
    problem = Problem(inputs, options.mesh)
    _check_size(problem.variables, problem.working_size * problem.rows, options.size_limit)
    result = differentiable_run(
        problem, _settings(problem, inputs, options, fallback), options.rule
    )
    return _solution(problem, result, inputs.scenarios is None, options.container)


def _settings(problem: Problem, inputs: Inputs, options: _Options, fallback: bool) -> Settings:
    model, scenarios = problem.model, problem.scenarios

    def multipliers_of(solution: Solution) -> Array | None:
        rows = row_multipliers(solution).astype(inputs.dtype)
        return scenarios.extend(rows) if rows.shape == (inputs.count, problem.rows) else None

    x0, multipliers, reference, progress = problem.model.flatten(inputs.x), None, None, None
    if (warm := options.warm_start) is not None:
        x, multipliers = problem.model.flatten(warm.x), multipliers_of(warm)
        x0 = jnp.where(jnp.isfinite(x).all(), x, x0)
        if multipliers is not None:
            # An inequality's multiplier must not be negative, whatever game it came from.
            usable = warm.success & (model.is_equality[None, :] | (multipliers > 0))
            multipliers = jnp.where(usable, multipliers, 0)
    if options.reference is not None:
        if (rows := multipliers_of(options.reference)) is None:
            raise ValueError(
                "reference: expected a solution of this game and these scenarios, got other shapes"
            )
        reference = problem.model.flatten(options.reference.x), rows
    if options.progress:
        from ._progress import report as progress
    valid = (model.lower <= model.upper).all() & (options.tol > 0) & jnp.isfinite(x0).all()
    if inputs.weights is not None:
        valid &= (jnp.asarray(inputs.weights) >= 0).all() & jnp.isfinite(scenarios.weights).all()
    return Settings(
        options.method,
        x0,
        multipliers,
        options.tol,
        valid,
        options.max_iterations,
        fallback,
        options.history,
        reference,
        progress,
    )


def _solution(problem: Problem, result: Result, deterministic: bool, container: type) -> Solution:
    model, best, history = problem.model, result.best, result.history

    def like_x0(flat: Array) -> Any:
        return container(model.decisions.unflatten(flat))

    assert result.multipliers is not None
    dense = result.multipliers[: problem.scenarios.count]
    shared, equalities, *own = model.outputs.unflatten(dense[0] if deterministic else dense)
    lower, upper = (like_x0(jnp.where(f > 0, f, 0)) for f in (best.bound_force, -best.bound_force))
    return Solution(
        like_x0(best.x),
        result.status,
        best.residual,
        result.iterations,
        best.costs,
        Multipliers(shared, equalities, tuple(own), lower, upper),
        (dense != 0).any(1),
        result.work,
        None if history is None else eqx.tree_at(lambda h: h.x, history, like_x0(history.x)),
        result.fault,
        model.names,
    )
