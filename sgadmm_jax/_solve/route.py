"""Which loop solves a game: that for one smooth stage, that for the lifted game, or both."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._lifting.lifted import Staged, lift, lifted_of
from .._problem.problem import Problem
from .._problem.units import Precision
from .._runtime.arrays import concrete, finite_part, irregular
from .._runtime.compile import compiled, is_eager
from .._runtime.control import choose, either
from .._runtime.mesh import Each
from .._runtime.placement import mesh_of
from .ends import Result
from .implicit.rule import Rule, differentiable_run
from .options import Options, largest_matrix, settings_for
from .program import run_plainly
from .solution import Multipliers, Solution, Work, assembled, row_multipliers
from .status import Status

_MANY_SLOPES = 64  # In each scenario, as in a neural network. Few of them will hold the answer.


def solve_problem(
    problem: Problem,
    x0: Float[Array, " n"],
    options: Options,
    container: type = tuple,
) -> Solution:
    """`solve` for a game that has been traced, and with no warning.

    `container` holds the players' entries.
    """
    options, lifted = options.checked(problem.dtype), lifted_of(problem.model)
    mesh = None if problem.data is None else options.mesh or mesh_of(problem.data)
    if mesh is not None:
        problem = dataclasses.replace(problem, axes=mesh.axis_names)

    def run(problem: Problem, options: Options) -> Solution:
        return _solution(problem, _result(problem, x0, options, mesh), container)

    if problem.model.structure.two_stage or any(lifted.averse):
        if options.reference is not None:
            raise ValueError(
                "reference: expected None, since the Lyapunov function is recorded only for a "
                "Game without risk"
            )
        return run(lift(problem), options)
    if not (lifted.slopes or lifted.jumps) or options.reference is not None:
        return run(problem, options)
    staged = lift(problem)
    if largest_matrix(staged) > options.size_limit // (1 if lifted.exposed else 10):
        return run(problem, options)
    if lifted.exposed and lifted.roles.later.sum() <= _MANY_SLOPES:
        return run(staged, options)

    # Most kinks in constraints, and those that are squared, do not hold the answer.
    began, default = time.monotonic(), options.method.screening and options.method.polish
    first = run(problem, options._replace(fallback=not default, failed_derivative="zero"))
    again = _needs_lifting(*jax.lax.stop_gradient((staged.on_one_device, first)))
    if options.time_limit is not None:
        left = options.time_limit - (time.monotonic() - began)
        options = options._replace(time_limit=max(left, options.time_limit / 2))

    def second() -> Solution:
        given = options._replace(warm_start=jax.lax.stop_gradient(first), spent=first.iterations)
        return _after(first, run(staged, given))

    def plain() -> Solution:
        return first if options.failed_derivative == "zero" else _unless_failed(first)

    if (known := concrete(again)) is not None:
        return second() if known else plain()
    return either(again, lambda: choose(again, second(), plain()), plain)


@compiled
def _needs_lifting(problem: Staged, solution: Solution) -> Bool[Array, ""]:
    """Whether the solve got stuck, or ended on a kink at which other slopes give other forces."""
    stuck = jnp.isin(solution.status, np.array([Status.STALLED, Status.NONFINITE]))
    model, lifted, small = problem.model, problem.lifted, Precision.of(problem.dtype).eps ** 0.75
    if not lifted.slopes:
        return stuck
    x, balls = model.flatten(solution.x), lifted.balls.astype(problem.dtype)

    def doubt(theta: Any, multipliers: Array) -> Array:
        def forces(slopes: Array) -> Array:
            z, given = jnp.concatenate([x, slopes]), jnp.pad(multipliers, (0, len(balls)))
            return model.costs_and_gradient(z, theta)[1] + model.rows_and_force(z, theta, given)[1]

        slopes = jnp.full(lifted.slopes, 0.25, x.dtype)
        values, change = jax.linearize(forces, slopes)
        gaps = jnp.abs(values[len(x) :])
        tied = gaps + gaps @ balls.T @ balls <= small
        return jnp.abs(finite_part(change(tied * irregular(slopes))[: len(x)])).max()

    most = problem.scenarios.sweep(
        lambda chunk, multipliers: (chunk.map(doubt, multipliers).max(), None),
        row_multipliers(solution),
        width=2 * problem.width,
    )[0].max()
    return stuck | (solution.success & (most > Precision.of(x.dtype).tol))


def _after(first: Solution, second: Solution) -> Solution:
    """The second solution with the work of both, or after two failures the better point."""
    second = dataclasses.replace(second, _hidden=None)
    better = (second.status == Status.STALLED) & ~first.success & (first.residual < second.residual)
    kept = dataclasses.replace(_unless_failed(first), status=second.status)

    def spliced(early: Array, late: Array) -> Array:
        place = jax.lax.broadcasted_iota(jnp.int32, early.shape, 0)
        return jnp.where(place < first.iterations, early, jnp.roll(late, first.iterations, 0))

    return dataclasses.replace(
        choose(better, kept, second),
        iterations=first.iterations + second.iterations,
        work=jax.tree.map(jnp.add, first.work, second.work),
        history=jax.tree.map(spliced, first.history, second.history),
    )


@jax.custom_jvp
def _unless_failed(solution: Solution) -> Solution:
    """The same, but with derivatives that are NaN after a failure."""
    return solution


@_unless_failed.defjvp
def _unless_failed_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    factor = jnp.where(primals[0].success, 1, jnp.nan)
    return primals[0], jax.tree.map(
        lambda t: t if t.dtype == jax.dtypes.float0 else t * factor.astype(t.dtype), tangents[0]
    )


def _result(problem: Problem, x0: Array, options: Options, mesh: Any) -> Result:
    settings, smoothing = settings_for(problem, x0, options), options.smoothing
    if is_eager((problem, settings, smoothing)):
        return run_plainly(problem, settings, mesh, options.time_limit)
    if options.time_limit is not None:
        raise ValueError(
            "time_limit: expected a plain call, since a traced program has no clock. Under jit, "
            "vmap or grad, limit the work with max_iterations."
        )
    rule = Rule(smoothing, options.failed_derivative == "zero")
    return differentiable_run(problem, settings, mesh, rule)


def _solution(problem: Problem, result: Result, container: type) -> Solution:
    x, costs, lower, upper, *rest, _ = result.values
    (shared, equalities, *own), recourse = (a.rows if isinstance(a, Each) else a for a in rest)
    model, history = problem.model, result.history

    def theirs(multipliers: Any, container: type = container) -> Any:
        """The players' own multipliers, for their costs as written."""
        if (shares := model.shares) is None:
            return container(multipliers)
        return container(
            jax.tree.map(functools.partial(jnp.multiply, shares[i]), own)
            for i, own in enumerate(multipliers)
        )

    y, later = (None, ()) if recourse is None else (container(recourse[0]), recourse[1:])
    lifted = problem.lifted if isinstance(problem, Staged) else lifted_of(model)
    bounds = (*map(theirs, (lower, upper, *later)), None, None)[:4]
    return assembled(
        Solution,
        container(x),
        result.status,
        result.residual,
        result.iterations,
        costs,
        assembled(Multipliers, shared, equalities, theirs(own, tuple), *bounds),
        result.binding.rows,
        assembled(Work, *result.work),
        history and dataclasses.replace(history, x=container(history.x)),
        result.fault,
        lifted.base.names,
        y,
        result.hidden,
        lifted.jumps,
        problem.data is not None,
    )
