"""The solver that never moves, with which `sgadmm_jax.admm.solution` has the loop judge a point."""

import jax.numpy as jnp

from .._results.result import Counts
from .._runtime.scalars import Code
from .findings import Findings
from .solver import Solver, Step
from .state import Iterate, State
from .termination import StoppingRules


class CheckOnly(Solver):
    """A solver that takes no step. Its point may have multipliers in any scenario, as ADMM's do."""

    stopping_rules = StoppingRules(patience=None, is_as_printed=True)

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        return Step(
            has_moved=jnp.array(False),
            point=state.point,
            state=state.solver,
            memory=state.memory,
            counts=Counts(),
        )
