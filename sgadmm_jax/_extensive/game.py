"""The KKT conditions of a two-stage game in its extensive form, with a block for each scenario.

A *block* has the unknowns of one scenario, one node of a scenario tree, or one member of an
aggregative game. They are its second stage y and its multipliers, while all blocks share the first
stage x. The blocks lie in T tiles of c, so a flag for each has the shape "T 1 c". The game has been
*lifted* to make it smooth, so the subgradients at its kinks and the thresholds of its CVaRs are
among the variables.

`formulation` solves this problem, and `tangents` differentiates it. With other weights and bounds,
it also serves to minimise the violation, and to solve some second stages again with x fixed.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._newton.complementarity import ComplementarityProblem
from .._newton.linearisation import Linearisation
from .._problem.full_pass import Fault
from .._reformulate.lifted import TwoStageProblem
from .._runtime.scalars import AnyFlag
from .block_layout import BlockLayout
from .linearise import kkt_values, linearise


class ExtensiveGame(ComplementarityProblem):
    """A point has x, then every scenario's y, and then every scenario's multipliers.

    Args:
        problem: The lifted game.
        layout: Its layout and weights, if the caller has them already.
        is_live: The scenarios that take part. By default they are all the real ones, and not the
            padding that fills up the tiles.
        is_costless: Whether to leave out the costs, and let every multiplier act on all players.
        is_recourse_only: Whether to fix x and the variables that say whether a scenario is in a
            CVaR's tail, and to give every scenario's costs the full weight.
        fixed_at: Where those are fixed. By default they stay where the point has them.
    """

    def __init__(
        self,
        problem: TwoStageProblem,
        layout: BlockLayout | None = None,
        *,
        is_live: Bool[Array, "T 1 c"] | None = None,
        is_costless: AnyFlag = False,
        is_recourse_only: AnyFlag = False,
        fixed_at: Vector | None = None,
    ) -> None:
        self.problem = problem
        self.layout = BlockLayout(problem) if layout is None else layout
        self.is_live = self.layout.is_real if is_live is None else is_live
        self.is_costless = is_costless
        self.is_recourse_only = is_recourse_only
        self.fixed_at = fixed_at
        weight = jnp.where(is_recourse_only, 1, self.layout.cost_weights)
        self.cost_weight = jnp.where(is_costless, 0, weight)

    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        """The lower and the upper bounds of all unknowns. A fixed one has its value as both.

        In a block that is not live, y is fixed where it is, and the multipliers are fixed at zero.
        """
        layout = self.layout
        x, y, _ = layout.split(point if self.fixed_at is None else self.fixed_at)
        first, second = layout.stages
        is_free = self.is_live & ~(self.is_recourse_only & layout.is_tail_weight)
        largest_multiplier = jnp.where(self.is_live, jnp.inf, 0 * layout.padded_weights)

        def side(x_bound: Array, y_bound: Array, multiplier_bound: Array) -> Vector:
            x_bound = jnp.where(self.is_recourse_only, x, x_bound)
            return layout.tiles.join(x_bound, jnp.where(is_free, y_bound, y), multiplier_bound)

        least_multipliers = jnp.where(layout.is_equality, -largest_multiplier, 0)
        largest_multipliers = jnp.repeat(largest_multiplier, layout.sizes[2], 1)
        lower = side(first.lower, second.lower, least_multipliers)
        upper = side(first.upper, second.upper, largest_multipliers)
        return lower, upper

    def kkt_function(self, point: Vector) -> Vector:
        return kkt_values(self.problem, self.layout, point, self.cost_weight)

    def linearise(self, point: Vector) -> Linearisation:
        return self.linearise_and_check(point)[0]

    def linearise_and_check(self, point: Vector) -> tuple[Linearisation, Fault]:
        """The linearisation, and the first scenario in which a function is not finite."""
        return linearise(
            self.problem,
            self.layout,
            point,
            bounds=self.bounds(point),
            cost_weights=self.cost_weight,
            shares_multipliers=self.is_costless,
        )
