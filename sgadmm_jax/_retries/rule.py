"""The interface of a retry rule: it looks at an attempt's result, and proposes the next or none.

An *attempt* is one run of the solver's loop, from a start to a status. A rule never runs the
solver, and keeps no budget, clock, history or best point. `loop` does that, and also carries a
*note* for each rule.
"""

import abc
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._loop.formulations import start_at
from .._loop.inputs import Attempt, SolverKind
from .._problem.problem import Problem
from .._problem.start import Start
from .._results.result import Result
from .._results.status import Status
from .._runtime.precision import Precision
from .._runtime.scalars import Count, Flag, is_among
from .job import Job

Note: TypeAlias = PyTree  # What a rule remembers from one attempt to the next.


class Situation(NamedTuple):
    """What a rule is shown after an attempt.

    Attributes:
        attempt: The attempt that was just made.
        latest: Its own result.
        earlier: The result of all attempts before it. After the first, that is `latest` again.
        total: The result of all attempts so far, with the best of their points.
        left: The iterations that remain of the budget.
        default: An ordinary attempt on the game with those iterations, for a rule to amend. It
            has the start of the last attempt.
    """

    attempt: Attempt
    latest: Result
    earlier: Result
    total: Result
    left: Count
    default: Attempt


class Proposal(NamedTuple):
    """A rule's answer.

    Attributes:
        is_made: Whether the rule wants another attempt.
        attempt: That attempt.
        note: What the rule wants to remember.
        total: The result of all attempts so far. A rule may correct it, whether or not it wants
            another attempt: for example, a point at which a player can gain is no solution.
    """

    is_made: Flag
    attempt: Attempt
    note: Note
    total: Result


class Rule(abc.ABC):
    """A reason to run the loop again. It holds no state, and is built anew for each trace.

    Attributes:
        solvers: Those that the rule may ask for, beside the job's first.
        is_passive: Whether it neither changes the first attempt, nor looks at one that succeeds.
        restarts_inner_rules: Whether the rules before it begin anew with an attempt that it
            proposes.
    """

    solvers: tuple[SolverKind, ...] = ()
    is_passive: bool = False
    restarts_inner_rules: bool = True

    def __init__(self, job: Job) -> None:
        self.job = job
        self.problem = job.problem

    @staticmethod
    @abc.abstractmethod
    def applies_to(job: Job) -> bool:
        """Whether the rule can ever act on this job. If not, it is not compiled."""

    @abc.abstractmethod
    def begin(self, attempt: Attempt) -> tuple[Attempt, Note]:
        """The first attempt, as the rule wants it, and the rule's first note."""

    def complete(self, latest: Result) -> Result:
        """Add to an attempt's own result what the solver's loop could not know.

        Unlike `review`, it takes effect for every attempt, whatever the other rules propose.
        """
        return latest

    @abc.abstractmethod
    def review(self, note: Note, situation: Situation) -> Proposal:
        """Look at an attempt for which no earlier rule has proposed another."""

    def start_at(self, result: Result) -> Start:
        """The start that continues from a result's best point."""
        return start_at(self.problem, result.best.answer)


def with_zero_multipliers(problem: Problem, start: Start) -> Start:
    """A start that has a table of multipliers, as every start inside the retry loop must."""
    if start.multipliers is not None:
        return start
    zeros = jnp.zeros((problem.scenarios.padded_count, problem.num_constraints), problem.dtype)
    return Start.of(x=start.x, y=start.y, multipliers=zeros)


def is_above_rounding(result: Result) -> Flag:
    """Whether the residual is more than rounding can explain.

    A stall below that means that the tolerance is too tight, and no other attempt would meet it.
    """
    residual = result.best.residual
    return residual > Precision.of(residual.dtype).tol


def has_status(result: Result, *statuses: Status) -> Flag:
    """Whether the result has any of these statuses."""
    return is_among(result.status, *statuses)


def with_status(result: Result, status: Status, *, where: Flag) -> Result:
    """The result with another status, if a condition holds."""
    return result._replace(status=jnp.where(where, np.int32(status), result.status))


def without_claim(result: Result, *, where: Flag) -> Result:
    """The result with a point that any later one beats, if a condition holds."""
    merit = jnp.where(where, jnp.inf, result.best.merit)
    return result._replace(best=result.best._replace(merit=merit))
