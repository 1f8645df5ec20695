"""The public class `ScenarioTree`, on which a `MultistageGame` is played.

A tree has three parts: its shape, which is a `Branching`, the data at its nodes, and their
probabilities. `tree_from_stages` and `tree_from_paths` lay out those parts for the two class
methods that build a tree.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .arrays import AnyArray, UserData
from .branching import Branching
from .data import Reader
from .fields import Field
from .labels import Dimension
from .scalars import SIZE_LIMIT
from .tree_from_paths import nodes_from_paths
from .tree_from_stages import nodes_from_stages
from .tree_nodes import Nodes, read_probabilities


@jax.tree_util.register_pytree_node_class
class ScenarioTree:
    """The ways in which news can arrive, stage by stage.

    A node is one state of knowledge, and its children are what may be learned next. The players of
    a `MultistageGame` decide at every node, and their functions get that node's data as `theta`.

    List the nodes yourself, or build a tree with `from_stages` or `from_paths`. A tree is a pytree,
    so its data and probabilities can be traced, batched and differentiated. Its shape cannot.

    Args:
        parents: The index of each node's parent. Node 0 is the root, whose parent is -1, and a
            parent must come before its children. Leaves may lie at any depth.
        data: The nodes' data, with a leading axis of nodes. It may take any form that the scenarios
            of `solve` may, such as a dict of arrays or a data frame. It is kept as arrays, in the
            attribute `data`.
        probabilities: The probability of each node, given its parent. Those of siblings must sum to
            one, and the root's is one. By default, siblings are equally likely.
    """

    # The labelled dimensions of the data, against which the start and the bounds are matched. A JAX
    # transformation drops them, but it cannot pass labelled arrays either.
    _dimensions: Sequence[Dimension] = ()

    def __init__(self, parents: UserData, data: UserData, probabilities: UserData = None) -> None:
        self._branching = Branching(parents)
        reader = Reader()

        self.data: PyTree = None
        if data is not None:
            self.data = _read_node_data(data, len(self._branching), reader)
            self._dimensions = reader.labels.dimensions

        self._probabilities = None
        if probabilities is not None:
            self._probabilities = read_probabilities(probabilities, "probabilities", reader)
            self._branching.check_probabilities(self._probabilities)

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[UserData],
        probabilities: UserData = None,
        *,
        size_limit: int = SIZE_LIMIT,
    ) -> "ScenarioTree":
        """Build the tree whose stages are independent of one another.

        Every node has one child for each outcome of the next stage. So stages with 1, 2 and 3
        outcomes give 1 + 2 + 6 nodes. They are numbered stage by stage.

        Args:
            stages: For each stage, the data of its outcomes, with a leading axis of outcomes. It
                may take any form that the scenarios of `solve` may. Stage 0 is the root, and must
                have just one outcome.
            probabilities: For each stage, the probabilities of its outcomes, or `None` if they are
                equally likely. By default they are so in every stage.
            size_limit: The most numbers that the tree may hold, where a node counts for at least
                ten. A larger tree is refused before it is built.
        """
        return cls._from_nodes(nodes_from_stages(stages, probabilities, size_limit))

    @classmethod
    def from_paths(
        cls, paths: UserData, branching: int | Sequence[int] | np.ndarray, *, key: PRNGKeyArray
    ) -> "ScenarioTree":
        """Build a tree by clustering sampled paths, stage by stage.

        All paths pass through the root. The paths through a node are split by k-means, on the next
        stage's values alone. Each cluster becomes a child. Its data is the cluster's mean, and its
        probability is the fraction of the node's paths that it holds. A field that cannot be
        averaged, such as one of integers, is taken from the path that is nearest to the mean.

        Args:
            paths: A pytree of concrete arrays, each with the leading axes (paths, stages).
            branching: The most children that a node may have: one number for all stages, or one
                for each stage but the last.
            key: A JAX random key, which seeds the clustering.
        """
        return cls._from_nodes(nodes_from_paths(paths, branching, key))

    @classmethod
    def _from_nodes(cls, nodes: Nodes) -> "ScenarioTree":
        """The tree of these nodes, which remembers the labels that their data came with."""
        tree = cls(nodes.parents, nodes.data, nodes.probabilities)
        tree._dimensions = nodes.dimensions
        return tree

    @property
    def parents(self) -> Int[np.ndarray, " nodes"]:
        """The index of each node's parent, and -1 for the root."""
        return self._branching.parents

    @property
    def stage(self) -> Int[np.ndarray, " nodes"]:
        """The stage of each node: 0 for the root, 1 for its children, and so on."""
        return self._branching.stage

    @property
    def probabilities(self) -> Float[AnyArray, " nodes"]:
        """The probability of each node given its parent, normalised to sum to one over siblings."""
        if self._probabilities is None:
            return self._branching.even_probabilities()
        return self._probabilities / self._branching.sum_over_siblings(self._probabilities)

    @property
    def weights(self) -> Float[AnyArray, " nodes"]:
        """The probability of reaching each node: the product of `probabilities` along its path."""
        return self._branching.product_over_ancestors(self.probabilities)

    def __repr__(self) -> str:
        shape = self._branching
        num_leaves = np.count_nonzero(shape.num_children == 0)
        sizes = f"{len(shape):,} nodes, {shape.num_stages:,} stages, {num_leaves:,} leaves"
        return f"ScenarioTree({sizes})"

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], Branching]:
        """For JAX: the data and the probabilities, which may be traced, and the static shape."""
        return (self.data, self._probabilities), self._branching

    @classmethod
    def tree_unflatten(cls, branching: Branching, leaves: Sequence[PyTree]) -> "ScenarioTree":
        """For JAX: rebuild a tree. It checks nothing, since JAX may pass any objects as leaves."""
        tree = object.__new__(cls)
        tree._branching = branching
        tree.data, tree._probabilities = leaves
        return tree


def _read_node_data(data: UserData, num_nodes: int, reader: Reader) -> PyTree:
    """The data as a pytree of arrays, which must have a row for each node."""
    needed_fields = functools.partial(_fields_with_a_row_per_node, num_nodes)
    arrays = reader.read_table(data, "data", needed_fields=needed_fields)
    num_rows = len(jax.tree.leaves(arrays)[0])
    if num_rows != num_nodes:
        is_short = num_rows < num_nodes
        fault = f"node {num_rows} has none" if is_short else f"there is no node {num_nodes}"
        raise ValueError(f"data: expected {num_nodes} rows, got {num_rows}: {fault}")
    return arrays


def _fields_with_a_row_per_node(num_nodes: int, fields: PyTree) -> list[Field]:
    """The numeric fields of the right length. No other can be of use to a game's function."""
    readable = [field for field in jax.tree.leaves(fields) if field.is_readable]
    return [field for field in readable if len(field.values) == num_nodes]
