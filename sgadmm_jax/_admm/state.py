"""What goes into the loop, what it carries, and what comes out."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._residual import Sizes
from .._survey import Fault, Load
from .consensus import Consensus, Report
from .history import History
from .method import ADMM
from .plan import Plan
from .screening import WorkingSet


class Settings(NamedTuple):
    """All that steers a solve without changing the equilibrium.

    Without `fallback` the program has no ADMM over all scenarios, and ends with the status
    `DEFERRED` where that would begin.
    """

    method: ADMM
    x0: Float[Array, " n"]
    multipliers: Float[Array, "S m"] | None  # Of a warm start.
    tol: Float[Array, ""]
    valid: Bool[Array, ""]
    max_iterations: int
    fallback: bool
    history: bool
    reference: tuple[Array, Array] | None
    progress: Callable[[Array, Array, Array], None] | None


class Work(eqx.Module):
    """How much each stage did.

    Attributes:
        passes: Evaluations of every scenario's pseudogradient and constraints.
        rounds: Solves of the working set.
        working_iterations: ADMM iterations within those, if the polish is off.
        full_iterations: ADMM iterations over all scenarios.
        newton_steps: Newton steps, counting a batch of subgames by its slowest.
    """

    passes: Int[Array, ""]
    rounds: Int[Array, ""]
    working_iterations: Int[Array, ""]
    full_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]

    def _plus(self, **counts: Array | int) -> "Work":
        return Work(**{name: value + counts.get(name, 0) for name, value in vars(self).items()})


class Iterate(NamedTuple):
    """A point that has been judged on all scenarios."""

    x: Float[Array, " n"]
    bound_force: Float[Array, " n"]
    costs: Float[Array, " players"]
    residual: Float[Array, ""]
    sizes: Sizes
    scales: tuple[Array, Array]  # Lengths and forces, for derivatives.


class Result(NamedTuple):
    """How the loop ended. `multipliers` belong to `best`, and are `None` until the end."""

    best: Iterate
    multipliers: Float[Array, "S m"] | None
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    fault: Fault
    work: Work
    history: History | None


class Full(NamedTuple):
    """ADMM over all scenarios, and the only arrays in the loop that grow with S."""

    admm: Consensus
    report: Report
    load: Load  # At the latest iterate.
    kept: Float[Array, "S m"]  # The multipliers of the best iterate, if an earlier one was.
    best_iteration: Int[Array, ""]  # Or -1, if the best iterate is not from here.


class State(NamedTuple):
    """The loop's carry."""

    x: Float[Array, " n"]  # The next point to judge.
    working: WorkingSet
    from_full: Bool[Array, ""]  # Whether its multipliers are in `full` rather than `working`.
    full: Full | None
    result: Result
    best_working: WorkingSet
    plan: Plan
    anchor: Float[Array, " n"]  # The last point that was usable: all finite, and not overshot.
    anchor_gradient: Float[Array, " n"]
    start: Sizes
    sizes: Sizes
    row_weight: Float[Array, " m"]
    faults: Int[Array, ""]  # Points that were not finite, since the residual last halved.
    infeasible: Bool[Array, ""]
