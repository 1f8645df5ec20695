"""The interface between the loop and a method that moves its point.

`newton`, `admm`, `admm_on_working_set` and `check_only` implement it. A solver only moves:
`termination` decides the status for all of them, by the same stopping test.

A *turn* is one cycle of the loop, which evaluates a point, checks it and moves. A *round* is one
Newton search to its end, or one run of ADMM's iterations. It is *idle* if it does not halve the
residual.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._newton.scaling import ScalingScheme
from .._newton.search import Outcome
from .._newton.stopping import Errors
from .._problem.formulation import Answer, Evaluation, Formulation, Memory, Query
from .._problem.start import Start
from .._results.admm_state import AdmmResult
from .._results.result import Counts
from .._runtime.scalars import AnyFlag, Code, Flag
from .findings import Findings
from .inputs import Inputs
from .phases import RoundEnd
from .state import Iterate, NoState, SolverState, State
from .termination import StoppingRules


class Step(NamedTuple):
    """What a solver has done in one turn.

    Attributes:
        has_moved: Whether it took a step. If not, the loop chooses the next point itself.
        point: Where the step leads.
        state: The solver's new state.
        memory: The formulation's memory, which a solver may have added to.
        counts: The work of the step.
        outcome: How the round now stands, as an `Outcome`.
        end: What that means for the phase.
        is_newton_on_game: Whether it was a Newton step on the game itself.
        resets_multipliers: Whether the solver wants its next round to begin with none.
        admm_entries: The columns of the history that belong to ADMM over all scenarios.
    """

    has_moved: Flag
    point: Vector
    state: SolverState
    memory: Memory
    counts: Counts
    outcome: Code | np.int32 = np.int32(Outcome.CONVERGED)
    end: RoundEnd = RoundEnd()
    is_newton_on_game: AnyFlag = False
    resets_multipliers: AnyFlag = False
    admm_entries: Float[Array, "5"] | None = None


class Solver(abc.ABC):
    """A method of moving the point. It holds no state, and is built anew for each trace.

    Attributes:
        stopping_rules: How long the loop should wait for it.
        can_restore: Whether it can minimise the violation of the constraints, and test that point
            as a proof of infeasibility. Those are the phases RESTORE and CERTIFY.
        can_sharpen: Whether a further round may improve a point that only just passes.
        has_long_rounds: Whether a round can last for several turns.
    """

    stopping_rules: StoppingRules
    can_restore: bool = False
    can_sharpen: bool = False
    has_long_rounds: bool = False

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        self.formulation = formulation
        self.settings = inputs.settings
        self.method = inputs.settings.method
        self.attempt = inputs.attempt

    def init(
        self,
        start: Start,
        point: Vector,
        memory: Memory,
        evaluate: Callable[[SolverState], Iterate],
    ) -> SolverState:
        """The state before the first turn, which is at this `point` with this `memory`.

        `evaluate` gives that turn's iterate. It serves only to find the shapes of what is carried.
        By default a solver carries nothing.
        """
        return NoState()

    @abc.abstractmethod
    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        """Take a step if the `Move` asks for one."""

    def scaling_scheme(
        self, state: State, query: Query, evaluation: Evaluation, errors: Errors
    ) -> ScalingScheme:
        """How to choose the scaling at this point."""
        return ScalingScheme()

    def meets_stop_rule(self, state: State) -> AnyFlag:
        """Whether a stopping rule of the method's own holds."""
        return np.False_

    def has_proved_infeasible(self, state: State) -> AnyFlag:
        """Whether the method has found a proof of its own that the game is infeasible."""
        return np.False_

    def confirms_divergence(self, state: State) -> AnyFlag:
        """Whether it is the game's doing, and not the method's, if the point is far away."""
        return np.True_

    def amend_answer(self, answer: Answer, state: State) -> Answer:
        """The answer with which the run ends, with what only the method knows."""
        return answer

    def admm_result(self, state: State) -> AdmmResult | None:
        """The state from which a later solve can resume, if there is one."""
        return None


def patience_in_rounds(formulation: Formulation) -> int:
    """The idle rounds after which a solver that works in rounds has stalled.

    The residual stays near one while binding scenarios are being found, a few in each round. There
    may be as many of those as variables.
    """
    return 20 + formulation.problem.num_variables // 2
