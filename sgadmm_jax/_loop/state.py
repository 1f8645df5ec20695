"""What the loop carries from one turn to the next, and what it computes within one turn.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves. The
*formulation* lays the game out as that point: N variables, followed by the multipliers. A *scale*
is a typical size, and a *block* has the unknowns of one scenario, tree node or member.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scaling, ScalingScheme
from .._newton.stopping import Errors
from .._newton.terms import Terms
from .._problem.formulation import Evaluation, Memory, Query, Snapshot
from .._problem.full_pass import Fault
from .progress import Progress


class SolverState(Protocol):
    """What a `Solver` carries. It is a pytree, and only that solver looks inside."""

    @property
    def can_pause(self) -> bool:
        """Whether a turn may end in the midst of a step, whose point has yet to be checked."""


class NoState(NamedTuple):
    """The state of a solver that carries nothing."""

    @property
    def can_pause(self) -> bool:
        return False


class Best(NamedTuple):
    """The best point that has been checked. `Progress` has its residual and its merit.

    Attributes:
        point: The variables and the multipliers.
        bound_duals: The net multipliers of the bounds, which are positive at a lower one.
        scaling: The scales of x, and the mean scales of a block, at that point.
        snapshot: What the formulation needs in order to make an answer of it.
    """

    point: Vector
    bound_duals: Vector
    scaling: Scaling
    snapshot: Snapshot


class State(NamedTuple):
    """The carry of the loop.

    Attributes:
        point: The point at which the next turn evaluates the game.
        progress: The phase, the status and the counters.
        best: The best point so far.
        memory: What the formulation carries.
        solver: What the solver carries.
        first_scales: The variables' scales at the first finite point. Growth is measured in them.
        fault: Where a function of the user's was last not finite, if anywhere.
        history: The table that `history` describes, if one is recorded.
    """

    point: Vector
    progress: Progress
    best: Best
    memory: Memory
    solver: SolverState
    first_scales: Float[Array, " N"]
    fault: Fault
    history: Float[Array, "length columns"] | None


class Iterate(NamedTuple):
    """The game at one turn's point, linearised and measured.

    Attributes:
        query: What the loop asked the formulation for.
        evaluation: The formulation's answer.
        terms: The sizes of each equation's terms.
        errors: What the stopping test finds.
        scheme: How the solver wants the scaling chosen.
        scaling: The typical size of each unknown and each equation, which follows from that.
        first_scales: The variables' scales at the first finite point. Growth is measured in them.
    """

    query: Query
    evaluation: Evaluation
    terms: Terms
    errors: Errors
    scheme: ScalingScheme
    scaling: Scaling
    first_scales: Float[Array, " N"]

    @property
    def linearisation(self) -> Linearisation:
        return self.evaluation.linearisation
