"""Algorithm 1 of Li et al., "Scenario-Game ADMM", on flat arrays and in the paper's letters.

This is the package's only copy of the algorithm. The public module `sgadmm_jax.admm` wraps these
functions for pytrees, and `driver` runs them in a `lax.while_loop`.

A *block* is the part of the game that one subgame solves, which is usually one scenario. Each has
its own *copy* w of the decisions x, and a dual lambda that draws that copy to x. The penalty rho
says how strongly.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from .._runtime.scalars import Count, Scalar
from .blocks import Blocks, Copies
from .consensus import Consensus, PerBlock, Shared
from .penalty import Penalty
from .subgames import Subgames

Cache = TypeVar("Cache")


class Iterate(NamedTuple):
    """The state of Algorithm 1 after k iterations.

    Attributes:
        x: The consensus x(k).
        copies: The solutions of the last subgames. Their shared part is w(k).
        duals: lambda(k).
        iteration: k.
    """

    x: Shared
    copies: Copies
    duals: PerBlock
    iteration: Count


def step(
    blocks: Blocks,
    iterate: Iterate,
    rho: Penalty,
    solve_subgames: Callable[[Subgames, Copies], tuple[Copies, Cache]],
) -> tuple[Iterate, Cache]:
    """One iteration: solve the subgames (line 4), then update x (line 5) and the duals (line 6).

    `solve_subgames` sets out from the last copies. What else it returns is passed on.
    """
    subgames = Subgames(blocks=blocks, x=iterate.x, duals=iterate.duals, rho=rho)
    copies, cache = solve_subgames(subgames, iterate.copies)
    w = blocks.shared_part(copies.decisions)
    x = update_consensus(blocks.consensus, w, iterate.duals, rho, near=iterate.x)
    duals = update_duals(blocks.consensus, iterate.duals, w, x, rho)
    return Iterate(x=x, copies=copies, duals=duals, iteration=iterate.iteration + 1), cache


def update_consensus(
    consensus: Consensus, w: PerBlock, duals: PerBlock, rho: Penalty, *, near: Shared
) -> Shared:
    """Line 5, with a penalty rho_j for each block j:

        x = (sum_j rho_j)^-1  sum_j (rho_j w_j + lambda_j)

    With one rho for all, that is the paper's mean of w_j + lambda_j / rho. It is computed as the
    change from a point `near` x, which is small close to the solution and so loses fewer digits.
    """
    disagreement = w - consensus.broadcast(near)
    return near + rho.solve_sum(consensus, consensus.sum(duals + rho.times(disagreement)))


def update_duals(
    consensus: Consensus, duals: PerBlock, w: PerBlock, x: Shared, rho: Penalty
) -> PerBlock:
    """Line 6: lambda_j + rho_j (w_j - x)."""
    return duals + rho.times(w - consensus.broadcast(x))


def lyapunov(
    consensus: Consensus, x_error: Shared, dual_error: PerBlock, rho: Penalty
) -> tuple[Scalar, Scalar]:
    """The two terms of the Lyapunov function V of the paper's Theorem 1.

    They come from the errors x - x* and lambda - lambda*, where a star marks the equilibrium:

        V = sum_j rho_j |x - x*|^2  +  sum_j |lambda_j - lambda*_j|^2 / rho_j
    """
    primal_error = jnp.broadcast_to(consensus.broadcast(x_error), dual_error.shape)
    primal = consensus.total(primal_error * rho.times(primal_error))
    dual = consensus.total(dual_error * rho.divide(dual_error))
    return primal, dual
