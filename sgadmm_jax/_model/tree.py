"""What a user writes: the ways in which news can arrive."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .branching import Branching
from .clusters import clustered, features_of, generator_of, on_host, representatives
from .data import Reader
from .fields import Field
from .labels import Dimension, check_same_order
from .scalars import SIZE_LIMIT, whole_number
from .unreadable import Unreadable, is_unreadable, refuse_unreadable

_NUMBERS_PER_NODE = 10  # Building a tree takes this many, however few its data has.


@jax.tree_util.register_pytree_node_class
class ScenarioTree:
    """A tree whose nodes are what can be known at each stage.

    It is a pytree, so its data and probabilities can be traced, batched and differentiated.

    Args:
        parents: Each node's. Node 0 is the root, with -1, and a parent comes before its children.
            Leaves may end at any depth.
        data: Read as the scenarios of `solve` are, behind a leading axis of nodes.
        probabilities: Each node's, given its parent. They are even by default.
    """

    # The labelled dimensions of the data, for matching the start and the bounds. A transformation
    # drops them, since it cannot pass labelled arrays either.
    _dimensions: Sequence[Dimension] = ()

    def __init__(self, parents: Any, data: Any, probabilities: Any = None) -> None:
        self._branching, reader = Branching(parents), Reader()
        self.data, nodes = None, len(self._branching)
        if data is not None:
            needed_fields = functools.partial(_fields_of_length, nodes)
            self.data = reader.read_table(data, "data", needed_fields=needed_fields)
            self._dimensions = reader.labels.dimensions
            if (rows := len(jax.tree.leaves(self.data)[0])) != nodes:
                fault = f"node {rows} has none" if rows < nodes else f"there is no node {nodes}"
                raise ValueError(f"data: expected {nodes} rows, got {rows}: {fault}")
        self._probabilities = None
        if probabilities is not None:
            self._probabilities = _numbers(probabilities, "probabilities", reader)
            self._branching.check(self._probabilities)

    @classmethod
    def from_stages(
        cls, stages: Sequence[Any], probabilities: Any = None, *, size_limit: int = SIZE_LIMIT
    ) -> "ScenarioTree":
        """The tree of independent stages, with its nodes numbered stage by stage.

        Args:
            stages: For each stage its outcomes, read as scenarios are. Stage 0 has just one.
            probabilities: For each stage those of its outcomes, or `None` for even ones.
            size_limit: The most numbers that the tree may hold. A node counts for at least ten.
        """
        if not isinstance(stages, Sequence | np.ndarray | jax.Array) or not len(stages):
            raise TypeError(f"stages: expected a list with each stage's outcomes, got {stages!r}")
        readers = [Reader() for _ in stages]
        read = [readers[t].read_table(own, f"stages[{t}]") for t, own in enumerate(stages)]
        read = _common_fields(read)
        dimensions = [dimension for reader in readers for dimension in reader.labels.dimensions]
        check_same_order(readers[0].labels.dimensions, dimensions)
        counts = [len(jax.tree.leaves(own)[0]) for own in read]
        if counts[0] != 1:
            raise ValueError(f"stages[0]: expected one outcome, the root's, got {counts[0]}")
        numbers = sum(leaf.size for leaf in jax.tree.leaves(read[0]))
        widths = _widths(counts, numbers, whole_number(size_limit, "size_limit"))
        firsts, offsets = np.cumsum([0, *widths]), np.cumsum([0, *counts])
        parents = [firsts[t - 1] + np.arange(widths[t]) // counts[t] for t in range(1, len(read))]
        outcome = np.concatenate(
            [offsets[t] + np.arange(w) % counts[t] for t, w in enumerate(widths)]
        )
        data = jax.tree.map(lambda *own: _joined(own)[outcome], *read)
        if probabilities is not None:
            probabilities = _joined(_by_stage(probabilities, counts))[outcome]
        tree = cls(np.concatenate([[-1], *parents]), data, probabilities)
        tree._dimensions = readers[0].labels.dimensions
        return tree

    @classmethod
    def from_paths(cls, paths: Any, branching: Any, *, key: Any) -> "ScenarioTree":
        """Cluster sampled paths, stage by stage.

        The paths through a node are split by k-means on the next stage's values alone. Each group
        becomes a child with their mean, and their share as its probability.

        Args:
            paths: A pytree of arrays with leading axes of paths and stages.
            branching: The most children of a node: one number, or one for each stage but the last.
            key: For the clustering.
        """
        reader = Reader()
        paths = reader.read_table(paths, "paths")
        paths, rng = on_host(paths, "paths"), generator_of(key)
        paths = _with_stages(paths)
        shapes = {leaf.shape[:2] for leaf in jax.tree.leaves(paths)}
        if len(shapes) > 1 or len(min(shapes)) < 2 or not min(shapes)[1]:
            raise ValueError(f"paths: expected the same two leading axes, got {sorted(shapes)}")
        ((count, depth),) = shapes
        most = [branching] * (depth - 1) if np.ndim(branching) == 0 else list(branching)
        if len(most) != depth - 1:
            raise ValueError(
                f"branching: expected {depth - 1} numbers for paths of {depth} stages, "
                f"got {len(most)}"
            )
        node, even, first = np.zeros(count, int), np.ones(count), 0
        parents, data, chances = [], [], []
        for t, limit in enumerate([1, *(whole_number(k, "branching") for k in most)]):
            now = jax.tree.map(lambda a, t=t: a[:, t], paths)
            features, sizes = features_of(now), np.bincount(node)
            labels = np.zeros(count, int)
            for group in np.split(np.argsort(node, stable=True), np.cumsum(sizes)[:-1]):
                labels[group] = clustered(features[group], even[group], limit, rng)
            pairs, node = np.unique(np.c_[node, labels], axis=0, return_inverse=True)
            node = node.ravel()
            parents.append(pairs[:, 0] + first - len(sizes))
            chances.append(np.bincount(node) / sizes[pairs[:, 0]])
            data.append(representatives(now, features, even, node))
            first += len(pairs)
        joined = jax.tree.map(lambda *own: _joined(own), *data)
        tree = cls(np.concatenate(parents), joined, np.concatenate(chances))
        tree._dimensions = reader.labels.dimensions
        return tree

    @property
    def parents(self) -> Int[np.ndarray, " nodes"]:
        """Each node's parent, and -1 for the root."""
        return self._branching.parents

    @property
    def stage(self) -> Int[np.ndarray, " nodes"]:
        """Each node's depth, from zero."""
        return self._branching.stage

    @property
    def probabilities(self) -> Any:
        """Each node's, given its parent."""
        if (given := self._probabilities) is None:
            return self._branching.even()
        return given / self._branching.among_siblings(given)

    @property
    def weights(self) -> Any:
        """The probability of reaching each node."""
        return self._branching.along_paths(self.probabilities)

    def __repr__(self) -> str:
        shape = self._branching
        leaves = np.count_nonzero(shape.children == 0)
        return f"ScenarioTree({len(shape):,} nodes, {shape.depth:,} stages, {leaves:,} leaves)"

    def tree_flatten(self) -> tuple[Any, Branching]:
        return (self.data, self._probabilities), self._branching

    @classmethod
    def tree_unflatten(cls, branching: Branching, leaves: Any) -> "ScenarioTree":
        tree = object.__new__(cls)
        tree._branching, (tree.data, tree._probabilities) = branching, leaves
        return tree


def _fields_of_length(nodes: int, fields: PyTree) -> list[Field]:
    """The fields that have a row for each node. Any others can be of no use to a function."""
    readable = [field for field in jax.tree.leaves(fields) if field.is_readable]
    return [field for field in readable if len(field.values) == nodes]


def _with_stages(paths: PyTree) -> PyTree:
    """The paths, in which a field with no axis of stages is unreadable."""
    if all(leaf.ndim < 2 for leaf in jax.tree.leaves(paths)):
        return paths

    def checked(path: Any, leaf: Any) -> Any:
        where = f"paths{jax.tree_util.keystr(path)}"
        reason = f"{where}: expected the same two leading axes as the others, got {leaf.shape}"
        return leaf if leaf.ndim >= 2 else Unreadable(reason, ValueError)

    return jax.tree.map_with_path(checked, paths)


def _common_fields(stages: list[PyTree]) -> list[PyTree]:
    """The stages' outcomes, in which a field that is not alike in all of them is unreadable."""
    by_path = [dict(jax.tree.leaves_with_path(own, is_leaf=is_unreadable)) for own in stages]

    def common(stage: int, path: Any, first: Any) -> Any:
        for t, fields in enumerate(by_path):
            field = fields.get(path)
            if is_unreadable(field):
                return field
            if field is None or field.shape[1:] != first.shape[1:]:
                return Unreadable(
                    f"stages[{t}]: expected outcomes like that of stages[0], {_form(stages[0])}, "
                    f"got {_form(stages[t])}",
                    ValueError,
                )
        return by_path[stage][path]

    alike = [
        jax.tree.map_with_path(functools.partial(common, t), stages[0], is_leaf=is_unreadable)
        for t in range(len(stages))
    ]
    if not jax.tree.leaves(alike[0]):
        refuse_unreadable(alike[0])
    return alike


def _form(outcomes: PyTree) -> PyTree:
    return jax.tree.map(lambda a: str(a.shape[1:]), outcomes)


def _widths(counts: list[int], numbers: int, size_limit: int) -> list[int]:
    """The nodes of each stage, unless so many nodes of so many `numbers` pass the limit."""
    widths: list[int] = []
    nodes = 0
    for t, count in enumerate(counts):
        widths.append(count * math.prod(widths[-1:]))
        nodes += widths[-1]
        if (entries := nodes * max(numbers, _NUMBERS_PER_NODE)) > size_limit:
            raise ValueError(
                f"size_limit: expected a tree of at most {size_limit:,} entries, got {entries:,} "
                f"for {nodes:,} nodes by stage {t}. Use fewer outcomes or from_paths, or raise "
                "size_limit if the memory is there."
            )
    return widths


def _by_stage(probabilities: Any, counts: list[int]) -> list[Any]:
    if len(probabilities) != len(counts):
        raise ValueError(
            f"probabilities: expected {len(counts)} entries, one per stage, "
            f"got {len(probabilities)}"
        )
    found = []
    for t, (own, count) in enumerate(zip(probabilities, counts, strict=True)):
        name = f"probabilities[{t}]"
        found.append(np.full(count, 1 / count) if own is None else _numbers(own, name, Reader()))
        if found[-1].shape != (count,):
            raise ValueError(f"{name}: expected shape ({count},), got {found[-1].shape}")
    return found


def _numbers(values: Any, name: str, reader: Reader) -> Any:
    read = reader.apart().read(list(values) if isinstance(values, tuple) else values, name)
    refuse_unreadable(read)
    read = jnp.stack(read) if isinstance(read, list) else read
    if not hasattr(read, "shape"):
        raise TypeError(f"{name}: expected an array, got {type(values).__name__}")
    return read if jnp.issubdtype(read.dtype, jnp.floating) else read.astype(float)


def _joined(arrays: Sequence[Any]) -> Any:
    return (np if all(isinstance(a, np.ndarray) for a in arrays) else jnp).concatenate(arrays)
