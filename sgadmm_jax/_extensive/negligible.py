"""Solve the second stages of negligible scenarios again, by themselves.

A scenario may be so unlikely, or lie so far outside a risk-averse player's tail, that the game
hardly cares what is decided in it. Its y would then pass the stopping test wherever it lay. So once
the game is solved, the loop fixes x, solves those second stages with their costs at full weight,
and merges them into the answer.

A *block* has the unknowns of one scenario, tree node or member. The blocks lie in T *tiles* of c,
so d entries for each have the shape "T d c". A *lifted* game has more variables, for the
subgradients at its kinks and the thresholds of its CVaRs, and so is smooth.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scaling
from .._newton.terms import terms_of
from .._problem.formulation import Recourse
from .._reformulate.lifted import TwoStageProblem
from .._runtime.precision import Precision
from .._runtime.scalars import Flag, Scalar
from .block_layout import BlockLayout
from .memory import Memory

_NEGLIGIBLE = 1e-2  # The weight of a scenario's costs, as a part of an even one.
_UNNOTICED = 1 / 30  # The part of x's tolerance that a change of multipliers may use up.


class NegligibleScenarios(Recourse):
    """Mark the negligible scenarios, and move between the whole game and their separate solve.

    In the whole game a block's costs have a *cost weight*, which is one unless the scenario is less
    likely than 1 / S. In the separate solve that weight is one for all.
    """

    def __init__(self, problem: TwoStageProblem, layout: BlockLayout) -> None:
        self.problem = problem
        self.layout = layout
        self.has_lone_averse_player = problem.lifted.is_risk_averse == (True,)

    @classmethod
    def of(cls, problem: TwoStageProblem, layout: BlockLayout) -> "NegligibleScenarios | None":
        """Those of a game, or `None` if it can have none. A tree's equations are conditional."""
        scenarios = cls(problem, layout)
        has_uneven_weights = problem.weights is not None or scenarios.has_lone_averse_player
        return (
            scenarios
            if layout.has_recourse and problem.links is None and has_uneven_weights
            else None
        )

    def leeway(self, linearisation: Linearisation, is_negligible: Bool[Array, "T 1 c"]) -> Vector:
        """What the stopping test adds to the terms of these scenarios: those of a typical one.

        The game need not solve them exactly, since they are tested again by themselves.
        """
        layout, system = self.layout, linearisation.system
        x, _, multipliers = layout.split(linearisation.point)
        in_y = (is_negligible & ~layout.stages.y.is_subgradient).astype(x.dtype)
        terms = terms_of(linearisation)
        typical = system.broadcast(system.block_mean(terms.present + terms.unit_response))
        return layout.tiles.join(0 * x, in_y, 0 * multipliers) * typical

    @staticmethod
    def is_negligible(cost_weight: Array) -> Bool[Array, "T 1 c"]:
        return cost_weight < _NEGLIGIBLE

    def mark_negligible(self, memory: Memory, point: Vector, is_due: Flag) -> tuple[Memory, Flag]:
        """Mark the scenarios whose costs have a tiny weight.

        For a lone player with a CVaR, that includes the factor 1 - weight + weight / tail in its
        tail, and 1 - weight outside it.
        """
        layout, weight = self.layout, self.layout.cost_weights
        if self.has_lone_averse_player:
            ((tail, risk_weight),) = self.problem.model.numbers[1]
            in_tail = (layout.is_tail_weight * layout.split(point)[1]).sum(1, keepdims=True)
            weight = weight * (1 - risk_weight + risk_weight / tail * in_tail)
        marks = self.is_negligible(weight) & layout.is_real & ~memory.is_in_conflict
        marks = jnp.where(is_due, marks, memory.is_negligible)
        return memory._replace(is_negligible=marks), layout.tiles.largest(marks) > 0

    def with_even_tail(self, point: Vector) -> Vector:
        """By itself, a scenario counts for a lone player whether or not it is in the tail."""
        x, y, multipliers = self.layout.split(point)
        y = jnp.where(self.layout.is_tail_weight & self.has_lone_averse_player, 0.5, y)
        return self.layout.tiles.join(x, y, multipliers)

    def at_full_weight(self, point: Vector) -> Vector:
        x, y, multipliers = self.layout.split(self.with_even_tail(point))
        return self.layout.tiles.join(x, y, multipliers / self.layout.cost_weights)

    def separate_start(self, point: Vector, scaling: Scaling) -> Vector:
        x, y, at_full_weight = self.layout.split(self.at_full_weight(point))
        # Multipliers far above their scales were holding x back, which is now fixed.
        dual_scales = self.layout.split(scaling.unknowns)[2]
        are_moderate = (jnp.abs(at_full_weight) < dual_scales).all(1, keepdims=True)
        return self.layout.tiles.join(x, y, at_full_weight * are_moderate)

    def merge(
        self, memory: Memory, *, game: Vector, game_scaling: Scaling, alone: Vector, tol: Scalar
    ) -> Vector:
        """The game's own multipliers stay wherever x would notice the difference."""
        layout, (n, k, _) = self.layout, self.layout.sizes
        x, y, multipliers = layout.split(game)
        _, y_alone, multipliers_alone = layout.split(alone)
        multipliers_alone = layout.cost_weights * multipliers_alone

        dual_scales = game_scaling.unknowns[None, n + k :, None]
        equation_scales = game_scaling.equations[:n]
        change = layout.tiles.weight * jnp.abs(multipliers_alone - multipliers) / dual_scales
        noticed = tol * (
            Precision.of(tol.dtype).error_divisor(equation_scales) / equation_scales
        ).min(initial=1)
        is_harmless = change.max(1, keepdims=True, initial=0) <= _UNNOTICED * noticed
        takes_multipliers = memory.is_negligible & is_harmless & (not layout.is_tail_weight.any())
        return layout.tiles.join(
            x,
            jnp.where(memory.is_negligible & ~layout.is_tail_weight, y_alone, y),
            jnp.where(takes_multipliers, multipliers_alone, multipliers),
        )

    def store_multipliers(self, memory: Memory, multipliers: Vector, is_due: Flag) -> Memory:
        stored = jnp.where(is_due, multipliers, memory.multipliers_alone)
        return memory._replace(multipliers_alone=stored)
