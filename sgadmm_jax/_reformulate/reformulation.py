"""The interface between the game that a user wrote and the problem that the solver is given.

A *reformulation* is a problem, with a map from an earlier solution to a start for it, and a map
from its result to the user's solution. `_solve.dispatch` chooses one of these:

    AsWritten          a smooth game of one stage needs no change
    Lifting            kinks and CVaR become variables, and each scenario a block
    TreeAsBlocks       each node of a tree becomes a block, linked to its parent's
    MembersAsBlocks    each member of an aggregative game becomes a block

The last two wrap a `Lifting`. All this runs in Python, before and after the solver's programs.

A *block* has the unknowns of one scenario, tree node or member.
"""

import abc
from typing import TypeVar

from jaxtyping import Array, Float, PyTree

from .._problem.problem import Problem
from .._problem.start import WarmStart
from .._results.fields import SolutionFields
from .._results.result import Result
from .lifted import TwoStageProblem
from .member_blocks import SharedConstraints

SolutionType = TypeVar("SolutionType", bound=SolutionFields)


class Reformulation(abc.ABC):
    """A game, in the form in which it is solved.

    Attributes:
        problem: What the solver is given.
        x0: The user's start, as a flat vector.
        allows_admm: Whether ADMM could work on this problem, should Newton's method fail.
        lifted_kinks: If `problem` has kinks that are not lifted, the lifted game to turn to should
            the solve get stuck or end on a kink. Otherwise it is `None`.
        shared_constraints: An aggregative game's shared constraints in all scenarios, if `problem`
            imposes those of only some. Otherwise it is `None`.
    """

    problem: Problem
    x0: Float[Array, " n"]
    allows_admm: bool = True
    lifted_kinks: TwoStageProblem | None = None
    shared_constraints: SharedConstraints | None = None

    @abc.abstractmethod
    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """The parts of a solution that fit this problem. `name` is the argument that gave it."""

    @abc.abstractmethod
    def solution(self, result: Result, cls: type[SolutionType]) -> SolutionType:
        """The result as the user's solution, an instance of `cls`."""

    def start_from_recourse(self, recourse: PyTree) -> WarmStart:
        """A start at x0, with this second stage, whose first axis is the scenario."""
        raise TypeError("recourse: expected None, since this game has no second stage")
