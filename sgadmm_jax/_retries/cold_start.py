"""The retry rule for warm starts: if the solve gets stuck, start once more from x0.

A *warm start* is the solution of an earlier game. It may lie at a point of least violation of this
one, or where one of its costs is not finite. `loop` asks this rule after each *attempt*, which is
one run of the solver's loop, and carries a *note* for it from one to the next.
"""

from .._loop.formulations import start_of
from .._loop.inputs import Attempt
from .._reformulate.lifted import TwoStageProblem
from .._results.status import Status
from .._runtime.scalars import Flag
from .job import Job
from .rule import Proposal, Rule, Situation, has_status, is_above_rounding, with_zero_multipliers


class DropWarmStart(Rule):
    """Start from x0 if a warm start gets stuck. Its note says whether that has yet to be tried."""

    is_passive = True

    @staticmethod
    def applies_to(job: Job) -> bool:
        """Whether any attempt may start warm, by a method other than ADMM as Li et al. printed it.

        One may even without a warm start from the user. If an aggregative game imposes only some of
        its shared constraints, each attempt that adds more starts from the one before.
        """
        may_start_warm = job.first.start is not None or job.shared_constraints is not None
        return may_start_warm and not job.settings.method.is_as_printed

    def begin(self, attempt: Attempt) -> tuple[Attempt, Flag]:
        assert attempt.is_warm is not None
        return attempt, attempt.is_warm

    def review(self, note: Flag, situation: Situation) -> Proposal:
        """Propose a start from x0 with zero multipliers, if the warm start has got stuck."""
        problem, total = self.problem, situation.total
        is_stuck = has_status(total, Status.NONFINITE, Status.DIVERGED)
        is_stuck |= has_status(total, Status.STALLED) & is_above_rounding(total)
        is_affine = (
            problem.lifted.is_affine
            if isinstance(problem, TwoStageProblem)
            else problem.model.has_affine_constraints
        )
        if not is_affine:  # Then a proof of infeasibility may be only local.
            is_stuck |= has_status(total, Status.INFEASIBLE)

        cold = with_zero_multipliers(problem, start_of(problem, self.job.settings.x0, None))
        return Proposal(
            is_made=note & is_stuck & (situation.left > 0),
            attempt=situation.default._replace(start=cold),
            note=note & ~is_stuck,
            total=total,
        )
