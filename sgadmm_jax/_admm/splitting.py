"""The interface between ADMM and a formulation of a game.

ADMM works on S *blocks*, which are usually the scenarios. Each has n variables, some of which are
copies of x, and m constraints. The solver's loop works on one flat point, which a *formulation*
lays out, and carries a *memory* for that formulation. A *splitting* translates between the two.
`_screening` and `_extensive` implement it.
"""

import abc

from jaxtyping import Array, Bool, Float, PyTree

from .._kkt.system import Vector
from .._newton.scaling import Scaling
from .._problem.formulation import Evaluation, Memory
from .._results.admm_state import ShownBlocks
from .._results.status import Status
from .._runtime.scalars import Flag
from .algorithm import Iterate
from .blocks import Blocks, Copies
from .penalty import AdaptivePenalty, Scales


class Splitting(abc.ABC):
    """A game split into blocks. It holds no state, and is built anew for each trace.

    Attributes:
        blocks: Those that are brought to consensus.
    """

    blocks: Blocks

    @abc.abstractmethod
    def blank_penalty(self) -> AdaptivePenalty | None:
        """The kind of adaptive penalty that suits these blocks, or `None` if they share nothing."""

    @abc.abstractmethod
    def scales(self, evaluation: Evaluation, scaling: Scaling) -> Scales:
        """The sizes at a point that the loop has checked."""

    @abc.abstractmethod
    def copies_at(
        self, point: Vector, memory: Memory
    ) -> tuple[Float[Array, "S n"], Float[Array, "S m"]]:
        """Each block's variables and multipliers at one of the loop's points."""

    @abc.abstractmethod
    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        """The loop's point for an iterate, and the formulation's memory that goes with it."""

    @abc.abstractmethod
    def show(self, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        """An iterate in the user's own shapes, as the first two fields of an `AdmmResult`."""

    def set_aside(self, memory: Memory, copies: Copies, *, if_so: Flag) -> Memory:
        """The memory, told to leave out the scenarios whose subgames are infeasible, if it can."""
        return memory

    def scenarios_in_conflict(self, copies: Copies) -> Bool[Array, " scenarios"]:
        """Those of the problem's scenarios that an infeasible subgame blames."""
        return copies.status == int(Status.INFEASIBLE)
