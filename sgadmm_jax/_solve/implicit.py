"""The `custom_jvp` around the loop, and what a failed solve's derivative is."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._extensive import tangents as two_stages
from .._newton.sensitivity import Barrier
from .._problem.problem import Problem
from .._problem.view import Values
from .._reformulate.lifted import Staged
from .._runtime.arrays import concrete
from .._runtime.compile import compiled
from .._runtime.mesh import Spread
from .._screening import tangents as one_stage
from .program import run_loop
from .settings import Result, Settings
from .status import Status


class Rule(NamedTuple):
    """How to differentiate: see `solve`."""

    barrier: Barrier
    zero_on_failure: bool


def differentiable_run(problem: Problem, settings: Settings, mesh: Any, rule: Rule) -> Result:
    """`run_loop`, with derivatives of the decisions, multipliers and costs in all of `problem`."""
    return _run(mesh, rule.zero_on_failure, problem, settings, rule.barrier)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(mesh: Any, zero: bool, problem: Problem, settings: Settings, barrier: Barrier) -> Result:
    return run_loop(problem, settings, mesh)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(mesh: Any, zero: bool, primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, settings, barrier = primals
    result = _run(mesh, zero, *primals)
    moving = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[0])
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)
    if not jax.tree.leaves(moving):
        return result, still
    private, iterations = result.private, concrete(result.work.full_iterations)
    may_be = settings.fallback or not (settings.screening and settings.polish)
    by_admm = may_be if iterations is None else iterations > 0
    if not isinstance(problem, Staged) and (by_admm or any(own is not None for own in barrier)):
        private = None  # Rows outside the working set count too.
    answer = (result.values, private, result.status)
    changes = _changes(problem, moving, answer, barrier, zero, mesh, keep_sharding=mesh is not None)
    return result, still._replace(values=changes)


@compiled
def _changes(
    problem: Problem, moving: Problem, answer: Any, barrier: Barrier, zero: bool, mesh: Any
) -> Values:
    def local(problem: Problem, moving: Problem, answer: Any, barrier: Barrier) -> Any:
        *given, status = answer
        solved = status == Status.SOLVED
        if zero:  # Masking the input, too, keeps a failed lane's NaNs out of reverse mode.
            moving = jax.tree.map(lambda t: jnp.where(solved, t, 0), moving)
        kind: Any = two_stages if isinstance(problem, Staged) else one_stage
        changes, found = kind.tangents_of(problem, moving, *given, barrier)
        solved &= found
        return jax.tree.map(lambda t: jnp.where(solved, t, 0), changes) if zero else changes, solved

    run = local if mesh is None else Spread(mesh, problem.count).across(local)
    changes, solved = run(problem, moving, answer, barrier)
    if zero:
        return changes
    # In reverse mode a mere factor of NaN would be lost at a variable that a bound holds.
    total = sum(t.sum() for t in jax.tree.leaves(moving))
    flaw = jnp.where(solved, 0, jnp.nan).astype(problem.dtype) * total
    return jax.tree.map(lambda t: t + flaw.astype(t.dtype), changes)
