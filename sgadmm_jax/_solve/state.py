"""What goes into the loop, and what it carries. Each stage reads some parts and writes its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._admm.algorithm import Admm, Rules
from .._newton.solver import SubgameSolver
from .._polish.hindsight import Anchor, Hindsight
from .._polish.polish import Polish
from .._polish.screening import WorkingSet
from .._polish.working_game import Local
from .._problem.linearisation import Frame
from .._problem.residual import Load, Start
from .._problem.survey import Fault, Survey
from .._problem.units import Units
from .._runtime.arrays import pytree, static
from .._runtime.mesh import Each


@pytree
class Limits:
    """When to stop, and which moves are allowed.

    Attributes:
        stepwise: Judge every ADMM iteration, for the history.
        held: See `Options`, as for `fallback`.
    """

    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    stop_below: Float[Array, ""] | None
    held: Bool[Array, ""]
    screening: bool = static()
    polish: bool = static()
    as_printed: bool = static()
    stepwise: bool = static()
    axes: tuple[str, ...] = static()
    fallback: bool = static()

    @property
    def hedging(self) -> bool:
        """Whether a game of two stages starts with ADMM."""
        return not (self.screening and self.polish)

    @property
    def rounds(self) -> bool:
        """Whether there are any moves but ADMM over all scenarios."""
        return self.screening or self.polish


class Earlier(NamedTuple):
    """A warm start or a reference. Its multipliers are `None` unless they fit this game.

    Attributes:
        hidden: The variables and multipliers that lifting added, if they fit too.
    """

    x: tuple[Any, ...]
    status: Int[Array, ""]
    multipliers: Each | None
    recourse: Each | None = None
    hidden: Any = None


@pytree
class Settings:
    """All that steers a solve without changing the equilibrium.

    Attributes:
        history: The number of entries to record, or zero.
    """

    x0: Float[Array, " n"]
    limits: Limits
    rules: Rules
    warm_start: Earlier | None
    reference: Earlier | None
    history: int = static()
    progress: bool = static()


class Position(NamedTuple):
    """A point, and the working game around it.

    Attributes:
        point: The decisions, and the multipliers of the selected rows.
        parts: The size of the cost sample.
    """

    point: Float[Array, " n+r"]
    working: WorkingSet
    parts: Int[Array, ""]


class Seen(NamedTuple):
    """The latest pass over the scenarios, and where it was.

    Attributes:
        screened: Whether the working set was chosen anew.
    """

    position: Position
    survey: Survey
    screened: Bool[Array, ""]
    hindsight: Hindsight


class Gauge(NamedTuple):
    """The scales at the latest point.

    Attributes:
        terms: For each selected row, what its error is measured against.
        row_terms: The largest of those for each of a scenario's rows.
        row_unit: Likewise the largest unit.
        row_weight: Its weight in the ranking of scenarios.
    """

    units: Units
    start: Start
    terms: Float[Array, " r"]
    row_terms: Float[Array, " m"]
    row_unit: Float[Array, " m"]
    row_weight: Float[Array, " m"]


class Plan(NamedTuple):
    """The loop's decisions, and the counts that they rest on.

    Attributes:
        move: What to do next, or before the next point is judged what was done.
        idle: Rounds since the residual last halved, or since the last run of ADMM.
        failures: Those among them whose Newton solve did not converge.
        faults: Points that were not finite, since the residual last halved.
        halved_at: The ADMM iterations that had been taken then.
        run_start: The ADMM iteration at which the present run began.
        run_end: That at which it ends.
        steps: How many to take before the next point is judged.
        feasible: Whether the last point judged meets the constraints.
        residual: Its residual.
        least: That of the best point.
        mark: The residual that must be halved.
    """

    status: Array
    move: Array
    iterations: Array
    passes: Array
    rounds: Array
    working_iterations: Array
    full_iterations: Array
    newton_steps: Array
    idle: Array
    failures: Array
    faults: Array
    halved_at: Array
    run_start: Array
    run_end: Array
    steps: Array
    feasible: Array
    residual: Array
    least: Array
    mark: Array

    def plus(self, **more: Array | int) -> "Plan":
        return self._replace(**{name: getattr(self, name) + value for name, value in more.items()})


class Best(NamedTuple):
    """The best point that has been judged on all scenarios.

    Attributes:
        vectors: The net multiplier of each variable's bounds, its length and its force.
        rank: The measure by which points compete.
        stamp: The ADMM iteration that has all its multipliers, or -1 if `point` has.
    """

    point: Float[Array, " n+r"]
    working: WorkingSet
    vectors: Float[Array, "3 n"]
    costs: Float[Array, " n"]
    rank: Float[Array, ""]
    stamp: Int[Array, ""]


class Record(NamedTuple):
    """The points worth remembering, and the last fault of the user's functions."""

    best: Best
    anchor: Anchor
    fault: Fault


class Outcome(NamedTuple):
    """What ADMM over all scenarios adds to the point that it hands over."""

    load: Load
    consensus: Float[Array, ""]


class Dense(NamedTuple):
    """The multipliers of all scenarios: at ADMM's latest point, and at its best before that."""

    latest: Float[Array, "S m"]
    kept: Float[Array, "S m"]
    stamp: Int[Array, ""]

    def at(self, stamp: Int[Array, ""]) -> Float[Array, "S m"]:
        return jnp.where(stamp == self.stamp, self.latest, self.kept)


class Course(NamedTuple):
    """All that the stages which see only matrices know and decide.

    Attributes:
        valid: Whether all traced arguments are in range.
        position: Where the last move set out from, or where it ended if it was no polish.
    """

    frame: Frame
    limits: Limits
    solver: SubgameSolver
    valid: Bool[Array, ""]
    position: Position
    gauge: Gauge
    plan: Plan
    record: Record
    polish: Polish
    outcome: Outcome


class State(NamedTuple):
    """The loop's carry. Only `dense` and `admm` grow with S."""

    course: Course
    local: Local
    seen: Seen
    history: Float[Array, "k n+6"] | None = None
    dense: Dense | None = None
    admm: Admm | None = None
