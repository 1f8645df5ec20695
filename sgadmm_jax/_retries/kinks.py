"""The retry rule for functions whose values or slopes may jump: leave a kink if a player gains.

The residual sees the derivative of only one side of a switch. So `sides` probes around each answer,
and if a player gains on another side, the solve starts again from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.tiles import ByStage
from .._loop.inputs import Attempt
from .._problem.start import Start
from .._reformulate.lifted import TwoStageProblem, lifted_of
from .._reformulate.member_blocks import with_working_scenarios
from .._results.result import Result
from .._results.status import Status
from .._runtime.mesh import from_first_device
from .._runtime.precision import Precision
from .._runtime.scalars import Flag
from .job import Job
from .rule import Proposal, Rule, Situation, has_status, with_status, without_claim
from .sides import Answer, Sides

_NUDGE = 0.01  # The new start lies so many lengths along the gainful side.
_SAME_COSTS = 100  # In default tolerances.


class Departure(NamedTuple):
    """Whether a kink has been left. That is tried once.

    Attributes:
        has_left: Whether one has.
        was_doubtful: Whether a constraint may forbid the gain that was seen there.
        costs: The players' costs there.
    """

    has_left: Flag
    was_doubtful: Flag
    costs: Float[Array, " players"]


class LeaveKink(Rule):
    """See the module."""

    @staticmethod
    def applies_to(job: Job) -> bool:
        """The residual sees all sides of a kink that has been lifted."""
        if isinstance(job.problem, TwoStageProblem):
            return job.problem.lifted.may_jump
        lifted = lifted_of(job.problem.model)
        return lifted.may_jump or lifted.num_subgradients > 0

    def begin(self, attempt: Attempt) -> tuple[Attempt, Departure]:
        problem = self.problem
        players = (
            len(problem.lifted.is_risk_averse)
            if isinstance(problem, TwoStageProblem)
            else problem.model.num_players
        )
        costs = jnp.zeros(players, problem.dtype)
        return attempt, Departure(
            has_left=jnp.array(False), was_doubtful=jnp.array(False), costs=costs
        )

    def review(self, note: Departure, situation: Situation) -> Proposal:
        total = situation.total
        problem = with_working_scenarios(self.problem, total.best.working_scenarios)
        sides = Sides(problem, self._answer(total))
        is_answer = has_status(total, Status.SOLVED)
        if situation.attempt.risk is not None:  # The probe is costly, and would be discarded.
            is_answer &= situation.attempt.risk.part == 1
        finding = sides.probe(is_answer)

        # A start on a side that the constraints forbid leads back to an answer as good as the last.
        costs = total.best.answer.values.costs
        slack = _SAME_COSTS * Precision.of(problem.dtype).tol * jnp.abs(costs)
        slack += sides.total(sides.least)
        has_same_costs = from_first_device(
            (jnp.abs(costs - note.costs) <= slack).all(), problem.axes
        )
        has_come_back = note.was_doubtful & has_same_costs
        gains = finding.gains & (finding.proven | ~has_come_back)

        x, y = sides.moved(finding.direction, _NUDGE)
        recourse = y if isinstance(problem, TwoStageProblem) else None
        start = Start.of(x=x, y=recourse, multipliers=jnp.zeros_like(sides.multipliers))

        total = without_claim(with_status(total, Status.STALLED, where=gains), where=gains)
        return Proposal(
            is_made=gains & ~note.has_left,
            attempt=situation.default._replace(start=start),
            note=Departure(
                has_left=jnp.array(True), was_doubtful=finding.gains & ~finding.proven, costs=costs
            ),
            total=total._replace(is_on_kink=finding.kinked),
        )

    def _answer(self, result: Result) -> Answer:
        """A result's best point, as `Sides` takes it. A game of one stage has an empty y."""
        start, units = self.start_at(result), result.best.scaling
        y = start.multipliers[:, :0] if start.y is None else start.y
        n, k = len(start.x), y.shape[1]
        return Answer(
            z=ByStage(start.x, y),
            multipliers=start.multipliers,
            length=ByStage(units.unknowns[:n], units.unknowns[None, n : n + k]),
            force=ByStage(units.equations[:n], units.equations[None, n : n + k]),
        )
