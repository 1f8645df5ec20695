"""The solver that never moves, with which `sgadmm_jax.admm.solution` has the loop judge a point."""

from collections.abc import Callable

import jax.numpy as jnp

from .._kkt.system import Vector
from .._problem.formulation import Memory
from .._problem.start import Start
from .._results.result import Counts
from .._runtime.scalars import Code
from .findings import Findings
from .solver import Solver, Step
from .state import Iterate, NoState, SolverState, State
from .termination import StoppingRules


class CheckOnly(Solver):
    """See the module. As under ADMM, any scenario may have multipliers."""

    stopping_rules = StoppingRules(patience=None, is_as_printed=True)

    def init(
        self,
        start: Start,
        point: Vector,
        memory: Memory,
        evaluate: Callable[[SolverState], Iterate],
    ) -> NoState:
        return NoState()

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        return Step(
            has_moved=jnp.array(False),
            point=state.point,
            state=state.solver,
            memory=state.memory,
            counts=Counts(),
        )
