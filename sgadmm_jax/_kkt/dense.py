"""The back end for a KKT matrix with no structure, as in a working game or a subgame of ADMM.

With H the Hessian, J the constraints' Jacobian and B the multiplier Jacobian, it solves

    (H + D_x) dx + B'  dm = r_x        for N variables,
          -J  dx + D_m dm = r_m        for M constraints,

by LU with partial pivoting. D_x and D_m are positive diagonals. A large matrix is first made
smaller by eliminating multipliers. With W = D_m^-1, the second line gives dm = W (r_m + J dx), and
putting that into the first leaves

    (H + D_x + B' W J) dx = r_x - B' W r_m.

In an interior-point method, W is a constraint's multiplier over its slack. For a constraint that
binds, that is so large that H would be lost in the rounding of the sum. So the tightest constraints
are *retained*: they keep their equations in the matrix, and only the others are eliminated. As many
can bind as there are variables, so that doubles the size of the matrix. But in most steps few
constraints are that tight yet, and `with_tight_constraints` then retains only a few.

Where a player's problem is not convex, `factor` can add a multiple of the identity to D_x, as the
inertia correction of IPOPT does.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import max_along_axis
from .._runtime.control import cond, while_loop
from .._runtime.linear import factorise
from .._runtime.scalars import Flag, Scalar
from .system import (
    Factorisation,
    PerConstraint,
    PerVariable,
    Players,
    Reduction,
    System,
    Vector,
    reduce_by_player,
)

T = TypeVar("T")

# One constraint is retained for each variable, and so many more. That keeps float32 accurate.
_EXTRA_RETAINED = 4
# If few constraints are tight, n divided by this are retained. LU then has a sixth of the work.
_VARIABLES_PER_RETAINED = 8
# With fewer variables than this, the smaller matrix saves too little to be worth compiling.
_LEAST_VARIABLES_FOR_CHOICE = 48
# With no more unknowns than this, eliminating multipliers takes longer than it saves.
_FEW_UNKNOWNS = 32
# Up to this size, the mask of a diagonal is a constant, which takes no kernel.
_LARGEST_CONSTANT_MASK = 64

# The inertia correction tries shifts that start here, grow by this factor, and end here.
_FIRST_SHIFT = 1e-6
_SHIFT_GROWTH = 4
_LAST_SHIFT = 1e8
# Before a matrix is tested for convexity, its diagonal gets so many roundings of its entries.
_CONVEXITY_ROUNDINGS = 30
# In that test, the weight W of a retained constraint is at most epsilon to this power.
_LARGEST_WEIGHT_POWER = -0.3

_DISTINCT_INDICES: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}


class _Matrix(NamedTuple):
    """The pieces of the matrix that is given to LU, which has R constraints left in it.

    Attributes:
        hessian_transposed: The transpose of H + B' W J, summed over the eliminated constraints.
        minus_jacobian_transposed: -J' of the constraints that are left.
        multiplier_jacobian: B of those constraints.
        diagonal: D_x, and then their D_m. All entries are finite.
    """

    hessian_transposed: Float[Array, "N N"]
    minus_jacobian_transposed: Float[Array, "N R"]
    multiplier_jacobian: Float[Array, "R N"]
    diagonal: Float[Array, " N+R"]

    def assemble(self) -> Float[Array, "N+R N+R"]:
        """The matrix [H B'; -J 0] of these pieces, plus the diagonal."""
        num_retained = len(self.multiplier_jacobian)
        variable_columns = jnp.hstack([self.hessian_transposed, self.minus_jacobian_transposed])
        multiplier_columns = jnp.pad(self.multiplier_jacobian, ((0, 0), (0, num_retained)))
        matrix = jnp.vstack([variable_columns, multiplier_columns]).T
        return matrix + _diagonal_matrix(self.diagonal)


class _Elimination(NamedTuple):
    """Which multipliers have been eliminated from a matrix.

    Attributes:
        retained: The indices of the constraints that have not been.
        weights: W = 1 / D_m for those that have, and zero for the retained ones.
    """

    retained: Int[Array, " R"]
    weights: PerConstraint


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(System):
    """A dense KKT matrix. It is stored by columns, as forward mode gives it and LAPACK takes it.

    Attributes:
        variable_columns: [H' -J'], whose j-th row is the column of K for variable j.
        multiplier_jacobian: B, whose i-th row is the column of K for multiplier i.
        player_of_variable: The player who decides each variable.
        symmetriser: For a scaled matrix, the root of each variable's scale times that of its
            equation. Those two scales differ, which hides that each player's part of H is
            symmetric. Multiplying H_ij by symmetriser_i / symmetriser_j shows it again.
        most_retained: How many constraints `factor` retains, or `None` for as many as can bind.
    """

    variable_columns: Float[Array, "N N+M"]
    multiplier_jacobian: Float[Array, "M N"]
    player_of_variable: Players
    symmetriser: PerVariable | None = None
    most_retained: int | None = None

    @classmethod
    def of(
        cls,
        hessian: Float[Array, "N N"],
        jacobian: Float[Array, "M N"],
        multiplier_jacobian: Float[Array, "M N"],
        player_of_variable: Players,
    ) -> "Dense":
        """The matrix [H B'; -J 0], from H, J and B."""
        return cls(
            variable_columns=jnp.hstack([hessian.T, -jacobian.T]),
            multiplier_jacobian=multiplier_jacobian,
            player_of_variable=player_of_variable,
        )

    @property
    def num_variables(self) -> int:
        return len(self.variable_columns)

    @property
    def num_upper_bounded(self) -> int:
        return self.num_variables

    def times_variables(self, step: PerVariable) -> Vector:
        return step @ self.variable_columns

    def times_multipliers(self, multipliers: PerConstraint) -> PerVariable:
        return multipliers @ self.multiplier_jacobian

    def transpose_for_variables(self, values: Vector) -> PerVariable:
        return self.variable_columns @ values

    def transpose_for_multipliers(self, values: PerVariable) -> PerConstraint:
        return self.multiplier_jacobian @ values

    def largest_terms(self, step: PerVariable) -> Vector:
        return max_along_axis(self.variable_columns * step[:, None], 0)

    def largest_relative_entries(self, equation_sizes: Vector) -> PerVariable:
        return max_along_axis(self.variable_columns / equation_sizes[None, :], 1)

    def by_player(self, reduce: Reduction, arrays: Sequence[PerVariable]) -> list[PerVariable]:
        return list(reduce_by_player(reduce, jnp.stack(arrays), self.player_of_variable, axis=1))

    def absolute(self) -> "Dense":
        return Dense(
            variable_columns=jnp.abs(self.variable_columns),
            multiplier_jacobian=jnp.abs(self.multiplier_jacobian),
            player_of_variable=self.player_of_variable,
        )

    def without_derivatives(self) -> "Dense":
        return Dense(
            variable_columns=jax.lax.stop_gradient(self.variable_columns),
            multiplier_jacobian=jax.lax.stop_gradient(self.multiplier_jacobian),
            player_of_variable=self.player_of_variable,
            symmetriser=jax.lax.stop_gradient(self.symmetriser),
        )

    def scaled(self, unknown_scales: Vector, equation_scales: Vector) -> "Dense":
        n = self.num_variables
        variable_columns = self.variable_columns * unknown_scales[:n, None]
        multiplier_jacobian = self.multiplier_jacobian * unknown_scales[n:, None]
        return Dense(
            variable_columns=variable_columns / equation_scales[None, :],
            multiplier_jacobian=multiplier_jacobian / equation_scales[None, :n],
            player_of_variable=self.player_of_variable,
            symmetriser=jnp.sqrt(unknown_scales[:n]) * jnp.sqrt(equation_scales[:n]),
        )

    def is_convex(self) -> Flag:
        """Whether each player's part of H is positive semidefinite, to within rounding."""
        hessian_transposed = self.variable_columns[:, : self.num_variables]
        return ~_fails_cholesky(self._player_hessians(hessian_transposed))

    def with_tight_constraints(self, is_tight: Bool[Array, " M"], use: Callable[["Dense"], T]) -> T:
        """In a large matrix, retain only a few constraints if no more than those are tight.

        Shapes are fixed while tracing, so there are just these two sizes to choose from.
        """
        num_constraints, n = self.multiplier_jacobian.shape
        has_few_to_eliminate = num_constraints < n // 2
        if n < _LEAST_VARIABLES_FOR_CHOICE or has_few_to_eliminate:
            return use(self)
        few = n // _VARIABLES_PER_RETAINED
        smaller = dataclasses.replace(self, most_retained=few)
        return cond(is_tight.sum() > few, lambda: use(self), lambda: use(smaller))

    def factor(self, diagonal: Vector, convexify: Flag | None) -> Factorisation:
        """Eliminate the slackest constraints if there are many, convexify, and factorise by LU."""
        num_constraints, n = self.multiplier_jacobian.shape
        nearly_infinite = float(jnp.finfo(diagonal.dtype).eps) ** -4
        hessian_transposed, minus_jacobian_transposed = jnp.split(self.variable_columns, [n], 1)
        matrix = _Matrix(
            hessian_transposed=hessian_transposed,
            minus_jacobian_transposed=minus_jacobian_transposed,
            multiplier_jacobian=self.multiplier_jacobian,
            diagonal=jnp.minimum(diagonal, nearly_infinite),
        )

        elimination = None
        num_retained = n + _EXTRA_RETAINED if self.most_retained is None else self.most_retained
        if num_constraints > num_retained and n + num_constraints > _FEW_UNKNOWNS:
            matrix, elimination = _eliminate_multipliers(matrix, num_retained=num_retained)

        shift = jnp.zeros((), diagonal.dtype)
        if convexify is not None:
            shift = self._inertia_correction(matrix, convexify)
            is_variable = np.arange(len(matrix.diagonal)) < n
            matrix = matrix._replace(diagonal=matrix.diagonal + jnp.where(is_variable, shift, 0))

        # Each equation is divided by one plus its diagonal entry. Otherwise an equation with a huge
        # diagonal could be chosen as the pivot of another column.
        solve_by_lu = factorise(matrix.assemble() / (1 + matrix.diagonal[:, None]))

        def solve(rhs: Vector) -> Vector:
            if elimination is None:
                solution = solve_by_lu(rhs / (1 + matrix.diagonal))
            else:
                reduced = solve_by_lu(self._reduce_rhs(rhs, elimination) / (1 + matrix.diagonal))
                solution = self._recover_multipliers(reduced, rhs, elimination)
            return jnp.where(diagonal < jnp.inf, solution, 0)

        return Factorisation(solve=solve, shift=shift)

    def _reduce_rhs(self, rhs: Vector, elimination: _Elimination) -> Float[Array, " N+R"]:
        """The right-hand side after an elimination: r_x - B' W r_m, and then the retained r_m."""
        rhs_x, rhs_m = jnp.split(rhs, [self.num_variables])
        return jnp.append(
            rhs_x - self.times_multipliers(elimination.weights * rhs_m),
            rhs_m.at[elimination.retained].get(**_DISTINCT_INDICES),
        )

    def _recover_multipliers(
        self, reduced: Float[Array, " N+R"], rhs: Vector, elimination: _Elimination
    ) -> Vector:
        """Extend the solution of the reduced system by the eliminated dm = W (r_m + J dx)."""
        n = self.num_variables
        _, rhs_m = jnp.split(rhs, [n])
        dx, retained_dm = jnp.split(reduced, [n])
        dm = elimination.weights * (rhs_m - self.times_variables(dx)[n:])
        return jnp.append(dx, dm.at[elimination.retained].set(retained_dm, **_DISTINCT_INDICES))

    def _inertia_correction(self, matrix: _Matrix, is_wanted: Flag) -> Scalar:
        """The shift that makes each player's part of H + D_x + B' W J positive definite.

        The sum is over all constraints, so a cost may be concave in a direction that a tight
        constraint forbids. The shift is zero unless it `is_wanted`.
        """
        n, dtype = self.num_variables, matrix.diagonal.dtype
        largest_weight = float(jnp.finfo(dtype).eps) ** _LARGEST_WEIGHT_POWER

        def find_shift() -> Scalar:
            weights = jnp.minimum(1 / matrix.diagonal[None, n:], largest_weight)
            minus_term = (matrix.minus_jacobian_transposed * weights) @ matrix.multiplier_jacobian
            total = matrix.hessian_transposed - minus_term + _diagonal_matrix(matrix.diagonal[:n])
            return _positive_definite_shift(self._player_hessians(total), is_wanted)

        return cond(is_wanted, find_shift, lambda: jnp.zeros((), dtype))

    def _player_hessians(self, hessian_transposed: Float[Array, "N N"]) -> Float[Array, "N N"]:
        """A Hessian without the entries that link different players, ready for Cholesky's test.

        Each player's part is made symmetric again after scaling. The diagonal gets a little extra,
        so that rounding does not fail a semidefinite matrix.
        """
        players, symmetriser = self.player_of_variable, self.symmetriser
        is_same_player = players[:, None] == players[None, :]
        ratios = 1 if symmetriser is None else symmetriser[None, :] / symmetriser[:, None]
        hessians = jnp.where(is_same_player, hessian_transposed * ratios, 0)
        eps = jnp.finfo(hessians.dtype).eps
        rounding = _CONVEXITY_ROUNDINGS * eps * (jnp.abs(hessians).sum(0) + 1)
        return (hessians + _diagonal_matrix(rounding)).T


def _eliminate_multipliers(matrix: _Matrix, *, num_retained: int) -> tuple[_Matrix, _Elimination]:
    """Add B' W J to H for all constraints but the tightest, which are those of least D_m."""
    diagonal_x, diagonal_m = jnp.split(matrix.diagonal, [len(matrix.hessian_transposed)])
    _, tightest = jax.lax.top_k(-diagonal_m.astype(jnp.float32), num_retained)
    retained = tightest.astype(np.uint32)
    weights = (1 / diagonal_m).at[retained].set(0, **_DISTINCT_INDICES)

    def take_retained(per_constraint: Array) -> Array:
        return per_constraint.at[retained].get(**_DISTINCT_INDICES)

    minus_term = (matrix.minus_jacobian_transposed * weights[None, :]) @ matrix.multiplier_jacobian
    reduced = _Matrix(
        hessian_transposed=matrix.hessian_transposed - minus_term,
        minus_jacobian_transposed=take_retained(matrix.minus_jacobian_transposed.T).T,
        multiplier_jacobian=take_retained(matrix.multiplier_jacobian),
        diagonal=jnp.concatenate([diagonal_x, take_retained(diagonal_m)]),
    )
    return reduced, _Elimination(retained=retained, weights=weights)


def _fails_cholesky(matrix: Float[Array, "N N"]) -> Flag:
    """Whether a symmetric matrix is not positive definite. Only its lower triangle is read."""
    return jnp.isnan(jax.lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1])


def _positive_definite_shift(matrix: Float[Array, "N N"], is_wanted: Flag) -> Scalar:
    """Twice the first shift for which matrix + shift I is positive definite, if one `is_wanted`.

    The shifts that are tried are zero, and then a geometric series. The search also ends when that
    series reaches `_LAST_SHIFT`.
    """

    def try_shift(carry: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        shift, _ = carry
        shifted = matrix + _diagonal_matrix(jnp.full(len(matrix), shift))
        needs_more = _fails_cholesky(shifted) & (shift < _LAST_SHIFT)
        larger = jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT)
        return jnp.where(needs_more, larger, 2 * shift), needs_more

    start = (jnp.zeros((), matrix.dtype), is_wanted)
    shift, _ = while_loop(lambda carry: carry[1], try_shift, start, matrix)
    return shift


def _diagonal_matrix(values: Float[Array, " d"]) -> Float[Array, "d d"]:
    size = len(values)
    eye = np.eye if size <= _LARGEST_CONSTANT_MASK else jnp.eye
    return jnp.where(eye(size, dtype=bool), values[None, :], 0)
