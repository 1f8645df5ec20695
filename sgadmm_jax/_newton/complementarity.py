"""A game's KKT conditions as a mixed complementarity problem.

The problem is to find a point z between `lower` and `upper` at which each entry of the KKT
function G(z) is zero, or else the same entry of z lies on the bound that G pushes it to. Each
formulation has one such problem, which its solve and its derivative share.
"""

import abc

from .._kkt.system import Vector
from .linearisation import Linearisation


class ComplementarityProblem(abc.ABC):
    """All three methods can be differentiated in the game's data."""

    @abc.abstractmethod
    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest point. An entry that is fixed stays where `point` has it."""

    @abc.abstractmethod
    def kkt_function(self, point: Vector) -> Vector:
        """G: the stationarity conditions, and then minus the constraints."""

    @abc.abstractmethod
    def linearise(self, point: Vector) -> Linearisation:
        """G with its Jacobian, and the bounds."""
