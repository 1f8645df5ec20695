"""Convert between pytrees and the flat vectors that the solvers work on.

`flatten` lays a pytree's leaves end to end, and a `Layout` remembers how to undo that. It does the
job of `jax.flatten_util.ravel_pytree`. But a layout is hashable data, so it can be a static part of
a compiled program, and it says which entries of the vector belong to which player or function.

The pytree is usually a tuple, such as that of the players' decisions. Its elements are its *parts*.
In shapes, `*k` stands for any leading axes.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._tracing.traced import ArraySpec


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in a flat vector.

    Attributes:
        structure: The pytree without its leaves, as a `PyTreeDef`.
        shapes: The shape of each leaf.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """The layout of a pytree whose leaves have shapes."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure=structure, shapes=tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def specs(self) -> PyTree:
        """The pytree, with leaves that have only a shape. Other layouts can be built from it."""
        return self.structure.unflatten([ArraySpec(shape, dtype=None) for shape in self.shapes])

    @property
    def leaf_sizes(self) -> list[int]:
        """The number of entries in each leaf."""
        return [math.prod(shape) for shape in self.shapes]

    @property
    def leaf_indices(self) -> list[np.ndarray]:
        """For each leaf, the indices of its entries in the flat vector."""
        ends = np.cumsum(self.leaf_sizes)
        return np.split(np.arange(self.size), ends[:-1])

    @property
    def part_sizes(self) -> list[int]:
        """The number of entries in each part, if the pytree is a tuple."""
        leaf_sizes = self.leaf_sizes
        first_leaves = np.cumsum([0, *(part.num_leaves for part in self.structure.children())])
        return [sum(leaf_sizes[start:end]) for start, end in pairwise(first_leaves)]

    @property
    def part_of_entry(self) -> np.ndarray:
        """For each entry of the flat vector, the part that it belongs to."""
        sizes = self.part_sizes
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    @property
    def is_second_of_pair(self) -> np.ndarray:
        """For each entry, whether it lies in the second half of its part. Each part is a pair."""
        by_leaf = [
            position > 0
            for pair in self.structure.children()
            for position, half in enumerate(pair.children())
            for _ in range(half.num_leaves)
        ]
        return np.repeat(by_leaf, self.leaf_sizes)

    def unflatten(self, flat: Float[Array, "*k size"]) -> PyTree:
        """The pytree that lies along the last axis of `flat`. Each leaf keeps the other axes."""
        leaves = []
        start = 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            entries = jax.lax.slice_in_dim(flat, start, end, axis=-1)
            leaves.append(entries.reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)


def flatten(
    tree: PyTree, dtype: DTypeLike, leading: tuple[int, ...] = ()
) -> Float[Array, "*k size"]:
    """The leaves of a pytree, converted to this type and laid end to end along a last axis.

    If every leaf's shape begins with `leading`, such as an axis of scenarios, those axes are kept.
    """
    leaves = [
        jnp.reshape(leaf, (*leading, jnp.size(leaf) // math.prod(leading))).astype(dtype)
        for leaf in jax.tree.leaves(tree)
    ]
    return jnp.concatenate(leaves, -1) if leaves else jnp.zeros((*leading, 0), dtype)
