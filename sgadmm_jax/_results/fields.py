"""The records that a `Solution` is made of.

The code that rewrites a game for the solver has to read a warm start and fill in a solution, so
these records do not depend on the solver's loop. `Solution` itself is in `_solve.solution`, since
`Solution.initial` has to trace a game.
"""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.full_pass import Fault
from .._runtime.summary import Summary
from .admm_state import State
from .status import Status

M = TypeVar("M", bound=eqx.Module)


def assemble(cls: type[M], **fields: Any) -> M:
    """A module from all its fields, as JAX unflattens one. Equinox's checks would slow a solve."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module


class Work(Summary):
    """How much work each part of the method did.

    Attributes:
        passes: Evaluations of every scenario's pseudogradient and constraints.
        rounds: Solves of the *working set*, which is the few scenarios whose constraints are
            imposed for the time being. It may change at several passes within one round.
        working_iterations: ADMM iterations within those, for `ADMM(polish=False)`.
        full_iterations: ADMM iterations over all scenarios.
        newton_steps: Newton steps, counting a batch of subgames by its slowest.
    """

    passes: Int[Array, ""]
    rounds: Int[Array, ""]
    working_iterations: Int[Array, ""]
    full_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]

    def _representative_leaf(self) -> Array:
        return self.passes

    def _lines(self) -> list[str]:
        counts = (f"{field.name}={getattr(self, field.name)}" for field in dataclasses.fields(self))
        return [f"Work({', '.join(counts)})"]


class Multipliers(eqx.Module):
    """The multipliers of the game with mean costs, named after the arguments of `Game`.

    Those of a constraint are shaped like its output, with a leading axis of scenarios added unless
    the game is deterministic. Those of the bounds are shaped like `x`, or like `y`.
    """

    constraints: PyTree
    equalities: PyTree
    player_constraints: tuple[PyTree, ...]
    lower: PyTree
    upper: PyTree
    recourse_lower: PyTree = None
    recourse_upper: PyTree = None


class History(eqx.Module):
    """One entry per iteration, from the start at index 0, and NaN after the last.

    All but `x` and `residual` belong to ADMM over all scenarios, and are NaN for other rounds.
    There w(k) stacks all scenarios' copies of x, lambda(k) their duals, and M x repeats x once for
    each scenario. A star marks the values of the `reference` solution.

    Attributes:
        x: The decisions.
        residual: The KKT residual.
        primal_residual: The norm of w(k) - M x(k).
        dual_residual: The norm of rho M (x(k) - x(k-1)).
        consensus_residual: The norm of w(k) - M x(k-1), whose square `stop_below` bounds.
        lyapunov_primal: rho |M (x(k) - x*)|^2, given a `reference` solution.
        lyapunov_dual: |lambda(k) - lambda*|^2 / rho, given a `reference` solution.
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
        """The Lyapunov function V(k) of Li et al., "Scenario-Game ADMM"."""
        return self.lyapunov_primal + self.lyapunov_dual


class SolutionFields(Summary):
    """The fields of a `Solution`, which documents the public ones.

    Attributes:
        _fault: Where a function of the user's was last not finite, if anywhere.
        _functions: The names of the user's functions, for messages.
        _hidden: What a warm start needs beside the public fields. That is the variables and the
            multipliers that were added for kinks and risk, or the solution of the game of two
            stages as which an aggregative game is solved.
        _jumps: In words, the steps of the user's functions at which an answer may get stuck.
        _sampled: Whether the multipliers have a leading axis of scenarios.
        _row: What the scenarios of the problem stood for: "scenario", "node" or "member".
    """

    x: PyTree
    status: Int[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    costs: Float[Array, " players"]
    multipliers: Multipliers
    binding: Bool[Array, " S"]
    work: Work
    history: History | None
    _fault: Fault
    _functions: tuple[str, ...] = eqx.field(static=True)
    y: PyTree = None
    _hidden: PyTree = None
    _jumps: tuple[str, ...] = eqx.field(static=True, default=())
    _sampled: bool = eqx.field(static=True, default=True)
    _row: str = eqx.field(static=True, default="scenario")
    admm: State | None = None

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the KKT residual over all scenarios is within tolerance."""
        return self.status == Status.SOLVED.value
