"""The blocks of progressive hedging on a tree: one for each path from the root to a leaf.

Progressive hedging is ADMM on a scenario tree. It solves a small game, a *block*, for each path,
and draws the paths to a *consensus* at every node that they have in common. `splitting.ByPath` uses
this module to build those games from the game of one node.

All paths must have the same shapes, so a short one repeats its leaf until it is as long as the
longest. Those repeats have no costs and no constraints.

In shapes, N counts the nodes, and S the paths. A node has k variables and m constraints. n counts a
path's variables, or in `initial` the entries of the state that the root has in place of a parent's
decisions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._admm.blocks import Blocks
from .._admm.consensus import Consensus
from .._admm.variables import can_prove_infeasible
from .._problem.layout import Layout, flatten
from .._problem.model import Model
from .._problem.scenarios import Scenarios
from .._problem.structure import Structure
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import take_entries
from .._runtime.arrays import positive_or, take_rows
from .._tracing.traced import ArraySpec


class _PathFunctions(NamedTuple):
    """The functions of a path: the sums of its nodes' costs, and all of their constraints.

    Attributes:
        node: The structure of one node, whose variables are its parent's and its own.
        is_own: Which of those are its own.
        linked: Those of its own variables that its children see.
        depth: The number of nodes in a path.
    """

    node: Structure
    is_own: tuple[bool, ...]
    linked: tuple[int, ...]
    depth: int

    def call(self, which: int, numbers: PyTree, *arguments: PyTree) -> PyTree:
        """Evaluate the function at position `which` along one path.

        `numbers` is a pair: a node's numbers, and the state before the root. The path's data are a
        pair too: its nodes' data, and the depth of each node. A repeat has the depth of its leaf,
        and so is evaluated at that leaf's variables. Its results are then replaced by constants.
        """
        numbers, initial = numbers
        decisions, (data, stage) = arguments
        of_node = jnp.hstack([of_player.reshape(self.depth, -1) for of_player in decisions])
        of_parent = jnp.vstack([initial[None], take_entries(of_node, np.array(self.linked))])[:-1]
        model_order = np.argsort(np.argsort(self.is_own, stable=True))
        variables = take_entries(take_rows(jnp.hstack([of_parent, of_node]), stage), model_order)

        def at_node(z: Array, theta: PyTree) -> Array:
            result = self.node.functions.call(
                which, numbers, self.node.decisions.unflatten(z), theta
            )
            return flatten(result, z.dtype)

        values, is_real = jax.vmap(at_node)(variables, data), stage == np.arange(self.depth)
        part = which - len(decisions)
        if part < 0:  # It is a cost.
            return jnp.where(is_real[:, None], values, 0).sum()
        is_equality = self.node.is_equality[self.node.constraint_layout.part_of_entry == part]
        always_met = np.where(is_equality, 0, -1).astype(values.dtype)
        return jnp.where(is_real[:, None], values, always_met[None]).ravel()


class Paths:
    """Translates between tables with a row for each node, and those with one for each path.

    A `Model` needs a path's variables player by player, and its constraints function by function.
    That is the *block order*. In the *stage order* they go node by node.

    Attributes:
        nodes_along: The nodes along each path.
        is_real: Which of those are not repeats of a leaf.
        weights: The probability of each path.
        variable_order: For each variable in block order, its place in stage order.
        constraint_order: For each constraint in block order, its place in stage order.
    """

    def __init__(self, problem: TwoStageProblem) -> None:
        links, model = problem.links, problem.model
        assert links is not None and links.paths is not None
        self.problem = problem
        self.linked = links.linked
        self.nodes_along = jnp.asarray(links.paths)
        self.depth = self.nodes_along.shape[1]
        self.is_real = jnp.diff(self.nodes_along, prepend=-1) != 0

        probabilities = jnp.where(
            self.is_real, take_rows(links.table.weight, self.nodes_along), 1
        ).prod(1)
        self.weights = jnp.maximum(
            probabilities / probabilities.sum(), jnp.finfo(probabilities.dtype).tiny ** 0.5
        )

        self.is_own = problem.lifted.roles.is_recourse
        self.player = model.player_of_variable[self.is_own]
        self.function = model.constraint_layout.part_of_entry
        self.variable_order = np.argsort(np.tile(self.player, self.depth), stable=True)
        self.constraint_order = np.argsort(np.tile(self.function, self.depth), stable=True)

    def blocks(self, initial: Float[Array, " n"]) -> Blocks:
        """The paths as ADMM's blocks. All repeats of leaves belong to one spare, last node."""
        problem, count = self.problem, len(self.nodes_along)
        scenarios = Scenarios(
            data=(take_rows(problem.data, self.nodes_along), self.is_real.cumsum(1) - 1),
            weights=self.weights,
            index=jnp.arange(count, dtype=jnp.int32),
            count=count,
        )
        nodes = jnp.where(self.is_real, self.nodes_along, problem.num_scenarios)
        return Blocks(
            model=self._model(initial),
            consensus=Consensus(scenarios, nodes=nodes, num_nodes=problem.num_scenarios + 1),
            shared=tuple(np.argsort(self.variable_order).tolist()),
            is_affine=problem.lifted.is_affine,
            can_prove_infeasible=can_prove_infeasible(problem),
        )

    def _model(self, initial: Float[Array, " n"]) -> Model:
        """The game of one path, with each player's variables at all its nodes as one decision."""
        node = self.problem.model

        def layout(part_of_entry: np.ndarray, parts: int) -> Layout:
            sizes = self.depth * np.bincount(part_of_entry, minlength=parts)
            return Layout.of(tuple(ArraySpec((int(size),), None) for size in sizes))

        def along_path(bound: Array) -> Array:
            return jnp.asarray(bound)[self.is_own][self.variable_order % len(self.player)]

        structure = Structure(
            functions=_PathFunctions(
                node=node.structure, is_own=tuple(self.is_own), linked=self.linked, depth=self.depth
            ),
            decisions=layout(self.player, node.num_players),
            constraint_layout=layout(self.function, len(node.constraint_layout.part_sizes)),
            names=node.structure.names,
            has_two_stages=False,
            equality_flags=tuple(np.tile(node.is_equality, self.depth)[self.constraint_order]),
        )
        return Model(
            numbers=(node.numbers, initial),
            lower=along_path(node.lower),
            upper=along_path(node.upper),
            shares=node.shares,
            risk=(),
            structure=structure,
        )

    def variables(self, by_node: Float[Array, "N k"]) -> Float[Array, "S n"]:
        """Each path's variables, in block order."""
        return jax.lax.collapse(take_rows(by_node, self.nodes_along), 1, 3)[:, self.variable_order]

    def multipliers(self, by_node: Float[Array, "N m"]) -> Float[Array, "S constraints"]:
        """Each path's multipliers, in block order.

        A node's multipliers are conditional on reaching it. So a path gets them times its own
        probability.
        """
        share = jnp.where(self.is_real, self.weights[:, None], 0)[:, :, None]
        by_stage = share * take_rows(by_node, self.nodes_along)
        return jax.lax.collapse(by_stage, 1, 3)[:, self.constraint_order]

    def by_stage(self, multipliers: Float[Array, "S constraints"]) -> Float[Array, "S depth m"]:
        """The paths' multipliers, from block order to stage order."""
        in_stage_order = multipliers[:, np.argsort(self.constraint_order)]
        return in_stage_order.reshape(*self.nodes_along.shape, len(self.function))

    def multipliers_by_node(
        self, multipliers: Float[Array, "S constraints"]
    ) -> Float[Array, "N m"]:
        """The reverse of `multipliers`: the sum over a node's paths, over their probability."""
        count, table = self.problem.num_scenarios, self.by_stage(multipliers)
        probabilities = jnp.broadcast_to(self.weights[:, None, None], (*self.nodes_along.shape, 1))
        nodes = jnp.where(self.is_real, self.nodes_along, count)
        sums = jnp.zeros((count, table.shape[2] + 1), table.dtype)
        sums = sums.at[nodes].add(jnp.concatenate([table, probabilities], 2), mode="drop")
        return sums[:, :-1] / positive_or(sums[:, -1:], 1)
