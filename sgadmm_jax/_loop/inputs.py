"""What one run of the loop is given.

An *attempt* is one run of the solver's loop, from a start to a status. `Settings` are the same for
a whole solve. An `Attempt` has what the *retry rules* in `_retries` may change from one run to the
next. Neither changes which point is an equilibrium.
"""

import enum
from typing import NamedTuple

from jaxtyping import Array, Float, Int, PyTree

from .._admm.method import Method
from .._problem.problem import Problem
from .._problem.start import Start, WarmStart
from .._results.admm_state import Saved
from .._runtime.arrays import pytree, static
from .._runtime.scalars import Code, Count, Flag, Scalar


class SolverKind(enum.IntEnum):
    """The method by which a run of the loop moves its point.

    The *working set* is the few scenarios whose constraints are imposed for the time being.
    `CHECK_ONLY` never moves, and serves to judge a given point.
    """

    NEWTON = 0
    ADMM_ON_WORKING_SET = 1
    ADMM_ON_ALL = 2
    CHECK_ONLY = 3


@pytree
class Settings:
    """What steers every run of the loop in one solve.

    Attributes:
        x0: The user's start, as a flat vector. In a game of two stages it includes y0.
        method: The solver of linearised games, and ADMM's penalty and stopping rule if it has any.
        reference: The equilibrium to which ADMM's Lyapunov function measures the distance.
        is_held: Whether the user has fixed the first stage x, as `respond` does. One scenario's
            failure then says nothing of the others.
        solver: The solver that is compiled into this copy of the loop.
        history_length: The number of entries to record, or zero.
        shows_progress: Whether to update the progress bar.
        may_pause: Whether a long Newton solve should return to Python now and then.
        returns_admm_state: Whether the result is to have the last state of ADMM.
    """

    x0: Float[Array, " n"]
    method: Method
    reference: WarmStart | None
    is_held: Flag
    solver: SolverKind = static()
    history_length: int = static()
    shows_progress: bool = static()
    may_pause: bool = static(default=False)
    returns_admm_state: bool = static(default=False)


class Resumption(NamedTuple):
    """The state of an earlier solve by ADMM, and whether to go on from it."""

    saved: Saved
    is_wanted: Flag


class Risk(NamedTuple):
    """How much of the players' risk aversion an attempt applies.

    Attributes:
        part: The factor on the weight of each CVaR. It is 1 for the game itself, and 0 for no risk.
        is_following: Whether the attempt is one of a chain of games with ever more risk.
    """

    part: Scalar
    is_following: Flag


class Attempt(NamedTuple):
    """One run of the loop. A field is `None` if no retry rule of this solve has a use for it.

    Attributes:
        start: Where to set out from, or `None` for x0.
        max_iterations: The most iterations that this run may take.
        tol: The tolerance of the stopping test.
        solver: The `SolverKind` that is to make the attempt. Any other stops at once.
        is_warm: Whether the start comes from the solution of another game.
        risk: How much of the risk aversion applies.
        working_scenarios: In an aggregative game, those whose shared constraints are imposed.
        resumption: What ADMM over all scenarios may go on from, in place of the start.
    """

    start: Start | WarmStart | None
    max_iterations: Count
    tol: Scalar
    solver: Code | None = None
    is_warm: Flag | None = None
    risk: Risk | None = None
    working_scenarios: Int[Array, " k"] | None = None
    resumption: Resumption | None = None


class Inputs(NamedTuple):
    """All that stays fixed while the loop runs.

    Attributes:
        problem: The sampled game.
        settings: Those of the solve.
        attempt: The present attempt. Once the loop has begun, its start is left out.
        invariants: What the formulation computes once from the scenarios.
    """

    problem: Problem
    settings: Settings
    attempt: Attempt
    invariants: PyTree = None
