"""Solve the second stages of negligible scenarios again, by themselves.

A game of two stages has the first-stage decisions x, and decisions y in each of its S scenarios. A
scenario may be so unlikely that the game hardly cares what is decided in it. Its y would then pass
the stopping test wherever it lay. So once the game is solved, the solver's loop fixes x, solves
those second stages with their costs at full weight, and merges them into the answer. We call that
the *separate solve*.

A game with just one player can also neglect a likely scenario, if that player minimises a CVaR.
That is the mean cost over its *tail*, the worst fraction of the scenarios. Each scenario's y then
includes a *tail weight*, which is one in the tail and zero outside it.

A *block* has the unknowns of one scenario. The blocks lie in T *tiles* of c, so a flag for each has
the shape "T 1 c".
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

# A scenario is negligible if its costs have a weight below this. Equally likely ones have one.
_NEGLIGIBLE = 1e-2
_UNNOTICED = 1 / 30  # The fraction of x's tolerance that a change of one multiplier may use up.


class NegligibleScenarios(Recourse):
    """Mark the negligible scenarios, and move between the whole game and their separate solve.

    In the whole game, a scenario's costs have the *cost weight* min(1, p S), where p is its
    probability. In the separate solve that weight is one for all.
    """

    def __init__(self, problem: TwoStageProblem, layout: BlockLayout) -> None:
        self.problem = problem
        self.layout = layout
        self.has_lone_averse_player = problem.lifted.is_risk_averse == (True,)

    @classmethod
    def of(cls, problem: TwoStageProblem, layout: BlockLayout) -> "NegligibleScenarios | None":
        """The negligible scenarios of a game, or `None` if it can have none.

        It needs a second stage of the user's, and either weights or a lone risk-averse player. A
        tree has none, since each node's equations are conditional on reaching it, and so have full
        weight.
        """
        scenarios = cls(problem, layout)
        has_uneven_weights = problem.weights is not None or scenarios.has_lone_averse_player
        return (
            scenarios
            if layout.has_recourse and problem.links is None and has_uneven_weights
            else None
        )

    def leeway(self, linearisation: Linearisation, is_negligible: Bool[Array, "T 1 c"]) -> Vector:
        """What the stopping test of the whole game adds to the terms of these scenarios.

        That test allows an error in proportion to the size of an equation's terms. The game need
        not solve these scenarios exactly, since they are tested again by themselves. So the
        stationarity of their y gets the mean terms of all blocks in addition. The variables that
        stand for subgradients get nothing.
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
        """If it `is_due`, mark the scenarios whose costs have a tiny weight. Say if any is marked.

        A lone player may give the weight w to a CVaR whose tail is the fraction alpha, and 1 - w to
        its mean cost. A scenario's cost weight is then multiplied by 1 - w + w / alpha in the tail,
        and by 1 - w outside it. A scenario that has been set aside as infeasible is not marked.
        """
        layout, weight = self.layout, self.layout.cost_weights
        if self.has_lone_averse_player:
            # The model's numbers are a pair, whose second part has each player's alpha and w.
            ((tail, risk_weight),) = self.problem.model.numbers[1]
            in_tail = (layout.is_tail_weight * layout.split(point)[1]).sum(1, keepdims=True)
            weight = weight * (1 - risk_weight + risk_weight / tail * in_tail)
        marks = self.is_negligible(weight) & layout.is_real & ~memory.is_in_conflict
        marks = jnp.where(is_due, marks, memory.is_negligible)
        return memory._replace(is_negligible=marks), layout.tiles.largest(marks) > 0

    def with_even_tail(self, point: Vector) -> Vector:
        """The point with all tail weights at one half, if it is that of a lone risk-averse player.

        Every scenario then counts for that player in the separate solve, in the tail or not.
        """
        x, y, multipliers = self.layout.split(point)
        y = jnp.where(self.layout.is_tail_weight & self.has_lone_averse_player, 0.5, y)
        return self.layout.tiles.join(x, y, multipliers)

    def at_full_weight(self, point: Vector) -> Vector:
        """The point for the separate solve, whose multipliers balance costs of weight one."""
        x, y, multipliers = self.layout.split(self.with_even_tail(point))
        return self.layout.tiles.join(x, y, multipliers / self.layout.cost_weights)

    def separate_start(self, point: Vector, scaling: Scaling) -> Vector:
        """The start of the separate solve, from a solution of the game and the scales there.

        A scenario starts with no multipliers if, at full weight, any of them reaches its scale.
        """
        x, y, at_full_weight = self.layout.split(self.at_full_weight(point))
        # Multipliers above their scales were holding x back, which is now fixed.
        dual_scales = self.layout.split(scaling.unknowns)[2]
        are_moderate = (jnp.abs(at_full_weight) < dual_scales).all(1, keepdims=True)
        return self.layout.tiles.join(x, y, at_full_weight * are_moderate)

    def merge(
        self, memory: Memory, *, game: Vector, game_scaling: Scaling, alone: Vector, tol: Scalar
    ) -> Vector:
        """The point `game`, with the negligible scenarios' y from the separate solve's `alone`.

        The tail weights stay as they are in the game. A scenario also takes its multipliers from
        `alone`, times its cost weight, unless the equations of x would notice. They would if the
        change of any multiplier, over its scale and times the block's weight in those equations, is
        more than a small part of their tolerance. A game with tail weights keeps all its
        multipliers.

        `game_scaling` has the scales of x, and then the mean scales of one block.
        """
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
