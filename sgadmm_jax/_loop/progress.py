"""The counters by which the loop tells progress from a stall, and growth from divergence.

Progress means that the residual has halved. Until it does, rounds count as *idle*. `termination`
ends a run by these counters, and `schedule` chooses by them how the next round is tried.

A *round* is one Newton search to its end, or one run of ADMM's iterations. A point is *on a ray* if
each KKT equation passes the stopping test by itself but the duality gap does not, as happens far
along a direction in which the game is unbounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._newton.search import Outcome
from .._results.result import Counts
from .._runtime.scalars import Code, Count, Flag, Scalar
from .findings import Findings
from .phases import Phase, is_costless

_GROWTH = 1.25  # A point grows along a ray if it is so many times as large as the last one.


class Stall(NamedTuple):
    """What has happened since the residual last halved.

    Attributes:
        reference: The residual at that time. The next progress has to halve it.
        since: The iteration at that time.
        idle_rounds: The rounds since then.
        failures: Those among them that gave up.
        nonfinite_points: Those that ended where something was not finite.
    """

    reference: Scalar
    since: Count
    idle_rounds: Count
    failures: Count
    nonfinite_points: Count


class Growth(NamedTuple):
    """How the unbounded decisions grow.

    Attributes:
        size: The largest of them, in multiples of its scale at the start.
        steps_along_ray: How many steps in a row have grown it along a ray.
    """

    size: Scalar
    steps_along_ray: Count


class Progress(NamedTuple):
    """The scalars that steer the loop.

    Attributes:
        status: A `Status`, or `RUNNING`.
        phase: The present `Phase`.
        outcome: How the present round stands, as an `Outcome`.
        follows_step: Whether a Newton step on the game itself led to the present point.
        resets_multipliers: Whether the next round is to begin with zero multipliers.
        counts: The work so far.
        limit: The most iterations.
        best_residual: The residual of the best point, or infinity if no point has been finite.
        best_merit: The measure by which that point won, which is zero if it passes the stopping
            test: see `check.merit_of`.
        stall: What has happened since the last progress.
        growth: How the decisions grow.
        merges: How often the second stages of scenarios with negligible weight have been solved by
            themselves and merged into the point, which ends the phase RECOURSE.
    """

    status: Code
    phase: Code
    outcome: Code
    follows_step: Flag
    resets_multipliers: Flag
    counts: Counts
    limit: Count
    best_residual: Scalar
    best_merit: Scalar
    stall: Stall
    growth: Growth
    merges: Count

    @classmethod
    def first(cls, *, status: Code, limit: Count, dtype: DTypeLike) -> "Progress":
        """The progress before the first turn."""
        none, infinity = jnp.int32(0), jnp.array(np.inf, dtype)
        return cls(
            status=status,
            phase=jnp.int32(Phase.SOLVE),
            outcome=jnp.int32(Outcome.CONVERGED),
            follows_step=jnp.array(False),
            resets_multipliers=jnp.array(False),
            counts=Counts.zero(),
            limit=limit,
            best_residual=infinity,
            best_merit=infinity,
            stall=Stall(
                reference=infinity,
                since=none,
                idle_rounds=none,
                failures=none,
                nonfinite_points=none,
            ),
            growth=Growth(size=infinity, steps_along_ray=none),
            merges=none,
        )

    @property
    def has_finite_point(self) -> Flag:
        """Whether any point so far has been finite."""
        return self.best_residual < jnp.inf

    def has_passed(self, tol: Scalar) -> Flag:
        """Whether the best point passes the stopping test."""
        return (self.best_merit == 0) & (self.best_residual <= tol)


def count_round(progress: Progress, findings: Findings) -> Progress:
    """Count the round that has just ended, if one has.

    Restoration minimises the violation of the constraints, and its residual says nothing of the
    game. So its rounds are neither progress nor idle, but their failures do count.
    """
    stall, has_ended = progress.stall, findings.ends_round
    is_counted = has_ended & ~is_costless(progress.phase)
    has_halved = is_counted & findings.is_sound & (findings.residual < stall.reference / 2)

    idle_rounds = stall.idle_rounds + is_counted
    failures = stall.failures + (has_ended & (findings.outcome == Outcome.FAILED))
    nonfinite_points = stall.nonfinite_points + (has_ended & ~findings.is_finite)
    stall = Stall(
        reference=jnp.where(has_halved, findings.residual, stall.reference),
        since=jnp.where(has_halved, progress.counts.iterations, stall.since),
        idle_rounds=jnp.where(has_halved, 0, idle_rounds),
        failures=jnp.where(has_halved, 0, failures),
        nonfinite_points=jnp.where(has_halved, 0, nonfinite_points),
    )
    return progress._replace(stall=stall)


def track_growth(growth: Growth, *, size: Scalar, is_on_ray: Flag) -> Growth:
    """Count the steps in a row by which a point has grown along a ray.

    A round opens where the last one ended, so a point that has not moved leaves the count as it is.
    """
    has_grown = is_on_ray & (size > _GROWTH * growth.size)
    steps = jnp.where(has_grown, growth.steps_along_ray + 1, 0)
    steps = jnp.where(size == growth.size, growth.steps_along_ray, steps)
    return Growth(size=size, steps_along_ray=steps)


def with_new_problem(progress: Progress, *, forgets_stall: Flag, forgets_best: Flag) -> Progress:
    """Forget what no longer compares with later points, because the problem has changed."""
    reference = jnp.where(forgets_stall, jnp.inf, progress.stall.reference)
    return progress._replace(
        stall=progress.stall._replace(reference=reference),
        best_merit=jnp.where(forgets_best, jnp.inf, progress.best_merit),
    )
