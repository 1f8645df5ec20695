"""The optional record of every iteration."""

import dataclasses

import equinox as eqx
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

    def record(self, history: History, k: Int[Array, ""], x: Array, residual: Array) -> History:
        """Enter what every iteration has."""
        columns = (history.x.at[k].set(x), history.residual.at[k].set(residual))
        return dataclasses.replace(history, x=columns[0], residual=columns[1])

    def record_admm(
        self, history: History, k: Int[Array, ""], state: Consensus, report: Report, counts: Array
    ) -> History:
        """Enter what ADMM over all scenarios adds, if it made this iterate."""
        entry = {
            "primal_residual": report.primal,
            "dual_residual": report.dual,
            "consensus_residual": report.consensus,
        }
        if self.reference is not None:
            real, penalty = self.problem.scenarios.index[:, None] >= 0, state.penalty.full
            primal = penalty * (state.x - self.reference[0])[None, :] ** 2
            dual = (state.duals - self.reference[1]) ** 2 / penalty
            for name, part in (("lyapunov_primal", primal), ("lyapunov_dual", dual)):
                entry[name] = self.problem.scenarios.sum(jnp.where(real, part, 0)).sum()
        columns = {
            name: getattr(history, name).at[k].set(jnp.where(counts, value, jnp.nan))
            for name, value in entry.items()
        }
        return dataclasses.replace(history, **columns)
