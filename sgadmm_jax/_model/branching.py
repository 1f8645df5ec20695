"""The shape of a scenario tree: which node is whose parent.

A `ScenarioTree` holds a `Branching` as the static part of its pytree, beside data and probabilities
that may be traced. The shape decides the shapes of a solve's arrays, so it is always concrete, and
compiled programs are keyed on it.

Node 0 is the root, and a parent comes before its children. A node's *stage* is its distance from
the root.
"""

import functools
import hashlib

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._runtime.arrays import concrete_or_none
from .arrays import AnyArray, UserData

# The probabilities of a node's children may miss a sum of one by this much, to allow for rounding.
_SUM_TOLERANCE = 1e-5


class Branching:
    """The checked parents of a tree's nodes. Two are equal if their parents are.

    Attributes:
        parents: The index of each node's parent, and -1 for the root. It is read-only.
    """

    def __init__(self, parents: UserData) -> None:
        self.parents = _read_parents(parents)
        # Comparing and hashing by a digest takes the same time however large the tree is.
        self._digest = hashlib.sha256(self.parents.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Branching) and self._digest == other._digest

    def __len__(self) -> int:
        """The number of nodes."""
        return len(self.parents)

    @functools.cached_property
    def parent_or_root(self) -> Int[np.ndarray, " nodes"]:
        """Each node's parent, with the root as its own parent, so that all are valid indices."""
        return np.maximum(self.parents, 0)

    @functools.cached_property
    def stage(self) -> Int[np.ndarray, " nodes"]:
        """Each node's distance from the root.

        It is found by pointer jumping. Each node knows its distance to some ancestor, at first its
        parent. A pass adds that ancestor's distance and adopts its ancestor, which doubles the
        reach, until every node's ancestor is the root.
        """
        ancestor = self.parent_or_root
        distance = (self.parents >= 0).astype(np.int32)
        while ancestor.any():
            distance = distance + distance[ancestor]
            ancestor = ancestor[ancestor]
        distance.flags.writeable = False
        return distance

    @property
    def num_stages(self) -> int:
        """The number of stages, which is the number of nodes on the longest path."""
        return int(self.stage.max()) + 1

    @functools.cached_property
    def num_children(self) -> Int[np.ndarray, " nodes"]:
        """The number of children of each node. It is zero at a leaf."""
        return np.bincount(self.parents[1:], minlength=len(self))

    def even_probabilities(self) -> Float[np.ndarray, " nodes"]:
        """Each node's probability given its parent, if all siblings are equally likely."""
        return np.append(1.0, 1 / self.num_children[self.parents[1:]])

    def sum_over_siblings(self, values: Float[AnyArray, " nodes"]) -> Float[AnyArray, " nodes"]:
        """For each node, the sum of the values of that node and its siblings."""
        family = self.parents + 1  # Siblings share this index. The root is alone in family 0.
        if isinstance(values, np.ndarray):
            return np.bincount(family, values)[family].astype(values.dtype)
        return jnp.zeros(len(self) + 1, values.dtype).at[family].add(values)[family]

    def product_over_ancestors(
        self, factors: Float[AnyArray, " nodes"]
    ) -> Float[AnyArray, " nodes"]:
        """For each node, the product of the factors of that node and all its ancestors.

        It is found by pointer jumping: each pass doubles the number of nodes that a product covers.
        A product that has reached the root takes its factor again, so that factor must be one.
        """
        ancestor = (
            self.parent_or_root
            if isinstance(factors, np.ndarray)
            else jnp.asarray(self.parent_or_root)
        )
        num_passes = (self.num_stages - 1).bit_length()
        products = factors
        for _ in range(num_passes):
            products = products * products[ancestor]
            ancestor = ancestor[ancestor]
        return products

    def check_probabilities(self, probabilities: Float[AnyArray, " nodes"]) -> None:
        """Refuse conditional probabilities unless those of each node's children sum to one.

        They must also be finite and non-negative. Of traced ones, only the shape is checked.
        """
        if probabilities.shape != (len(self),):
            raise ValueError(
                f"probabilities: expected shape ({len(self)},), one for each node, "
                f"got {probabilities.shape}"
            )
        values = concrete_or_none(probabilities)
        if values is None:
            return

        invalid = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        if invalid.size:
            raise ValueError(
                "probabilities: expected finite non-negative numbers, "
                f"got {values[invalid[0]]} for node {invalid[0]}"
            )

        sums = self.sum_over_siblings(values.astype(float))
        unnormalised = np.flatnonzero(np.abs(sums - 1) > _SUM_TOLERANCE)
        if unnormalised.size:
            node = unnormalised[0]
            whose = f"for the children of node {self.parents[node]}" if node else "for node 0"
            raise ValueError(
                f"probabilities: expected a sum of one {whose}, got {sums[node]:.6g}. "
                "They are conditional on the parent."
            )


def _read_parents(argument: UserData) -> Int[np.ndarray, " nodes"]:
    """The parents as a read-only array. The root must have -1, and any other an earlier node."""
    parents = concrete_or_none(argument)
    if parents is None:
        raise TypeError("parents: expected concrete numbers, since they shape the program")
    is_list_of_integers = parents.ndim == 1 and parents.dtype.kind in "iu"
    if not is_list_of_integers or not parents.size:
        raise ValueError(
            "parents: expected a whole number for each node, "
            f"got shape {parents.shape} and dtype {parents.dtype}"
        )
    if parents[0] != -1:
        raise ValueError(f"parents: expected -1 for node 0, the root, got {parents[0]}")

    has_earlier_parent = (parents >= 0) & (parents < np.arange(len(parents)))
    misplaced = np.flatnonzero(~has_earlier_parent)[1:]  # The first is the root.
    if misplaced.size:
        node = misplaced[0]
        parent = parents[node]
        fault = "a second root" if parent < 0 else f"node {parent}, which is not before it"
        raise ValueError(f"parents: expected an earlier node for node {node}, got {fault}")

    parents = parents.astype(np.int32)
    parents.flags.writeable = False
    return parents
