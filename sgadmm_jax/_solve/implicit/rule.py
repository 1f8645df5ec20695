"""The `custom_jvp` around the loop, and what a failed solve's derivative is."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..._lifting.lifted import Staged
from ..._problem.problem import Problem
from ..._runtime.compile import compiled
from ..._runtime.mesh import Spread
from ..ends import Result, Values
from ..program import run_loop
from ..state import Settings
from ..status import Status
from .staged import staged_tangents
from .tangents import tangents_of


class Rule(NamedTuple):
    """How to differentiate: see `solve`."""

    smoothing: Float[Array, ""] | None
    zero_on_failure: bool


def differentiable_run(problem: Problem, settings: Settings, mesh: Any, rule: Rule) -> Result:
    """`run_loop`, with derivatives of the decisions, multipliers and costs in all of `problem`."""
    return _run(mesh, rule.zero_on_failure, problem, settings, rule.smoothing)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(mesh: Any, zero: bool, problem: Problem, settings: Settings, smoothing: Any) -> Result:
    return run_loop(problem, settings, mesh)


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(mesh: Any, zero: bool, primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, _, smoothing = primals
    result = _run(mesh, zero, *primals)
    moving = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[0])
    still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), result)
    if not jax.tree.leaves(moving):
        return result, still
    answer = (result.values, result.scales, result.status)
    changes = _changes(
        problem, moving, answer, smoothing, zero, mesh, keep_sharding=mesh is not None
    )
    return result, still._replace(values=changes)


@compiled
def _changes(
    problem: Problem, moving: Problem, answer: Any, smoothing: Any, zero: bool, mesh: Any
) -> Values:
    def local(problem: Problem, moving: Problem, answer: Any, smoothing: Any) -> Values:
        values, scales, status = answer
        solved = status == Status.SOLVED
        if zero:  # Masking the input, too, keeps a failed lane's NaNs out of reverse mode.
            moving = jax.tree.map(lambda t: jnp.where(solved, t, 0), moving)
        if isinstance(problem, Staged):
            changes = staged_tangents(problem, moving, values, scales, smoothing)
        else:
            changes = tangents_of(problem, moving, values, scales, smoothing)
        return jax.tree.map(lambda t: jnp.where(solved, t, 0), changes) if zero else changes

    run = local if mesh is None else Spread(mesh, problem.count).across(local)
    changes = run(problem, moving, answer, smoothing)
    if zero:
        return changes
    # In reverse mode a mere factor of NaN would be lost at a variable that a bound holds.
    total = sum(t.sum() for t in jax.tree.leaves(moving))
    flaw = jnp.where(answer[2] == Status.SOLVED, 0, jnp.nan).astype(problem.dtype) * total
    return jax.tree.map(lambda t: t + flaw.astype(t.dtype), changes)
