"""Solve with all scenarios' sparse matrix on the host, by SciPy's SuperLU in float64.

As in Clarabel and PIQP, the pivots are the diagonal, in an order that is found once. A little
regularisation makes that safe, and refinement takes it out again.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from .pattern import ON_THE_DIAGONAL, Pattern

_REGULARISATION = 2e-8  # Of entries of about one. Two pivots below the root of rounding lose all.
_REFINEMENTS, _ACCURATE = 4, 1e-10
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-4, 8, 1e10


class _Triangles:
    """SuperLU's factors as plain arrays: two unit lower triangles, and the pivots between them.

    Its own object frees its memory only in the thread that made it, and callbacks change threads.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        lu = splu(matrix, "NATURAL", **ON_THE_DIAGONAL)
        self.places, lower, upper = (lu.perm_r.copy(), lu.perm_c.copy()), lu.L, lu.U
        del lu
        self.pivots = upper.diagonal()
        upper.data /= self.pivots[upper.indices]
        self.triangles = (lower, upper.T.tocsc())

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        order = -1 if transposed else 1
        (first, second), (into, out_of) = self.triangles[::order], self.places[::order]
        found, options = np.empty_like(right), {"overwrite_A": True, "unit_diagonal": True}
        found[into] = right
        found = spsolve_triangular(first, found, lower=True, **options) / self.pivots
        return spsolve_triangular(second.T, found, lower=False, **options)[out_of]


class _Factors(NamedTuple):
    """`given` is what they were made from. `lu` is `None` if the matrix is singular."""

    given: list[np.ndarray]
    matrix: Any
    scale: np.ndarray
    lu: Any


class Assembly:
    """The matrix for scenarios in tiles of this `shape`, in the order of elimination.

    It keeps the last factors, since a callback can hand only arrays to the next.
    """

    def __init__(self, pattern: Pattern, shape: tuple[int, int]) -> None:
        (n, k, m), (tiles, width) = pattern.sizes, shape
        count, order = tiles * width, pattern.order(tiles * width > 1)
        size, local = n + (k + m) * count, np.argsort(order).astype(np.int32)
        scenario = np.arange(count, dtype=np.int32).reshape(tiles, 1, width)
        last = np.arange(n + k + m) < n if count > 1 else np.zeros(n + k + m, bool)
        place = local[:, None] + (k + m) * np.where(last[:, None], count - 1, scenario)
        parts = (place[0, :n, 0], place[:, n : n + k], place[:, n + k :])
        self.place = np.concatenate([own.ravel() for own in parts])
        self.order, self.shape = np.argsort(self.place), shape
        self.is_variable = self.order < n + k * count

        down, along = map(
            np.append,
            (pattern.entry_equations, pattern.entry_variables),
            pattern.multiplier_entries,
        )
        self.in_x = (down < n)[None, :, None]
        keys = (place[:, along].astype(np.int64) * size + place[:, down]).ravel()
        keys, slots = np.unique(np.append(keys, np.arange(size) * (size + 1)), return_inverse=True)
        self.slots, self.diagonal = np.split(slots.astype(np.int32), [len(slots) - size])
        self.down, self.along = (keys % size).astype(np.int32), (keys // size).astype(np.int32)
        self.starts = np.searchsorted(self.along, np.arange(size + 1)).astype(np.int32)
        self._last: _Factors | None = None

    def solve(self, transposed: bool, right: Any, *given: Any) -> np.ndarray:
        """`given` is the entries, the scenarios' weights, the diagonal, and whether to convexify.

        The answer is NaN if the matrix is singular.
        """
        right, arrays, factors = np.asarray(right), list(map(np.array, given)), self._last
        with np.errstate(all="ignore"):
            if factors is None or not all(map(np.array_equal, arrays, factors.given)):
                self._last = factors = None
                self._last = factors = self._factorise(arrays)
            if factors.lu is None:
                return np.full_like(right, np.nan)
            wanted = np.where(factors.scale > 0, right[self.order] * factors.scale, 0)
            found = _refined(factors, wanted, transposed) * factors.scale
            return found[self.place].astype(right.dtype)

    def _factorise(self, given: list[np.ndarray]) -> _Factors:
        (entries, weight, diagonal, convexify), size = given, len(self.place)
        diagonal = diagonal[self.order].astype(float)
        scale = 1 / np.sqrt(1 + diagonal)  # Zero for what is held.
        terms = np.where(self.in_x, entries * weight, entries).ravel()
        # With no terms at all, `bincount` returns integers.
        data = np.bincount(self.slots, terms, len(self.down)).astype(float, copy=False)
        data *= scale[self.down] * scale[self.along]
        data[self.diagonal] += np.where(scale > 0, diagonal * scale**2, 1)
        least, shift = np.maximum(_REGULARISATION - diagonal, 0), 0.0

        def with_diagonal(added: np.ndarray) -> sparse.csc_array:
            own = data.copy()
            own[self.diagonal] += added
            return sparse.csc_array((own, self.down, self.starts), (size, size))

        while np.isfinite(data).all():
            added = shift * self.is_variable * scale**2
            try:
                lu = _Triangles(with_diagonal(added + least))
            except RuntimeError:
                break
            if not (convexify and shift < _LAST_SHIFT and self._is_concave(lu)):
                return _Factors(given, with_diagonal(added), scale, lu)
            shift = max(_SHIFT_GROWTH * shift, _FIRST_SHIFT)
        return _Factors(given, None, scale, None)

    def _is_concave(self, lu: _Triangles) -> bool:
        """IPOPT's test of the inertia: a row that makes up for a negative pivot has one too."""
        negative = (lu.pivots < 0)[lu.places[1]]
        return (negative & self.is_variable).sum() > (negative & ~self.is_variable).sum()


def _refined(factors: _Factors, right: np.ndarray, transposed: bool) -> np.ndarray:
    matrix = factors.matrix.T if transposed else factors.matrix
    found = factors.lu.solve(right, transposed)
    error = right - matrix @ found
    for _ in range(_REFINEMENTS):
        if not (size := np.abs(error).max()) > _ACCURATE * np.abs(right).max():
            break
        better = found + factors.lu.solve(error, transposed)
        error = right - matrix @ better
        found = better if np.abs(error).max() < size else found
        if not np.abs(error).max() < size / 2:
            break
    return found


assembly_of = functools.lru_cache(2)(Assembly)
