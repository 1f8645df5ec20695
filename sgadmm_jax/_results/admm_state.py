"""The state of ADMM over all scenarios, as users see it and as a later solve resumes from it.

A *block* is the part of the game that one subgame solves, which is usually one scenario. Each has
its own *copy* w of the decisions x, and a dual lambda that draws that copy to x. There are S
blocks, each with n variables and m constraints, and a copy has c entries.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.mesh import PerScenario
from .._runtime.scalars import Count, Flag
from .._runtime.summary import Summary
from .status import Status, tally


class SavedBlocks(NamedTuple):
    """What ADMM needs of each block in order to resume, in the solver's own flat variables.

    Attributes:
        decisions: All of the block's variables.
        multipliers: Those of its constraints.
        duals: Those of the constraints that tie its copy to x.
        status: The `Status` of its last subgame.
    """

    decisions: Float[Array, "S n"]
    multipliers: Float[Array, "S m"]
    duals: Float[Array, "S c"]
    status: Int[Array, " S"]


class ShownBlocks(NamedTuple):
    """The blocks as users see them. Each array has a leading axis of blocks.

    Attributes:
        copies: Each block's copy of x.
        duals: The duals, shaped like the copies.
        multipliers: One entry for each constraint function, in the order of the `Model`.
        y: The second stage, or `None` if there is none.
    """

    copies: PyTree
    duals: PyTree
    multipliers: tuple[PyTree, ...]
    y: PyTree


class Saved(NamedTuple):
    """A run of ADMM in the solver's own flat variables. `_admm.saved` writes and reads it.

    Attributes:
        has_started: It is false for a placeholder, from which nothing resumes.
        iteration: The iterations so far.
        x: The consensus.
        per_block: The `SavedBlocks`.
        layers: The arrays of the adaptive penalties and the acceleration, if the method has those.
            They are used only if they have the shapes that are wanted, so a later release is free
            to change them.
        layers_per_block: Those of such arrays that have a row for each block.
    """

    has_started: Flag
    iteration: Count
    x: Float[Array, " x"]
    per_block: PerScenario
    layers: tuple[Array, ...]
    layers_per_block: PerScenario

    def as_tuples(self) -> tuple:
        """The same in plain tuples, which a pickle can hold without naming a class."""
        return (
            self.has_started,
            self.iteration,
            self.x,
            tuple(self.per_block.arrays),
            self.layers,
            self.layers_per_block.arrays,
        )

    @classmethod
    def from_tuples(cls, parts: tuple) -> "Saved":
        """The reverse of `as_tuples`."""
        has_started, iteration, x, per_block, layers, layers_per_block = parts
        return cls(
            has_started=has_started,
            iteration=iteration,
            x=x,
            per_block=PerScenario(SavedBlocks(*per_block)),
            layers=layers,
            layers_per_block=PerScenario(layers_per_block),
        )


class AdmmResult(NamedTuple):
    """What a run of the loop returns about ADMM.

    Attributes:
        x: The consensus, shaped as the user wrote it.
        per_block: The `ShownBlocks`.
        saved: All of the state.
    """

    x: PyTree
    per_block: PerScenario
    saved: Saved


class State(Summary):
    """The state of Scenario-Game ADMM after k iterations. It is a pytree.

    Attributes:
        x: The consensus x(k), shaped like `x0`.
        copies: Each scenario's copy w(k), shaped like `x0` behind a leading axis of scenarios.
        duals: The duals lambda(k) of the constraints w = x, shaped like the copies.
        multipliers: Those of each scenario's own constraints in its last subgame, as in
            `Solution.multipliers`. Those of the bounds are left out.
        iteration: k.
        status: The `Status` of each scenario's last subgame.
        y: For a `TwoStageGame`, the second stage of each scenario's last subgame.
    """

    x: PyTree
    copies: PyTree
    duals: PyTree
    multipliers: PyTree
    iteration: Int[Array, ""]
    status: Int[Array, " S"]
    y: PyTree
    _saved: tuple

    @property
    def success(self) -> Bool[Array, " S"]:
        """Whether each scenario's last subgame was solved."""
        return self.status == Status.SOLVED.value

    def _representative_leaf(self) -> Array:
        return self.iteration

    def _lines(self) -> list[str]:
        if self.iteration == 0:
            return [f"State before the first iteration, with {len(self.status)} subgames"]
        return [
            f"State after {self.iteration} iterations. Subgames: {tally(np.asarray(self.status))}"
        ]
