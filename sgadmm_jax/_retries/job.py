"""All that one solve is given, as one pytree.

`_solve.jobs` builds it, and `lifting.run_job` runs it. That may take several *attempts*, each of
which is one run of the solver's loop. A *lifted* game has more variables, for the subgradients at
its kinks and the thresholds of its CVaRs, and so is smooth.
"""

import dataclasses

from .._admm.method import Method
from .._loop.inputs import Attempt, Settings, SolverKind
from .._problem.problem import Problem
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.member_blocks import SharedConstraints
from .._runtime.arrays import pytree, static


@pytree
class Job:
    """A problem, and how to solve it.

    Attributes:
        problem: The sampled game.
        settings: What steers every attempt. Its solver is that of the first.
        first: The first attempt, as the user asked for it. Its `max_iterations` is the budget for
            all attempts together.
        has_fallback: Whether the other method goes on if the first solver fails. By default that
            depends on whether the call is traced, and it is `None` until that is known.
        lifted_kinks: The game with its kinks lifted, if that is to be solved only when needed. It
            has no scenarios of its own, so that they are not copied to the device twice.
        shared_constraints: Those of an aggregative game, if its problem imposes only some.
    """

    problem: Problem
    settings: Settings
    first: Attempt
    has_fallback: bool | None = static()
    lifted_kinks: TwoStageProblem | None = None
    shared_constraints: SharedConstraints | None = None

    @property
    def lifted_problem(self) -> TwoStageProblem:
        """`lifted_kinks`, with the scenarios."""
        assert self.lifted_kinks is not None
        return dataclasses.replace(self.lifted_kinks, per_scenario=self.problem.per_scenario)


def first_solver(method: Method, problem: Problem) -> SolverKind:
    """The solver with which a method begins.

    Only a smooth game of one stage has a working set of a few scenarios for ADMM to begin on.
    """
    if method.is_newton:
        return SolverKind.NEWTON
    if method.screening and not isinstance(problem, TwoStageProblem):
        return SolverKind.ADMM_ON_WORKING_SET
    return SolverKind.ADMM_ON_ALL
