"""The reformulation of a game on a tree, as a game of two stages whose blocks are linked.

`nodes` builds that game. Its blocks lie level by level, each in a *slot*, and its multipliers are
conditional on reaching their node. This module maps solutions between slots and the user's nodes.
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
from .._runtime.compile import compiled
from .levels import levels_of
from .lifting import Lifting
from .nodes import on_levels, reordered, unconditional
from .reformulation import Reformulation, S


class TreeAsBlocks(Reformulation):
    """See the module.

    Args:
        nodes: The game with the nodes as its scenarios, in the tree's own order.
        tree: The tree.
        x0: The start of one node.
        container: The type that holds the players' entries in a solution.
        mesh: The devices among which the subtrees are shared out, if any.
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
        self.nodes = nodes
        self.levels = levels_of(tree._branching, None if mesh is None else mesh.size)
        axes = () if mesh is None else mesh.axis_names
        self.problem = on_levels(nodes, tree, self.levels, axes, allows_admm)
        self.x0 = x0
        self.allows_admm = allows_admm
        self.blocks = Lifting(self.problem, x0, container)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """Of a solution for another tree, only the root's decisions are of use."""
        if earlier._row != "node":
            raise ValueError(f"{name}: expected the solution of a MultistageGame, got another")
        given = earlier.multipliers
        multipliers = (given.constraints, given.equalities, given.player_constraints)
        if len(earlier.binding) == self.nodes.num_scenarios:
            multipliers = _conditional(multipliers, self.nodes.weights)
            y, multipliers = reordered((earlier.x, multipliers), self.levels.node)
        else:
            y, multipliers = reordered((earlier.x, multipliers), np.zeros_like(self.levels.node))
            multipliers = jax.tree.map(jnp.zeros_like, multipliers)
        shared, equalities, private = multipliers
        by_slot = dataclasses.replace(
            earlier,
            x=jax.tree.map(lambda by_node: by_node[0], earlier.x),
            y=y,
            multipliers=Multipliers(shared, equalities, private, lower=None, upper=None),
            binding=self.levels.real,  # type: ignore[arg-type]
        )
        return self.blocks.warm_start(by_slot, name)

    def start_from_recourse(self, recourse: PyTree) -> WarmStart:
        return self.blocks.start_from_recourse(reordered(recourse, self.levels.node))

    def solution(self, result: Result, cls: type[S]) -> S:
        """A node's decisions are its block's second stage."""
        by_slot = self.blocks.solution(result, cls)
        found = by_slot.multipliers
        multipliers = (
            found.constraints,
            found.equalities,
            found.player_constraints,
            found.recourse_lower,
            found.recourse_upper,
        )
        x, binding, multipliers = reordered(
            (by_slot.y, by_slot.binding, multipliers), self.levels.slot
        )
        costs, multipliers, fault = _for_whole_tree(
            by_slot.costs, multipliers, by_slot._fault, self.nodes.weights, self.levels.node
        )
        return dataclasses.replace(
            by_slot,
            x=x,
            y=None,
            binding=binding,
            costs=costs,
            multipliers=Multipliers(*multipliers),
            _fault=fault,
            _row="node",
        )


@compiled
def _for_whole_tree(
    costs: Array, multipliers: PyTree, fault: Fault, weights: Array, node: Int[Array, " slots"]
) -> tuple[Array, PyTree, Fault]:
    """Costs as a sum over the nodes, unconditional multipliers, and the node of any fault."""
    faulty_node = jnp.where(fault[0] == NO_FAULT, NO_FAULT, jnp.take(node, fault[0], mode="clip"))
    return costs * weights.sum(), unconditional(multipliers, weights), fault.at[0].set(faulty_node)


@compiled
def _conditional(multipliers: PyTree, weights: Array) -> PyTree:
    """Each node's multipliers, over the probability of reaching it, or zero if that is zero."""
    return jax.tree.map(finite_part, unconditional(multipliers, 1 / weights))
