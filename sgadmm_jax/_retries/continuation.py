"""The retry rule for risk: follow the equilibrium from the risk-neutral game to the true one.

An *attempt* is one run of the solver's loop, from a start to a status. After each, `loop` asks
every *retry rule* whether it wants another, and carries a *note* for the rule until the next.

A risk-averse player gives some weight to a CVaR, which is the mean of its worst costs. That makes a
game of several players far from monotone, so Newton's method needs a near start. If the game is not
soon solved, this rule solves it with no risk. It then raises the *part* of the risk, which is a
factor on the weight of every CVaR, from 0 to 1. It does so by *strides*, which grow after a success
and halve after a failure. This is natural continuation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._loop.inputs import Attempt, Risk, SolverKind
from .._problem.start import Start
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.lifted_points import with_thresholds
from .._results.status import Status
from .._runtime.control import select
from .._runtime.scalars import Count, Flag, Scalar
from .job import Job
from .rule import Proposal, Rule, Situation, has_status, is_above_rounding

_SOON = 120  # Newton steps for any attempt but the last.
_RESERVE = 3  # One in so many iterations is kept for a last attempt, on the game itself.
_FIRST_STRIDE = 0.25  # From the game with no risk.
_GROWTH = 1.5  # The factor on the stride after a success.
_SHORTEST_STRIDE = 1 / 256  # Below this, the path is lost and the last attempt is made.
_TOL_ON_THE_WAY = 1e-4  # For a game that only gives a start.


class Path(NamedTuple):
    """How far the continuation has come. It is the rule's note.

    Attributes:
        is_first: Whether the present attempt is the first one, on the game itself.
        reached: The part of the risk in the last game that was solved, or minus one if none was.
        start: The solution of that game, or else the first start.
        first_end: Where the first attempt ended, once it has.
        stride: By how much the present attempt raises the risk.
        reserve: The iterations that are kept for the last attempt.
    """

    is_first: Flag
    reached: Scalar
    start: Start
    first_end: Start
    stride: Scalar
    reserve: Count


class RaiseRisk(Rule):
    """Solve the game with a growing part of its risk, each time from the answer before."""

    problem: TwoStageProblem

    @staticmethod
    def applies_to(job: Job) -> bool:
        """Whether Newton's method is to solve a game with risk that is not affine.

        An affine game needs no near start.
        """
        problem, is_newton = job.problem, job.settings.solver == SolverKind.NEWTON
        is_averse = isinstance(problem, TwoStageProblem) and problem.lifted.has_risk
        return is_newton and is_averse and not problem.lifted.is_affine  # type: ignore[attr-defined]

    def begin(self, attempt: Attempt) -> tuple[Attempt, Path]:
        """The first attempt, which is on the game itself, and a path with no game solved yet.

        That attempt is cut short only if the budget leaves room for a continuation.
        """
        start = attempt.start
        assert isinstance(start, Start)
        budget, one = attempt.max_iterations, jnp.ones((), self.problem.dtype)
        reserve = budget // _RESERVE
        attempt = attempt._replace(
            max_iterations=jnp.where(budget - _SOON > reserve, _SOON, budget),
            risk=Risk(part=one, is_following=jnp.array(False)),
        )
        path = Path(
            is_first=jnp.array(True),
            reached=-one,
            start=start,
            first_end=start,
            stride=one,
            reserve=reserve,
        )
        return attempt, path

    def review(self, note: Path, situation: Situation) -> Proposal:
        """Propose the next game of the continuation, or none if it is over or not needed.

        If the first attempt gets stuck, the second has no risk. Each later one lies a stride beyond
        the last game that was solved, until the game itself is. If the path is lost or only the
        reserve is left, a last attempt on the game itself takes all remaining iterations.
        """
        latest, risk = situation.latest, situation.attempt.risk
        assert risk is not None
        is_solved = has_status(latest, Status.SOLVED)
        # A stall at the level of rounding means only that the tolerance is too tight.
        is_stuck = has_status(latest, Status.STALLED) & is_above_rounding(latest)
        is_stuck |= has_status(latest, Status.MAX_ITERATIONS)
        is_on_the_way = (risk.part < 1) | (risk.is_following & ~is_solved)

        path = self._advance(note, situation, part=risk.part, is_solved=is_solved)
        has_lost_path = ~note.is_first & ((path.reached < 0) | (path.stride < _SHORTEST_STRIDE))
        is_last = has_lost_path | (situation.left <= path.reserve)
        part = jnp.where(note.is_first, 0, jnp.minimum(path.reached + path.stride, 1))
        part = jnp.where(is_last, 1, part)

        # With no game solved, the last attempt goes on from where the first one ended.
        resumes_first = is_last & (path.reached < 0)
        default = situation.default
        attempt = default._replace(
            start=select(resumes_first, path.first_end, path.start),
            max_iterations=jnp.where(is_last, situation.left, _SOON),
            tol=jnp.where(part == 1, default.tol, jnp.maximum(default.tol, _TOL_ON_THE_WAY)),
            risk=Risk(part=part, is_following=~is_last & ~note.is_first),
        )
        is_made = jnp.where(note.is_first, is_stuck & (situation.left > 0), is_on_the_way)
        return Proposal(is_made=is_made, attempt=attempt, note=path, total=situation.total)

    def _advance(self, path: Path, situation: Situation, *, part: Scalar, is_solved: Flag) -> Path:
        """The path after an attempt with this part of the risk.

        A success moves the start to its answer, and lengthens the stride. After a failure, the next
        game lies halfway between this one and the last that was solved.
        """
        here, is_neutral = self.start_at(situation.latest), part == 0
        # Each CVaR has a variable for its threshold, which the neutral game leaves undetermined. So
        # that is put at the player's mean cost.
        x = jnp.where(is_neutral, with_thresholds(self.problem, here.x, here.y), here.x)
        reached, start = select(is_solved, (part, here._replace(x=x)), (path.reached, path.start))
        stride = jnp.where(is_solved, _GROWTH * path.stride, (part - reached) / 2)
        return path._replace(
            is_first=jnp.array(False),
            reached=reached,
            start=start,
            first_end=select(path.is_first, here, path.first_end),
            stride=jnp.where(is_neutral, _FIRST_STRIDE, stride),
        )
