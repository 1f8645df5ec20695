"""The optional record of every iteration."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._problem import Problem
from .consensus import Blocks, Consensus, Report, balancing_duals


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


class Recorder:
    """Fills a `History` whose `x` is still flat."""

    def __init__(self, problem: Problem, reference: tuple[Array, Array] | None) -> None:
        self.problem, self.reference = problem, None
        if reference is not None:
            x, multipliers = reference
            blocks = Blocks(problem.model, problem.scenarios)
            self.reference = x, balancing_duals(blocks, x, multipliers)

    def empty(self, iterations: int) -> History:
        blank = jnp.full(iterations + 1, jnp.nan, self.problem.model.lower.dtype)
        return History(jnp.tile(blank[:, None], (1, self.problem.variables)), *[blank] * 6)

    def record(
        self,
        history: History,
        k: Int[Array, ""],
        x: Array,
        residual: Array,
        state: Consensus,
        report: Report,
        from_consensus: Array,
    ) -> History:
        parts = [jnp.nan, jnp.nan]
        if self.reference is not None:
            real, penalty = self.problem.scenarios.index[:, None] >= 0, state.penalty.full
            primal = penalty * (state.x - self.reference[0])[None, :] ** 2
            dual = (state.duals - self.reference[1]) ** 2 / penalty
            parts = [jnp.where(real, part, 0).sum() for part in (primal, dual)]
        admm = [jnp.where(from_consensus, value, jnp.nan) for value in (*report[:3], *parts)]
        entry = History(x, residual, *admm)
        return jax.tree.map(lambda column, value: column.at[k].set(value), history, entry)
