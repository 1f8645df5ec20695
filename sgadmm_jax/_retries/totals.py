"""Add up the attempts of a solve: their work, their histories and the best of their points.

An *attempt* is one run of the solver's loop, from a start to a status. `loop` adds each to those
before it. Of two points, the better is the one with the lower *merit*, and a *verdict* is the
status `SOLVED` or `INFEASIBLE`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._loop.inputs import Attempt, SolverKind
from .._results.fields import History
from .._results.result import Result
from .._results.status import Status
from .._runtime.control import select
from .._runtime.scalars import AnyFlag, Count, Flag, is_among


def add_attempt(earlier: Result, latest: Result, *, attempt: Attempt, is_first: Flag) -> Result:
    """The result of all attempts, from that of the `earlier` ones and that of the `latest`.

    It has the latest status. It has the latest point too, unless that attempt reached no verdict on
    the game itself and an earlier point is better. Any state of ADMM is that of ADMM's last
    attempt.
    """
    best, has_verdict = latest.best, is_among(latest.status, Status.SOLVED, Status.INFEASIBLE)
    if attempt.risk is not None:  # A game with less risk only gives a start.
        is_whole_game = attempt.risk.part == 1
        has_verdict &= is_whole_game
        best = best._replace(
            residual=jnp.where(is_whole_game, best.residual, jnp.inf),
            merit=jnp.where(is_whole_game, best.merit, jnp.inf),
        )
    keeps_earlier = ~is_first & ~has_verdict & (earlier.best.merit < best.merit)
    total = with_earlier_work(latest, earlier, is_counted=~is_first)
    admm = earlier.admm
    if latest.admm is not None:
        admm = select(jnp.asarray(attempt.solver == int(SolverKind.ADMM_ON_ALL)), latest.admm, admm)
    return total._replace(best=select(keeps_earlier, earlier.best, best), admm=admm)


def with_earlier_work(later: Result, earlier: Result, is_counted: AnyFlag = True) -> Result:
    """The later result, with the counts and the history of both if the earlier one is counted."""
    counts = jax.tree.map(lambda count: count * is_counted, earlier.counts)
    return later._replace(
        counts=later.counts.plus(counts),
        history=_joined(earlier.history, later.history, counts.iterations),
    )


def _joined(early: History | None, late: History | None, iterations: Count) -> History | None:
    """A history of so many iterations, followed by another.

    The entry at which they meet is the later one's start. What that leaves NaN, such as ADMM's
    residuals, stays as the earlier one had it.
    """

    def join(early: Array, late: Array) -> Array:
        index = jax.lax.broadcasted_iota(jnp.int32, early.shape, 0)
        late = jnp.roll(late, iterations, 0)
        is_gap_at_joint = (index == iterations) & (iterations > 0) & jnp.isnan(late)
        return jnp.where((index < iterations) | is_gap_at_joint, early, late)

    return jax.tree.map(join, early, late)
