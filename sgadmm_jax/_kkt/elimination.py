"""Eliminate the multipliers and the variables y of many blocks, which leaves only their x.

This is the step that `Arrow` takes once for all its blocks, and `Tree` once for each level. With
the Hessian H, the constraints' Jacobian J and the multiplier Jacobian B, a block's equations are

    (H_yy + D_y) dy + H_yx dx + B_y' dm = r_y,
          -J_y   dy -  J_x dx + D_m  dm = r_m,

and it adds the terms H_xy dy + H_xx dx + B_x' dm to the equations of its x.

The multipliers go first. With the *constraint weights* W = D_m^-1, the second line gives
dm = W (r_m + J dz) for dz = (dx, dy). That leaves the matrix A = H + B' W J + D in x and y.

Then A_yy is factorised as L P U (see `ldu`), and y is eliminated. The block's Schur complement is

    A_xx - A_xy A_yy^-1 A_yx  =  A_xx - (A_xy U^-1) P^-1 (L^-1 A_yx).

With y ordered before x, A_yx is the *right border* of the matrix and A_xy its *bottom border*. This
module computes the factors and the two brackets. Its callers form the Schur complement from them.

The blocks lie in T tiles of c (see `tiles`). Each has n entries in x, k in y, and m constraints.
Its y falls into g independent parts of d entries, which are factorised by themselves (see `parts`).
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from .._runtime.scalars import Flag
from .ldu import DiagonalFactors, Factors, factorise
from .parts import Parts
from .tiles import ByStage, materialise, matmul

# The derivatives of the constraints: a `Coupling` for x, and an array "#T m k #c" for y.
ConstraintJacobian = ByStage[Any]

# `weighted_product` forms all outer products only if each has at most so many entries for every
# block in the tile.
_MOST_OUTER_ENTRIES = 32


class Blocks(NamedTuple):
    """The unscaled equations of some blocks, apart from H_xx.

    Attributes:
        xy: H_xy, the derivative in y of the block's terms in the equations of x.
        yx: H_yx, the derivative in x of the equations of y.
        yy: H_yy, their derivative in y.
        minus_jacobian: -J.
        multiplier_jacobian: B.
        minus_constraint_weights: -W. Its sign cancels that of `minus_jacobian` in B' W J.
        diagonal: D_y.
        is_free: Which entries of y are not fixed.
        shift_scale: What a shift of one in the inertia correction adds to D_y.
    """

    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    minus_jacobian: ConstraintJacobian
    multiplier_jacobian: ConstraintJacobian
    minus_constraint_weights: Float[Array, "T m c"]
    diagonal: Float[Array, "T k c"]
    is_free: Bool[Array, "T k c"]
    shift_scale: Float[Array, "#T k #c"]


class Elimination(NamedTuple):
    """What the Schur complement and the solves need to know of some eliminated blocks.

    Attributes:
        factors: Those of A_yy = L P U.
        right_border: L^-1 A_yx.
        bottom_border: The transpose of A_xy U^-1.
    """

    factors: Factors | DiagonalFactors
    right_border: Float[Array, "T g d n c"]
    bottom_border: Float[Array, "T g d n c"]

    def transposed(self) -> "Elimination":
        """The elimination of the transposed matrix, in which the two borders change places."""
        return Elimination(
            factors=self.factors.transposed(),
            right_border=self.bottom_border,
            bottom_border=self.right_border,
        )


def eliminate_blocks(blocks: Blocks, *, parts: Parts, convexify: Flag | None) -> Elimination:
    """Form A = H + B' W J + D by parts, factorise A_yy, and apply its factors to the borders."""
    variables, constraints = parts.variables, parts.constraints
    minus_jacobian = _by_part(blocks.minus_jacobian, parts)
    multiplier_jacobian = _by_part(blocks.multiplier_jacobian, parts)
    # A part is padded to the size of the largest. The padding has no weight, and is fixed.
    minus_weights = constraints.split(blocks.minus_constraint_weights) * constraints.is_real
    is_free = variables.split(blocks.is_free) & variables.is_real

    yy = variables.submatrices(blocks.yy, variables)
    factors = factorise(
        yy + weighted_product(multiplier_jacobian.y, minus_weights, minus_jacobian.y),
        diagonal=variables.split(blocks.diagonal),
        is_free=is_free,
        shift_scale=variables.split(blocks.shift_scale),
        convexify=convexify,
    )

    yx = variables.split(blocks.yx)
    xy_transposed = variables.split(blocks.xy.swapaxes(1, 2))
    if parts.has_mixed_constraints:
        yx_term = weighted_product(multiplier_jacobian.y, minus_weights, minus_jacobian.x)
        xy_term = weighted_product(minus_jacobian.y, minus_weights, multiplier_jacobian.x)
        yx = materialise(yx + yx_term)
        xy_transposed = materialise(xy_transposed + xy_term)
    return Elimination(
        factors=factors,
        right_border=matmul(factors.inverse_lower(), yx),
        bottom_border=matmul(factors.inverse_upper().swapaxes(2, 3), xy_transposed),
    )


def _by_part(jacobian: ConstraintJacobian, parts: Parts) -> ByStage[Array]:
    """The derivatives of each part's constraints: in all of x, and in that part's entries of y."""
    return ByStage(
        x=parts.constraints.split(jacobian.x.expand(jacobian.x.values)),
        y=parts.constraints.submatrices(jacobian.y, parts.variables),
    )


def weighted_product(
    left: Float[Array, "#T g m i #c"],
    weights: Float[Array, "T g m c"],
    right: Float[Array, "#T g m j #c"],
) -> Float[Array, "T g i j c"]:
    """left' diag(weights) right, for each part of each block in one tile.

    If only the weights differ between the blocks, then the outer product of each row of `left` with
    that of `right` is formed once. A single matrix product with the weights then serves all blocks.
    """
    _, g, m, i, left_width = left.shape
    _, _, _, j, right_width = right.shape
    width = weights.shape[3]
    is_shared = left_width == 1 and right_width == 1
    if not is_shared or i * j > _MOST_OUTER_ENTRIES * width:
        return matmul(left.swapaxes(2, 3), materialise(weights[:, :, :, None] * right))
    outer_products = (left[0, :, :, :, None, 0] * right[0, :, :, None, :, 0]).reshape(g, m, i * j)
    return (outer_products.swapaxes(1, 2) @ weights[0]).reshape(1, g, i, j, width)
