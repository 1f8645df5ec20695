"""The derivative of the subgames' solutions, for unrolled steps of ADMM.

`sgadmm_jax.admm` solves its subgames through this module. Each is an equilibrium problem of its
own, so the implicit rule of `_newton.sensitivity` applies to it, and no iteration is
differentiated.

There is a subgame for each of S *blocks*, which are usually the scenarios. Each has n variables and
m constraints.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._kkt.system import Vector
from .._newton.sensitivity import Barrier, sensitivity
from .._newton.solver import SubgameSolver
from .._results.status import Status
from .._runtime.compile import cached_jit
from .._runtime.control import inlining
from .._runtime.scalars import Scalar
from .blocks import Copies
from .subgame_solver import EXACT
from .subgames import Subgames, solve_subgames


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_differentiably(
    solver: SubgameSolver, subgames: Subgames, start: Copies, tol: Scalar | None
) -> Copies:
    """`solve_subgames`, with derivatives of the variables and the multipliers in all of `subgames`.

    Those of a subgame that has failed are NaN.
    """
    return _solve(solver, subgames, start, tol)


@cached_jit
def _solve(solver: SubgameSolver, subgames: Subgames, start: Copies, tol: Scalar | None) -> Copies:
    with inlining():
        return solve_subgames(subgames, start, solver, EXACT._replace(tol=tol))


@functools.partial(solve_differentiably.defjvp, symbolic_zeros=True)
def _solve_jvp(solver: SubgameSolver, primals: Any, tangents: Any) -> tuple[Copies, Copies]:
    """The solutions, and the changes of their variables and multipliers. Nothing else changes."""
    # When JAX hoists work out of a `scan`, it drops a custom rule unless a checkpoint guards it.
    # A second derivative would then meet the solver's loops. The first derivative uses one
    # checkpoint up, so there are two.
    solve = jax.checkpoint(functools.partial(solve_differentiably, solver), prevent_cse=False)
    subgames, copies = primals[0], jax.checkpoint(solve, prevent_cse=False)(*primals)
    still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), copies)
    moving = jax.tree.map(
        lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0]
    )
    if not jax.tree.leaves(moving):
        return copies, still
    changes = _changes(subgames, moving, copies)
    decisions, multipliers = jnp.split(changes, [subgames.blocks.num_variables], axis=1)
    return copies, still._replace(decisions=decisions, multipliers=multipliers)


@cached_jit
def _changes(subgames: Subgames, moving: Subgames, copies: Copies) -> Float[Array, "S n+m"]:
    """How each block's variables and multipliers change, when the subgames change by `moving`."""
    model, fixed = subgames.blocks.model, jax.lax.stop_gradient((subgames, copies))
    # What the stationarity conditions leave over is the dual of a bound.
    is_on_bound = (copies.decisions <= model.lower[None]) | (copies.decisions >= model.upper[None])
    bound_duals = jnp.where(is_on_bound, fixed[0].stationarity(fixed[1]), 0)

    def change_of(block: Int[Array, ""], copy: Copies, bound_duals: Array) -> Vector:
        tangent = sensitivity(
            lambda moved: moved.of_block(block),
            data=subgames,
            moving=moving,
            point=jnp.concatenate([copy.decisions, copy.multipliers]),
            bound_duals=jnp.pad(bound_duals, (0, len(copy.multipliers))),
            barrier=Barrier(smoothing=None, relaxation=None),
        )
        is_valid = (copy.status == int(Status.SOLVED)) & tangent.is_found
        return tangent.change * jnp.where(is_valid, 1, jnp.nan).astype(tangent.change.dtype)

    return jax.vmap(change_of)(jnp.arange(len(bound_duals)), copies, bound_duals)
