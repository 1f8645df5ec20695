"""What one run of the solver's loop returns, and what the loop of attempts makes of several.

One run of the loop is an *attempt*. `_retries` adds up the results of a solve's attempts, and the
reformulation, which rewrote the user's game for the solver, then turns that total into the user's
`Solution`.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._newton.scaling import Scaling
from .._problem.formulation import Answer
from .._problem.full_pass import Fault
from .._runtime.scalars import AnyFlag, Code, Scalar
from .admm_state import AdmmResult
from .fields import History

Tally: TypeAlias = Any  # A `Count`. In work that is yet to be added, it may be a number or a flag.


class Counts(NamedTuple):
    """The work that has been done. `Solution` explains `iterations`, and `Work` the others."""

    iterations: Tally = 0
    passes: Tally = 0
    rounds: Tally = 0
    working_iterations: Tally = 0
    full_iterations: Tally = 0
    newton_steps: Tally = 0

    @classmethod
    def zero(cls) -> "Counts":
        return jax.tree.map(np.int32, cls())

    def plus(self, more: "Counts") -> "Counts":
        """The sum of two counts, in which a flag that is set counts as one."""
        return jax.tree.map(jnp.add, self, more)


class BestPoint(NamedTuple):
    """The best point that a solve has found.

    Attributes:
        answer: The point, as users see it.
        residual: Its KKT residual.
        merit: The measure by which points compete to be the best. The lowest wins, and it is zero
            for a point that passes the stopping test: see `_loop.check.merit_of`.
        scaling: The typical sizes at that point: those of x, and their mean over the scenarios for
            a scenario's own unknowns.
        working_scenarios: If an aggregative game imposes the shared constraints of only k
            scenarios, their indices.
    """

    answer: Answer
    residual: Scalar
    merit: Scalar
    scaling: Scaling
    working_scenarios: Int[Array, " k"] | None


class Result(NamedTuple):
    """How a solve ended.

    Attributes:
        status: A `Status`.
        best: Its best point.
        counts: Its work.
        history: Its iterations, if they were recorded.
        fault: Where a function of the user's was last not finite, if anywhere.
        is_on_kink: Whether a derivative jumps beside the answer. Only the probe in `_retries.sides`
            can find that.
        admm: The last state of ADMM over all scenarios, if that is the method.
    """

    status: Code
    best: BestPoint
    counts: Counts
    history: History | None
    fault: Fault
    is_on_kink: AnyFlag = np.False_
    admm: AdmmResult | None = None
