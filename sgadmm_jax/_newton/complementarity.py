"""A game's KKT conditions as a mixed complementarity problem.

The point z has the variables, and then the multipliers. The problem is to find a z between the
bounds `lower` and `upper` at which each entry of the KKT function G(z) meets one of these:

    G_i = 0,        G_i > 0 and z_i = lower_i,        G_i < 0 and z_i = upper_i.

`_screening` and `_extensive` each implement this interface, for the solve and the derivative of
their games.
"""

import abc

from .._kkt.system import Vector
from .linearisation import Linearisation


class ComplementarityProblem(abc.ABC):
    """The KKT conditions of one game. All three methods can be differentiated in its data."""

    @abc.abstractmethod
    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of z. A fixed entry has its value in `point` as both."""

    @abc.abstractmethod
    def kkt_function(self, point: Vector) -> Vector:
        """G at the point: stationarity for each variable, and then minus each constraint."""

    @abc.abstractmethod
    def linearise(self, point: Vector) -> Linearisation:
        """G and its Jacobian at the point, together with the bounds."""
