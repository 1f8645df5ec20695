"""Where one scenario's sparse KKT matrix has entries, and the order in which to eliminate them."""

import functools
import hashlib

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

# Narrow panels suit these small supernodes, and are up to three times as fast as the default.
ON_THE_DIAGONAL = {
    "diag_pivot_thresh": 0.0, "panel_size": 4, "relax": 1, "options": {"SymmetricMode": True},
}  # fmt: skip


class Pattern:
    """Equations and unknowns are numbered as in a pooled vector. Patterns compare by value.

    Args:
        columns: The entries of the matrix's columns for x and y.
        sizes: Those of x, y and the rows.

    Attributes:
        entry_equations: Each of those entries' equation, and `entry_variables` its variable.
            They go row by row.
        num_hessian_entries: How many are in the variables' equations. The rest are the rows'
            slopes.
    """

    def __init__(self, columns: sparse.csr_array, sizes: tuple[int, int, int]) -> None:
        self.columns, self.sizes, self.num_variables = columns, sizes, sizes[0] + sizes[1]
        self.entry_equations, self.entry_variables = (
            own.astype(np.int32) for own in columns.nonzero()
        )
        self.num_hessian_entries = int((self.entry_equations < self.num_variables).sum())
        given = np.concatenate([sizes, self.entry_equations, self.entry_variables])
        self._digest = hashlib.sha256(given.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    @property
    def multiplier_entries(self) -> tuple[Int[np.ndarray, " e"], Int[np.ndarray, " e"]]:
        """The equation and the unknown of each entry in the multipliers' columns."""
        return self.entry_variables[self.num_hessian_entries :], self.entry_equations[
            self.num_hessian_entries :
        ]

    @functools.cached_property
    def graph(self) -> sparse.csr_array:
        """Which unknowns meet."""
        size = sum(self.sizes)
        half = sparse.csr_array(
            (np.ones(len(self.entry_equations)), (self.entry_equations, self.entry_variables)),
            (size, size),
        )
        return half + half.T

    @functools.cached_property
    def parts(self) -> Int[np.ndarray, " k+m"]:
        """Labels for the parts of a scenario that meet only in x."""
        n = self.sizes[0]
        return connected_components(self.graph[n:, n:], directed=False)[1]

    @functools.lru_cache(8)  # noqa: B019
    def order(self, many: bool) -> Int[np.ndarray, " n+k+m"]:
        """By minimum degree. With `many` scenarios x comes last, or it would link them all."""
        n, graph = self.sizes[0], self.graph
        if not many:
            return _minimum_degree(graph)
        count = len(self.parts)
        members = sparse.csr_array((np.ones(count), (self.parts, np.arange(count))), (count, count))
        touched = members @ graph[n:, :n]
        first = _minimum_degree(graph[:n, :n] + touched.T @ touched)
        return np.concatenate([n + _minimum_degree(graph[n:, n:]), first])

    def factor_size(self, count: int) -> tuple[float, float]:
        """The entries of a triangular factor with so many scenarios, and the multiplications."""
        order = self.order(count > 1)
        lengths = _column_counts(self.graph[order][:, order])
        copies = np.where(order < self.sizes[0], 1, count)
        return copies @ lengths, copies @ lengths**2


def _column_counts(graph: sparse.csr_array) -> Float[np.ndarray, " d"]:
    """The entries in each column of the triangular factor, found without making the factor.

    This is symbolic elimination. Below its diagonal, a column has the matrix's own entries and
    those that earlier columns hand on to it. It hands them all on to the first of those rows, its
    parent in the elimination tree. A set of rows is an integer, whose bit k is the k-th row below
    the diagonal, so even a factor that is too large to make takes little memory.
    """
    later = sparse.triu(graph, k=1, format="csr")
    handed_on: dict[int, int] = {}
    counts = np.ones(graph.shape[0])
    for column in range(len(counts)):
        distances = later.indices[later.indptr[column] : later.indptr[column + 1]] - column
        flags = np.packbits(np.bincount(distances) > 0, bitorder="little")
        rows = (int.from_bytes(flags.tobytes(), "little") | handed_on.pop(column, 0)) & ~1
        if rows:
            counts[column] += rows.bit_count()
            to_parent = (rows & -rows).bit_length() - 1  # The lowest bit that is set.
            parent = column + to_parent
            handed_on[parent] = handed_on.get(parent, 0) | (rows >> to_parent)
    return counts


def _dominant(graph: sparse.csr_array) -> sparse.csc_array:
    """A matrix with this graph, whose diagonal can serve as its pivots."""
    return sparse.csc_array(sparse.diags_array(graph.sum(1) + 1e-3) - graph)


def _minimum_degree(graph: sparse.csr_array) -> Int[np.ndarray, " d"]:
    """As in AMD, the few unknowns that meet very many go last, since they slow the search."""
    busy = np.diff(graph.indptr) > max(16, 10 * graph.shape[0] ** 0.5)
    rest = np.flatnonzero(~busy)
    if rest.size:
        # SciPy gives the order only with a factorisation. An incomplete one drops all the fill.
        matrix = _dominant(graph[rest][:, rest])
        factors = spilu(
            matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **ON_THE_DIAGONAL
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, np.flatnonzero(busy)])
