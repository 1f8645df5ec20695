"""The independent parts of a scenario's block, which can each be factorised by themselves.

A second stage often falls into *parts* that meet only in the first stage x, such as periods with no
storage between them. Factorising g parts of d variables is far cheaper than one block of g d.
`_extensive` finds the parts from where a scenario's matrices are zero whatever the point and the
data, and `elimination` uses them.

A scenario has k variables y and m constraints, and x has n entries. Arrays hold the scenarios in
T tiles of c (see `tiles`).
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import connected_components

# A sparser form of a matrix is used only if it keeps at most this fraction of the entries.
_MOST_DENSITY = 0.6
_PADDING = -1


class IndexGroups(NamedTuple):
    """g groups of indices into a vector, each padded to the length d of the longest.

    With a single group, it is an order of the vector's entries.

    Attributes:
        table: The indices in each group, followed by -1 for any padding. It is made of tuples, so
            that it can be hashed as a static field.
    """

    table: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, masks: Iterable[Bool[np.ndarray, " size"]]) -> "IndexGroups":
        """One group for each mask, with the indices at which that mask is true."""
        groups = [np.flatnonzero(mask).tolist() for mask in masks]
        longest = max(map(len, groups))
        return cls(tuple(tuple(group + [_PADDING] * (longest - len(group))) for group in groups))

    @classmethod
    def whole(cls, size: int) -> "IndexGroups":
        """A single group with all the indices, in their order."""
        return cls((tuple(range(size)),))

    def starting_with(self, is_first: Bool[np.ndarray, " size"]) -> "IndexGroups":
        """The same groups, each with the indices for which `is_first` holds moved to its front."""

        def goes_behind(index: int) -> bool:
            return index == _PADDING or not is_first[index]

        return IndexGroups(tuple(tuple(sorted(group, key=goes_behind)) for group in self.table))

    @property
    def is_real(self) -> Bool[np.ndarray, "1 g d 1"]:
        """Which places in the groups are not padding."""
        return np.array(self.table, np.int32)[None, :, :, None] >= 0

    @property
    def _indices(self) -> Int[np.ndarray, "g d"]:
        """The table as an array, with index zero in place of the padding."""
        return np.array(self.table, np.int32).clip(0)

    def _is_whole(self, size: int) -> bool:
        return self == IndexGroups.whole(size)

    def split(self, values: Float[Array, "T size *c"]) -> Float[Array, "T g d *c"]:
        """Gather each group's entries along the second axis. Padding repeats the first entry."""
        if self._is_whole(values.shape[1]):
            return values[:, None]
        return _take(values, self._indices)

    def join(self, values: Float[Array, "T g d c"]) -> Float[Array, "T size c"]:
        """Undo `split`. Every index must be in exactly one group."""
        if self._is_whole(values.shape[2]):
            return values[:, 0]
        indices = np.ravel(self.table)
        num_padded = (indices == _PADDING).sum()
        places = np.argsort(indices)[num_padded:].astype(np.int32)  # The padding sorts first.
        return _take(jax.lax.collapse(values, 1, 3), places)

    def take_from_rows(self, matrix: Float[Array, "T g size c"]) -> Float[Array, "T g d c"]:
        """From row i of a matrix, the entries whose columns are in group i."""
        return _take_entries(matrix, np.arange(len(self.table))[:, None], self._indices)

    def submatrices(
        self, matrix: Float[Array, "T rows columns c"], columns: "IndexGroups"
    ) -> Float[Array, "T g d e c"]:
        """For each i, the submatrix of the rows in group i here, and the group i of `columns`."""
        if self._is_whole(matrix.shape[1]) and columns._is_whole(matrix.shape[2]):
            return matrix[:, None]
        return _take_entries(matrix, self._indices[:, :, None], columns._indices[:, None, :])


def _take(values: Array, indices: np.ndarray) -> Array:
    """`take` along the second axis. By itself, that gets the shape of an empty result wrong."""
    taken = jnp.take(values, indices, 1, mode="clip")
    return taken.reshape(len(values), *indices.shape, *values.shape[2:])


def _take_entries(matrix: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """`matrix[:, rows, columns]`, as a single `take` from the flattened matrices."""
    flat_indices = (rows * matrix.shape[2] + columns).astype(np.int32)
    return _take(jax.lax.collapse(matrix, 1, 3), flat_indices)


class Parts(NamedTuple):
    """Where the matrices of a scenario's block are zero.

    Attributes:
        variables: The entries of y in each part, in the order in which they become pivots.
        constraints: The constraints that depend on each part. One that has no y may be in none.
        x_of_constraint: The entries of x that each constraint depends on, or `None` if they are not
            few.
        has_mixed_constraints: Whether any constraint may depend on both x and y.
    """

    variables: IndexGroups
    constraints: IndexGroups
    x_of_constraint: IndexGroups | None = None
    has_mixed_constraints: bool = True

    @classmethod
    def whole(cls, num_variables: int, num_constraints: int) -> "Parts":
        """A single part, for a block in which no zeros are known."""
        return cls(
            variables=IndexGroups.whole(num_variables),
            constraints=IndexGroups.whole(num_constraints),
        )

    @classmethod
    def of(
        cls, block_pattern: Bool[np.ndarray, "k+m k+m"], x_pattern: Bool[np.ndarray, "m n"]
    ) -> "Parts":
        """Find the parts as the connected components of a block's graph.

        The block stays whole if its parts, with their padding, would keep too many of its entries.

        Args:
            block_pattern: Where the KKT matrix of a scenario's y and multipliers may be nonzero.
            x_pattern: Where the Jacobian of its constraints in x may be nonzero.
        """
        m, n = x_pattern.shape
        k = len(block_pattern) - m
        _, component = connected_components(block_pattern, directed=False)
        component_sizes = np.bincount(component[:k])
        bins = _pack_components(component_sizes)

        parts = cls.whole(k, m)
        if len(bins) * component_sizes.max() ** 2 <= _MOST_DENSITY * k**2:
            parts = cls(
                variables=IndexGroups.of(np.isin(component[:k], members) for members in bins),
                constraints=IndexGroups.of(np.isin(component[k:], members) for members in bins),
            )

        is_sparse_in_x = 0 < x_pattern.sum(1).max(initial=0) <= _MOST_DENSITY * n
        depends_on_x = x_pattern.any(1)
        depends_on_y = block_pattern[k:, :k].any(1)
        return parts._replace(
            x_of_constraint=IndexGroups.of(x_pattern) if is_sparse_in_x else None,
            has_mixed_constraints=bool((depends_on_x & depends_on_y).any()),
        )


def _pack_components(sizes: Int[np.ndarray, " components"]) -> list[list[int]]:
    """Pack components into bins of the size of the largest, to which every part will be padded.

    The rule is first fit, in order of decreasing size. Components of size zero are left out.
    """
    bins: list[list[int]] = []
    for component in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        for members in bins:
            if sizes[members].sum() + sizes[component] <= sizes.max():
                members.append(component)
                break
        else:
            bins.append([component])
    return bins
