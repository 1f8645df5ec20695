"""The state of ADMM over all scenarios, as users see it and as a later solve resumes from it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.mesh import PerScenario
from .._runtime.scalars import Count, Flag
from .._runtime.summary import Summary
from .status import Status, tally


class Saved(NamedTuple):
    """A run of ADMM in the solver's own flat variables. `_admm.saved` writes and reads it.

    Attributes:
        has_started: It is false for a placeholder, from which nothing resumes.
        iteration: The iterations so far.
        x: The consensus.
        per_block: The blocks' variables, multipliers, duals and statuses.
        layers: The arrays of the penalties and of the acceleration. They are used only if they have
            the shapes that are wanted, so a later release is free to change them.
        layers_per_block: Likewise, those with a row for each block.
    """

    has_started: Flag
    iteration: Count
    x: Float[Array, " x"]
    per_block: PerScenario
    layers: tuple[Array, ...]
    layers_per_block: PerScenario

    def as_tuples(self) -> tuple:
        """The same in plain tuples, which a pickle can hold without naming a class."""
        return tuple(part.arrays if isinstance(part, PerScenario) else part for part in self)

    @classmethod
    def from_tuples(cls, parts: tuple) -> "Saved":
        saved = cls(*parts)
        return saved._replace(
            per_block=PerScenario(saved.per_block),
            layers_per_block=PerScenario(saved.layers_per_block),
        )


class AdmmResult(NamedTuple):
    """What a run of the loop returns about ADMM.

    Attributes:
        x: The consensus, shaped as the user wrote it.
        per_block: The copies, the duals, each constraint function's multipliers and any second
            stage, shaped likewise behind a leading axis of blocks.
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

    x: Any
    copies: Any
    duals: Any
    multipliers: Any
    iteration: Int[Array, ""]
    status: Int[Array, " S"]
    y: Any
    _saved: tuple

    @property
    def success(self) -> Bool[Array, " S"]:
        """Whether each scenario's last subgame was solved."""
        return self.status == Status.SOLVED.value

    def _key(self) -> Array:
        return self.iteration

    def _lines(self) -> list[str]:
        if self.iteration == 0:
            return [f"State before the first iteration, with {len(self.status)} subgames"]
        return [
            f"State after {self.iteration} iterations. Subgames: {tally(np.asarray(self.status))}"
        ]
