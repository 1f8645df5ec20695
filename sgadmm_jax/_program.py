"""The compiled program behind `solve`: from checked arguments to a `Solution`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from ._admm.method import ADMM
from ._admm.state import Result, Settings
from ._compile import compiled
from ._implicit.rule import Rule, differentiable_run
from ._inputs import Inputs
from ._mesh import on_mesh
from ._problem import Problem
from ._solution import Multipliers, Solution, row_multipliers


class Options(NamedTuple):
    """The keywords of `solve`. `container` is the type of `x0`."""

    method: ADMM
    tol: Any
    max_iterations: int
    history: bool
    progress: bool
    mesh: Mesh | None
    size_limit: int
    rule: Rule
    container: type


class _Earlier(NamedTuple):
    """What is shared, of the warm start or the reference."""

    x: tuple[Any, ...]
    success: Bool[Array, ""]


def check_size(variables: int, rows: int, limit: int) -> None:
    """Refuse a game whose Newton matrix or working-set Jacobian would pass the limit."""
    entries = max(4 * variables**2, rows * variables)
    if entries > limit:
        raise ValueError(
            f"size_limit: expected dense matrices of at most {limit:,} entries, got {entries:,} "
            f"for {variables:,} variables. Raise size_limit if the memory is there."
        )


@compiled
def program(
    inputs: Inputs, earlier: dict[str, Solution], options: Options, fallback: bool
) -> Solution:
    """`earlier` holds the `warm_start` and the `reference`, where given."""
    count, mesh = inputs.count, None if inputs.scenarios is None else options.mesh

    def run(shared: tuple[Any, ...], each: tuple[Any, ...]) -> Solution:
        (game, x, options, points), (scenarios, weights, rows) = shared, each
        own = Inputs(game, scenarios, x, weights)
        problem = Problem(own, count, () if mesh is None else mesh.axis_names)
        check_size(problem.variables, problem.working_rows, options.size_limit)
        multipliers = {
            name: problem.scenarios.extend(a.astype(own.dtype))
            for name, a in rows.items()
            if a.shape[1] == problem.rows
        }
        settings = _settings(problem, own, points, multipliers, options, fallback)
        result = differentiable_run(problem, settings, options.rule)
        return _solution(problem, result, scenarios is None, options.container)

    points = {name: _Earlier(tuple(s.x), s.success) for name, s in earlier.items()}
    rows = {name: row_multipliers(s) for name, s in earlier.items() if len(s.binding) == count}
    shared = (inputs.game, inputs.x, options, points)
    each = (inputs.scenarios, inputs.weights, rows)
    return run(shared, each) if mesh is None else on_mesh(run, shared, each, mesh)


def _settings(
    problem: Problem,
    inputs: Inputs,
    points: dict[str, _Earlier],
    multipliers: dict[str, Float[Array, "S m"]],
    options: Options,
    fallback: bool,
) -> Settings:
    model, scenarios = problem.model, problem.scenarios
    x0, warm, reference, progress = model.flatten(inputs.x), None, None, None
    if "warm_start" in points:
        x = model.flatten(points["warm_start"].x)
        x0 = jnp.where(jnp.isfinite(x).all(), x, x0)
    if "warm_start" in multipliers:
        warm = multipliers["warm_start"]
        # An inequality's multiplier must not be negative, whatever game it came from.
        usable = points["warm_start"].success & (model.is_equality[None, :] | (warm > 0))
        warm = jnp.where(usable, warm, 0)
    if "reference" in points:
        if "reference" not in multipliers:
            raise ValueError(
                "reference: expected a solution of this game and these scenarios, got other shapes"
            )
        reference = model.flatten(points["reference"].x), multipliers["reference"]
    if options.progress:
        from ._progress import reporter  # tqdm looks for a notebook when it is imported.

        progress = reporter(scenarios.axes)
    valid = (model.lower <= model.upper).all() & (options.tol > 0) & jnp.isfinite(x0).all()
    if inputs.weights is not None:
        normalised = jnp.isfinite(scenarios.weights[: len(inputs.weights)])
        valid &= scenarios.min((inputs.weights >= 0) & normalised)
    return Settings(
        method=options.method,
        x0=x0,
        multipliers=warm,
        tol=options.tol,
        valid=valid,
        max_iterations=options.max_iterations,
        fallback=fallback,
        history=options.history,
        reference=reference,
        progress=progress,
    )


def _solution(problem: Problem, result: Result, deterministic: bool, container: type) -> Solution:
    model, best, history = problem.model, result.best, result.history

    def like_x0(flat: Array) -> Any:
        return container(model.decisions.unflatten(flat))

    assert result.multipliers is not None
    dense = result.multipliers[: problem.scenarios.share]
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
