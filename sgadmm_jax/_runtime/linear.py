"""Dense linear solves that compile to few kernels.

They all use Gaussian elimination, as `jnp.linalg.solve` does. But that factorises P A = L U, turns
the pivots into a permutation, permutes the right-hand side and solves with L, each in kernels of
its own. On a CPU, LAPACK does all of this in the factorisation itself, if the right-hand side is
appended to the matrix as further columns. Only the solve with U is then left.

The dense back end uses `factorise`, and ADMM uses the others. None is meant to be differentiated.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import take_rows
from .control import fori_loop
from .platform import by_platform
from .scalars import Count

# Up to this size, applying the pivots to a right-hand side takes longer than inverting L once.
_LARGEST_INVERTED_FACTOR = 24
# Up to this size, `invert_all` eliminates all its matrices side by side.
_LARGEST_SIDE_BY_SIDE = 48


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """The x with `matrix @ x == right`, by Gaussian elimination with partial pivoting."""
    factors, eliminated = _eliminate(matrix, right[:, None])
    return _solve_upper(factors, eliminated)[:, 0]


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a matrix, by Gaussian elimination with partial pivoting."""
    factors, eliminated = _eliminate(matrix, np.eye(len(matrix), dtype=matrix.dtype))
    return _solve_upper(factors, eliminated)


def factorise(matrix: Float[Array, "n n"]) -> Callable[[Float[Array, " n"]], Float[Array, " n"]]:
    """Factorise a matrix once, and return a function that solves it for any right-hand side.

    With P A = L U, the solution for b is U^-1 L^-1 P b. For a small matrix, L^-1 P is formed
    explicitly, so that each solve is one product and one back substitution.
    """
    if len(matrix) <= _LARGEST_INVERTED_FACTOR:
        factors, row_operations = _eliminate(matrix, np.eye(len(matrix), dtype=matrix.dtype))
        return lambda right: _solve_upper(factors, (row_operations @ right)[:, None])[:, 0]

    factors, _, permutation = jax.lax.linalg.lu(matrix)

    def solve_for(right: Float[Array, " n"]) -> Float[Array, " n"]:
        permuted = take_rows(right, permutation)[:, None]
        return _solve_upper(factors, _solve_lower(factors, permuted))[:, 0]

    return solve_for


def invert_all(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """The inverses of k matrices that need no pivoting, such as quasi-definite ones.

    `jnp.linalg.inv` hands LAPACK the matrices one at a time. For small ones it is several times
    faster to run Gauss-Jordan elimination on all of them at once, with the batch as the last axis.
    """
    n = matrices.shape[1]
    if n > _LARGEST_SIDE_BY_SIDE:
        return jnp.linalg.inv(matrices)
    batch_last = matrices.transpose(1, 2, 0)
    return fori_loop(n, _gauss_jordan_step, batch_last).transpose(2, 0, 1)


def _gauss_jordan_step(j: Count, a: Float[Array, "n n k"]) -> Float[Array, "n n k"]:
    """Pivot each matrix on its entry (j, j). Doing so for every j leaves its inverse in its place.

    With the pivot p = a[j, j], and for all r and c other than j, the new entries are

        a[j, j] = 1 / p            a[j, c] = a[j, c] / p
        a[r, j] = -a[r, j] / p     a[r, c] = a[r, c] - a[r, j] a[j, c] / p

    All four are one update of rank one, once row j and column j have been cleared.
    """
    positions = np.arange(len(a), dtype=np.int32)
    is_pivot_row = (positions == j)[:, None, None]
    is_pivot_column = (positions == j)[None, :, None]
    row = jax.lax.dynamic_index_in_dim(a, j, axis=0)
    column = jax.lax.dynamic_index_in_dim(a, j, axis=1)
    pivot = jax.lax.dynamic_index_in_dim(row, j, axis=1)

    row = jnp.where(is_pivot_column, 1, row) / pivot
    column = jnp.where(is_pivot_row, -1, column)
    row, column = jax.lax.optimization_barrier((row, column))
    return jnp.where(is_pivot_row | is_pivot_column, 0, a) - column * row


def _eliminate(
    matrix: Float[Array, "n n"], right: Float[Array, "n r"] | np.ndarray
) -> tuple[Float[Array, "n n"], Float[Array, "n r"]]:
    """Factorise P A = L U. Return L and U packed into one matrix, and L^-1 P `right`."""

    def on_cpu(matrix: Array, right: Array) -> tuple[Array, Array]:
        # LAPACK applies its row operations to the appended columns too.
        factors, _, _ = jax.lax.linalg.lu(jnp.hstack([matrix, right]))
        return factors[:, : len(matrix)], factors[:, len(matrix) :]

    def on_accelerator(matrix: Array, right: Array) -> tuple[Array, Array]:
        # A GPU factorises a batch at once only if its matrices are square, so nothing is appended.
        factors, _, permutation = jax.lax.linalg.lu(matrix)
        return factors, _solve_lower(factors, take_rows(right, permutation))

    return by_platform(on_cpu, on_accelerator, matrix, right)


def _solve_lower(factors: Float[Array, "n n"], right: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """L^-1 `right`, where L has ones on its diagonal and the packed factors below it."""
    return jax.lax.linalg.triangular_solve(
        factors, right, left_side=True, lower=True, unit_diagonal=True
    )


def _solve_upper(factors: Float[Array, "n n"], right: Float[Array, "n r"]) -> Float[Array, "n r"]:
    """U^-1 `right`, where U is the upper triangle of the packed factors."""
    return jax.lax.linalg.triangular_solve(factors, right, left_side=True, lower=False)
