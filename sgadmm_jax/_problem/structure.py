"""The static part of a game: all that a compiled program depends on, and none of its numbers.

A `model.Model` holds a `Structure` as a static field. So two games with equal structures share
their compiled programs, whatever their data, bounds and coefficients are. `prepare` makes the
structure of a user's game. A *reformulation*, which rewrites that game as one that the solver
knows, makes a structure of its own.

A game of P players has 2 P + 2 functions, in this order:

    the P costs,  the shared inequalities,  the equalities,  the P players' inequalities

A constraint function that the user has left out returns `None`. The results of the P + 2 constraint
functions, which we call *parts*, are stacked in the same order into one vector of constraints.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import PyTree

from .layout import Layout

# Positions among the constraint functions. The shared inequalities are part 0.
EQUALITY_PART = 1
FIRST_PLAYER_PART = 2


class Functions(Protocol):
    """A game's functions without their numbers. Two that compute the same must be equal.

    The user's own functions are a `_tracing.traced.Traced`. A reformulation wraps those.
    """

    def call(self, which: int, numbers: PyTree, *arguments: PyTree) -> PyTree:
        """Evaluate the function at position `which`, on the decisions and one scenario."""


class Members(NamedTuple):
    """What a game of two stages must know if it stands for an aggregative game.

    An aggregative game has many similar players, its *members*, who meet only through the total of
    their decisions. Each scenario of the two-stage game is then one member, and that scenario's
    second stage, or *block*, has the member's decision. The two-stage game has three players. The
    second picks the members' mean, and the third is the member. The first picks a price, which
    makes that mean agree with the members' decisions.

    The aggregative game has scenarios of its own, each with shared constraints on the total. Those
    are dealt out to the members' blocks, a few scenarios to each member.

    Attributes:
        num_members: How many members there are.
        decision_size: The number of entries in one member's decision.
        price_taking: Whether a member ignores its own effect on the mean.
        num_scenarios: How many scenarios of the aggregative game are dealt out.
        scenario_of_constraint: For each shared constraint in a member's block, to which of the few
            scenarios of that member it belongs. These constraints come first in the block.
    """

    num_members: int
    decision_size: int
    price_taking: bool
    num_scenarios: int
    scenario_of_constraint: tuple[int, ...]


class Structure(NamedTuple):
    """All of a game that a compiled program depends on.

    Attributes:
        functions: The costs, and then the constraint functions.
        decisions: The layout of the tuple of all players' decisions.
        constraint_layout: The layout of the tuple of the constraint functions' results.
        names: What messages call each function.
        has_two_stages: Whether each player's decision is a pair, whose second part is its recourse.
        equality_flags: For each constraint, whether it is an equality. If this is `None`, the
            equalities are just the results of their own function.
        members: What else is needed if the game stands for an aggregative one.
    """

    functions: Functions
    decisions: Layout
    constraint_layout: Layout
    names: tuple[str, ...]
    has_two_stages: bool
    equality_flags: tuple[bool, ...] | None = None
    members: Members | None = None

    @property
    def is_equality(self) -> np.ndarray:
        """For each constraint, whether it is an equality."""
        if self.equality_flags is None:
            return self.constraint_layout.part_of_entry == EQUALITY_PART
        return np.array(self.equality_flags, bool)

    @property
    def is_recourse(self) -> np.ndarray:
        """For each variable, whether it belongs to the second stage, and so differs by scenario."""
        if self.has_two_stages:
            return self.decisions.is_second_of_pair
        return np.zeros(self.decisions.size, bool)
