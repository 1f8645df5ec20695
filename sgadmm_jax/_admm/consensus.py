"""The matrix M of ADMM, which gives every block the entries of x that it must agree on.

A *block* is the part of the game that one subgame solves, which is usually one scenario. In Li et
al., "Scenario-Game ADMM", each block has a *copy* of all of x, so M repeats x once for each
scenario. On a tree a block is a path from the root to a leaf. Then x has the variables of all
nodes, and M picks those of the nodes along each path. A game with no tree counts as having a single
node.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._problem.scenarios import Scenarios
from .._runtime.arrays import pytree, static, take_rows
from .._runtime.scalars import Scalar

Shared = Float[Array, " x"]  # Laid out like x, which all blocks share.
PerBlock = Float[Array, "S c"]  # Laid out like M x, with c entries for each of S blocks.


@pytree
class Consensus:
    """M and its transpose.

    Sums run over all devices of a mesh. They leave out *padding*, which is the blocks that only
    fill up a device's share. A tree has no mesh and no padding, since ADMM on a tree refuses a
    mesh.

    Attributes:
        scenarios: One for each block.
        nodes: On a tree, the nodes along each block's path.
        num_nodes: How many nodes x has.
    """

    scenarios: Scenarios
    nodes: Int[Array, "S depth"] | None = None
    num_nodes: int = static(default=1)

    @property
    def depth(self) -> int:
        """The number of nodes that one block has copies of."""
        return 1 if self.nodes is None else self.nodes.shape[1]

    def broadcast(self, x: Shared) -> Float[Array, "#S c"]:
        """M x. If all blocks get the same, the result has just one row."""
        if self.nodes is None:
            return x[None, :]
        by_node = take_rows(x.reshape(self.num_nodes, -1), self.nodes)
        return by_node.reshape(len(self.nodes), -1)

    def sum(self, values: PerBlock) -> Shared:
        """The transpose of M: for each entry of x, the sum over the blocks that have a copy."""
        if self.nodes is None:
            return self.scenarios.sum(self.without_padding(values))
        by_node = values.reshape(*self.nodes.shape, -1)
        sums = jnp.zeros((self.num_nodes, by_node.shape[2]), values.dtype)
        return sums.at[self.nodes].add(by_node).ravel()

    def counts(self, like: PerBlock) -> Shared:
        """How many blocks have a copy of each entry of x, and at least one."""
        if self.nodes is None:
            return jnp.full(like.shape[1], self.scenarios.count, like.dtype)
        return jnp.maximum(self.sum(jnp.ones_like(like)), 1)

    def mean(self, values: PerBlock) -> Shared:
        """For each entry of x, the mean over the blocks that have a copy."""
        return self.sum(values) / self.counts(values)

    def total(self, values: PerBlock) -> Scalar:
        """The sum of all entries."""
        return self.scenarios.sum(self.without_padding(values).sum()[None])

    def without_padding(self, values: PerBlock) -> PerBlock:
        """Zero for the blocks that only fill up a device's share."""
        if not self.scenarios.axes:
            return values
        return jnp.where(self.scenarios.is_real[:, None], values, 0)
