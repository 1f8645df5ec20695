"""What the loop needs of a sampled game. Each kind of game has its own view, and its own matrix."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Units
from .._newton.stopping import Errors
from .._runtime.mesh import Each
from .survey import Fault


class Aim:
    """What Newton's method is solving."""

    GAME = 0
    FEASIBILITY = 1  # The least squared violation, with no costs.
    PROOF = 2  # Nothing: the answer to that is judged.
    RECOURSE = 3  # Some scenarios' second stages by themselves, with x held.


class Start(NamedTuple):
    """Where a solve sets out from, in the variables of the lifted game if there is one.

    Attributes:
        each: The second stage, and the multipliers or `None`.
    """

    x: Float[Array, " n"]
    each: Each


class Cue(NamedTuple):
    """What the loop says of the point that it wants linearised.

    Attributes:
        opening: A round opens there.
        stepped: It ends a round of Newton's method on the game, and `failed` that this gave up.
        forget: Its multipliers are to start from zero.
        held: Whether x is, so that one scenario's failure says nothing of the others.
    """

    aim: Int[Array, ""]
    opening: Bool[Array, ""]
    stepped: Bool[Array, ""]
    failed: Bool[Array, ""]
    forget: Bool[Array, ""]
    held: Bool[Array, ""]
    tol: Float[Array, ""]

    @property
    def costless(self) -> Bool[Array, ""]:
        return (self.aim == Aim.FEASIBILITY) | (self.aim == Aim.PROOF)


class Look(NamedTuple):
    """The game at a point.

    Attributes:
        memory: What the view carries from one point to the next.
        complete: Whether all scenarios have been seen, so that the point can be judged.
        astray: Whether the last round is best undone, and `anchor` where it set out from.
        sampled: Whether the costs are those of a sample.
        has_new_rows: Whether the constraints that it has were chosen anew at this point.
        owner: Each pooled row's player, negative if it is shared; or `None` if all are.
    """

    at: Linearisation
    memory: Any
    fault: Fault
    complete: Any = True
    astray: Any = False
    anchor: Float[Array, " n"] | None = None
    sampled: Any = False
    has_new_rows: Any = False
    owner: Any = None


class Values(NamedTuple):
    """The parts of a solution that have derivatives.

    Attributes:
        rows: The multipliers of each constraint function.
        recourse: y, and the multipliers of its lower and upper bounds.
        lifted: The lifted game's variables and multipliers, which second derivatives move.
    """

    x: tuple[PyTree, ...]
    costs: Float[Array, " players"]
    lower: tuple[PyTree, ...]
    upper: tuple[PyTree, ...]
    rows: Any
    recourse: Any = None
    lifted: Any = None


class Answer(NamedTuple):
    """A point as users see it.

    Attributes:
        binding: Whether each scenario has a multiplier, or is in conflict.
        private: What derivatives need beside the values.
        hidden: The variables and multipliers that lifting added, for a warm start.
    """

    values: Values
    binding: Each
    private: Any
    hidden: Any = None


class View(abc.ABC):
    """It is made anew whenever a stage is traced, and holds no state.

    Attributes:
        variables: How many of a point's entries are decisions, and `pooled` a pooled vector's size.
        affine: Whether the game is known to equal its linearisation.
        convex: Whether each player's problem is known to be.
        staged: Whether it has a block for each scenario. An iteration is then a Newton step, and
            not a round.
        pause: After how many Newton steps Python should get a look at the clock, if ever.
        yields: The pooled entries that are rows which the user wrote.
        screens: Whether it leaves rows or costs out, so that a round's game is not the whole.
        reacts: Whether it may ask for `Aim.RECOURSE`.
        prices: So many leading variables are multipliers in all but name, as a crowd's price is.
    """

    variables: int
    pooled: int
    affine: bool
    convex: bool
    yields: Any
    staged = reacts = screens = False
    pause: int | None = None
    prices = 0

    @abc.abstractmethod
    def begin(self, start: Start) -> tuple[Vector, Any]:
        """The first point and memory."""

    @abc.abstractmethod
    def look(self, point: Vector, memory: Any, cue: Cue) -> Look:
        """The decisions stay as they are, but the multipliers may come to stand for other rows."""

    @abc.abstractmethod
    def review(self, look: Look, cue: Cue, units: Units, errors: Errors) -> tuple[Any, Array]:
        """The memory after a look, and the scaled error of any rows that it left out."""

    def blamed(
        self, memory: Any, at: Linearisation, units: Units, errors: Errors, proof: Array, cue: Cue
    ) -> tuple[Any, Array]:
        """The memory with the scenarios that a `proof` blames, and whether it stands."""
        return memory, proof

    def has_conflicts(self, memory: Any) -> Any:
        """Whether scenarios have been left out because they cannot be made feasible."""
        return False

    @abc.abstractmethod
    def kept(self, memory: Any) -> Any:
        """What belongs with the best point."""

    @abc.abstractmethod
    def answer(self, point: Vector, held: Vector, kept: Any, memory: Any, proved: Array) -> Answer:
        """`held` has the bounds' multipliers. `proved` is whether the game is infeasible."""

    @abc.abstractmethod
    def first_stage(self, point: Vector) -> Float[Array, " n"]:
        """The user's own x, for the history."""

    @abc.abstractmethod
    def agreed(self, point: Vector, memory: Any) -> tuple[Vector, Any]:
        """With all that the devices of a mesh share made exactly the same."""
