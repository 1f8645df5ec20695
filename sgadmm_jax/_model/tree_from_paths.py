"""Cluster sampled paths into the nodes of a tree, for `ScenarioTree.from_paths`.

A *path* is one sample of the data at every stage. The tree grows from the root, through which all
paths pass. At each stage, the paths through a node are split by k-means on that stage's values, and
each cluster becomes a child of the node. Paths that have parted never meet again. All of this runs
in NumPy, so nothing here can be traced.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .arrays import AnyArray, UserData, concatenate
from .clusters import (
    assign_clusters,
    cluster_representatives,
    numpy_generator,
    standardised_features,
    to_numpy_checked,
)
from .data import Reader
from .scalars import whole_number
from .tree_nodes import Nodes
from .unreadable import Unreadable


class _Level(NamedTuple):
    """The nodes of one stage. All indices count from the first node of their stage.

    Attributes:
        parents: The index of each node's parent in the stage before.
        probabilities: The fraction of its parent's paths that pass through each node.
        data: A pytree of arrays, with a row for each node that represents the node's paths.
        node_of_path: The index of the node through which each path passes.
    """

    parents: Int[np.ndarray, " nodes"]
    probabilities: Float[np.ndarray, " nodes"]
    data: PyTree
    node_of_path: Int[np.ndarray, " paths"]


def nodes_from_paths(paths: UserData, branching: UserData, key: PRNGKeyArray) -> Nodes:
    """The nodes of the tree, given data with leading axes of paths and stages.

    `branching` is the most children of a node: one number, or one for each stage but the last.
    """
    reader = Reader()
    paths = to_numpy_checked(reader.read_table(paths, "paths"), "paths")
    rng = numpy_generator(key)
    paths = _keep_fields_with_stages(paths)
    num_paths, num_stages = _leading_axes(paths)
    limits = _read_branching(branching, num_stages)

    # The root is grown like any other level: as the one child of an imagined node -1.
    levels: list[_Level] = []
    parents = []
    node_of_path = np.zeros(num_paths, int)
    first_parent = -1  # The index, in the whole tree, of the first node of the stage before.
    num_nodes = 0
    for t, max_children in enumerate([1, *limits]):
        values = jax.tree.map(operator.itemgetter(np.s_[:, t]), paths)
        level = _grow_level(values, node_of_path, max_children, rng)
        levels.append(level)
        parents.append(first_parent + level.parents)
        node_of_path = level.node_of_path
        first_parent = num_nodes
        num_nodes += len(level.parents)

    data_by_stage = [level.data for level in levels]
    return Nodes(
        parents=np.concatenate(parents),
        data=jax.tree.map(lambda *by_stage: concatenate(by_stage), *data_by_stage),
        probabilities=np.concatenate([level.probabilities for level in levels]),
        dimensions=reader.labels.dimensions,
    )


def _grow_level(
    values: PyTree,
    parent_of_path: Int[np.ndarray, " paths"],
    max_children: int,
    rng: np.random.Generator,
) -> _Level:
    """Split the paths through each parent into children, by the paths' `values` at this stage."""
    features = standardised_features(values)
    weights = np.ones(len(parent_of_path))
    paths_per_parent = np.bincount(parent_of_path)

    sorted_by_parent = np.argsort(parent_of_path, stable=True)
    cluster_in_parent = np.zeros(len(parent_of_path), int)
    for group in np.split(sorted_by_parent, np.cumsum(paths_per_parent)[:-1]):
        cluster_in_parent[group] = assign_clusters(
            features[group], weights[group], max_children, rng
        )

    # Each distinct pair of a parent and a cluster is one node. Sorting keeps siblings together.
    pair_of_path = np.column_stack([parent_of_path, cluster_in_parent])
    pair_of_node, node_of_path = np.unique(pair_of_path, axis=0, return_inverse=True)
    node_of_path = node_of_path.ravel()
    parents = pair_of_node[:, 0]
    return _Level(
        parents=parents,
        probabilities=np.bincount(node_of_path) / paths_per_parent[parents],
        data=cluster_representatives(values, features, weights, node_of_path),
        node_of_path=node_of_path,
    )


def _keep_fields_with_stages(paths: PyTree) -> PyTree:
    """Make each field that has no axis of stages `Unreadable`, so that only its use is an error.

    If no field has such an axis, all are left as they are, for `_leading_axes` to refuse.
    """
    if all(leaf.ndim < 2 for leaf in jax.tree.leaves(paths)):
        return paths

    def keep_if_it_has_stages(place: KeyPath, leaf: AnyArray) -> AnyArray | Unreadable:
        if leaf.ndim >= 2:
            return leaf
        where = f"paths{jax.tree_util.keystr(place)}"
        reason = f"{where}: expected the same two leading axes as the others, got {leaf.shape}"
        return Unreadable(reason=reason, error=ValueError)

    return jax.tree.map_with_path(keep_if_it_has_stages, paths)


def _leading_axes(paths: PyTree) -> tuple[int, int]:
    """The number of paths and that of stages. All fields must agree on both, and have a stage."""
    shapes = sorted({leaf.shape[:2] for leaf in jax.tree.leaves(paths)})
    has_stages = len(shapes[0]) == 2 and shapes[0][1] > 0
    if len(shapes) > 1 or not has_stages:
        raise ValueError(f"paths: expected the same two leading axes, got {shapes}")
    return shapes[0]


def _read_branching(branching: UserData, num_stages: int) -> list[int]:
    """The most children of a node, for each stage but the last."""
    limits = [branching] * (num_stages - 1) if np.ndim(branching) == 0 else list(branching)
    if len(limits) != num_stages - 1:
        raise ValueError(
            f"branching: expected {num_stages - 1} numbers for paths of {num_stages} stages, "
            f"got {len(limits)}"
        )
    return [whole_number(limit, "branching") for limit in limits]
