"""The reformulation of a game with a second stage, kinks or risk, as its lifted game.

The *lifted game* is smooth, since the subgradients at kinks and the thresholds of CVaR are
variables of it. `lifted` builds that game, and `lifted_points` maps points to and from it inside
the solver. What is left for this module is to carry the added variables from one solve to the next.
A solution holds them in its field `_hidden`, with the multipliers of the added constraints.
"""

import jax
import numpy as np
from jaxtyping import PyTree

from .._problem.layout import Layout
from .._problem.start import WarmStart
from .._results.fields import SolutionFields
from .._runtime.mesh import PerScenario
from .as_written import AsWritten
from .lifted import TwoStageProblem
from .lifted_functions import LiftedFunctions
from .lifted_points import stage_layouts


class Lifting(AsWritten):
    """A game that is solved as its lifted game, with a block for each scenario.

    The solver's result already has the user's shapes, so `AsWritten` can build the solution.
    """

    problem: TwoStageProblem

    @property
    def allows_admm(self) -> bool:  # type: ignore[override]
        """Whether the game's matrices are dense. ADMM cannot use sparse ones."""
        return self.problem.pattern is None

    @property
    def lifted(self) -> LiftedFunctions:
        return self.problem.lifted

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        return stage_layouts(self.problem)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """The usual warm start, and the added variables too if they and the multipliers fit."""
        warm = super().warm_start(earlier, name)
        earlier_shapes = [leaf.shape for leaf in jax.tree.leaves(earlier._hidden)]
        if warm.multipliers is None or earlier_shapes != self._shapes_of_added():
            return warm
        return warm._replace(added=earlier._hidden)

    def start_from_recourse(self, recourse: PyTree) -> WarmStart:
        x = self.x0[np.flatnonzero(~self.lifted.base.is_recourse)]
        return WarmStart(x=(x,), is_solved=np.False_, recourse=PerScenario(recourse))

    def _shapes_of_added(self) -> list[tuple[int, ...]]:
        """The shapes of what lifting adds to x, to y and to the multipliers."""
        roles, num_scenarios = self.lifted.roles, self.problem.num_scenarios
        num_in_x = int((~roles.is_recourse & ~roles.is_original).sum())
        num_in_y = int((roles.is_recourse & ~roles.is_original).sum())
        num_constraints = self.problem.num_constraints - self.lifted.base.constraint_layout.size
        return [(num_in_x,), (num_scenarios, num_in_y), (num_scenarios, num_constraints)]
