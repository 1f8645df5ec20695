"""Where a scenario's matrices are zero, whatever the point and the data."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

_WORTHWHILE = 0.6  # The most of a matrix's entries that a sparser form may keep.


class IndexGroups(NamedTuple):
    """Which entries of a vector each of g owners has. One with fewer is padded with -1."""

    table: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, masks: Iterable[Bool[np.ndarray, " d"]]) -> "IndexGroups":
        members = [np.flatnonzero(mask).tolist() for mask in masks]
        most = max(map(len, members))
        return cls(tuple((*own, *[-1] * (most - len(own))) for own in members))

    @classmethod
    def whole(cls, size: int) -> "IndexGroups":
        """One owner has all the entries, in their order."""
        return cls((tuple(range(size)),))

    def starting_with(self, is_first: Bool[np.ndarray, " d"]) -> "IndexGroups":
        """The same owners, each with these of its entries moved to the front."""

        def is_later(entry: int) -> bool:
            return entry < 0 or not is_first[entry]

        return IndexGroups(tuple(tuple(sorted(own, key=is_later)) for own in self.table))

    def _is_whole(self, size: int) -> bool:
        return self == IndexGroups.whole(size)

    @property
    def real(self) -> Bool[np.ndarray, "1 g b 1"]:
        return np.array(self.table, np.int32)[None, :, :, None] >= 0

    @property
    def _at(self) -> np.ndarray:
        return np.array(self.table, np.int32).clip(0)

    def split(self, values: Float[Array, "T d *c"]) -> Float[Array, "T g b *c"]:
        """Padding repeats some entry."""
        if self._is_whole(values.shape[1]):
            return values[:, None]
        return _take(values, self._at)

    def join(self, values: Float[Array, "T g b c"]) -> Float[Array, "T d c"]:
        """The reverse of `split`, if every entry has one owner."""
        if self._is_whole(values.shape[2]):
            return values[:, 0]
        table = np.ravel(self.table)
        order = np.argsort(table)[(table < 0).sum() :].astype(np.int32)
        return _take(jax.lax.collapse(values, 1, 3), order)

    def of_each_row(self, matrix: Float[Array, "T g d c"]) -> Float[Array, "T g b c"]:
        """Where the owners are the matrix's rows."""
        return _entries(matrix, np.arange(len(self.table))[:, None], self._at)

    def block(
        self, matrix: Float[Array, "T i j c"], columns: "IndexGroups"
    ) -> Float[Array, "T g a b c"]:
        """Each owner's rows and columns."""
        if self._is_whole(matrix.shape[1]) and columns._is_whole(matrix.shape[2]):
            return matrix[:, None]
        return _entries(matrix, self._at[:, :, None], columns._at[:, None, :])


def _take(values: Array, at: np.ndarray) -> Array:
    """Along the second axis. By itself, `take` gets the shape of an empty result wrong."""
    found = jnp.take(values, at, 1, mode="clip")
    return found.reshape(len(values), *at.shape, *values.shape[2:])


def _entries(matrix: Array, down: np.ndarray, along: np.ndarray) -> Array:
    at = (down * matrix.shape[2] + along).astype(np.int32)
    return _take(jax.lax.collapse(matrix, 1, 3), at)


class Parts(NamedTuple):
    """A second stage often falls into parts that meet only in x, such as periods with no storage.

    Attributes:
        variables: Each part's share of y, in the order of elimination.
        rows: The rows that those are in.
        columns: Each row's share of x, if that is small.
        mixed: Whether any row may have both x and y.
    """

    variables: IndexGroups
    rows: IndexGroups
    columns: IndexGroups | None = None
    mixed: bool = True

    @classmethod
    def whole(cls, variables: int, rows: int) -> "Parts":
        return cls(IndexGroups.whole(variables), IndexGroups.whole(rows))

    @classmethod
    def of(cls, linked: Bool[np.ndarray, "k+m k+m"], coupling: Bool[np.ndarray, "m n"]) -> "Parts":
        """From the patterns of a scenario's KKT matrix, and of its rows' Jacobian in x."""
        labels, count = connected_components(linked, directed=False)[1], len(linked) - len(coupling)
        sizes, parts = np.bincount(labels[:count]), cls.whole(count, len(coupling))
        bins: list[list[int]] = []  # Small parts are packed together.
        for label in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
            room = next((own for own in bins if sizes[[*own, label]].sum() <= sizes.max()), None)
            bins.append([label]) if room is None else room.append(label)
        if len(bins) * sizes.max() ** 2 <= _WORTHWHILE * count**2:
            kinds = (labels[:count], labels[count:])
            variables, rows = (IndexGroups.of(np.isin(kind, own) for own in bins) for kind in kinds)
            parts = cls(variables, rows)
        sparse = 0 < coupling.sum(1).max(initial=0) <= _WORTHWHILE * coupling.shape[1]
        mixed = bool((coupling.any(1) & linked[count:, :count].any(1)).any())
        return parts._replace(columns=IndexGroups.of(coupling) if sparse else None, mixed=mixed)
