"""Which loop solves a game: that for one smooth stage, that for the lifted game, or both."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._extensive.sparsity import Sparsity, sparsity_of
from .._kkt.pattern import Pattern
from .._newton.sensitivity import Barrier
from .._problem.problem import Problem
from .._reformulate.lifted import Staged, lift, lifted_of
from .._runtime.arrays import concrete
from .._runtime.compile import is_eager
from .._runtime.control import choose, either
from .._runtime.mesh import Each
from .._runtime.placement import mesh_of
from .attempts import spliced
from .implicit import Rule, differentiable_run
from .options import Options, settings_for
from .program import run_plainly, unsolved
from .settings import Result
from .size import check_copies, check_game_size, lifted_entries
from .solution import Multipliers, Solution, Work, assembled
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

    if options.live is not None:
        problem = dataclasses.replace(problem, live=options.live)

    def run(problem: Problem, options: Options) -> Solution:
        return solve_lifted(problem, x0, options, mesh, container)

    pattern = checked_pattern(
        problem, options, is_sharded=mesh is not None, is_plain=is_eager(problem)
    )
    if pattern is not None:
        staged = dataclasses.replace(lift(problem), pattern=pattern)
        return run(staged, options._replace(fallback=False))
    if problem.model.structure.two_stage or any(lifted.averse):
        if options.reference is not None:
            raise ValueError(
                "reference: expected None, since the Lyapunov function is recorded only for a "
                "Game without risk"
            )
        return run(lift(problem), options)
    if not (lifted.slopes or lifted.jumps):
        return run(problem, options)
    fits = lifted_entries(problem) <= options.size_limit // (1 if lifted.exposed else 10)
    if not fits or options.reference is not None:
        solution = run(problem, options)
        return dataclasses.replace(solution, _jumps=lifted.suspects + lifted.kinked)
    staged = lift(problem)
    if lifted.exposed and lifted.later <= _MANY_SLOPES:
        return run(staged, options)

    # Most kinks in constraints, and those that are squared, do not hold the answer.
    began, default = time.monotonic(), options.method.screening and options.method.polish
    tentative = options._replace(fallback=not default, failed_derivative="zero")
    result = _result(problem, x0, tentative, mesh)
    first = _solution(problem, result, container)
    if options.unsolved:
        return first
    again = _needs_lifting(result.status, result.kinked, bool(lifted.slopes))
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
    # JAX 0.10 loses a callback in this `cond` under `vmap`, so the second solve shows no progress.
    options = options._replace(progress=False)
    return either(again, lambda: choose(again, second(), plain()), plain)


def checked_pattern(
    problem: Problem, options: Options, *, is_sharded: bool, is_plain: bool
) -> Pattern | None:
    """The pattern by which the sparse back end will solve this game, or `None` for the dense one.

    Either way, it refuses a game that is too large. It reads only the shapes of the scenarios.
    """
    method, limit = options.method, options.size_limit
    is_newton_alone = method.screening and method.polish and not method.fallback
    is_whole = not is_sharded and options.live is None
    may_be_sparse = is_newton_alone and is_whole and options.reference is None
    sparsity = sparsity_of(problem) if may_be_sparse else Sparsity()
    # A traced program makes the table of all multipliers only if the caller uses it.
    check_game_size(problem, sparsity, limit=limit, keeps_every_scenario=is_plain)
    if method.fallback or not method.screening:
        check_copies(problem, limit)
    return sparsity.pattern


def solve_lifted(
    problem: Problem, x0: Array, options: Options, mesh: Any, container: type
) -> Solution:
    """A problem that is as lifted as it will be, with options that have been checked."""
    return _solution(problem, _result(problem, x0, options, mesh), container)


def _needs_lifting(status: Array, kinked: Array, has_slopes: bool) -> Bool[Array, ""]:
    """Whether the solve got stuck, or ended on a kink, where derivatives need its slopes."""
    if (known := concrete(status)) is not None:
        status, kinked = known, concrete(kinked)  # type: ignore[assignment]
    stuck = (status == Status.STALLED.value) | (status == Status.NONFINITE.value)
    return stuck | (kinked & has_slopes)


def _after(first: Solution, second: Solution) -> Solution:
    """The second solution with the work of both, or after two failures the better point."""
    second = dataclasses.replace(second, _hidden=None)
    better = (second.status == Status.STALLED) & ~first.success & (first.residual < second.residual)
    kept = dataclasses.replace(_unless_failed(first), status=second.status)
    return dataclasses.replace(
        choose(better, kept, second),
        iterations=first.iterations + second.iterations,
        work=jax.tree.map(jnp.add, first.work, second.work),
        history=spliced(first.history, second.history, first.iterations),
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
    settings = settings_for(problem, x0, options)
    barrier = Barrier(options.smoothing, options.relaxation)
    if options.unsolved:
        return unsolved(*jax.lax.stop_gradient((problem, settings)))
    if is_eager((problem, settings, barrier)):
        return run_plainly(problem, settings, mesh, options.time_limit)
    if options.time_limit is not None:
        raise ValueError(
            "time_limit: expected a plain call, since a traced program has no clock. Under jit, "
            "vmap or grad, limit the work with max_iterations."
        )
    rule = Rule(barrier, options.failed_derivative == "zero")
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
        lifted.suspects,
        problem.data is not None,
        "scenario",
    )
