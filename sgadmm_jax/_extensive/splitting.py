"""Split a game with a second stage for ADMM, which is then progressive hedging.

ADMM cuts a game into *blocks*, solves a small game for each, and draws their copies of the shared
variables together. Here a block is a scenario, and the blocks must agree on the first stage x, but
not on the second stage y. On a tree the blocks are the paths from the root to a leaf, and agree at
every node that they have in common. This follows Rockafellar and Wets.

A splitting translates between those blocks and the flat points that the solver's loop checks. In
shapes, S counts the blocks, n the variables of each, and c those that it shares.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._admm.algorithm import Iterate
from .._admm.blocks import Copies
from .._admm.penalty import Scales
from .._admm.response_penalty import ResponsePenalty
from .._admm.splitting import Splitting
from .._admm.variables import UserVariables, scenario_blocks
from .._kkt.system import Vector
from .._kkt.tiles import to_tiles
from .._newton.scaling import Scaling
from .._problem.formulation import Evaluation
from .._reformulate.lifted_points import indices_in_stages, stage_layouts
from .._reformulate.stages import join_stages, take_entries
from .._results.admm_state import ShownBlocks
from .._results.status import Status
from .._runtime.arrays import positive_or
from .._runtime.scalars import Flag
from .formulation import Extensive
from .memory import Memory
from .paths import Paths


class _Hedging(Splitting):
    """What both splittings of such a game share."""

    formulation: Extensive

    def blank_penalty(self) -> ResponsePenalty | None:
        if not self.blocks.shared:
            return None
        return ResponsePenalty.blank(self.blocks, self.formulation.num_prices)

    def scales(self, evaluation: Evaluation, scaling: Scaling) -> Scales:
        return Scales(
            primal_scales=self._variables_of(scaling.unknowns),
            equation_scales=self._variables_of(scaling.equations),
            hessian=None,
        )

    def _variables_of(self, vector: Vector) -> Float[Array, "S n"]:
        """Each block's entries of a vector that is laid out like the loop's point."""
        x, y, _ = self.formulation.by_scenario(vector)
        return join_stages(self.formulation.problem, x, y)


class ByScenario(_Hedging):
    """A block for each scenario, with a copy of x and that scenario's y."""

    def __init__(self, formulation: Extensive) -> None:
        self.formulation = formulation
        self.blocks = scenario_blocks(formulation.problem)
        # The loop's multipliers are ADMM's divided by these weights.
        self.block_weights = formulation.untile(formulation.layout.block_weights)

    def copies_at(self, point: Vector, memory: Memory) -> tuple[Array, Array]:
        _, _, multipliers = self.formulation.by_scenario(point)
        return self._variables_of(point), self.block_weights * multipliers

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        point = self.formulation.as_point(
            x=iterate.x,
            y=take_entries(iterate.copies.decisions, self.formulation.layout.indices.y),
            multipliers=iterate.copies.multipliers / positive_or(self.block_weights, jnp.inf),
        )
        return point, memory

    def set_aside(self, memory: Memory, copies: Copies, *, if_so: Flag) -> Memory:
        """Mark the scenarios whose games are infeasible as in conflict, if the condition holds."""
        layout = self.formulation.layout
        is_infeasible = to_tiles(self.scenarios_in_conflict(copies)[:, None], layout.tiles.shape)
        newly = if_so & is_infeasible & layout.is_real
        return memory._replace(is_in_conflict=memory.is_in_conflict | newly)

    def show(self, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        return UserVariables(self.formulation.problem).show(self.blocks, iterate)


class ByPath(_Hedging):
    """A block for each path. The loop's x is the tree's `initial` state, which never moves."""

    def __init__(self, formulation: Extensive) -> None:
        self.formulation = formulation
        self.paths = Paths(formulation.problem)
        self.initial = take_entries(
            jnp.asarray(formulation.problem.model.lower), formulation.layout.indices.x
        )
        self.blocks = self.paths.blocks(self.initial)

    def _variables_of(self, vector: Vector) -> Float[Array, "S n"]:
        return self.paths.variables(self.formulation.by_scenario(vector)[1])

    def scales(self, evaluation: Evaluation, scaling: Scaling) -> Scales:
        """The loop's scales for each path, with those of its equations times its probability.

        A node's equations are conditional on reaching it, while a path's costs are weighted.
        """
        scales = super().scales(evaluation, scaling)
        return scales._replace(equation_scales=scales.equation_scales * self.paths.weights[:, None])

    def copies_at(self, point: Vector, memory: Memory) -> tuple[Array, Array]:
        _, _, multipliers = self.formulation.by_scenario(point)
        return self._variables_of(point), self.paths.multipliers(multipliers)

    def point_at(self, iterate: Iterate, memory: Memory) -> tuple[Vector, Memory]:
        y = iterate.x.reshape(self.blocks.consensus.num_nodes, -1)[:-1]
        multipliers = self.paths.multipliers_by_node(iterate.copies.multipliers)
        return self.formulation.as_point(self.initial, y, multipliers), memory

    def show(self, iterate: Iterate) -> tuple[PyTree, ShownBlocks]:
        """An iterate in the user's shapes, with leading axes for the paths and their stages."""
        problem, blocks = self.formulation.problem, self.blocks
        layout, outputs = stage_layouts(problem).y, problem.lifted.base.constraint_layout

        def by_stage(values: Float[Array, "S c"]) -> PyTree:
            table = values.reshape(*self.paths.nodes_along.shape, -1)
            return layout.unflatten(
                take_entries(table, indices_in_stages(problem, original=True).y)
            )

        multipliers = self.paths.by_stage(iterate.copies.multipliers)[:, :, : outputs.size]
        copies = by_stage(blocks.shared_part(iterate.copies.decisions))
        per_block = ShownBlocks(
            copies=copies,
            duals=by_stage(iterate.duals),
            multipliers=outputs.unflatten(multipliers),
            y=None,
        )
        return by_stage(blocks.consensus.broadcast(iterate.x)), per_block

    def scenarios_in_conflict(self, copies: Copies) -> Bool[Array, " nodes"]:
        """The nodes whose constraints have multipliers in some path's proof of infeasibility."""
        is_infeasible = copies.status == int(Status.INFEASIBLE)
        proofs = jnp.where(is_infeasible[:, None], jnp.abs(copies.multipliers), 0)
        return (self.paths.multipliers_by_node(proofs) > 0).any(1)
