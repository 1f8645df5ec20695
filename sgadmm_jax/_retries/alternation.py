"""The retry rules that pass a solve between Newton's method and ADMM over all scenarios.

ADMM converges from anywhere on a monotone game, but slowly. Newton's method is fast, but can get
stuck far from the answer. So each may finish what the other began.

An *attempt* is one run of the solver's loop. After each, `loop` asks every *retry rule* whether it
wants another, and carries a *note* for the rule until the next. The *fallback* is the attempts by
ADMM that follow if the first solver gets stuck. A method's `polish` says whether Newton's method
takes part at all.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._loop.inputs import Attempt, SolverKind
from .._reformulate.lifted import TwoStageProblem
from .._results.status import Status
from .._runtime.control import select
from .._runtime.scalars import Code, Count, Flag, Scalar
from .job import Job
from .rule import Proposal, Rule, Situation, has_status, is_above_rounding

# The iterations of a first attempt by ADMM. Each run that the rule proposes is twice as long as the
# one before, so a fallback begins with twice this.
_FIRST_RUN = 10
_LONG_RUN = 320  # From this length on, a run must halve the residual to be followed by another.
# A run with more Newton steps an iteration than this has failing subgames. It too must halve the
# residual to be followed by another.
_LABOURED = 200


class Runs(NamedTuple):
    """The runs of ADMM so far.

    Attributes:
        length: The iterations that the last run was allowed.
        residual_before: The best residual before the last run.
        was_laboured: Whether the subgames of the last run took very many steps.
    """

    length: Count
    residual_before: Scalar
    was_laboured: Flag


class AlternateWithAdmm(Rule):
    """Runs of ADMM, each followed by Newton's method, for as long as they gain.

    This is the fallback of a method that begins on a few of the scenarios, and the whole of
    `ADMM(screening=False)`. Without Newton's method, the fallback is one run of unlimited length.
    """

    restarts_inner_rules = False

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.has_newton = job.settings.method.polish
        self.is_fallback = job.settings.solver != SolverKind.ADMM_ON_ALL
        self.is_passive = self.is_fallback
        self.solvers = (SolverKind.ADMM_ON_ALL, *([SolverKind.NEWTON] if self.has_newton else []))

    @staticmethod
    def applies_to(job: Job) -> bool:
        """Whether the job has a fallback, or begins with ADMM and may use Newton's method."""
        if job.settings.solver == SolverKind.ADMM_ON_ALL:
            return job.settings.method.polish
        return bool(job.has_fallback)

    def begin(self, attempt: Attempt) -> tuple[Attempt, Runs]:
        """The first attempt, which is cut short if it is by ADMM over all scenarios."""
        runs = Runs(
            length=jnp.int32(_FIRST_RUN),
            residual_before=jnp.full((), jnp.inf, self.problem.dtype),
            was_laboured=jnp.array(False),
        )
        if self.is_fallback:
            return attempt, runs
        return attempt._replace(
            max_iterations=jnp.minimum(attempt.max_iterations, _FIRST_RUN)
        ), runs

    def review(self, note: Runs, situation: Situation) -> Proposal:
        """Propose an attempt by whichever method did not make the last one."""
        was_admm = situation.attempt.solver == int(SolverKind.ADMM_ON_ALL)
        proposals = (self._after_admm(note, situation), self._after_other(note, situation))
        return select(jnp.asarray(was_admm), *proposals)

    def _after_admm(self, runs: Runs, situation: Situation) -> Proposal:
        """Newton's method goes on from wherever ADMM has ended without a verdict."""
        latest = situation.latest
        is_unfinished = has_status(latest, Status.MAX_ITERATIONS, Status.STALLED, Status.NONFINITE)
        is_usable = (latest.best.residual < jnp.inf) & (situation.left > 0)
        return Proposal(
            is_made=self.has_newton & is_unfinished & is_usable,
            attempt=situation.default._replace(
                start=self.start_at(latest), solver=jnp.int32(SolverKind.NEWTON)
            ),
            note=runs._replace(was_laboured=latest.counts.newton_steps > _LABOURED * runs.length),
            total=situation.total,
        )

    def _after_other(self, runs: Runs, situation: Situation) -> Proposal:
        """ADMM goes on from wherever the other solver has got stuck."""
        latest, left = situation.latest, situation.left
        residual = latest.best.residual
        is_stuck = has_status(latest, Status.STALLED, Status.NONFINITE)
        is_stuck &= is_above_rounding(latest) & (residual < jnp.inf)
        is_cheap = (runs.length < _LONG_RUN) & ~runs.was_laboured
        is_promising = is_cheap | (residual < runs.residual_before / 2)

        length = 2 * runs.length
        return Proposal(
            is_made=is_stuck & is_promising & (left > 0),
            attempt=situation.default._replace(
                start=self.start_at(latest),
                solver=jnp.int32(SolverKind.ADMM_ON_ALL),
                max_iterations=length if self.has_newton else left,
            ),
            note=runs._replace(
                length=length, residual_before=jnp.minimum(residual, runs.residual_before)
            ),
            total=situation.total,
        )


class ProveInfeasibility(Rule):
    """If ADMM stalls, let Newton's method try to prove that the game is infeasible.

    ADMM finds a scenario that is infeasible by itself, but not scenarios that conflict with each
    other. The user has asked for ADMM, so Newton's attempt is discarded unless it finds the game
    infeasible or unbounded. Like the fallback, this rule is by default left out of a traced
    program. Only `ADMM(polish=False)` always has it for a game with a second stage, since programs
    may rely on that.
    """

    solvers = (SolverKind.NEWTON,)
    is_passive = True
    restarts_inner_rules = False

    @staticmethod
    def applies_to(job: Job) -> bool:
        """Whether ADMM with adaptive penalties works alone, and Newton's method may follow it."""
        method = job.settings.method
        is_admm_alone = job.settings.solver == SolverKind.ADMM_ON_ALL and not method.polish
        if not is_admm_alone or method.is_as_printed:
            return False
        was_released_with_it = method.is_older_spelling and isinstance(job.problem, TwoStageProblem)
        return bool(job.has_fallback) or was_released_with_it

    def begin(self, attempt: Attempt) -> tuple[Attempt, Code]:
        """The note is the status with which ADMM ended."""
        return attempt, jnp.int32(Status.STALLED)

    def review(self, note: Code, situation: Situation) -> Proposal:
        """Propose Newton's attempt if ADMM is stuck. After that attempt, keep it or discard it."""
        latest, total = situation.latest, situation.total
        was_proof = jnp.asarray(situation.attempt.solver == int(SolverKind.NEWTON))
        is_discarded = was_proof & ~has_status(latest, Status.INFEASIBLE, Status.DIVERGED)
        as_admm_left_it = total._replace(status=note, best=situation.earlier.best)
        is_stuck = has_status(latest, Status.STALLED, Status.NONFINITE)
        is_stuck &= is_above_rounding(latest) & (latest.best.residual < jnp.inf)
        return Proposal(
            is_made=~was_proof & is_stuck & (situation.left > 0),
            attempt=situation.default._replace(
                start=self.start_at(latest), solver=jnp.int32(SolverKind.NEWTON)
            ),
            note=latest.status,
            total=select(is_discarded, as_admm_left_it, total),
        )
