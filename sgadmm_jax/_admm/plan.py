"""Which move comes next: a round on the working set, a retreat, or ADMM over all scenarios."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem import Problem
from .._residual import Residual
from .method import ADMM
from .sample import sample_step

_FIRST_BURST = 10
_FRUITLESS_BURSTS = 4
_FAILURES = 4


class Plan(NamedTuple):
    """Rounds run while they make progress. Then ADMM runs, for twice as long each time.

    Attributes:
        parts: The size of the cost sample.
        idle: Rounds since the residual last halved.
        failures: Those among them whose Newton solve did not converge.
        mark: The residual to halve.
        burst: The length of the next run of ADMM.
        remaining: What is left of the current one.
        fruitless: Runs of ADMM since the best residual last halved.
        milestone: The best residual at that time.
        previous: The residual before the last move.
        trust: How many times its own size a variable's length may be. It is infinite until a
            Newton solve fails or gets nowhere, and recovers with each that converges.
        failed: Whether the last move was a Newton solve that did not converge.
        restored: Whether it was a restoration.
    """

    parts: Int[Array, ""]
    idle: Int[Array, ""]
    failures: Int[Array, ""]
    mark: Float[Array, ""]
    burst: Int[Array, ""]
    remaining: Int[Array, ""]
    fruitless: Int[Array, ""]
    milestone: Float[Array, ""]
    previous: Float[Array, ""]
    trust: Float[Array, ""]
    failed: Bool[Array, ""]
    restored: Bool[Array, ""]

    @classmethod
    def first(cls, method: ADMM, dtype: jnp.dtype) -> "Plan":
        zero, inf, no = jnp.int32(0), jnp.array(jnp.inf, dtype), jnp.array(False)
        burst = jnp.int32(_FIRST_BURST)
        remaining = zero if method.screening else burst
        return cls(zero + 1, zero, zero, inf, burst, remaining, zero, inf, inf, inf, no, no)

    @property
    def exhausted(self) -> Bool[Array, ""]:
        return self.fruitless > _FRUITLESS_BURSTS

    def after_round(self, ran: Array, converged: Array, restoring: Array) -> "Plan":
        """The plan once it is known how the Newton solve went, if one `ran`."""
        polished = ran & ~restoring
        trust = jnp.where(converged, 2 * self.trust, jnp.clip(self.trust / 10, 0.5, 1))
        return self._replace(
            trust=jnp.where(polished, trust, self.trust),
            failed=polished & ~converged,
            restored=ran & restoring,
        )

    def after(
        self,
        problem: Problem,
        method: ADMM,
        residual: Residual,
        usable: Array,
        mispredicted: Array,
        overshot: Array,
        stuck: Array,
        best: Array,
    ) -> "Plan":
        """The plan once the last move's result is known. `best` is the least residual so far."""
        in_rounds = self.remaining == 0
        halved = usable & (residual.total < self.mark / 2)
        idle = jnp.where(halved | ~in_rounds, 0, self.idle + 1)
        failures = jnp.where(halved | ~in_rounds, 0, self.failures + (self.failed & ~overshot))
        # The residual stays near one while binding scenarios are being found, a few each round.
        usual = 20 + problem.variables // 2 if method.screening else 3 * method.polish
        patience = jnp.where(best < 100 * jnp.finfo(best.dtype).eps ** 0.8, min(usual, 4), usual)
        switch = in_rounds & ((idle >= patience) | (failures >= _FAILURES))
        fruitful = best < self.milestone / 2
        # A sample that mispredicts the gradient, or misses the edge of a domain, is too small.
        limiting = ~self.restored & (residual.stationarity > 0.1 * self.previous)
        poor = ~usable | self.failed | mispredicted | limiting
        growth = jnp.where(overshot, 16, jnp.where(in_rounds & poor, 4, 1))
        return self._replace(
            parts=jnp.minimum(growth * self.parts, sample_step(problem)).astype(jnp.int32),
            idle=idle,
            trust=jnp.where(stuck & (idle >= 2), jnp.minimum(self.trust, 1), self.trust),
            failures=failures,
            mark=jnp.where((halved | ~in_rounds) & usable, residual.total, self.mark),
            burst=jnp.where(switch, jnp.minimum(2 * self.burst, 2**20), self.burst),
            remaining=jnp.where(switch, 2 * self.burst, self.remaining),
            fruitless=jnp.where(switch, jnp.where(fruitful, 0, self.fruitless + 1), self.fruitless),
            milestone=jnp.where(switch & fruitful, best, self.milestone),
            previous=jnp.where(usable & in_rounds, residual.total, jnp.inf),
        )
