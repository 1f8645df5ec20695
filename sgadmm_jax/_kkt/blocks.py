"""Factorise many small blocks side by side.

There is no pivoting, which a monotone game with some damping allows. Each independent part of a
block is factorised by itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import fori_loop, while_loop
from .parts import Parts
from .tiles import ByStage, diagonal_of, matvec, product, stored

_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-4, 8, 1e10
LOWER, UPPER = np.greater, np.less


class Factors(NamedTuple):
    """The inverses of a matrix's unit triangular factors, in one array, and those of its pivots."""

    packed: Float[Array, "T g d d c"]
    pivots: Float[Array, "T g d c"]

    def apply(self, side: np.ufunc, vector: Float[Array, "T g d c"]) -> Float[Array, "T g d c"]:
        packed, flat = (jax.lax.collapse(a, 0, 2) for a in (self.packed, vector))
        return matvec(_triangle(side, packed), flat).reshape(vector.shape)


def _triangle(side: np.ufunc, packed: Float[Array, "*T d d c"]) -> Float[Array, "*T d d c"]:
    down, along = _indices(packed)
    return jnp.where(side(down, along), packed, down == along)


def _indices(matrix: Array) -> tuple[np.ndarray, np.ndarray]:
    down = np.arange(matrix.shape[-2], dtype=np.int32)[(None,) * (matrix.ndim - 3)][..., None, None]
    return down, down.swapaxes(-3, -2)


def factorise(
    matrix: Float[Array, "T g d d c"],
    diagonal: Float[Array, "T g d c"],
    free: Bool[Array, "T g d c"],
    unit: Float[Array, "T g d c"],
    *,
    convexify: Bool[Array, ""] | None,
) -> Factors:
    """Of the matrix plus a diagonal, among the free variables. The others get infinite pivots.

    To `convexify`, it adds multiples of `unit` to the diagonal until all pivots are positive.
    That is IPOPT's inertia correction. The triangles are inverted apart, since the inverse of the
    whole matrix would smear the rounding of its nearly singular directions over all others.
    """
    (down, along), wanted = _indices(matrix), False if convexify is None else convexify
    eps = float(jnp.finfo(matrix.dtype).eps)
    added = jnp.where(free, diagonal, eps**-4)
    diagonal = diagonal_of(matrix) + added
    # A pivot that is all rounding belongs to a direction that nothing resists.
    noise = 10 * eps * jnp.abs(diagonal)
    blank = jnp.zeros(jnp.broadcast_shapes(matrix.shape, diagonal[:, :, None].shape), matrix.dtype)
    if not down.size:
        return Factors(blank, diagonal)

    def trusted(pivots: Array, noise: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < noise, noise, pivots)

    def eliminate(j: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, j, axis) for axis in (2, 3))
        pivot = trusted(*(jax.lax.dynamic_index_in_dim(a, j, 3) for a in (row, noise[:, :, None])))
        row = jnp.where(along == j, 1, row) / pivot
        column = jnp.where(down == j, 1, column)
        row, column = (stored(own, a.size) for own in (row, column))  # So that it works in place.
        updated = jnp.where((down == j) | (along == j), 0, a) - column * row
        return jnp.where((down > j) | (along > j), updated, a)

    def attempt(carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        shift, identity = carry[1], (down == along).astype(matrix.dtype)
        shifted = matrix + identity * stored(added + shift * unit)[:, :, None]
        packed = fori_loop(down.size, eliminate, shifted)
        pivots = trusted(diagonal_of(packed), noise)
        bent = wanted & (pivots <= 0).any(2, keepdims=True) & (shift < _LAST_SHIFT)
        shift = jnp.where(bent, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT), shift)
        return Factors(packed, jnp.where(free, 1 / pivots, 0)), shift, bent.any()

    first = (Factors(blank, blank[:, :, 0]), blank[:, :, :1, 0], jnp.array(True))
    if convexify is None:
        return attempt(first)[0]
    return while_loop(lambda carry: carry[2], attempt, first, (convexify, matrix, diagonal))[0]


def eliminated(
    parts: Parts,
    convexify: Any,
    curvature: tuple[Array, Array, Array],
    jacobian: ByStage[Any],
    normals: ByStage[Any],
    stiffness: Array,
    diagonal: Array,
    free: Array,
    unit: Array,
) -> tuple[Factors, Array, Array]:
    """The factors of some blocks, and their links to x and from it after those."""
    (xy, yx, yy), (own, rows, *_) = curvature, parts
    jacobian, normals = (
        ByStage(rows.split(x.spread(x.values)), rows.block(y, own)) for x, y in (jacobian, normals)
    )
    stiffness, free = rows.split(stiffness) * rows.real, own.split(free) & own.real
    block = own.block(yy, own) + through(normals.y, stiffness, jacobian.y)
    given = (block, own.split(diagonal), free, own.split(unit))
    factors = factorise(*given, convexify=convexify)
    yx, xy = own.split(yx), own.split(xy.swapaxes(1, 2))
    if parts.mixed:
        yx = stored(yx + through(normals.y, stiffness, jacobian.x))
        xy = stored(xy + through(jacobian.y, stiffness, normals.x))
    lower, upper = (_triangle(side, factors.packed) for side in (LOWER, UPPER))
    return factors, product(lower, yx), product(upper.swapaxes(2, 3), xy)


def through(left: Array, stiffness: Float[Array, "T g m c"], right: Array) -> Array:
    """left' stiffness right, which is one matrix product if only the stiffness varies."""
    (_, g, m, i, one), (*_, j, other), lanes = left.shape, right.shape, stiffness.shape[3]
    if one > 1 or other > 1 or i * j > 32 * lanes:
        return product(left.swapaxes(2, 3), stored(stiffness[:, :, :, None] * right))
    outer = (left[0, :, :, :, None, 0] * right[0, :, :, None, :, 0]).reshape(g, m, i * j)
    return (outer.swapaxes(1, 2) @ stiffness[0]).reshape(1, g, i, j, lanes)
