"""Pytrees as flat vectors."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._tracing.traced import ArraySpec


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def specs(self) -> PyTree:
        """The pytree, with leaves that have only a shape."""
        return self.structure.unflatten([ArraySpec(shape, None) for shape in self.shapes])

    @property
    def leaf_indices(self) -> list[np.ndarray]:
        """Where each leaf lies in the flat vector."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return np.split(np.arange(self.size), ends[:-1])

    @property
    def part_sizes(self) -> list[int]:
        """The size of each entry, where the pytree is a tuple."""
        ends = np.cumsum([0, *(child.num_leaves for child in self.structure.children())])
        return [sum(map(math.prod, self.shapes[a:b])) for a, b in pairwise(ends)]

    @property
    def part_of_entry(self) -> np.ndarray:
        """For each place in the flat vector, the entry of the tuple that it belongs to."""
        sizes = self.part_sizes
        return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)

    @property
    def in_second(self) -> np.ndarray:
        """Where the pytree is a tuple of pairs, the places that belong to their second parts."""
        flags = [
            bool(k)
            for pair in self.structure.children()
            for k, part in enumerate(pair.children())
            for _ in range(part.num_leaves)
        ]
        return np.repeat(flags, [math.prod(shape) for shape in self.shapes])

    def unflatten(self, flat: Array) -> PyTree:
        """The pytree in the last axis of `flat`. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            piece = jax.lax.slice_in_dim(flat, start, start + math.prod(shape), axis=-1)
            leaves.append(piece.reshape(flat.shape[:-1] + shape))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: PyTree, dtype: Any, leading: tuple[int, ...] = ()) -> Float[Array, "*k size"]:
    """The leaves of a pytree, end to end, behind any `leading` axes that they share."""
    leaves = [
        jnp.reshape(leaf, (*leading, jnp.size(leaf) // math.prod(leading))).astype(dtype)
        for leaf in jax.tree.leaves(tree)
    ]
    return jnp.concatenate(leaves, -1) if leaves else jnp.zeros((*leading, 0), dtype)
