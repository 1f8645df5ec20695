"""The interface of a subgame solver, which takes one step on a game whose functions are affine.

Each finite bound of such a game has a slack s and a dual v, which must meet s >= 0, v >= 0 and
s v = 0 (see `pairs`). Everything else is linear. A solver is one way to turn those conditions into
equations for Newton's method. `affine` runs its steps, and decides when to stop.

A solver carries one number from step to step, its *level* t. That begins as an estimate of the
scaled distance to the solution. The solver aims at first for products s v of about t^2.
"""

import abc
from typing import NamedTuple

import equinox as eqx

from .._kkt.system import Vector
from .._runtime.scalars import AnyFlag, Scalar
from .pairs import Pairs
from .step_equations import StepEquations


class SolverStep(NamedTuple):
    """The result of one step of a `SubgameSolver`.

    Attributes:
        change: The change of the scaled unknowns, already multiplied by the step length.
        pairs: The new slacks and duals. Those of an infinite bound stay as they were.
        level: The level for the next step.
        shift: What the step's inertia correction added to the variables' diagonal.
    """

    change: Vector
    pairs: Pairs
    level: Scalar
    shift: Scalar


class SubgameSolver(eqx.Module):
    """A method for the linearised games that Newton's method and ADMM solve along their way.

    Each bound or inequality has a slack and a multiplier, of which neither may be negative and one
    must be zero. A subgame solver is a way to write that as equations which Newton's method can
    solve. The two that there are, `InteriorPoint()` and `FischerBurmeister()`, take no options.
    Give one as `Newton(solver=...)` or as `ScenarioADMM(subgame=...)`.
    """

    @abc.abstractmethod
    def _start(self, guess: Pairs, level: Scalar) -> Pairs:
        """The first pairs, from a guess that is about `level` from the solution.

        The guess has the true distances to the bounds. Its duals may be negative.
        """

    @abc.abstractmethod
    def _step(
        self, equations: StepEquations, pairs: Pairs, level: Scalar, *, may_overshoot: AnyFlag
    ) -> SolverStep:
        """Take one step, with one factorisation of the `equations`.

        `may_overshoot` lets a solver that keeps its pairs positive take them a little past zero.
        """
