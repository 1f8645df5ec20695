"""Solve an arrow of equations: eliminate each scenario's block, solve for x, and substitute back.

With the multipliers eliminated, the matrix is

    curvature + normals' stiffness jacobian + diagonal.

Its blocks are factorised without pivoting, which a monotone game with some damping allows. Each
of a scenario's independent parts is a block of its own.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import loop, repeat
from .arena import Arena
from .coupling import Coupling
from .linearise import Arrow
from .parts import Parts
from .tiles import Both, both, diagonal_of, each_tile, product, stored, times

_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-4, 8, 1e10
_LOWER, _UPPER = np.greater, np.less


class Factors(NamedTuple):
    """The inverses of a matrix's unit triangular factors, in one array, and those of its pivots."""

    packed: Float[Array, "T g d d c"]
    pivots: Float[Array, "T g d c"]

    def apply(self, side: np.ufunc, vector: Float[Array, "T g d c"]) -> Float[Array, "T g d c"]:
        packed, flat = (jax.lax.collapse(a, 0, 2) for a in (self.packed, vector))
        return times(_triangle(side, packed), flat).reshape(vector.shape)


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
    convexify: Bool[Array, ""],
) -> Factors:
    """Of the matrix plus a diagonal, among the free variables. The others get infinite pivots.

    To `convexify`, it adds multiples of `unit` to the diagonal until all pivots are positive.
    That is IPOPT's inertia correction. The triangles are inverted apart, since the inverse of the
    whole matrix would smear the rounding of its nearly singular directions over all others.
    """
    down, along = _indices(matrix)
    diagonal = jnp.where(free, diagonal_of(matrix) + diagonal, 1)
    # A pivot that is all rounding belongs to a direction that nothing resists.
    noise = 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal)
    blank = jnp.zeros(jnp.broadcast_shapes(matrix.shape, diagonal[:, :, None].shape), matrix.dtype)
    if not down.size:
        return Factors(blank, diagonal)

    def trusted(pivots: Array, noise: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < noise, noise, pivots)

    def eliminate(j: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, j, axis) for axis in (2, 3))
        pivot = trusted(*(jax.lax.dynamic_index_in_dim(a, j, 3) for a in (row, noise[:, :, None])))
        row = jnp.where(along == j, 1, row) / pivot
        row, column = stored(row), stored(jnp.where(down == j, 1, column))  # So it works in place.
        updated = jnp.where((down == j) | (along == j), 0, a) - column * row
        return jnp.where((down > j) | (along > j), updated, a)

    def attempt(carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        shift, inner = carry[1], jnp.where(free[:, :, :, None] & free[:, :, None], matrix, 0)
        shifted = jnp.where(down == along, (diagonal + shift * unit)[:, :, None], inner)
        packed = repeat(down.size, eliminate, shifted)
        pivots = trusted(diagonal_of(packed), noise)
        bent = convexify & (pivots <= 0).any(2, keepdims=True) & (shift < _LAST_SHIFT)
        shift = jnp.where(bent, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT), shift)
        return Factors(packed, jnp.where(free, 1 / pivots, 0)), shift, bent.any()

    first = (Factors(blank, blank[:, :, 0]), blank[:, :, :1, 0], jnp.array(True))
    return loop(lambda carry: carry[2], attempt, first, (convexify, matrix, diagonal))[0]


class System(NamedTuple):
    """The factorised arrow, with a block for each of a scenario's g parts.

    Attributes:
        blocks: Their factors, or their inverses if they are diagonal.
        push: What a step in x adds to a block's equations, after its lower factor.
        pull: What those equations add to x's, after the pivots.
    """

    blocks: Factors | Float[Array, "T 1 k c"]
    push: Float[Array, "T g b n c"]
    pull: Float[Array, "T g b n c"]
    schur: Factors

    @classmethod
    def of(
        cls,
        arena: Arena,
        at: Arrow,
        stiffness: Float[Array, "T m c"],
        diagonal: Both[Array],
        unit: Both[Array],
        convexify: Any,
    ) -> "System":
        tiles, normals, stiffness = arena.tiles, at.normals(arena), stored(stiffness)
        free = both(lambda own: own.free, arena.variables)
        blocks: Any
        if arena.diagonal:
            blocks = pivots = jnp.where(free.y, 1 / diagonal.y, 0)[:, None]
            push, pull = at.yx[:, None], at.xy.swapaxes(1, 2)[:, None]
        else:
            blocks, push, pull = each_tile(
                functools.partial(_eliminated, arena.parts, convexify),
                (at.xy, at.yx, at.yy), at.jacobian, normals, stiffness, diagonal.y, free.y, unit.y,
            )  # fmt: skip
            pivots = blocks.pivots
        change = normals.x.summed(tiles.weight * stiffness, at.jacobian.x)
        change -= Coupling(_flat(pull)).summed(tiles.weight * _flat(pivots), Coupling(_flat(push)))
        given = [a[:, None] for a in (at.xx + tiles.combined(change), diagonal.x, free.x, unit.x)]
        return cls(blocks, push, pull, factorise(*given, convexify=convexify))

    def solve(self, arena: Arena, right: Both[Array]) -> Both[Array]:
        """A variable that is not free does not move."""
        blocks, schur, places = self.blocks, self.schur, arena.parts.variables
        y = places.split(jnp.where(arena.variables.y.free, right.y, 0))
        y = blocks.apply(_LOWER, y) if isinstance(blocks, Factors) else y
        pivots = blocks.pivots if isinstance(blocks, Factors) else blocks
        x = right.x - arena.tiles.total_across(_flat(pivots * y), _flat(self.pull))
        x = jnp.where(arena.variables.x.free, x, 0)[:, None]
        x = schur.apply(_UPPER, schur.pivots * schur.apply(_LOWER, x))[:, 0]
        pushed = times(_flat(self.push), x)
        y = pivots * (y - pushed.reshape(len(pushed), *y.shape[1:3], pushed.shape[2]))
        return Both(x, places.join(blocks.apply(_UPPER, y) if isinstance(blocks, Factors) else y))


def _flat(values: Array) -> Array:
    """With the parts one after another."""
    return jax.lax.collapse(values, 1, 3)


def _eliminated(
    parts: Parts,
    convexify: Any,
    curvature: tuple[Array, Array, Array],
    jacobian: Both[Any],
    normals: Both[Any],
    stiffness: Array,
    diagonal: Array,
    free: Array,
    unit: Array,
) -> tuple[Factors, Array, Array]:
    """The `blocks`, `push` and `pull` of some scenarios."""
    (xy, yx, yy), (own, rows, _) = curvature, parts
    jacobian, normals = (
        Both(rows.split(x.spread(x.values)), rows.block(y, own)) for x, y in (jacobian, normals)
    )
    stiffness, free = rows.split(stiffness) * rows.real, own.split(free) & own.real
    block = own.block(yy, own) + _through(normals.y, stiffness, jacobian.y)
    factors = factorise(block, own.split(diagonal), free, own.split(unit), convexify=convexify)
    yx = stored(own.split(yx) + _through(normals.y, stiffness, jacobian.x))
    xy = stored(own.split(xy.swapaxes(1, 2)) + _through(jacobian.y, stiffness, normals.x))
    lower, upper = (_triangle(side, factors.packed) for side in (_LOWER, _UPPER))
    return factors, product(lower, yx), product(upper.swapaxes(2, 3), xy)


def _through(left: Array, stiffness: Float[Array, "T g m c"], right: Array) -> Array:
    """left' stiffness right, which is one matrix product if only the stiffness varies."""
    (_, g, m, i, one), (*_, j, other), lanes = left.shape, right.shape, stiffness.shape[3]
    if one > 1 or other > 1 or i * j > 32 * lanes:
        return product(left.swapaxes(2, 3), stored(stiffness[:, :, :, None] * right))
    outer = (left[0, :, :, :, None, 0] * right[0, :, :, None, :, 0]).reshape(g, m, i * j)
    return (outer.swapaxes(1, 2) @ stiffness[0]).reshape(1, g, i, j, lanes)
