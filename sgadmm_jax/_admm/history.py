"""The optional record of every iteration."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .algorithm import Admm
from .blocks import Blocks


class History(eqx.Module):
    """One entry per iteration, from the start at index 0, and NaN after the last.

    All but `x` and `residual` belong to ADMM over all scenarios, and are NaN for other rounds.

    Attributes:
        x: The decisions.
        residual: The KKT residual.
        primal_residual: The norm of w(k) - M x(k).
        dual_residual: The norm of rho M (x(k) - x(k-1)).
        consensus_residual: The norm of w(k) - M x(k-1), whose square the paper stops on.
        lyapunov_primal: rho |M (x(k) - x*)|^2, given a `reference` solution.
        lyapunov_dual: |lambda(k) - lambda*|^2 / rho, likewise.
    """

    x: PyTree
    residual: Float[Array, " k"]
    primal_residual: Float[Array, " k"]
    dual_residual: Float[Array, " k"]
    consensus_residual: Float[Array, " k"]
    lyapunov_primal: Float[Array, " k"]
    lyapunov_dual: Float[Array, " k"]

    @property
    def lyapunov(self) -> Float[Array, " k"]:
        """The paper's V(k)."""
        return self.lyapunov_primal + self.lyapunov_dual


class Reference(NamedTuple):
    """An equilibrium and its duals: the paper's x* and lambda*."""

    x: Float[Array, " n"]
    duals: Float[Array, "S n"]

    @classmethod
    def at(cls, blocks: Blocks, x: Array, multipliers: Float[Array, "S m"]) -> "Reference":
        copies = jnp.broadcast_to(x[None, :], (len(multipliers), len(x)))
        return cls(x, blocks.balancing_duals(blocks.evaluate(copies, multipliers)))


def admm_entries(blocks: Blocks, state: Admm, reference: Reference | None) -> Float[Array, "5"]:
    """The last five fields of a `History`, for one iteration."""
    scenarios, penalty, nan = blocks.scenarios, state.penalty, jnp.nan * state.report.primal
    norms = [jnp.where(state.iterations > 0, norm, nan) for norm in state.report[:3]]
    if reference is None:
        return jnp.stack([*norms, nan, nan])
    apart = jnp.broadcast_to((state.x - reference.x)[None, :], state.duals.shape)
    error = state.duals - reference.duals
    share = penalty.share + ~scenarios.real[:, None]
    if penalty.normals is None:
        scaled = error / (share * penalty.base[None, :])
    else:
        matrices = jax.vmap(penalty.matrix)(share, penalty.normals)
        scaled = jnp.linalg.solve(matrices, error[:, :, None])[:, :, 0]
    parts = [apart * penalty.times(apart), error * scaled]
    return jnp.stack([*norms, *(scenarios.sum(part).sum() for part in parts)])
