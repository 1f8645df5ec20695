"""The back end for blocks that meet only in some shared variables x, as in a game of two stages.

Let H be the Hessian, J the constraints' Jacobian, B the multiplier Jacobian, and D the diagonal
that `factor` is given. Eliminating the multipliers, with the constraint weights W = D_m^-1, leaves
the matrix A = H + B' W J + D in the variables. With x last, it has the shape of an arrow:

    [     A_yy,1                      A_yx,1 ]
    [                  A_yy,2         A_yx,2 ]      w_j is the weight of block j,
    [ w_1 A_xy,1   w_2 A_xy,2         A_xx   ]      such as its scenario's probability.

Each block's y is then eliminated (see `elimination`), which leaves the Schur complement in x:

    S = A_xx - sum_j w_j A_xy,j A_yy,j^-1 A_yx,j.

So the work grows only linearly with the number of blocks. `_extensive.linearise` builds an `Arrow`.

There are n entries in x, and a block has k variables and m constraints. The blocks lie in T tiles
of c. A matrix that all blocks share has T = c = 1, which "#T" and "#c" in a shape allow.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.scalars import Flag
from .block_system import BlockSystem, Scales
from .coupling import Coupling
from .elimination import Blocks, ConstraintJacobian, Elimination, eliminate_blocks
from .ldu import DiagonalFactors, Factors, factorise
from .parts import IndexGroups, Parts
from .system import Factorisation, PerConstraint, PerVariable, Vector
from .tiles import ByStage, Tiles, map_stages, map_tiles, materialise, matvec, vecmat


class UnscaledDiagonal(NamedTuple):
    """The diagonal D that `factor` is given, as it applies to the stored, unscaled matrix.

    Attributes:
        variables: D_x and D_y.
        is_free: Which of those entries are finite. The other variables are fixed.
        shift_scale: What adding one to a variable's entry of the scaled diagonal adds here.
        constraint_weights: W = 1 / D_m.
    """

    variables: ByStage[Array]
    is_free: ByStage[Array]
    shift_scale: ByStage[Array]
    constraint_weights: Float[Array, "T m c"]


@dataclasses.dataclass(frozen=True, eq=False)
class Arrow(BlockSystem):
    """A KKT matrix with a dense block for each scenario.

    Attributes:
        tiles: The layout of the blocks, and their weights w.
        xx: H_xx, the derivative in x of the equations of x. It is already summed over the blocks.
        xy: H_xy, the derivative in y of each block's terms in the equations of x, before weighting.
        yx: H_yx, the derivative in x of the equations of each block's y.
        yy: H_yy, their derivative in y.
        minus_jacobian: -J of each block's constraints.
        multiplier_jacobian: B of each block's constraints.
        parts: The independent parts of a block. It is `None` if y enters neither H_yy nor any
            constraint, so that A_yy is just the diagonal D_y.
        elimination_order: The entries of x, in the order in which they become pivots of S.
        player_of_variable: The player of each entry of x, and then of each entry of a block's y.
        y_has_upper_bounds: Whether any entry of y can have an upper bound.
        scales: The scales that `scaled` was given, or `None` for the unscaled matrix.
    """

    tiles: Tiles
    xx: Float[Array, "1 n n 1"]
    xy: Float[Array, "#T n k #c"]
    yx: Float[Array, "#T k n #c"]
    yy: Float[Array, "#T k k #c"]
    minus_jacobian: ConstraintJacobian
    multiplier_jacobian: ConstraintJacobian
    parts: Parts | None
    elimination_order: IndexGroups
    player_of_variable: np.ndarray
    y_has_upper_bounds: bool
    scales: Scales | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.xx.shape[1], self.yy.shape[1], self.minus_jacobian.y.shape[1]

    def first_stage_of_block(self, one_block: ByStage[Array]) -> Float[Array, "1 n 1"]:
        """Of some values for x and for a typical block's y, those that a block sees as its x."""
        return one_block.x

    # Products with the unscaled matrix, piece by piece. `Tree` overrides the first four.

    def hessian_times(self, step: ByStage[Array]) -> ByStage[Array]:
        """H step, for the unscaled matrix."""
        return ByStage(
            x=matvec(self.xx, step.x) + self.tiles.weighted_matvec(self.xy, step.y),
            y=matvec(self.yx, step.x) + matvec(self.yy, step.y),
        )

    def _minus_jacobian_times(self, step: ByStage[Array]) -> Float[Array, "T m c"]:
        return self.minus_jacobian.x.times(step.x) + matvec(self.minus_jacobian.y, step.y)

    def _multiplier_term(self, multipliers: Float[Array, "T m c"]) -> ByStage[Array]:
        return ByStage(
            x=self.multiplier_jacobian.x.weighted_vecmat(self.tiles, multipliers),
            y=vecmat(multipliers, self.multiplier_jacobian.y),
        )

    def _stationarity_terms(
        self, step: ByStage[Array], multipliers: Float[Array, "T m c"]
    ) -> ByStage[Array]:
        """H step + B' multipliers."""
        return map_stages(jnp.add, self.hessian_times(step), self._multiplier_term(multipliers))

    def _variable_terms(self, step: ByStage[Array]) -> list[Array]:
        return [*self.hessian_times(step), self._minus_jacobian_times(step)]

    # Products with flat vectors.

    def times(self, vector: Vector) -> Vector:
        x, y, multipliers = self._rescale_unknowns(self.split(vector), power=1)
        step = ByStage(x=x, y=y)
        terms = [*self._stationarity_terms(step, multipliers), self._minus_jacobian_times(step)]
        return self._join(self._rescale_equations(terms, power=-1))

    def transpose_for_variables(self, values: Vector) -> PerVariable:
        x, y, constraints = self.split(values)
        return self._join(self._transposed()._stationarity_terms(ByStage(x=x, y=y), constraints))

    def transpose_for_multipliers(self, values: PerVariable) -> PerConstraint:
        return self._transposed()._minus_jacobian_times(self._split_variables(values)).ravel()

    # Related matrices.

    def _transposed(self) -> Self:
        """The matrix [H' -J'; B 0], in which -J and B have changed places."""
        return dataclasses.replace(
            self,
            xx=self.xx.swapaxes(1, 2),
            xy=self.yx.swapaxes(1, 2),
            yx=self.xy.swapaxes(1, 2),
            yy=self.yy.swapaxes(1, 2),
            minus_jacobian=self.multiplier_jacobian,
            multiplier_jacobian=self.minus_jacobian,
        )

    def absolute(self) -> Self:
        return dataclasses.replace(
            self,
            xx=jnp.abs(self.xx),
            xy=jnp.abs(self.xy),
            yx=jnp.abs(self.yx),
            yy=jnp.abs(self.yy),
            minus_jacobian=jax.tree.map(jnp.abs, self.minus_jacobian),
            multiplier_jacobian=jax.tree.map(jnp.abs, self.multiplier_jacobian),
        )

    def without_derivatives(self) -> Self:
        stop_gradient = jax.lax.stop_gradient
        return dataclasses.replace(
            self,
            tiles=stop_gradient(self.tiles),
            xx=stop_gradient(self.xx),
            xy=stop_gradient(self.xy),
            yx=stop_gradient(self.yx),
            yy=stop_gradient(self.yy),
            minus_jacobian=stop_gradient(self.minus_jacobian),
            multiplier_jacobian=stop_gradient(self.multiplier_jacobian),
            scales=stop_gradient(self.scales),
        )

    # Solving.

    def factor(self, diagonal: Vector, convexify: Flag | None) -> Factorisation:
        """Eliminate every block, and factorise the Schur complement that is left in x."""
        unscaled = self._unscale_diagonal(diagonal)
        elimination = self._eliminate(unscaled, convexify)
        order = self.elimination_order
        schur = factorise(
            order.submatrices(self._schur_complement(unscaled, elimination), order),
            diagonal=order.split(unscaled.variables.x),
            is_free=order.split(unscaled.is_free.x),
            shift_scale=order.split(unscaled.shift_scale.x),
            convexify=convexify,
        )
        # An inertia correction here may be only for rounding in the pivots, so it lasts one step.
        return Factorisation(
            solve=functools.partial(self._solve, unscaled, elimination, schur),
            shift=jnp.zeros((), diagonal.dtype),
        )

    def _unscale_diagonal(self, diagonal: Vector) -> UnscaledDiagonal:
        """The diagonal R D C^-1, which does to K what D does to the scaled matrix R^-1 K C."""
        ones = [jnp.ones((1, size, 1), diagonal.dtype) for size in self.sizes]
        equation_scales = self._rescale_equations(ones, power=1)
        ratio_x, ratio_y, ratio_m = self._rescale_unknowns(equation_scales, power=-1)
        diagonal_x, diagonal_y, diagonal_m = self.split(diagonal)
        return UnscaledDiagonal(
            variables=ByStage(x=diagonal_x * ratio_x, y=diagonal_y * ratio_y),
            is_free=ByStage(x=diagonal_x < jnp.inf, y=diagonal_y < jnp.inf),
            shift_scale=ByStage(x=ratio_x, y=ratio_y),
            constraint_weights=materialise(1 / (diagonal_m * ratio_m)),
        )

    def _blocks(self, diagonal: UnscaledDiagonal) -> Blocks:
        """The equations of all blocks with this diagonal, as `eliminate_blocks` takes them."""
        return Blocks(
            xy=self.xy,
            yx=self.yx,
            yy=self.yy,
            minus_jacobian=self.minus_jacobian,
            multiplier_jacobian=self.multiplier_jacobian,
            minus_constraint_weights=-diagonal.constraint_weights,
            diagonal=diagonal.variables.y,
            is_free=diagonal.is_free.y,
            shift_scale=diagonal.shift_scale.y,
        )

    def _eliminate(self, diagonal: UnscaledDiagonal, convexify: Flag | None) -> Elimination:
        """Eliminate the multipliers and y of all blocks, one tile at a time."""
        if self.parts is None:
            return Elimination(
                factors=DiagonalFactors(inverse_pivots=(1 / diagonal.variables.y)[:, None]),
                right_border=self.yx[:, None],
                bottom_border=self.xy.swapaxes(1, 2)[:, None],
            )
        eliminate_tile = functools.partial(eliminate_blocks, parts=self.parts, convexify=convexify)
        return map_tiles(eliminate_tile, self._blocks(diagonal))

    def _schur_complement(
        self, diagonal: UnscaledDiagonal, elimination: Elimination
    ) -> Float[Array, "1 n n 1"]:
        """S without D_x, which is H_xx + sum_j w_j (B_x' W J_x - A_xy A_yy^-1 A_yx)."""
        weight = self.tiles.weight
        minus_constraint_term = self.multiplier_jacobian.x.sum_of_products(
            weight * diagonal.constraint_weights, self.minus_jacobian.x
        )
        bottom_border = Coupling(values=_merge_parts(elimination.bottom_border))
        right_border = Coupling(values=_merge_parts(elimination.right_border))
        inverse_pivots = _merge_parts(elimination.factors.inverse_pivots)
        y_term = bottom_border.sum_of_products(weight * inverse_pivots, right_border)
        return self.xx - self.tiles.reduce_over_tiles(minus_constraint_term + y_term)

    def _solve(
        self, diagonal: UnscaledDiagonal, elimination: Elimination, schur: Factors, rhs: Vector
    ) -> Vector:
        """Solve for a right-hand side (r_x, r_y, r_m), given the factors A_yy = L P U and S.

        1. Eliminate the multipliers:  (q_x, q_y) = (r_x, r_y) - B' W r_m.
        2. Substitute forward:         u = L^-1 q_y in each block.
        3. Solve for x:                S dx = q_x - sum_j w_j (A_xy U^-1) P^-1 u.
        4. Substitute back:            dy = U^-1 P^-1 (u - L^-1 A_yx dx) in each block.
        5. Recover the multipliers:    dm = W (r_m + J_x dx + J_y dy).
        """
        factors, weights = elimination.factors, diagonal.constraint_weights
        y_parts = IndexGroups.whole(self.sizes[1]) if self.parts is None else self.parts.variables
        rhs_x, rhs_y, rhs_m = self._rescale_equations(self.split(rhs), power=1)

        multiplier_term = self._multiplier_term(weights * rhs_m)
        q_x = rhs_x - multiplier_term.x
        q_y = jnp.where(diagonal.is_free.y, rhs_y - multiplier_term.y, 0)

        u = factors.solve_lower(y_parts.split(q_y))

        from_blocks = self.tiles.weighted_vecmat(
            _merge_parts(factors.inverse_pivots * u), _merge_parts(elimination.bottom_border)
        )
        schur_rhs = self.elimination_order.split(
            jnp.where(diagonal.is_free.x, q_x - from_blocks, 0)
        )
        ordered_dx = schur.solve_upper(schur.inverse_pivots * schur.solve_lower(schur_rhs))
        dx = self.elimination_order.join(ordered_dx)

        from_x = matvec(_merge_parts(elimination.right_border), dx)
        from_x = from_x.reshape(len(from_x), *u.shape[1:3], from_x.shape[2])
        dy = y_parts.join(factors.solve_upper(factors.inverse_pivots * (u - from_x)))

        dm = weights * (rhs_m - self._minus_jacobian_times(ByStage(x=dx, y=dy)))
        return self._join(self._rescale_unknowns([dx, dy, dm], power=-1))


def _merge_parts(values: Float[Array, "T g d *c"]) -> Float[Array, "T gd *c"]:
    """The entries of a block's g parts one after another, with their padding."""
    return jax.lax.collapse(values, 1, 3)
