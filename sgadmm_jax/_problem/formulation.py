"""The interface between the solver's loop and a sampled game.

Every game is one mixed complementarity problem. A *formulation* lays its unknowns out as a flat
point, and linearises the KKT conditions there. The loop in `_loop` sees a game only through this
interface. There are two formulations. `_screening` imposes the constraints of only a few scenarios
of a game of one stage, which are its *working set*. `_extensive` keeps a *block* of unknowns for
every scenario. It solves the *lifted* game, in which the subgradients at kinks and the thresholds
of CVaRs are variables too.

A *point* is the variables followed by the multipliers. The loop calls `first_point` once, then
`evaluate` and `check_omitted` in each of its cycles, or *turns*, and `answer` at the end. In some
turns it leaves out the costs and only minimises the violation, which is called *restoration*. A
formulation object holds no state. Whatever it must remember, such as its working set, the loop
carries for it as its *memory*.

The first stage x has n variables. Each scenario has m constraints, and may have a second stage y.
"""

import abc
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scaling
from .._newton.stopping import Errors
from .._runtime.mesh import PerScenario
from .._runtime.scalars import AnyFlag, Flag, Scalar
from .full_pass import Fault
from .layout import Layout
from .problem import Problem
from .start import Start

# What a formulation carries from one point to the next. Only it looks inside.
Memory: TypeAlias = PyTree
# The part of the memory that is saved with the best point, so that it can be made an answer.
Snapshot: TypeAlias = PyTree


class Query(NamedTuple):
    """Which problem the loop wants linearised at a point, and how it came to that point.

    Attributes:
        opens_round: Whether the last round has ended or been interrupted here. A round is one
            Newton search, or one run of ADMM's iterations.
        follows_step: Whether a Newton step on the game itself led here.
        follows_failure: Whether the last round gave up.
        follows_interruption: Whether it was only interrupted, so that its working set can move. It
            then opens again here, and still counts as the same round.
        resets_multipliers: Whether the multipliers are to start from zero.
        is_costless: Whether to leave out the costs and the probabilities, as restoration does.
        keeps_constraints: Whether the multipliers must still belong to the same constraints,
            because they are about to be tested as a proof of infeasibility.
        is_recourse_only: Whether to fix x, and solve only the second stages of the scenarios whose
            weight is negligible. See `Recourse`.
        is_held: Whether the user has fixed x, as `respond` does. The scenarios are then
            independent, so that one's failure says nothing of the others.
        tol: The tolerance of the stopping test.
    """

    opens_round: Flag
    follows_step: Flag
    follows_failure: Flag
    follows_interruption: Flag
    resets_multipliers: Flag
    is_costless: Flag
    keeps_constraints: Flag
    is_recourse_only: Flag
    is_held: Flag
    tol: Scalar


class Evaluation(NamedTuple):
    """A formulation's answer to a `Query`.

    Attributes:
        linearisation: The KKT function and its Jacobian.
        memory: The formulation's memory after this evaluation.
        fault: Where a function of the user's was not finite, if anywhere.
        is_complete: Whether all scenarios were visited, so that the point can be judged.
        is_rejected: Whether the round that led here is best undone.
        last_good: The x from which that round set out, or `None` to go back to the best point.
        has_sampled_costs: Whether the costs are those of a sample of the scenarios.
        has_new_constraints: Whether the constraints were chosen anew at this point.
        is_newcomer: If they were, which of them were not imposed before.
        owner: For each of a block's constraints, the player on whom its multiplier acts, or a
            negative number if it is shared. It is `None` if all are shared.
    """

    linearisation: Linearisation
    memory: Memory
    fault: Fault
    is_complete: AnyFlag = True
    is_rejected: AnyFlag = False
    last_good: Float[Array, " n"] | None = None
    has_sampled_costs: AnyFlag = False
    has_new_constraints: AnyFlag = False
    is_newcomer: Bool[Array, " r"] | None = None
    owner: Int[Array, " m"] | np.ndarray | None = None


class Violations(NamedTuple):
    """The constraints at a point of least violation, laid out like that point.

    Attributes:
        values: The KKT function, whose last entries are minus the constraints.
        scales: The scale of each of those values.
        scaled: Each constraint's violation, as the stopping test measures it.
    """

    values: Vector
    scales: Vector
    scaled: Vector


class Values(NamedTuple):
    """The parts of a solution that have derivatives, shaped as the user wrote them.

    Attributes:
        x: Each player's first stage.
        costs: Each player's mean cost.
        lower: The multipliers of the lower bounds of x.
        upper: The multipliers of its upper bounds.
        constraints: The multipliers of each constraint function.
        recourse: y, and the multipliers of its lower and upper bounds.
        lifted: The lifted game's variables and multipliers. They too need derivatives, since a
            second derivative of the solution depends on how they move.
    """

    x: tuple[PyTree, ...]
    costs: Float[Array, " players"]
    lower: tuple[PyTree, ...]
    upper: tuple[PyTree, ...]
    constraints: PyTree
    recourse: PyTree = None
    lifted: tuple[Array, PerScenario] | None = None


class Answer(NamedTuple):
    """A point, as users see it.

    Attributes:
        values: Its parts that have derivatives.
        binding: Whether each scenario has a multiplier. For an infeasible game it may instead say
            which are *in conflict*: their constraints were proved to have no common solution.
        for_derivatives: What else the formulation needs in order to differentiate the values.
        added: The variables and the multipliers that the lifted game has beyond the user's. A warm
            start uses them.
    """

    values: Values
    binding: PerScenario
    for_derivatives: PyTree
    added: tuple[Array, PerScenario] | None = None


class Recourse(abc.ABC):
    """Solves the second stages of negligible scenarios again, by themselves.

    A scenario is *negligible* if its costs count for so little that the residual of the whole game
    cannot vouch for its second stage. Once the game is solved, the loop calls `mark_negligible` to
    find such scenarios, and `separate_start` for a start. It solves them with x fixed, and then
    calls `merge`.

    The loop has no branches, so it calls `mark_negligible` and `store_multipliers` in every turn.
    They change the memory only where `is_due` is set.
    """

    @abc.abstractmethod
    def mark_negligible(self, memory: Memory, point: Vector, is_due: Flag) -> tuple[Memory, Flag]:
        """Note in the memory which scenarios are negligible here, and say whether any is."""

    @abc.abstractmethod
    def at_full_weight(self, point: Vector) -> Vector:
        """A point of the game, with the multipliers that its scenarios would have by themselves.

        In the game, a scenario's multipliers balance costs that are multiplied by its weight.
        """

    @abc.abstractmethod
    def separate_start(self, point: Vector, scaling: Scaling) -> Vector:
        """From a solution of the game, a start for the negligible scenarios by themselves."""

    @abc.abstractmethod
    def merge(
        self, memory: Memory, *, game: Vector, game_scaling: Scaling, alone: Vector, tol: Scalar
    ) -> Vector:
        """The point `game`, with the negligible scenarios' second stages from the point `alone`.

        `game_scaling` has the scales at the point `game`, with one mean for all blocks. Together
        with `tol`, it says how much a multiplier may change before the equations of x would notice.
        """

    @abc.abstractmethod
    def store_multipliers(self, memory: Memory, multipliers: Vector, is_due: Flag) -> Memory:
        """Store in the memory the multipliers of the separate solve, which the derivative needs."""


class Formulation(abc.ABC):
    """A game as a complementarity problem. It holds no state, and is built anew for each trace.

    Attributes:
        problem: The sampled game.
        num_variables: How many of a point's entries are variables. The multipliers follow them.
        block_size: The number of entries in x and in one scenario's variables and multipliers.
        history_layout: The layout of `decisions_for_history`.
        is_affine: Whether the game is known to equal its linearisation.
        is_convex: Whether each player's problem is known to be convex.
        is_elastic: Among a block's entries, the constraints that restoration may let be violated.
        is_screened: Whether constraints or costs are left out, so that a round solves a smaller
            game than the true one.
        steps_between_passes: The Newton steps to take on a working set that is still changing,
            before the next pass over all scenarios. It is `None` if no constraints are left out.
        has_blocks: Whether the matrix has a block for each scenario. Every Newton step then visits
            all scenarios, and so counts as an iteration.
        steps_between_pauses: After so many steps, the solve of a linearised game returns to the
            loop and keeps its place. It is `None` if such a solve is never long.
        num_prices: So many of the first variables act as multipliers. They are the price of an
            aggregative game, which makes its many players' decisions add up to their total.
        negligible: What to do about negligible scenarios, or `None` if there can be none.
    """

    problem: Problem
    num_variables: int
    block_size: int
    history_layout: Layout
    is_affine: bool
    is_convex: bool
    is_elastic: Bool[np.ndarray, " block"]
    is_screened: bool = False
    steps_between_passes: int | None = None
    has_blocks: bool = False
    steps_between_pauses: int | None = None
    num_prices: int = 0
    negligible: Recourse | None = None

    @abc.abstractmethod
    def first_point(self, start: Start) -> tuple[Vector, Memory]:
        """The point and the memory with which the loop begins."""

    @abc.abstractmethod
    def evaluate(self, point: Vector, memory: Memory, query: Query) -> Evaluation:
        """Linearise the game. The decisions stay, but the constraints may be chosen anew."""

    @abc.abstractmethod
    def check_omitted(
        self, evaluation: Evaluation, query: Query, scaling: Scaling, errors: Errors
    ) -> tuple[Memory, Scalar]:
        """The new memory, and the largest scaled violation that the `errors` do not count.

        The stopping test sees only the linearisation. Screening, for example, has left most of the
        constraints out of that.
        """

    def mark_conflicts(
        self, memory: Memory, query: Query, violations: Violations, is_proof: Flag
    ) -> tuple[Memory, Flag]:
        """Note in the memory the scenarios that a proof of infeasibility shows to be in conflict.

        `is_proof` says whether Farkas's test has passed at this point. The flag that is returned
        says whether the proof still stands. By default, no scenario is noted, and it does.
        """
        return memory, is_proof

    def has_conflicts(self, memory: Memory) -> AnyFlag:
        """Whether scenarios have been set aside because they cannot be made feasible."""
        return False

    def snapshot(self, memory: Memory) -> Snapshot:
        """What `answer` will need of the memory, if the present point turns out to be the best."""
        return None

    @abc.abstractmethod
    def answer(
        self,
        point: Vector,
        bound_duals: Vector,
        snapshot: Snapshot,
        memory: Memory,
        is_infeasible: Flag,
    ) -> Answer:
        """A point as users see it.

        Args:
            point: The best point of the solve.
            bound_duals: The multipliers of its bounds, which are positive at a lower bound.
            snapshot: What was saved with that point.
            memory: The memory at the end of the solve.
            is_infeasible: Whether the solve has proved the game infeasible.
        """

    @abc.abstractmethod
    def decisions_for_history(self, point: Vector) -> Float[Array, " n"]:
        """The user's own x at a point."""

    @abc.abstractmethod
    def synchronise(self, point: Vector, memory: Memory) -> tuple[Vector, Memory]:
        """Make what all the devices of a mesh have in common, such as x, the same to the last bit.

        Otherwise rounding could make one device leave the loop while the others go on.
        """
