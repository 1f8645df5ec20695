"""What a subgame solver must provide: one step on a game whose functions are affine.

Each finite side of the box has a *pair*: its slack, and the force with which it holds the point.
For a multiplier's side those are the multiplier itself, and the row's slack.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._kkt.system import System, Vector

Sides = Float[Array, " P"]


class Pairs(NamedTuple):
    """In scaled units. A side that is not there has a slack of one, and no force."""

    slack: Sides
    force: Sides


class Equations(NamedTuple):
    """The linear equations at an iterate, to which a solver adds one for each pair.

    Attributes:
        present: Which sides are there, and `sides` how many.
        imbalance: Each equation's error, `gaps` each slack's, and `error` about the largest.
        reach: Given by how many times themselves the pairs fall, and the order for
            `System.step_lengths`: the parts of a step that the point and the pairs can take.
        factor: Takes `ratio`, and gives a function of `offset`. That returns the changes of the
            point and of the slacks which remove the errors, if each force changes by `offset`
            less `ratio` times its slack's change. Both also take the stiffness of a spring that
            ties the variables to their start: in the matrix, and in the forces.
    """

    system: System
    present: Bool[Array, " P"]
    sides: Float[Array, ""]
    imbalance: Vector
    gaps: Sides
    error: Float[Array, ""]
    reach: Callable[[Sides, Array], tuple[Array, Array]]
    factor: Callable[[Sides, Any], Callable[[Sides, Any], tuple[Vector, Sides]]]


class SubgameSolver(eqx.Module):
    """One way to write complementarity as equations that Newton's method can solve."""

    @abc.abstractmethod
    def _start(self, pairs: Pairs, level: Float[Array, ""]) -> Pairs:
        """From a guess that is about `level` from the solution."""

    @abc.abstractmethod
    def _step(
        self, equations: Equations, pairs: Pairs, level: Array, bold: Array
    ) -> tuple[Vector, Pairs, Array]:
        """The change of the point, and the next pairs and level. An absent side stays as it is."""
