"""What a user writes: the ways in which news can arrive."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .branching import Branching
from .clusters import clustered, features_of, generator_of, on_host, representatives
from .data import Reader, check_leading_axes, refuse_unreadable
from .scalars import whole_number

_MOST_NODES, _MOST_NUMBERS = 50_000_000, 500_000_000  # In a tree, and in its data.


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

    def __init__(self, parents: Any, data: Any, probabilities: Any = None) -> None:
        self._branching, reader = Branching(parents), Reader()
        self.data, nodes = reader.read(data, "data", records=True), len(self._branching)
        if self.data is not None:
            check_leading_axes(self.data, "data")
            if (rows := len(jax.tree.leaves(self.data)[0])) != nodes:
                fault = f"node {rows} has none" if rows < nodes else f"there is no node {nodes}"
                raise ValueError(f"data: expected {nodes} rows, got {rows}: {fault}")
        self._probabilities = None
        if probabilities is not None:
            self._probabilities = _numbers(probabilities, "probabilities", reader)
            self._branching.check(self._probabilities)

    @classmethod
    def from_stages(cls, stages: Sequence[Any], probabilities: Any = None) -> "ScenarioTree":
        """The tree of independent stages, with its nodes numbered stage by stage.

        Args:
            stages: For each stage its outcomes, read as scenarios are. Stage 0 has just one.
            probabilities: For each stage those of its outcomes, or `None` for even ones.
        """
        if not isinstance(stages, Sequence | np.ndarray | jax.Array) or not len(stages):
            raise TypeError(f"stages: expected a list with each stage's outcomes, got {stages!r}")
        read = [Reader().read(own, f"stages[{t}]", records=True) for t, own in enumerate(stages)]
        for t, own in enumerate(read):
            check_leading_axes(own, f"stages[{t}]")
            if _form(own) != _form(read[0]):
                raise ValueError(
                    f"stages[{t}]: expected outcomes like that of stages[0], {_form(read[0])}, "
                    f"got {_form(own)}"
                )
        counts = [len(jax.tree.leaves(own)[0]) for own in read]
        if counts[0] != 1:
            raise ValueError(f"stages[0]: expected one outcome, the root's, got {counts[0]}")
        widths = _widths(counts, sum(leaf.size for leaf in jax.tree.leaves(read[0])))
        firsts, offsets = np.cumsum([0, *widths]), np.cumsum([0, *counts])
        parents = [firsts[t - 1] + np.arange(widths[t]) // counts[t] for t in range(1, len(read))]
        outcome = np.concatenate(
            [offsets[t] + np.arange(w) % counts[t] for t, w in enumerate(widths)]
        )
        data = jax.tree.map(lambda *own: _joined(own)[outcome], *read)
        if probabilities is not None:
            probabilities = _joined(_by_stage(probabilities, counts))[outcome]
        return cls(np.concatenate([[-1], *parents]), data, probabilities)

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
        paths = Reader().read(paths, "paths", records=True)
        check_leading_axes(paths, "paths")
        paths, rng = on_host(paths, "paths"), generator_of(key)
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
        return cls(np.concatenate(parents), joined, np.concatenate(chances))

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


def _form(outcomes: PyTree) -> PyTree:
    return jax.tree.map(lambda a: str(a.shape[1:]), outcomes)


def _widths(counts: list[int], numbers: int) -> list[int]:
    """The nodes of each stage, unless there would be too many."""
    widths: list[int] = []
    total = 0
    for t, count in enumerate(counts):
        widths.append(count * math.prod(widths[-1:]))
        total += widths[-1]
        if total > min(_MOST_NODES, _MOST_NUMBERS // max(numbers, 1)):
            raise ValueError(
                f"stages: expected at most {_MOST_NODES:,} nodes and {_MOST_NUMBERS:,} numbers, "
                f"got {total:,} nodes of {numbers:,} by stage {t}. Use fewer outcomes, or "
                "from_paths."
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
    read = reader.apart()(list(values) if isinstance(values, tuple) else values, name)
    refuse_unreadable(read)
    read = jnp.stack(read) if isinstance(read, list) else read
    if not hasattr(read, "shape"):
        raise TypeError(f"{name}: expected an array, got {type(values).__name__}")
    return read if jnp.issubdtype(read.dtype, jnp.floating) else read.astype(float)


def _joined(arrays: Sequence[Any]) -> Any:
    return (np if all(isinstance(a, np.ndarray) for a in arrays) else jnp).concatenate(arrays)
