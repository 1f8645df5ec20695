"""The reformulation of a game with a second stage, kinks or risk, as its lifted game.

`lifted` builds that game, and `lifted_points` maps points to and from it inside the solver. What is
left for this module is to carry the variables that lifting adds from one solve to the next.
"""

import jax
import numpy as np
from jaxtyping import PyTree

from .._problem.layout import Layout
from .._problem.start import WarmStart
from .._results.fields import SolutionFields
from .._runtime.mesh import PerScenario
from .as_written import AsWritten
from .lifted import Lifted, TwoStageProblem
from .lifted_points import stage_layouts


class Lifting(AsWritten):
    """Its problem is a lifted game."""

    problem: TwoStageProblem

    @property
    def allows_admm(self) -> bool:  # type: ignore[override]
        """ADMM has no sparse matrices."""
        return self.problem.pattern is None

    @property
    def lifted(self) -> Lifted:
        return self.problem.lifted

    @property
    def layouts(self) -> tuple[Layout, Layout]:
        return stage_layouts(self.problem)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        warm = super().warm_start(earlier, name)
        shapes = [leaf.shape for leaf in jax.tree.leaves(earlier._hidden)]
        if warm.multipliers is None or shapes != self._shapes_of_added():
            return warm
        return warm._replace(added=earlier._hidden)

    def start_from_recourse(self, recourse: PyTree) -> WarmStart:
        x = self.x0[np.flatnonzero(~self.lifted.base.is_recourse)]
        return WarmStart(x=(x,), is_solved=np.False_, recourse=PerScenario(recourse))

    def _shapes_of_added(self) -> list[tuple[int, ...]]:
        """The shapes of what lifting adds to x, to y and to the multipliers."""
        roles, count = self.lifted.roles, self.problem.num_scenarios
        in_x = int((~roles.is_recourse & ~roles.is_original).sum())
        in_y = int((roles.is_recourse & ~roles.is_original).sum())
        constraints = self.problem.num_constraints - self.lifted.base.outputs.size
        return [(in_x,), (count, in_y), (count, constraints)]
