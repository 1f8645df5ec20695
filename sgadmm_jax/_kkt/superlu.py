"""Solve with the sparse KKT matrix of all scenarios on the host, by SciPy's SuperLU in float64.

`Sparse.factor` calls this module through a callback, so all of it is NumPy code. It solves
(K + D) d = rhs for a positive diagonal D, in these steps:

1. Add up the blocks' entries into one matrix, whose unknowns lie in the order of elimination.
2. Scale it on both sides by E = (1 + D)^(-1/2). That brings a huge entry of D down to one, and
   takes an unknown with an infinite entry out of the system.
3. Factorise it with the diagonal as the pivots, as Clarabel and PIQP do, so that the order need be
   found only once. A little regularisation of the diagonal makes that safe.
4. Solve, and take the regularisation out again by iterative refinement.

There are n shared variables x, and each block has k variables y and m constraints. The blocks lie
in T tiles of c (see `tiles`).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from .pattern import DIAGONAL_PIVOTING, Pattern

# The least entry of D in the factorisation, for a matrix whose entries are about one. Two pivots
# below the root of epsilon would lose all digits.
_REGULARISATION = 2e-8
# Refinement takes at most so many steps, and ends at this residual relative to the right-hand side.
_MOST_REFINEMENTS = 4
_REFINEMENT_TOL = 1e-10
# The inertia correction tries shifts that start here, grow by this factor, and end here.
_FIRST_SHIFT = 1e-4
_SHIFT_GROWTH = 8
_LAST_SHIFT = 1e10


class MatrixValues(NamedTuple):
    """The numbers that, together with a pattern, determine a factorisation.

    Attributes:
        entries: Each block's entries of K, in the order of `Pattern.all_entries`.
        weights: The weight of each block's terms in the equations of x.
        diagonal: D, laid out as a flat vector.
        convexify: Whether to apply the inertia correction.
    """

    entries: Float[np.ndarray, "#T entries #c"]
    weights: Float[np.ndarray, "T 1 c"]
    diagonal: Float[np.ndarray, " size"]
    convexify: Bool[np.ndarray, ""]


class _TriangularFactors:
    """SuperLU's factors of a matrix, copied into plain arrays.

    SuperLU's own object frees its memory only in the thread that made it, and callbacks change
    threads. The permuted matrix is L P U, where L and U have ones on their diagonals.

    Attributes:
        row_places: Where each row of the matrix lies in the factors.
        column_places: Where each column does.
        pivots: The diagonal of P.
        lower: L.
        upper_transposed: U', which is lower triangular too.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        """Factorise the matrix. SuperLU raises a `RuntimeError` if it is singular."""
        lu = splu(matrix, "NATURAL", **DIAGONAL_PIVOTING)
        self.row_places = lu.perm_r.copy()
        self.column_places = lu.perm_c.copy()
        self.lower = lu.L
        upper = lu.U
        del lu
        self.pivots = upper.diagonal()
        upper.data /= self.pivots[upper.indices]
        self.upper_transposed = upper.T.tocsc()

    def solve(self, rhs: np.ndarray, *, is_transposed: bool) -> np.ndarray:
        """Solve with the matrix L P U, or with its transpose U' P L'."""
        if is_transposed:
            first, last_transposed = self.upper_transposed, self.lower
            rhs_places, solution_places = self.column_places, self.row_places
        else:
            first, last_transposed = self.lower, self.upper_transposed
            rhs_places, solution_places = self.row_places, self.column_places
        options = {"overwrite_A": True, "unit_diagonal": True}
        permuted = np.empty_like(rhs)
        permuted[rhs_places] = rhs
        halfway = spsolve_triangular(first, permuted, lower=True, **options) / self.pivots
        solution = spsolve_triangular(last_transposed.T, halfway, lower=False, **options)
        return solution[solution_places]


class _Factorisation(NamedTuple):
    """A factorisation, with all that is needed to use it again.

    Attributes:
        values: What it was made from.
        scale: The diagonal of E, in the order of elimination.
        matrix: E (K + D) E with any inertia correction, but without the regularisation.
        factors: Those of the regularised matrix. This and `matrix` are `None` if that is singular
            or not finite.
    """

    values: MatrixValues
    scale: Float[np.ndarray, " size"]
    matrix: sparse.csc_array | None = None
    factors: _TriangularFactors | None = None


class Assembly:
    """The structure of the whole matrix, which depends only on the pattern and on the tiles.

    The matrix is stored by compressed columns, with its unknowns in the order of elimination. An
    `Assembly` also keeps its last factorisation, since one callback can hand only arrays to the
    next.

    Attributes:
        place: For each entry of a flat vector, its place in the order of elimination.
        order: The inverse of that: for each place, the entry of the flat vector.
        is_variable: Which places hold variables, and not multipliers.
        is_in_x_equation: Which of a block's entries lie in an equation of x, and so are weighted.
        entry_slots: For each entry of each block, the stored entry that it adds to.
        diagonal_slots: The stored entries on the diagonal.
        rows: The row of each stored entry.
        columns: Its column.
        column_starts: The first stored entry of each column, and then the number of entries.
    """

    def __init__(self, pattern: Pattern, tile_shape: tuple[int, int]) -> None:
        n, k, m = pattern.sizes
        num_blocks = tile_shape[0] * tile_shape[1]
        size = n + (k + m) * num_blocks

        places = _places_by_block(pattern, tile_shape)
        pieces = (places[0, :n, 0], places[:, n : n + k], places[:, n + k :])
        self.place = np.concatenate([piece.ravel() for piece in pieces])
        self.order = np.argsort(self.place)
        self.is_variable = self.order < n + k * num_blocks

        # An entry's key is column * size + row, so sorted keys are in the order of storage. All
        # blocks have the same keys for the entries that link x to x, and so share those slots.
        equations, unknowns = pattern.all_entries
        self.is_in_x_equation = (equations < n)[None, :, None]
        entry_keys = (places[:, unknowns].astype(np.int64) * size + places[:, equations]).ravel()
        diagonal_keys = np.arange(size) * (size + 1)
        keys, slots = np.unique(np.append(entry_keys, diagonal_keys), return_inverse=True)
        self.entry_slots, self.diagonal_slots = np.split(slots.astype(np.int32), [len(entry_keys)])
        self.rows = (keys % size).astype(np.int32)
        self.columns = (keys // size).astype(np.int32)
        self.column_starts = np.searchsorted(self.columns, np.arange(size + 1)).astype(np.int32)
        self._last: _Factorisation | None = None

    def solve(self, values: MatrixValues, rhs: np.ndarray, *, is_transposed: bool) -> np.ndarray:
        """Solve with K + D, or with its transpose. The answer is NaN if the matrix is singular."""
        rhs = np.asarray(rhs)
        with np.errstate(all="ignore"):
            _, scale, matrix, factors = self._cached_factorisation(values)
            if matrix is None or factors is None:
                return np.full_like(rhs, np.nan)
            scaled_rhs = np.where(scale > 0, rhs[self.order] * scale, 0)
            solution = _solve_and_refine(matrix, factors, scaled_rhs, is_transposed=is_transposed)
            return (solution * scale)[self.place].astype(rhs.dtype)

    def _cached_factorisation(self, values: MatrixValues) -> _Factorisation:
        """The last factorisation if it was made from equal values, and otherwise a new one."""
        values = MatrixValues._make(np.array(array) for array in values)  # Copies, to be kept.
        last = self._last
        if last is not None and all(map(np.array_equal, values, last.values)):
            return last
        # Free the old factors before making the new ones.
        del last
        self._last = None
        factorisation = self._factorise(values)
        self._last = factorisation
        return factorisation

    def _factorise(self, values: MatrixValues) -> _Factorisation:
        """Factorise E (K + D) E with regularisation, and with any shift for convexity."""
        diagonal = values.diagonal[self.order].astype(float)
        scale = 1 / np.sqrt(1 + diagonal)  # It is zero for a fixed unknown.
        stored = self._scaled_entries(values, diagonal, scale)
        if not np.isfinite(stored).all():
            return _Factorisation(values=values, scale=scale)

        regularisation = np.maximum(_REGULARISATION - diagonal, 0)
        shift = 0.0
        while True:
            correction = shift * self.is_variable * scale**2
            try:
                factors = _TriangularFactors(self._matrix(stored, correction + regularisation))
            except RuntimeError:
                return _Factorisation(values=values, scale=scale)
            may_shift_more = values.convexify and shift < _LAST_SHIFT
            if not (may_shift_more and self._has_wrong_inertia(factors)):
                matrix = self._matrix(stored, correction)
                return _Factorisation(values=values, scale=scale, matrix=matrix, factors=factors)
            shift = max(_SHIFT_GROWTH * shift, _FIRST_SHIFT)

    def _scaled_entries(
        self, values: MatrixValues, diagonal: np.ndarray, scale: np.ndarray
    ) -> Float[np.ndarray, " stored"]:
        """The stored entries of E (K + D) E. A fixed unknown has only a one on the diagonal."""
        weighted = values.entries * values.weights
        terms = np.where(self.is_in_x_equation, weighted, values.entries).ravel()
        # With no terms at all, `bincount` returns integers.
        stored = np.bincount(self.entry_slots, terms, len(self.rows)).astype(float, copy=False)
        stored *= scale[self.rows] * scale[self.columns]
        stored[self.diagonal_slots] += np.where(scale > 0, diagonal * scale**2, 1)
        return stored

    def _matrix(self, stored: np.ndarray, added_diagonal: np.ndarray) -> sparse.csc_array:
        """The matrix with these stored entries, plus a diagonal."""
        size = len(self.place)
        entries = stored.copy()
        entries[self.diagonal_slots] += added_diagonal
        return sparse.csc_array((entries, self.rows, self.column_starts), (size, size))

    def _has_wrong_inertia(self, factors: _TriangularFactors) -> bool:
        """IPOPT's test: whether more variables than multipliers have negative pivots.

        A constraint that makes up for a variable's negative pivot gets a negative pivot itself.
        """
        is_negative = (factors.pivots < 0)[factors.column_places]
        return (is_negative & self.is_variable).sum() > (is_negative & ~self.is_variable).sum()


def _places_by_block(pattern: Pattern, tile_shape: tuple[int, int]) -> Int[np.ndarray, "T n+k+m c"]:
    """For each block, the places of its x, y and multipliers in the whole order of elimination.

    A single block simply has the pattern's order. Many blocks come one after another, each in that
    order, and x comes once, after the last of them.
    """
    n, k, m = pattern.sizes
    num_tiles, width = tile_shape
    num_blocks = num_tiles * width
    place_in_block = np.argsort(pattern.elimination_order(num_blocks > 1)).astype(np.int32)
    block = np.arange(num_blocks, dtype=np.int32).reshape(num_tiles, 1, width)
    is_x = np.arange(n + k + m) < n
    blocks_before = np.where(is_x[:, None], num_blocks - 1, block)
    return place_in_block[:, None] + (k + m) * blocks_before


def _solve_and_refine(
    matrix: sparse.csc_array, factors: _TriangularFactors, rhs: np.ndarray, *, is_transposed: bool
) -> np.ndarray:
    """Solve with a matrix by iterative refinement, given the factors of a nearby matrix.

    A step is taken only if it lowers the residual, and there is another only if it has halved it.
    """
    if is_transposed:
        matrix = matrix.T
    solution = factors.solve(rhs, is_transposed=is_transposed)
    residual = rhs - matrix @ solution
    for _ in range(_MOST_REFINEMENTS):
        old_norm = np.abs(residual).max()
        if not old_norm > _REFINEMENT_TOL * np.abs(rhs).max():  # A NaN ends the loop too.
            break
        refined = solution + factors.solve(residual, is_transposed=is_transposed)
        residual = rhs - matrix @ refined
        new_norm = np.abs(residual).max()
        if new_norm < old_norm:
            solution = refined
        if not new_norm < old_norm / 2:
            break
    return solution


assembly_of = functools.lru_cache(2)(Assembly)
