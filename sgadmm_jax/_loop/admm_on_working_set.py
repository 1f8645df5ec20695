"""ADMM as the loop's solver on the working set, which is `ADMM(polish=False)`.

The *working set* is the few scenarios whose constraints are imposed for the time being. A *round*
solves their game, after which the loop checks all scenarios and chooses the set anew. Here a round
is a run of `_admm.driver` in place of a Newton search, with one subgame, or *block*, for each
scenario of the set.
"""

import dataclasses

from .._admm import driver
from .._problem.formulation import Formulation
from .._results.result import Counts
from .._runtime.control import select
from .._runtime.mesh import from_first_device
from .._runtime.scalars import Code
from .._screening.splitting import WorkingScenarios
from .findings import Findings
from .inputs import Inputs
from .phases import Move
from .solver import Solver, Step, patience_in_rounds
from .state import Iterate, State
from .termination import StoppingRules

_MOST_ON_WORKING_SET = 200  # Iterations in one round.
# A round ends once ADMM's own residual is this part of the largest that it has been.
_REDUCTION_ON_WORKING_SET = 1e-3


class AdmmOnWorkingSet(Solver):
    """Each turn is a round: a fresh run of ADMM on the scenarios of the working set."""

    def __init__(self, formulation: Formulation, inputs: Inputs) -> None:
        super().__init__(formulation, inputs)
        self.stopping_rules = StoppingRules(patience=patience_in_rounds(formulation))

    def step(self, iterate: Iterate, findings: Findings, state: State, move: Code) -> Step:
        """Run ADMM from the loop's point. For any move but `STEP`, it takes no iteration."""
        problem, linearisation = self.formulation.problem, iterate.linearisation
        splitting = WorkingScenarios(problem, iterate.evaluation)
        blocks, takes_step = splitting.blocks, move == int(Move.STEP)
        method = dataclasses.replace(self.method, stop_below=None)

        run = driver.blank_run(blocks, method, splitting.blank_penalty())
        run = driver.place_copies(
            blocks, run, *splitting.copies_at(linearisation.point, state.memory)
        )
        run = driver.start(blocks, run, balances_duals=True, keeps_layers=False)
        scales = from_first_device(
            splitting.scales(iterate.evaluation, iterate.scaling), problem.axes
        )
        run = driver.rescale(blocks, run, scales, if_so=takes_step)
        most = _MOST_ON_WORKING_SET * takes_step
        run = driver.take_iterations(blocks, method, run, most, reduction=_REDUCTION_ON_WORKING_SET)

        point, memory = splitting.point_at(run.iterate, state.memory)
        return Step(
            has_moved=takes_step,
            point=point,
            state=state.solver,
            memory=select(takes_step, memory, state.memory),
            counts=Counts(
                iterations=takes_step,
                rounds=takes_step,
                working_iterations=run.iterate.iteration,
                newton_steps=run.newton_steps,
            ),
        )
