"""When a run of the loop ends, and with which status.

`status_at` is a pure function of the `Findings` at a point and of the `Progress` so far. It serves
Newton's method and ADMM alike. Whether a point passes is not decided here, but by the stopping test
in `_newton.stopping`.

A *round* is one Newton search to its end, or one run of ADMM's iterations. It is *idle* if it does
not halve the residual. *Restoration* minimises the violation of the constraints, so its problem is
*costless*.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._results.status import RUNNING, Status
from .._runtime.precision import Precision
from .._runtime.scalars import Code, Flag, Scalar, first_that_applies
from .findings import Findings
from .phases import is_costless, is_on_game
from .progress import Progress

MOST_FAILURES = 6  # Rounds that gave up. By then `schedule` has tried all that it has.
_ROUNDS_AT_ROUNDING = 4  # Idle rounds, once the residual is as small as rounding may allow.
# A merge puts into the point the second stages of scenarios with negligible weight, which are
# solved by themselves. If the game needs more merges than this, those stages keep upsetting it.
_MOST_MERGES = 2
# ADMM must halve the residual within the first number of iterations, or within the second number
# times the iterations that it took up to its last halving, whichever is more.
_ADMM_PATIENCE, _ADMM_SLOWDOWN = 600, 4

_MOST_NONFINITE_POINTS = 30
_NONFINITE_POINTS_TO_BLAME = 3  # With so many, a stall is reported as NONFINITE.
# After so many steps in a row that grow along an unbounded direction, the point is running away.
_STEPS_ALONG_RAY = 3
_SHARPENING_ROUNDS = 3  # Idle rounds after a point has passed, if later points do not pass.


class StoppingRules(NamedTuple):
    """How the rules of termination differ between solvers. They are known while tracing.

    Attributes:
        patience: The idle rounds after which a run has stalled, or `None` to count ADMM's
            iterations instead.
        can_cut_round: Whether the limit on iterations can end a run in the midst of a round.
        is_as_printed: Whether the method is ADMM as Li et al. printed it, which neither stalls nor
            backtracks.
    """

    patience: int | None
    can_cut_round: bool = False
    is_as_printed: bool = False


def status_at(progress: Progress, findings: Findings, rules: StoppingRules, tol: Scalar) -> Code:
    """The `Status` with which the run ends at this point, or `RUNNING`."""
    is_exhausted = progress.counts.iterations >= progress.limit
    is_exhausted &= findings.ends_round | rules.can_cut_round
    if rules.is_as_printed:
        has_stalled, is_broken = jnp.array(False), ~findings.is_finite
    else:
        has_stalled = _has_stalled(progress, rules.patience)
        is_broken = _is_broken(progress, is_exhausted=is_exhausted, has_stalled=has_stalled)

    is_running_away = progress.growth.steps_along_ray >= _STEPS_ALONG_RAY
    reasons = [  # The first that applies is the status.
        (findings.is_infeasible, Status.INFEASIBLE),
        (_is_solved(progress, findings, tol, must_end=is_exhausted | has_stalled), Status.SOLVED),
        (progress.has_finite_point & (findings.has_diverged | is_running_away), Status.DIVERGED),
        (is_broken, Status.NONFINITE),
        (findings.meets_stop_rule, Status.STOPPED_EARLY),
        (has_stalled, Status.STALLED),
        (is_exhausted, Status.MAX_ITERATIONS),
    ]
    status = first_that_applies(reasons, otherwise=RUNNING)
    return jnp.where(progress.status == RUNNING, status, progress.status)


def _is_solved(progress: Progress, findings: Findings, tol: Scalar, *, must_end: Flag) -> Flag:
    """Whether the best point is the answer.

    A point that passes *sharply*, so that no further round is worth trying, is the answer at once.
    One that only just passes is the answer once further rounds have gained little, or the run must
    end anyway.
    """
    passes_sharply = findings.is_solved & findings.is_sharp & ~findings.has_negligible
    rounds_to_try = jnp.where(findings.is_solved, 1, _SHARPENING_ROUNDS)
    has_tried_enough = findings.follows_pass & (progress.stall.idle_rounds >= rounds_to_try)
    settles_for_best = progress.has_passed(tol) & (has_tried_enough | must_end)
    return (passes_sharply & is_on_game(progress.phase)) | settles_for_best


def _has_stalled(progress: Progress, patience: int | None) -> Flag:
    """Whether the residual has stopped falling. A restoration that has begun is always finished."""
    stall = progress.stall
    if patience is None:
        allowed = jnp.maximum(_ADMM_PATIENCE, _ADMM_SLOWDOWN * stall.since)
        has_waited_enough = progress.counts.iterations - stall.since >= allowed
    else:
        # A tolerance below what rounding allows is not worth waiting for.
        is_at_rounding = progress.best_residual <= Precision.of(stall.reference.dtype).tol
        has_waited_enough = (
            (stall.idle_rounds >= patience)
            | (stall.failures >= MOST_FAILURES)
            | (is_at_rounding & (stall.idle_rounds >= _ROUNDS_AT_ROUNDING))
        )
    return (has_waited_enough & ~is_costless(progress.phase)) | (progress.merges > _MOST_MERGES)


def _is_broken(progress: Progress, *, is_exhausted: Flag, has_stalled: Flag) -> Flag:
    """Whether values that are not finite are what keeps the run from going on.

    A start that is not finite gets one more try, at a point a little beside it.
    """
    nonfinite_points = progress.stall.nonfinite_points
    never_started = ~progress.has_finite_point & ((nonfinite_points > 1) | is_exhausted)
    caused_stall = has_stalled & (nonfinite_points >= _NONFINITE_POINTS_TO_BLAME)
    return never_started | caused_stall | (nonfinite_points >= _MOST_NONFINITE_POINTS)
