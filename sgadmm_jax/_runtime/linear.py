"""Dense linear solves that compile to few kernels."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import take_rows
from .control import fori_loop
from .platform import by_platform

_SMALL = 24  # Up to this size, applying the pivots takes longer than inverting the lower factor.
_TRIANGULAR = functools.partial(jax.lax.linalg.triangular_solve, left_side=True)


def _eliminate(matrix: Array, right: Array | np.ndarray) -> tuple[Array, Array]:
    """The upper factor, and `right` after the same row operations."""

    def together(matrix: Array, right: Array) -> tuple[Array, Array]:
        """LAPACK applies them itself."""
        factors = jax.lax.linalg.lu(jnp.hstack([matrix, right]))[0]
        return factors[:, : len(matrix)], factors[:, len(matrix) :]

    def square(matrix: Array, right: Array) -> tuple[Array, Array]:
        """A GPU takes a batch at once only if its matrices are square."""
        factors, _, order = jax.lax.linalg.lu(matrix)
        return factors, _TRIANGULAR(
            factors, take_rows(right, order), lower=True, unit_diagonal=True
        )

    return by_platform(together, square, matrix, right)


def _substitute(upper: Array, right: Array) -> Array:
    return _TRIANGULAR(upper, right, lower=False)


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """By Gaussian elimination with partial pivoting. It has no derivative."""
    return _substitute(*_eliminate(matrix, right[:, None]))[:, 0]


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Likewise."""
    return _substitute(*_eliminate(matrix, np.eye(len(matrix), dtype=matrix.dtype)))


def invert_all(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """The inverses of matrices that need no pivoting, such as quasi-definite ones.

    LAPACK takes small matrices one at a time. Gauss-Jordan elimination with the batch as the last
    axis takes them side by side, several times faster.
    """
    n = matrices.shape[1]
    if n > 2 * _SMALL:
        return jnp.linalg.inv(matrices)
    place = np.arange(n, dtype=np.int32)

    def eliminate(k: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, k, axis) for axis in (0, 1))
        in_row, in_column = (place == k)[:, None, None], (place == k)[None, :, None]
        row = jnp.where(in_column, 1, row) / jax.lax.dynamic_index_in_dim(row, k, 1)
        row, column = jax.lax.optimization_barrier((row, jnp.where(in_row, -1, column)))
        return jnp.where(in_row | in_column, 0, a) - column * row

    return fori_loop(n, eliminate, matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


def factorise(matrix: Float[Array, "n n"]) -> Callable[[Array], Array]:
    """A function that solves the system for any right-hand side."""
    if len(matrix) > _SMALL:
        factors, _, order = jax.lax.linalg.lu(matrix)
        lower = functools.partial(_TRIANGULAR, factors, lower=True, unit_diagonal=True)
        return lambda right: _substitute(factors, lower(take_rows(right, order)[:, None]))[:, 0]
    upper, operations = _eliminate(matrix, np.eye(len(matrix), dtype=matrix.dtype))
    return lambda right: _substitute(upper, (operations @ right)[:, None])[:, 0]
