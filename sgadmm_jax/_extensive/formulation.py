"""The formulation of a game with a second stage, kinks or risk: all scenarios at once.

Every scenario has something to decide, so none can be left out. The point has a *block* of unknowns
for each, and `ExtensiveGame` gives its KKT conditions. The game has been *lifted*, so its kinks and
its CVaRs have become more variables. This module adds what the solver's loop needs around those
conditions:

- A scenario is *in conflict* if a proof of infeasibility blames it. If the user *holds* x fixed, as
  `respond` does, such a scenario is set aside and the others are still solved.
- A scenario is *negligible* if its costs count for so little that the residual cannot vouch for its
  second stage. The loop solves it again by itself, with x fixed.
- In an aggregative game, each block is one of many similar players, the *members*, and x begins
  with *prices*. Those are variables, but act as the multipliers of the equalities that make the
  members add up to the total.

If the loop's `Query` `is_costless`, it is only minimising the violation, so costs and probabilities
are left out.

There are n variables x, and each block has k variables y and m multipliers. The blocks lie in T
tiles of c, so d entries for each have the shape "T d c". A block's equations and multipliers are
divided by its *block weight*, so that they do not shrink as scenarios are added. With S scenarios,
that weight is the block's probability, but at least 1 / S. On a tree it is one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kkt.system import Vector
from .._kkt.tiles import from_tiles, to_tiles
from .._newton.affine import MOST_STEPS
from .._newton.scaling import Scaling
from .._newton.stopping import Errors, relative_error
from .._problem.formulation import Answer, Evaluation, Formulation, Query, Violations
from .._problem.start import Start
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.lifted_points import (
    LiftedMultipliers,
    WithBounds,
    indices_in_stages,
    mean_costs,
    stage_layouts,
    values_of,
)
from .._reformulate.stages import take_entries
from .._runtime.arrays import leading_mask
from .._runtime.mesh import PerScenario, from_first_device
from .._runtime.scalars import Flag, Scalar
from .block_layout import BlockLayout
from .game import ExtensiveGame
from .memory import Memory
from .negligible import NegligibleScenarios

# A violation below this fraction of the worst may be due to the interior-point method's barrier, so
# it marks no scenario as in conflict.
_MINOR = 1e-4
# A long solve pauses after about so many multiplications, which take about a tenth of a second.
_WORK_BETWEEN_PAUSES = 2**28
_OVERHEAD = 20  # A small block takes as long as if it had so many more unknowns.
_LEAST_STEPS_BETWEEN_PAUSES = 3


class BoundDuals(NamedTuple):
    """What the derivative needs of an answer, beside its values.

    Attributes:
        x: The net multipliers of the bounds of x, which are positive at a lower bound.
        y: Those of y, divided by the block weights.
        y_alone: Those of y in the second stages that were solved by themselves, if any can be.
        is_negligible: Which scenarios those are.
    """

    x: Float[Array, " n"]
    y: PerScenario
    y_alone: PerScenario
    is_negligible: PerScenario


class Extensive(Formulation):
    """The game with a block for every scenario, as the solver's loop sees it.

    Args:
        problem: The lifted game.
        may_pause: Whether a long solve of a linearised game should pause, so that a call outside
            `jit` can look at the clock.
    """

    problem: TwoStageProblem
    negligible: NegligibleScenarios | None
    has_blocks = True

    def __init__(self, problem: TwoStageProblem, *, may_pause: bool = False) -> None:
        self.problem = problem
        self.layout = BlockLayout(problem)
        n, k, m = self.layout.sizes
        blocks, lifted = self.layout.tiles.weight.size, problem.lifted

        self.num_variables = n + k * blocks
        self.block_size = n + k + m
        self.history_layout = stage_layouts(problem).x
        self.is_affine = lifted.is_affine
        self.is_convex = lifted.has_linear_costs
        self.is_elastic = np.pad(self.layout.is_user_constraint, (n + k, 0))
        self.num_prices = lifted.base.members.decision_size if lifted.base.members else 0
        self.negligible = NegligibleScenarios.of(problem, self.layout)

        work_per_step = blocks * (n + k + m + _OVERHEAD) * (n + k + _OVERHEAD)
        steps = max(_LEAST_STEPS_BETWEEN_PAUSES, _WORK_BETWEEN_PAUSES // work_per_step)
        self.steps_between_pauses = steps if may_pause and steps < MOST_STEPS // 2 else None

    def first_point(self, start: Start) -> tuple[Vector, Memory]:
        """The start laid out in tiles, with its multipliers divided by the block weights."""
        layout, tiles = self.layout, self.layout.tiles
        multipliers = jnp.zeros((1, layout.sizes[2], 1), start.y.dtype)
        if start.multipliers is not None:
            scaled = to_tiles(start.multipliers, tiles.shape) / layout.padded_weights
            multipliers = jnp.where(layout.is_real, scaled, 0)
        point = tiles.join(start.x[None, :, None], to_tiles(start.y, tiles.shape), multipliers)

        none = jnp.zeros_like(layout.is_real)
        absent: PyTree = None
        return point, Memory(
            is_in_conflict=none,
            is_negligible=none if self.negligible else absent,
            multipliers_alone=0 * point if self.negligible else absent,
        )

    def evaluate(self, point: Vector, memory: Memory, query: Query) -> Evaluation:
        """Linearise the blocks that are *live*, and hold the others where they are.

        A block is not live if it has been set aside as infeasible, or if only the negligible
        scenarios are being solved and it is not one of them.
        """
        layout = self.layout.with_even_weights(query.is_costless)
        is_live = layout.is_real & ~memory.is_in_conflict
        if self.negligible:
            is_live &= memory.is_negligible | ~query.is_recourse_only
        game = ExtensiveGame(
            self.problem,
            layout,
            is_live=is_live,
            is_costless=query.is_costless,
            is_recourse_only=query.is_recourse_only if self.negligible else False,
        )

        x, y, multipliers = layout.split(point)
        multipliers = jnp.where(is_live & ~query.resets_multipliers, multipliers, 0)
        prices = self.num_prices
        if prices:  # They act as multipliers, and so are reset with them.
            x = x.at[:, :prices].set(jnp.where(query.resets_multipliers, 0, x[:, :prices]))
        linearisation, fault = game.linearise_and_check(layout.tiles.join(x, y, multipliers))
        if self.negligible and self.problem.weights is not None:
            # Negligible scenarios are tested again by themselves, so here their test is looser.
            is_negligible = self.negligible.is_negligible(game.cost_weight) & ~query.is_costless
            leeway = self.negligible.leeway(linearisation, is_negligible)
            linearisation = linearisation._replace(leeway=leeway)

        def evaluate(decisions: Array, _: Flag) -> Vector:
            return game.kkt_function(linearisation.point.at[: self.num_variables].set(decisions))

        return Evaluation(
            linearisation=linearisation._replace(
                evaluate=evaluate,
                is_held=query.is_held,
                is_affine=self.is_affine,
                has_affine_constraints=self.problem.model.has_affine_constraints,
                is_price=leading_mask(self.num_variables, prices) if prices else False,
            ),
            memory=memory,
            fault=fault,
            owner=self.problem.model.frame.owner,
        )

    def check_omitted(
        self, evaluation: Evaluation, query: Query, scaling: Scaling, errors: Errors
    ) -> tuple[Memory, Scalar]:
        """No constraint is left out, but the equation of a price counts as one.

        In an aggregative game, that equation says that the members add up to the total.
        """
        imbalance = jnp.abs(evaluation.linearisation.kkt_values)[: self.num_prices]
        violation = relative_error(imbalance, errors.divisor[: self.num_prices]).max(initial=0)
        return evaluation.memory, violation

    def mark_conflicts(
        self, memory: Memory, query: Query, violations: Violations, is_proof: Flag
    ) -> tuple[Memory, Flag]:
        """The scenarios in conflict are those that are violated at the point of least violation.

        A constraint that is the same in all scenarios, such as a budget, marks them only if no
        other violation marks any, or if x is held. `is_proof` says whether Farkas's test has
        succeeded at this point. It stands only if some scenario is marked.
        """
        tiles = self.layout.tiles
        _, _, values = self.layout.split(violations.values)
        _, _, scales = self.layout.split(violations.scales)
        _, _, errors = self.layout.split(violations.scaled)
        size = jnp.where(errors > query.tol, jnp.abs(values) / scales, 0)
        is_violated = size > _MINOR * tiles.largest(size)
        varies = tiles.max_over_scenarios(values) != -tiles.max_over_scenarios(-values)

        is_blamed = (is_violated & varies).any(1, keepdims=True)
        blames_any_violation = (tiles.largest(is_blamed) == 0) | query.is_held
        is_blamed |= blames_any_violation & is_violated.any(1, keepdims=True)
        memory = memory._replace(is_in_conflict=memory.is_in_conflict | (is_proof & is_blamed))
        return memory, is_proof & (tiles.largest(is_blamed) > 0)

    def has_conflicts(self, memory: Memory) -> Flag:
        return self.layout.tiles.largest(memory.is_in_conflict) > 0

    def by_scenario(self, point: Vector) -> tuple[Array, Array, Array]:
        """x, and a row of y and a row of multipliers for each scenario."""
        x, y, multipliers = self.layout.split(point)
        return x[0, :, 0], self.untile(y), self.untile(multipliers)

    def as_point(self, x: Array, y: Array, multipliers: Array) -> Vector:
        """The reverse of `by_scenario`."""
        tiles = self.layout.tiles
        return tiles.join(
            x[None, :, None], to_tiles(y, tiles.shape), to_tiles(multipliers, tiles.shape)
        )

    def untile(self, tiles: Float[Array, "T d c"] | Bool[Array, "T d c"]) -> Array:
        """The same numbers, with a row for each scenario."""
        return from_tiles(tiles, self.problem.scenarios.padded_count)

    def answer(
        self,
        point: Vector,
        bound_duals: Vector,
        snapshot: None,
        memory: Memory,
        is_infeasible: Flag,
    ) -> Answer:
        """The point in the user's own variables.

        There are three kinds of multiplier. The point has the `scaled` ones. Times the block
        weights, they are those that users see. Those `alone` come from the separate solve of the
        negligible scenarios, and serve the derivative. The variables and the multipliers that
        lifting `added` are kept for a warm start.

        The scenarios that are reported as binding are those with a multiplier, or those in conflict
        if the game `is_infeasible`.
        """
        problem = self.problem
        num_user_constraints = problem.lifted.base.constraint_layout.size
        x, y, scaled = self.by_scenario(point)
        x_duals, y_duals, _ = self.by_scenario(bound_duals)
        x, x_duals = from_first_device((x, x_duals), problem.axes)
        block_weights = self.untile(self.layout.block_weights)
        multipliers = block_weights * scaled

        is_negligible = y_duals_alone = multipliers_alone = None
        if self.negligible:
            is_negligible = self.untile(memory.is_negligible)
            _, y_duals_alone, multipliers_alone = self.by_scenario(memory.multipliers_alone)
        added = None
        if not problem.lifted.roles.is_original.all():
            indices = indices_in_stages(problem, original=False)
            added = (
                take_entries(x, indices.x),
                PerScenario((take_entries(y, indices.y), multipliers[:, num_user_constraints:])),
            )

        has_multiplier = (multipliers[:, :num_user_constraints] != 0).any(1)
        is_in_conflict = self.untile(memory.is_in_conflict)[:, 0]
        return Answer(
            values=values_of(
                problem,
                costs=mean_costs(problem, x, y),
                x=WithBounds.of(x, net_duals=x_duals),
                y=WithBounds.of(y, net_duals=block_weights * y_duals),
                multipliers=LiftedMultipliers(
                    for_users=multipliers, scaled=scaled, alone=multipliers_alone
                ),
            ),
            binding=PerScenario(jnp.where(is_infeasible, is_in_conflict, has_multiplier)),
            for_derivatives=BoundDuals(
                x=x_duals,
                y=PerScenario(y_duals),
                y_alone=PerScenario(y_duals_alone),
                is_negligible=PerScenario(is_negligible),
            ),
            added=added,
        )

    def decisions_for_history(self, point: Vector) -> Float[Array, " n"]:
        """The user's own first stage. On a tree, that is the root's decision."""
        x, y, _ = self.layout.split(point)
        indices = indices_in_stages(self.problem, original=True)
        if self.problem.links is None:
            return take_entries(x[0, :, 0], indices.x)
        return take_entries(y[0, :, 0], indices.y)

    def synchronise(self, point: Vector, memory: Memory) -> tuple[Vector, Memory]:
        if not self.problem.axes:
            return point, memory
        n = self.layout.sizes[0]
        return point.at[:n].set(from_first_device(point[:n], self.problem.axes)), memory
