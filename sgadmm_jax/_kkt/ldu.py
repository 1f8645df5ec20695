"""Factorise many small matrices side by side, as A = L P U.

L and U are triangular with ones on their diagonals, and P is the diagonal matrix of the pivots. No
rows are exchanged, which a monotone game with some damping allows. `Arrow` and `Tree` factorise
their blocks here, and `Arrow` also its Schur complement.

The matrices lie in T tiles of c blocks each (see `tiles`). A block has g matrices of d rows and
columns, one for each of its independent parts (see `parts`).

What is stored is the inverses of L and U, so a solve is two matrix products. They are kept apart,
since the inverse of the whole matrix would smear the rounding of its nearly singular directions
over all the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.control import fori_loop, while_loop
from .._runtime.scalars import Count, Flag
from .tiles import diagonal_of, materialise, matvec

Matrices = Float[Array, "T g d d c"]
Vectors = Float[Array, "T g d c"]

# The inertia correction tries shifts that start here, grow by this factor, and end here.
_FIRST_SHIFT = 1e-4
_SHIFT_GROWTH = 8
_LAST_SHIFT = 1e10
# A pivot is taken to be all rounding if it is below so many roundings of its diagonal entry in A.
_PIVOT_ROUNDINGS = 10


class Factors(NamedTuple):
    """The factors of A = L P U, in the form that gives A^-1 = U^-1 P^-1 L^-1.

    Attributes:
        packed: L^-1 below the diagonal, and U^-1 above it. Their own diagonals are ones.
        inverse_pivots: The diagonal of P^-1. It is zero for a fixed variable.
    """

    packed: Matrices
    inverse_pivots: Vectors

    def inverse_lower(self) -> Matrices:
        return _unit_triangle(self.packed, is_lower=True)

    def inverse_upper(self) -> Matrices:
        return _unit_triangle(self.packed, is_lower=False)

    def solve_lower(self, vectors: Vectors) -> Vectors:
        """L^-1 times each vector."""
        return self._times_triangle(vectors, is_lower=True)

    def solve_upper(self, vectors: Vectors) -> Vectors:
        """U^-1 times each vector."""
        return self._times_triangle(vectors, is_lower=False)

    def transposed(self) -> "Factors":
        """The factors of the transpose, A' = U' P L'."""
        return self._replace(packed=self.packed.swapaxes(-3, -2))

    def _times_triangle(self, vectors: Vectors, *, is_lower: bool) -> Vectors:
        # `matvec` takes one leading axis, so those of the tiles and of the parts are merged.
        triangles = _unit_triangle(jax.lax.collapse(self.packed, 0, 2), is_lower=is_lower)
        return matvec(triangles, jax.lax.collapse(vectors, 0, 2)).reshape(vectors.shape)


class DiagonalFactors(NamedTuple):
    """What stands in for `Factors` if A is diagonal, so that L and U are the identity.

    Attributes:
        inverse_pivots: The diagonal of A^-1.
    """

    inverse_pivots: Vectors

    def solve_lower(self, vectors: Vectors) -> Vectors:
        return vectors

    def solve_upper(self, vectors: Vectors) -> Vectors:
        return vectors

    def transposed(self) -> "DiagonalFactors":
        return self


class _Attempt(NamedTuple):
    """The state of the inertia correction.

    Attributes:
        factors: Those of the last attempt.
        shift: The shift for each matrix in the next attempt.
        needs_another: Whether there must be a next attempt.
    """

    factors: Factors
    shift: Float[Array, "T g 1 c"]
    needs_another: Flag


def factorise(
    matrix: Matrices,
    *,
    diagonal: Vectors,
    is_free: Bool[Array, "T g d c"],
    shift_scale: Vectors,
    convexify: Flag | None,
) -> Factors:
    """Factorise A = matrix + diag(diagonal), for the variables that are free.

    Args:
        matrix: The matrices, which may be shared by all blocks.
        diagonal: What to add to their diagonals.
        is_free: Which variables count. The others get an infinite pivot, and so solve to zero.
        shift_scale: What a shift of one adds to each diagonal entry.
        convexify: Whether to apply an inertia correction like IPOPT's. A matrix with a pivot that
            is not positive is then factorised again with a larger shift, until it has no such
            pivot.
    """
    row, column = _row_and_column_indices(matrix)
    eps = float(jnp.finfo(matrix.dtype).eps)
    added = jnp.where(is_free, diagonal, eps**-4)  # A finite stand-in for infinity.
    full_diagonal = diagonal_of(matrix) + added
    rounding = _PIVOT_ROUNDINGS * eps * jnp.abs(full_diagonal)
    shape = jnp.broadcast_shapes(matrix.shape, full_diagonal[:, :, None].shape)
    zeros = jnp.zeros(shape, matrix.dtype)
    if not row.size:
        return Factors(packed=zeros, inverse_pivots=full_diagonal)
    is_correcting = False if convexify is None else convexify

    def attempt(last: _Attempt) -> _Attempt:
        identity = (row == column).astype(matrix.dtype)
        shifted = matrix + identity * materialise(added + last.shift * shift_scale)[:, :, None]
        packed = fori_loop(row.size, lambda j, packed: _pivot_on(j, packed, rounding), shifted)
        pivots = _above_rounding(diagonal_of(packed), rounding)

        is_indefinite = (pivots <= 0).any(2, keepdims=True)
        needs_more = is_correcting & is_indefinite & (last.shift < _LAST_SHIFT)
        larger = jnp.maximum(_SHIFT_GROWTH * last.shift, _FIRST_SHIFT)
        return _Attempt(
            factors=Factors(packed=packed, inverse_pivots=jnp.where(is_free, 1 / pivots, 0)),
            shift=jnp.where(needs_more, larger, last.shift),
            needs_another=needs_more.any(),
        )

    start = _Attempt(
        factors=Factors(packed=zeros, inverse_pivots=zeros[:, :, 0]),
        shift=zeros[:, :, :1, 0],
        needs_another=jnp.array(True),
    )
    if convexify is None:
        return attempt(start).factors
    inputs = (convexify, matrix, full_diagonal)
    return while_loop(lambda last: last.needs_another, attempt, start, inputs).factors


def _pivot_on(j: Count, packed: Matrices, rounding: Vectors) -> Matrices:
    """Step j of Gaussian elimination, which also builds up L^-1 and U^-1 in the same array.

    With the pivot p = a_jj, every entry below row j or to the right of column j is updated:

        a_ik <- a_ik - a_ij a_jk / p       if neither i nor k is j,
        a_ij <- -a_ij / p   and   a_jk <- -a_jk / p.

    Where both i and k exceed j, that gives the Schur complement. Elsewhere it applies the same row
    operation to L^-1, and the same column operation to U^-1. The pivots stay on the diagonal.
    """
    row, column = _row_and_column_indices(packed)
    pivot_row = jax.lax.dynamic_index_in_dim(packed, j, 2)
    pivot_column = jax.lax.dynamic_index_in_dim(packed, j, 3)
    pivot = _above_rounding(
        jax.lax.dynamic_index_in_dim(pivot_row, j, 3),
        jax.lax.dynamic_index_in_dim(rounding[:, :, None], j, 3),
    )
    # With a one in place of the pivot, a single outer product covers all three formulas. Its two
    # vectors are written out, so that the update can work in place.
    pivot_row = materialise(jnp.where(column == j, 1, pivot_row) / pivot, packed.size)
    pivot_column = materialise(jnp.where(row == j, 1, pivot_column), packed.size)
    updated = jnp.where((row == j) | (column == j), 0, packed) - pivot_column * pivot_row
    return jnp.where((row > j) | (column > j), updated, packed)


def _above_rounding(pivots: Array, rounding: Array) -> Array:
    """Replace each pivot that is smaller in size than its rounding by that rounding.

    Such a pivot belongs to a direction that nothing resists, and its sign means nothing.
    """
    return jnp.where(jnp.abs(pivots) < rounding, rounding, pivots)


def _unit_triangle(packed: Float[Array, "*T d d c"], *, is_lower: bool) -> Float[Array, "*T d d c"]:
    """The entries on one side of the diagonal, with ones on it and zeros on the other side."""
    row, column = _row_and_column_indices(packed)
    return jnp.where(row > column if is_lower else row < column, packed, row == column)


def _row_and_column_indices(
    matrix: Float[Array, "*T d d c"],
) -> tuple[Int[np.ndarray, "... d 1 1"], Int[np.ndarray, "... 1 d 1"]]:
    """Each entry's row and column, shaped to broadcast against the matrices."""
    leading_ones = (1,) * (matrix.ndim - 3)
    size = matrix.shape[-2]
    row = np.arange(size, dtype=np.int32).reshape(*leading_ones, size, 1, 1)
    return row, row.swapaxes(-3, -2)
