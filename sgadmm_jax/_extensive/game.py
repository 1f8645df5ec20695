"""The KKT conditions of a two-stage game in its extensive form, with a block for each scenario.

`formulation` solves this problem, and `tangents` differentiates it. Restoration and the separate
solve of negligible scenarios are the same problem with other weights and other bounds.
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
from .linearise import linearise, values_at


class ExtensiveGame(ComplementarityProblem):
    """A point has x, then every scenario's y, and then every scenario's multipliers.

    Args:
        problem: The lifted game.
        arena: Its layout and weights, if the caller has them already.
        is_live: The scenarios that take part. By default they are all but the padding.
        is_costless: Whether to leave out the costs, and let every multiplier act on all players.
        is_recourse_only: Whether to fix x and the marks of a CVaR's tail, and to give every
            scenario's costs the full weight.
        fixed_at: Where those are fixed. By default they stay where the point has them.
    """

    def __init__(
        self,
        problem: TwoStageProblem,
        arena: BlockLayout | None = None,
        *,
        is_live: Bool[Array, "T 1 c"] | None = None,
        is_costless: AnyFlag = False,
        is_recourse_only: AnyFlag = False,
        fixed_at: Vector | None = None,
    ) -> None:
        self.problem = problem
        self.arena = BlockLayout(problem) if arena is None else arena
        self.is_live = self.arena.real if is_live is None else is_live
        self.is_costless = is_costless
        self.is_recourse_only = is_recourse_only
        self.fixed_at = fixed_at
        weight = jnp.where(is_recourse_only, 1, self.arena.cost)
        self.cost_weight = jnp.where(is_costless, 0, weight)

    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        arena = self.arena
        x, y, _ = arena.split(point if self.fixed_at is None else self.fixed_at)
        first, second = arena.variables
        is_free = self.is_live & ~(self.is_recourse_only & arena.hinge)
        room = jnp.where(self.is_live, jnp.inf, 0 * arena.worth)

        def side(x_bound: Array, y_bound: Array, multipliers: Array) -> Vector:
            x_bound = jnp.where(self.is_recourse_only, x, x_bound)
            return arena.tiles.join(x_bound, jnp.where(is_free, y_bound, y), multipliers)

        lower = side(first.lower, second.lower, jnp.where(arena.is_equality, -room, 0))
        upper = side(first.upper, second.upper, jnp.repeat(room, arena.sizes[2], 1))
        return lower, upper

    def kkt_function(self, point: Vector) -> Vector:
        return values_at(self.problem, self.arena, point, self.cost_weight)

    def linearise(self, point: Vector) -> Linearisation:
        return self.linearise_and_check(point)[0]

    def linearise_and_check(self, point: Vector) -> tuple[Linearisation, Fault]:
        """The linearisation, and the first scenario in which a function is not finite."""
        box = self.bounds(point)
        return linearise(self.problem, self.arena, point, box, self.cost_weight, self.is_costless)
