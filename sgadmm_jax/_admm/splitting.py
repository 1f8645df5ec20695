"""The interface between ADMM and a formulation of a game.

ADMM works on blocks that each have a copy of some variables. The loop works on one flat point. A
*splitting* translates between the two, at one point. `_screening` and `_extensive` implement it.
"""

import abc

from jaxtyping import Array, Float

from .._kkt.arrow import Arrow
from .._kkt.dense import Dense
from .._kkt.system import System, Vector
from .._problem.formulation import Memory
from .algorithm import Admm
from .blocks import Blocks
from .method import ADMM
from .penalty import Scales


class Splitting(abc.ABC):
    """A game split into blocks, at the point of one evaluation."""

    @abc.abstractmethod
    def blocks(self) -> Blocks:
        """The blocks that are brought to consensus."""

    @abc.abstractmethod
    def scales(self, memory: Memory) -> Scales:
        """The sizes at the point, from which ADMM chooses its penalties."""

    @abc.abstractmethod
    def start(self, method: ADMM, scales: Scales) -> Admm:
        """ADMM's state at the point, with the duals that balance the point's multipliers."""

    @abc.abstractmethod
    def adopt(self, memory: Memory, admm: Admm) -> tuple[Vector, Memory]:
        """The point and the formulation's memory that stand for ADMM's latest iterate."""


def variable_columns(system: System) -> Float[Array, "n+m n"]:
    """The variables' columns of a KKT matrix, or of its mean block. ADMM has no sparse matrix."""
    matrix = system.mean_block() if isinstance(system, Arrow) else system
    assert isinstance(matrix, Dense)
    return matrix.columns.T
