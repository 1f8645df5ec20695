"""Where one scenario's sparse KKT matrix has entries, and the order in which to eliminate them.

`_extensive.sparsity` makes a `Pattern` for a large game, and uses `factor_size` to decide whether
the sparse back end would be the faster. `sparse` and `superlu` then store and factorise by it.

The unknowns of one scenario are numbered in this order: the n shared variables x, its k variables
y, and the multipliers of its m constraints. Its equations are numbered in the same way. All of this
is NumPy code that runs before the solve, and none of it is traced.
"""

import functools
import hashlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

# The options that make SuperLU take the diagonal as its pivots. Narrow panels suit the small
# supernodes of these matrices, and are up to three times as fast as the default.
DIAGONAL_PIVOTING = {
    "diag_pivot_thresh": 0.0,
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}

# As in AMD, an unknown counts as dense if it has more neighbours than both the first number, and
# the second times the root of the number of unknowns.
_LEAST_DENSE_DEGREE = 16
_DENSE_DEGREE_FACTOR = 10


class Positions(NamedTuple):
    """Where some entries lie in one scenario's KKT matrix.

    Attributes:
        equations: The row of each entry.
        unknowns: Its column.
    """

    equations: Int[np.ndarray, " entries"]
    unknowns: Int[np.ndarray, " entries"]


class Pattern:
    """The sparsity pattern of one scenario's KKT matrix [H B'; -J 0]. Patterns compare by value.

    Only the variables' columns [H; -J] are given, since B has the pattern of J.

    Attributes:
        columns: The pattern of those columns, as a sparse matrix of n + k + m by n + k.
        sizes: n, k and m.
        num_variables: n + k.
        entry_equations: The equation of each entry of `columns`. The entries go row by row.
        entry_variables: The variable of each entry.
        num_hessian_entries: How many of the entries are those of H. The rest are those of J.
    """

    def __init__(self, columns: sparse.csr_array, sizes: tuple[int, int, int]) -> None:
        equations, variables = columns.nonzero()
        self.columns = columns
        self.sizes = sizes
        self.num_variables = sizes[0] + sizes[1]
        self.entry_equations = equations.astype(np.int32)
        self.entry_variables = variables.astype(np.int32)
        self.num_hessian_entries = int((self.entry_equations < self.num_variables).sum())
        contents = np.concatenate([sizes, self.entry_equations, self.entry_variables])
        self._digest = hashlib.sha256(contents.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    @property
    def multiplier_entries(self) -> Positions:
        """The entries of B' in the multipliers' columns, which mirror those of J."""
        first = self.num_hessian_entries
        return Positions(
            equations=self.entry_variables[first:], unknowns=self.entry_equations[first:]
        )

    @property
    def all_entries(self) -> Positions:
        """The entries of the variables' columns, and then those of the multipliers' columns."""
        mirrored = self.multiplier_entries
        return Positions(
            equations=np.append(self.entry_equations, mirrored.equations),
            unknowns=np.append(self.entry_variables, mirrored.unknowns),
        )

    @functools.cached_property
    def graph(self) -> sparse.csr_array:
        """The symmetric adjacency matrix of the unknowns, with an edge wherever K has an entry."""
        size = sum(self.sizes)
        ones = np.ones(len(self.entry_equations))
        half = sparse.csr_array((ones, (self.entry_equations, self.entry_variables)), (size, size))
        return half + half.T

    @functools.cached_property
    def parts(self) -> Int[np.ndarray, " k+m"]:
        """For each y and multiplier, a label for its connected component once x is taken away."""
        n = self.sizes[0]
        _, labels = connected_components(self.graph[n:, n:], directed=False)
        return labels

    @functools.lru_cache(8)  # noqa: B019
    def elimination_order(self, has_many_scenarios: bool) -> Int[np.ndarray, " n+k+m"]:
        """The unknowns in the order of minimum degree, which keeps the factors sparse.

        With many scenarios x comes last, since eliminating any of it earlier would link them all.
        It is then ordered by the graph that is left once the scenarios have been eliminated. In
        that graph, all entries of x that touch the same part of a scenario are neighbours.
        """
        n, graph = self.sizes[0], self.graph
        if not has_many_scenarios:
            return _minimum_degree_order(graph)
        size = len(self.parts)
        members_of_part = sparse.csr_array(
            (np.ones(size), (self.parts, np.arange(size))), (size, size)
        )
        x_of_part = members_of_part @ graph[n:, :n]
        x_order = _minimum_degree_order(graph[:n, :n] + x_of_part.T @ x_of_part)
        return np.concatenate([n + _minimum_degree_order(graph[n:, n:]), x_order])

    def factor_size(self, num_scenarios: int) -> tuple[float, float]:
        """The entries in one triangular factor of the whole matrix, and the multiplications for it.

        Those are the sums of the columns' lengths, and of their squares. A column of x occurs once,
        and any other once in each scenario.
        """
        order = self.elimination_order(num_scenarios > 1)
        lengths = _column_counts(self.graph[order][:, order])
        copies = np.where(order < self.sizes[0], 1, num_scenarios)
        return copies @ lengths, copies @ lengths**2


def _column_counts(graph: sparse.csr_array) -> Float[np.ndarray, " d"]:
    """The number of entries in each column of the triangular factor, without making that factor.

    This is symbolic elimination. Below its diagonal, a column has the matrix's entries and those
    that earlier columns hand on to it. It hands them all on to the first of those rows, which is
    its parent in the elimination tree. A set of rows is an integer, whose bit k is the k-th row
    below the diagonal, so even a factor that is too large to make takes little memory.
    """
    upper = sparse.triu(graph, k=1, format="csr")  # Its rows are the lower triangle's columns.
    handed_on: dict[int, int] = {}
    counts = np.ones(graph.shape[0])
    for column in range(len(counts)):
        distances = upper.indices[upper.indptr[column] : upper.indptr[column + 1]] - column
        flags = np.packbits(np.bincount(distances) > 0, bitorder="little")
        in_matrix = int.from_bytes(flags.tobytes(), "little")
        rows = (in_matrix | handed_on.pop(column, 0)) & ~1  # Bit zero is the diagonal itself.
        if rows:
            counts[column] += rows.bit_count()
            to_parent = (rows & -rows).bit_length() - 1  # The lowest bit that is set.
            parent = column + to_parent
            handed_on[parent] = handed_on.get(parent, 0) | (rows >> to_parent)
    return counts


def _minimum_degree_order(graph: sparse.csr_array) -> Int[np.ndarray, " d"]:
    """The vertices in the order of SuperLU's minimum degree method.

    As in AMD, the few that have very many neighbours simply go last, since they slow the search.
    """
    degrees = np.diff(graph.indptr)
    is_dense = degrees > max(_LEAST_DENSE_DEGREE, _DENSE_DEGREE_FACTOR * graph.shape[0] ** 0.5)
    others = np.flatnonzero(~is_dense)
    if others.size:
        # SciPy gives the order only with a factorisation. An incomplete one drops all the fill.
        matrix = _diagonally_dominant(graph[others][:, others])
        factors = spilu(
            matrix, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **DIAGONAL_PIVOTING
        )
        others = others[np.argsort(factors.perm_c)]
    return np.concatenate([others, np.flatnonzero(is_dense)])


def _diagonally_dominant(graph: sparse.csr_array) -> sparse.csc_array:
    """A matrix with this graph whose diagonal can serve as its pivots: a shifted Laplacian."""
    return sparse.csc_array(sparse.diags_array(graph.sum(1) + 1e-3) - graph)
