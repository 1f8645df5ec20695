"""The `custom_jvp` around the loop, and what a failed solve's derivative is."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._admm.loop import run
from .._admm.state import Result, Settings
from .._lanes import in_groups
from .._problem import Problem
from .._status import Status
from .tangents import tangents_of


class Rule(NamedTuple):
    """How to differentiate: see `solve`."""

    smoothing: Float[Array, ""] | None
    zero_on_failure: bool


def differentiable_run(problem: Problem, settings: Settings, rule: Rule) -> Result:
    """`run`, with derivatives of the decisions, multipliers and costs in all of `problem`."""
    floats, rest = eqx.partition(problem, eqx.is_inexact_array)
    traced, static = eqx.partition((rest, settings, rule), eqx.is_array)

    def assemble(floats: Problem, traced: Any) -> tuple[Problem, Settings, Rule]:
        rest, settings, rule = eqx.combine(traced, static)
        return eqx.combine(floats, rest), settings, rule

    def plain(floats: Problem, traced: Any) -> Result:
        with jax.default_matmul_precision("highest"):
            return run(*assemble(floats, traced)[:2])

    # One progress bar follows all lanes, so they must then run together.
    solve = jax.custom_jvp(plain if settings.progress else in_groups(plain, problem.lanes))

    def solve_jvp(
        primals: tuple[Problem, Any], tangents: tuple[Problem, Any]
    ) -> tuple[Result, Result]:
        floats, traced = primals
        result = solve(floats, traced)
        problem, _, rule = assemble(floats, traced)
        assert result.multipliers is not None
        solved = result.status == Status.SOLVED
        # Masking the input, too, keeps a failed lane's NaNs out of reverse mode.
        moving = jax.tree.map(
            lambda t: (
                None if _is_zero(t) else jnp.where(solved, t, 0) if rule.zero_on_failure else t
            ),
            tangents[0],
        )
        with jax.default_matmul_precision("highest"):
            changes = tangents_of(problem, moving, result.best, result.multipliers, rule.smoothing)
        if rule.zero_on_failure:
            changes = [jnp.where(solved, t, 0) for t in changes]
        else:
            changes = [t * jnp.where(solved, 1, jnp.nan).astype(t.dtype) for t in changes]
        still = jax.tree.map(
            lambda a: jax.custom_derivatives.SymbolicZero(jax.typeof(a).to_tangent_aval()), result
        )
        dx, d_bound_force, d_costs, d_multipliers = changes
        best = still.best._replace(x=dx, bound_force=d_bound_force, costs=d_costs)
        return result, still._replace(best=best, multipliers=d_multipliers)

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return solve(floats, traced)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)
