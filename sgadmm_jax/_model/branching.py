"""The shape of a scenario tree: who is whose parent. It is always known before tracing."""

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.arrays import concrete_or_none

_ROUNDING = 1e-5  # By how much the probabilities of a node's children may miss one.


class Branching:
    """Checked parents, which compare by value."""

    def __init__(self, parents: Any) -> None:
        known = concrete_or_none(parents)
        if known is None:
            raise TypeError("parents: expected concrete numbers, since they shape the program")
        if known.ndim != 1 or not known.size or known.dtype.kind not in "iu":
            raise ValueError(
                "parents: expected a whole number for each node, "
                f"got shape {known.shape} and dtype {known.dtype}"
            )
        if known[0] != -1:
            raise ValueError(f"parents: expected -1 for node 0, the root, got {known[0]}")
        wrong = np.flatnonzero((known < 0) | (known >= np.arange(len(known))))[1:]
        if wrong.size:
            node, parent = wrong[0], known[wrong[0]]
            fault = "a second root" if parent < 0 else f"node {parent}, which is not before it"
            raise ValueError(f"parents: expected an earlier node for node {node}, got {fault}")
        self.parents = known.astype(np.int32)
        self.parents.flags.writeable = False
        self._digest = hashlib.sha256(self.parents.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Branching) and self._digest == other._digest

    def __len__(self) -> int:
        return len(self.parents)

    @functools.cached_property
    def above(self) -> Int[np.ndarray, " nodes"]:
        """The parents, with the root as its own."""
        return np.maximum(self.parents, 0)

    @functools.cached_property
    def stage(self) -> Int[np.ndarray, " nodes"]:
        """By pointer jumping: each pass doubles how far up a node has counted."""
        stage, above = (self.parents >= 0).astype(np.int32), self.above
        while above.any():
            stage, above = stage + stage[above], above[above]
        stage.flags.writeable = False
        return stage

    @property
    def depth(self) -> int:
        """The number of stages."""
        return int(self.stage.max()) + 1

    @functools.cached_property
    def children(self) -> Int[np.ndarray, " nodes"]:
        return np.bincount(self.parents[1:], minlength=len(self))

    def even(self) -> Float[np.ndarray, " nodes"]:
        """Equal probabilities for a node's children."""
        return np.append(1.0, 1 / self.children[self.parents[1:]])

    def among_siblings(self, values: Any) -> Any:
        """For each node, the sum over it and its siblings."""
        group = self.parents + 1
        if isinstance(values, np.ndarray):
            return np.bincount(group, values)[group].astype(values.dtype)
        return jnp.zeros(len(self) + 1, values.dtype).at[group].add(values)[group]

    def along_paths(self, factors: Any) -> Any:
        """For each node, the product over it and its ancestors. The root's must be one."""
        above: Any = self.above if isinstance(factors, np.ndarray) else jnp.asarray(self.above)
        for _ in range((self.depth - 1).bit_length()):
            factors, above = factors * factors[above], above[above]
        return factors

    def check(self, probabilities: Float[Array, " nodes"] | np.ndarray) -> None:
        """Refuse conditional probabilities that are known to be wrong."""
        if probabilities.shape[:1] != (len(self),) or probabilities.ndim != 1:
            raise ValueError(
                f"probabilities: expected shape ({len(self)},), one for each node, "
                f"got {probabilities.shape}"
            )
        if (known := concrete_or_none(probabilities)) is None:
            return
        if (wrong := np.flatnonzero(~(np.isfinite(known) & (known >= 0)))).size:
            raise ValueError(
                "probabilities: expected finite non-negative numbers, "
                f"got {known[wrong[0]]} for node {wrong[0]}"
            )
        sums = self.among_siblings(known.astype(float))
        if (wrong := np.flatnonzero(np.abs(sums - 1) > _ROUNDING)).size:
            node, total = wrong[0], sums[wrong[0]]
            whose = f"for the children of node {self.parents[node]}" if node else "for node 0"
            raise ValueError(
                f"probabilities: expected a sum of one {whose}, got {total:.6g}. "
                "They are conditional on the parent."
            )
