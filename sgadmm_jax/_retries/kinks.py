"""The retry rule for functions whose values or derivatives may jump: leave a kink for a gain.

A *switch* is an operation such as `where` on a decision, and the residual sees the derivative of
only one of its sides. So after each *attempt*, which is one run of the solver's loop, this rule has
`sides` probe around the answer. If a player gains on another side, the solve starts again from
there. A kink that is *lifted* has a variable for its subgradient, and needs no probe.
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
from .neighbourhood import Neighbourhood, ScaledPoint
from .rule import Proposal, Rule, Situation, has_status, with_status, without_claim
from .sides import probe_sides

# The new start lies along the direction of the gain, by this part of the variables' typical sizes.
_NUDGE = 0.01
_SAME_COSTS = 100  # Costs that agree to so many default tolerances count as the same.


class Departure(NamedTuple):
    """What the rule remembers of the kink that it has left. It leaves only one.

    Attributes:
        has_left: Whether it has had its one chance to leave a kink.
        was_doubtful: Whether a constraint may forbid the gain that was seen there.
        costs: The players' costs there.
    """

    has_left: Flag
    was_doubtful: Flag
    costs: Float[Array, " players"]


class LeaveKink(Rule):
    """Probe each answer, and start once more from a side of it on which a player gains."""

    @staticmethod
    def applies_to(job: Job) -> bool:
        """Whether the game has a switch, or a kink that has not been lifted."""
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
        """Probe a solution. If a player gains beside it, propose a start on that side.

        The status then becomes `STALLED`, which stands if a kink has been left before. A gain is
        *doubtful* if a constraint may forbid it. It is ignored if the solve has already followed a
        doubtful gain, and has come back to the same costs.
        """
        total = situation.total
        problem = with_working_scenarios(self.problem, total.best.working_scenarios)
        around = Neighbourhood(problem, self._scaled_point(total))
        is_answer = has_status(total, Status.SOLVED)
        if situation.attempt.risk is not None:  # The probe is costly, and would be discarded.
            is_answer &= situation.attempt.risk.part == 1
        finding = probe_sides(around, is_wanted=is_answer)

        # A start on a side that the constraints forbid leads back to an answer as good as the last.
        costs = total.best.answer.values.costs
        slack = _SAME_COSTS * Precision.of(problem.dtype).tol * jnp.abs(costs)
        slack += around.sum(around.jump_threshold)
        has_same_costs = from_first_device(
            (jnp.abs(costs - note.costs) <= slack).all(), problem.axes
        )
        has_come_back = note.was_doubtful & has_same_costs
        gains = finding.has_gain & (finding.is_proven | ~has_come_back)

        x, y = around.point_along(finding.direction, _NUDGE)
        recourse = y if isinstance(problem, TwoStageProblem) else None
        start = Start.of(x=x, y=recourse, multipliers=jnp.zeros_like(around.multipliers))

        total = without_claim(with_status(total, Status.STALLED, where=gains), where=gains)
        return Proposal(
            is_made=gains & ~note.has_left,
            attempt=situation.default._replace(start=start),
            note=Departure(
                has_left=jnp.array(True),
                was_doubtful=finding.has_gain & ~finding.is_proven,
                costs=costs,
            ),
            total=total._replace(is_on_kink=finding.is_on_kink),
        )

    def _scaled_point(self, result: Result) -> ScaledPoint:
        """A result's best point, with its scaling. A game of one stage has an empty y."""
        start, scaling = self.start_at(result), result.best.scaling
        y = start.multipliers[:, :0] if start.y is None else start.y
        n, k = len(start.x), y.shape[1]

        def by_stage(scales: Array) -> ByStage[Array]:
            return ByStage(x=scales[:n], y=scales[None, n : n + k])

        return ScaledPoint(
            variables=ByStage(x=start.x, y=y),
            multipliers=start.multipliers,
            primal_scales=by_stage(scaling.unknowns),
            equation_scales=by_stage(scaling.equations),
        )
