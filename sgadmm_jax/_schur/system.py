"""Solve an arrow of equations: eliminate each scenario's block, solve for x, and substitute back.

With the multipliers eliminated, the matrix is

    curvature + normals' stiffness jacobian + diagonal.

Its blocks are factorised without pivoting, which a monotone game with some damping allows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.control import loop, repeat
from .arena import Arena
from .linearise import Arrow
from .tiles import Both, diagonal_of, each_tile, product, times

_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-4, 8, 1e10


class Factors(NamedTuple):
    """The inverses of a matrix's unit triangular factors, and of its pivots."""

    lower: Float[Array, "T d d c"]
    upper: Float[Array, "T d d c"]
    pivots: Float[Array, "T d c"]


def factorise(
    matrix: Float[Array, "T d d c"], unit: Float[Array, "T d c"], convexify: Bool[Array, ""]
) -> Factors:
    """To `convexify`, it adds multiples of `unit` to the diagonal until all pivots are positive.

    That is IPOPT's inertia correction. The triangles are inverted apart, since the inverse of the
    whole matrix would smear the rounding of its nearly singular directions over all others.
    """
    size = matrix.shape[1]
    if not size:
        return Factors(matrix, matrix, matrix.sum(2))
    place = np.arange(size, dtype=np.int32)
    down, along = place[None, :, None, None], place[None, None, :, None]

    # A pivot that is all rounding belongs to a direction that nothing resists.
    noise = 10 * jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal_of(matrix))

    def trusted(pivots: Array, noise: Array) -> Array:
        return jnp.where(jnp.abs(pivots) < noise, noise, pivots)

    def eliminate(j: Array, a: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(a, j, axis) for axis in (1, 2))
        pivot = trusted(*(jax.lax.dynamic_index_in_dim(a, j, 2) for a in (row, noise[:, None])))
        row = jnp.where(along == j, 1, row) / pivot
        row, column = jax.lax.optimization_barrier((row, jnp.where(down == j, 1, column)))
        updated = jnp.where((down == j) | (along == j), 0, a) - column * row
        return jnp.where((down > j) | (along > j), updated, a)

    def triangle(side: np.ndarray, packed: Array) -> Array:
        return jnp.where(side, packed, down == along)

    def attempt(carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        shift = carry[1]
        shifted = matrix + jnp.where(down == along, (shift * unit)[:, None], 0)
        packed = repeat(size, eliminate, shifted)
        pivots = trusted(diagonal_of(packed), noise)
        bent = convexify & (pivots <= 0).any(1, keepdims=True) & (shift < _LAST_SHIFT)
        shift = jnp.where(bent, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT), shift)
        lower, upper = triangle(down > along, packed), triangle(down < along, packed)
        return Factors(lower, upper, 1 / pivots), shift, bent.any()

    blank = Factors(jnp.zeros_like(matrix), jnp.zeros_like(matrix), jnp.zeros_like(matrix[:, 0]))
    first = (blank, jnp.zeros_like(matrix[:, :1, 0]), jnp.array(True))
    return loop(lambda carry: carry[2], attempt, first, (convexify, matrix))[0]


class System(NamedTuple):
    """The factorised arrow. A variable that is not free does not move.

    Attributes:
        blocks: Their factors, or their inverses if they are diagonal.
        push: What a step in x adds to a block's equations, after its lower factor.
        pull: What those equations add to x's, after the pivots.
    """

    blocks: Factors | Float[Array, "T k c"]
    push: Float[Array, "T k n c"]
    pull: Float[Array, "T n k c"]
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
        tiles, (first, second) = arena.tiles, arena.variables

        def eliminate(
            curvature: Any, jacobian: Any, normals: Any, stiffness: Array, own: Any
        ) -> tuple[Any, ...]:
            (xy, yx, yy), (free, diagonal, unit) = curvature, own
            block = _restricted(yy + _through(normals.y, stiffness, jacobian.y), free, diagonal)
            factors = factorise(block, unit, convexify)
            yx = jnp.where(free[:, :, None], yx + _through(normals.y, stiffness, jacobian.x), 0)
            xy = jnp.where(free[:, None], xy + _through(normals.x, stiffness, jacobian.y), 0)
            push, pull = product(factors.lower, yx), product(xy, factors.upper)
            return factors, push, pull

        normals = at.normals(arena)
        if arena.diagonal:
            blocks = pivots = jnp.where(second.free, 1 / diagonal.y, 0)
            push, pull = at.yx, at.xy
        else:
            given = ((at.xy, at.yx, at.yy), at.jacobian, normals, stiffness)
            blocks, push, pull = each_tile(eliminate, *given, (second.free, diagonal.y, unit.y))
            pivots = blocks.pivots
        parts = _summed(normals.x, tiles.weight * stiffness, at.jacobian.x)
        parts -= _summed(pull.swapaxes(1, 2), tiles.weight * pivots, push)
        schur = _restricted(at.xx + tiles.combined(parts), first.free, diagonal.x)
        return cls(blocks, push, pull, factorise(schur, unit.x, convexify))

    def solve(self, arena: Arena, right: Both[Array]) -> Both[Array]:
        (first, second), blocks, schur = arena.variables, self.blocks, self.schur
        y = jnp.where(second.free, right.y, 0)
        y = times(blocks.lower, y) if isinstance(blocks, Factors) else y
        pivots = blocks.pivots if isinstance(blocks, Factors) else blocks
        x = jnp.where(first.free, right.x - arena.tiles.total_times(self.pull, pivots * y), 0)
        x = times(schur.upper, schur.pivots * times(schur.lower, x))
        y = pivots * (y - times(self.push, x))
        return Both(x, times(blocks.upper, y) if isinstance(blocks, Factors) else y)


def _through(normals: Array, stiffness: Array, jacobian: Array) -> Array:
    """normals' stiffness jacobian, which is one matrix product if only the stiffness varies."""
    (_, m, i, one), (_, _, j, other) = normals.shape, jacobian.shape
    if one > 1 or other > 1 or i * j > 32 * stiffness.shape[2]:
        return product((normals * stiffness[:, :, None]).swapaxes(1, 2), jacobian)
    outer = (normals[0, :, :, None, 0] * jacobian[0, :, None, :, 0]).reshape(m, i * j)
    return (outer.T @ stiffness[0]).reshape(1, i, j, stiffness.shape[2])


def _restricted(matrix: Array, free: Array, diagonal: Array) -> Array:
    """The matrix plus a diagonal among the free variables, and the identity for the others."""
    on_diagonal = np.eye(matrix.shape[1], dtype=bool)[None, :, :, None]
    inner = jnp.where(free[:, :, None] & free[:, None], matrix, 0)
    return inner + jnp.where(on_diagonal, jnp.where(free, diagonal, 1)[:, None], 0)


def _summed(a: Array, weights: Float[Array, "T l c"], b: Array) -> Float[Array, "1 i j 1"]:
    """The sum over this device's scenarios of a' weights b."""
    if a.shape[3] == b.shape[3] == 1:
        weights = weights.sum(2, keepdims=True)

    def one(a: Array, weights: Array, b: Array) -> Array:
        a, b = a * weights[:, :, None], jnp.broadcast_to(b, (*b.shape[:3], weights.shape[2]))
        return jnp.einsum("tlic,tljc->tlij", a, b).sum(1)[..., None]

    return each_tile(one, a, weights, b).sum(0, keepdims=True)
