"""The reformulation of a game on a tree, as a game of two stages whose blocks are linked.

Each node is a block, which has its parent's decisions as its first stage. `nodes` states the
mathematics, and builds that game. This module maps solutions between the two forms:

                    for the user                        in the blocks
    order           the tree's nodes                    *slots*, level by level: see `levels`
    decisions       x, for each node                    y, for each slot
    multipliers     times the probability of the node   conditional on reaching the node
    costs           the expected sum over the nodes     the weighted mean over the slots
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from .._model.tree import ScenarioTree
from .._problem.full_pass import NO_FAULT, Fault
from .._problem.problem import Problem
from .._problem.start import WarmStart
from .._results.fields import Multipliers, SolutionFields
from .._results.result import Result
from .._runtime.arrays import finite_part
from .._runtime.compile import cached_jit
from .levels import levels_of
from .lifting import Lifting
from .nodes import link_blocks, reorder
from .reformulation import Reformulation, SolutionType


class TreeAsBlocks(Reformulation):
    """A game on a tree, solved as a lifted game with one block for each node.

    Args:
        nodes: The game with the nodes as its scenarios, in the tree's own order.
        tree: The tree.
        x0: The start of one node.
        container: The type that holds the players' entries in a solution.
        mesh: The devices among which the subtrees are divided, if any.
        allows_admm: Whether to list the tree's paths, which ADMM needs.
    """

    def __init__(
        self,
        nodes: Problem,
        tree: ScenarioTree,
        x0: Float[Array, " n"],
        container: type,
        *,
        mesh: Mesh | None,
        allows_admm: bool,
    ) -> None:
        num_devices = None if mesh is None else mesh.size
        axes = () if mesh is None else mesh.axis_names
        self._nodes = nodes
        self._levels = levels_of(tree._branching, num_devices)
        self.problem = link_blocks(nodes, tree, self._levels, axes=axes, lists_paths=allows_admm)
        self.x0 = x0
        self.allows_admm = allows_admm
        self._blocks = Lifting(self.problem, x0, container)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """Rewrite a solution on a tree as one of the blocks, and start from that.

        If it has another number of nodes, every node starts from the decisions of its root, with
        zero multipliers.
        """
        if earlier._row != "node":
            raise ValueError(f"{name}: expected the solution of a MultistageGame, got another")
        levels = self._levels
        multipliers = (
            earlier.multipliers.constraints,
            earlier.multipliers.equalities,
            earlier.multipliers.player_constraints,
        )
        if len(earlier.binding) == self._nodes.num_scenarios:
            multipliers = _conditional_multipliers(multipliers, self._nodes.weights)
            y, multipliers = reorder((earlier.x, multipliers), levels.node)
        else:
            root_in_every_slot = np.zeros_like(levels.node)
            y, multipliers = reorder((earlier.x, multipliers), root_in_every_slot)
            multipliers = jax.tree.map(jnp.zeros_like, multipliers)

        shared, equalities, player_constraints = multipliers
        by_slot = dataclasses.replace(
            earlier,
            # Only the shape of x matters, since its bounds hold it at the game's `initial`.
            x=jax.tree.map(lambda by_node: by_node[0], earlier.x),
            y=y,
            multipliers=Multipliers(
                constraints=shared,
                equalities=equalities,
                player_constraints=player_constraints,
                lower=None,
                upper=None,
            ),
            binding=levels.is_real,  # type: ignore[arg-type]  # Only its length is read.
        )
        return self._blocks.warm_start(by_slot, name)

    def start_from_recourse(self, recourse: PyTree) -> WarmStart:
        """A start from these decisions, which have a leading axis of nodes."""
        return self._blocks.start_from_recourse(reorder(recourse, self._levels.node))

    def solution(self, result: Result, cls: type[SolutionType]) -> SolutionType:
        """The solution by node. A node's decisions and bounds are its block's second stage."""
        by_slot = self._blocks.solution(result, cls)
        multipliers = (
            by_slot.multipliers.constraints,
            by_slot.multipliers.equalities,
            by_slot.multipliers.player_constraints,
            by_slot.multipliers.recourse_lower,
            by_slot.multipliers.recourse_upper,
        )
        x, binding, multipliers = reorder(
            (by_slot.y, by_slot.binding, multipliers), self._levels.slot
        )
        costs, multipliers, fault = _express_for_whole_tree(
            by_slot.costs, multipliers, by_slot._fault, self._nodes.weights, self._levels.node
        )
        shared, equalities, player_constraints, lower, upper = multipliers
        return dataclasses.replace(
            by_slot,
            x=x,
            y=None,
            binding=binding,
            costs=costs,
            multipliers=Multipliers(
                constraints=shared,
                equalities=equalities,
                player_constraints=player_constraints,
                lower=lower,
                upper=upper,
            ),
            _fault=fault,
            _row="node",
        )


@cached_jit
def _express_for_whole_tree(
    mean_costs: Float[Array, " players"],
    conditional_multipliers: PyTree,
    fault: Fault,
    reach_probability: Float[Array, " nodes"],
    node_in_slot: Int[Array, " slots"],
) -> tuple[Float[Array, " players"], PyTree, Fault]:
    """The costs as expected sums, the user's multipliers, and the fault with its node.

    A *fault* says where a function was not finite. Its first entry is a slot, and becomes a node.
    The three are computed together so that a plain call runs just one program for them.
    """
    faulty_slot = fault[0]
    faulty_node = jnp.where(
        faulty_slot == NO_FAULT, NO_FAULT, jnp.take(node_in_slot, faulty_slot, mode="clip")
    )
    costs = mean_costs * reach_probability.sum()
    multipliers = _multiply_by_node(conditional_multipliers, reach_probability)
    return costs, multipliers, fault.at[0].set(faulty_node)


@cached_jit
def _conditional_multipliers(
    multipliers: PyTree, reach_probability: Float[Array, " nodes"]
) -> PyTree:
    """Each node's multipliers, over the probability of reaching it, or zero if that is zero."""
    return jax.tree.map(finite_part, _multiply_by_node(multipliers, 1 / reach_probability))


def _multiply_by_node(arrays: PyTree, factors: Float[Array, " nodes"]) -> PyTree:
    """Multiply each node's slice of these arrays by that node's factor."""
    return jax.tree.map(
        lambda array: array * jnp.expand_dims(factors, range(1, array.ndim)), arrays
    )
