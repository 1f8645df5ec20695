"""When ADMM with adaptive penalties gives up those and its duals, and begins anew at its point.

Far from the answer, a penalty can be wrong by many orders of magnitude, and the duals then grow
vast. ADMM drains such duals only at a steady pace, although x may already be near the answer. So
`_loop.admm_start` restarts a run that makes no progress. It waits twice as long each time, so that
one which is merely slow is in the end left alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._runtime.scalars import Count, Flag, Scalar

_FIRST_WAIT = 48  # Iterations. Most games are solved in fewer.


class Restarts(NamedTuple):
    """The restarts so far, and the progress since the last.

    Attributes:
        number: How many there have been.
        latest: The iteration of the last, or zero.
        reference: ADMM's own residual at the last progress. The next has to halve it.
        progressed_at: The iteration of the last progress.
    """

    number: Count
    latest: Count
    reference: Scalar
    progressed_at: Count

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Restarts":
        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, dtype)
        return cls(number=zero, latest=zero, reference=infinity, progressed_at=zero)

    def after_check(self, residual: Scalar, iteration: Count) -> "Restarts":
        """A check counts as progress if the residual has halved since the last progress."""
        has_halved = residual < self.reference / 2
        return self._replace(
            reference=jnp.where(has_halved, residual, self.reference),
            progressed_at=jnp.where(has_halved, iteration, self.progressed_at),
        )

    def is_due(self, iteration: Count) -> Flag:
        """A restart is due after `_FIRST_WAIT` times 2^number iterations without progress."""
        return iteration - self.progressed_at >= _FIRST_WAIT * 2.0**self.number

    def one_more(self, iteration: Count) -> "Restarts":
        """The record after a restart at this iteration. Progress is measured anew from there."""
        return Restarts(
            number=self.number + 1,
            latest=iteration,
            reference=jnp.full_like(self.reference, jnp.inf),
            progressed_at=iteration,
        )
