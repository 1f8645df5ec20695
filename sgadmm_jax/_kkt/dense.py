"""A KKT matrix with no structure."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import max_along_axis
from .._runtime.control import cond, while_loop
from .._runtime.linear import factorise
from .system import Factorisation, System, Vector, reduce_by_player

_SPARE = 4  # Rows that stay in the matrix beyond one for each variable.
_SMALL = 32  # Unknowns. With no more, eliminating rows takes longer than it saves.
_DISTINCT: Any = {"unique_indices": True, "mode": "promise_in_bounds"}
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-6, 4, 1e8


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(System):
    """See `System`. It is stored by columns, as forward mode gives it and as LAPACK takes it.

    Attributes:
        columns: Each variable's: the curvature, and then minus the Jacobian.
        normals: Each multiplier's.
        owner: Each variable's player, whose own problem `factor` can make convex.
        balance: Undoes an unequal scaling of rows and columns, which hides that problem's symmetry.
    """

    columns: Float[Array, "n n+r"]
    normals: Float[Array, "r n"]
    owner: Int[Array, " n"] | np.ndarray
    balance: Float[Array, " n"] | None = None

    @classmethod
    def of(cls, curvature: Array, jacobian: Array, normals: Array, owner: Any) -> "Dense":
        return cls(jnp.hstack([curvature.T, -jacobian.T]), normals, owner)

    @property
    def num_variables(self) -> int:  # type: ignore[override]
        return len(self.columns)

    num_upper_bounded = num_variables  # type: ignore[assignment]

    def times_variables(self, step: Float[Array, " n"]) -> Vector:
        return step @ self.columns

    def times_multipliers(self, multipliers: Float[Array, " r"]) -> Float[Array, " n"]:
        return multipliers @ self.normals

    def transpose_for_variables(self, values: Vector) -> Float[Array, " n"]:
        return self.columns @ values

    def transpose_for_multipliers(self, values: Float[Array, " n"]) -> Float[Array, " r"]:
        return self.normals @ values

    def largest_terms(self, step: Float[Array, " n"]) -> Vector:
        return max_along_axis(self.columns * step[:, None], 0)

    def largest_levers(self, sizes: Vector) -> Float[Array, " n"]:
        return max_along_axis(self.columns / sizes[None, :], 1)

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.columns), jnp.abs(self.normals), self.owner)

    def without_derivatives(self) -> "Dense":
        columns, normals, balance = jax.lax.stop_gradient(
            (self.columns, self.normals, self.balance)
        )
        return Dense(columns, normals, self.owner, balance)

    def by_player(self, reduce: Callable[..., Array], arrays: Sequence[Array]) -> list[Array]:
        return list(reduce_by_player(reduce, jnp.stack(arrays), self.owner, 1))

    def scaled(self, columns: Array, rows: Array) -> "Dense":
        n = self.num_variables
        return Dense(
            self.columns * columns[:n, None] / rows[None, :],
            self.normals * columns[n:, None] / rows[None, :n],
            self.owner,
            jnp.sqrt(columns[:n]) * jnp.sqrt(rows[:n]),
        )

    def is_convex(self) -> Bool[Array, ""]:
        return ~_is_bent(self._own_blocks(self.columns[:, : self.num_variables]))

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        """The rows are eliminated, but for the tightest.

        Those would drown the curvature in the ratios of their multipliers to their slacks.
        """
        (r, n), eps = self.normals.shape, float(jnp.finfo(diagonal.dtype).eps)
        (curvature, slopes), normals = jnp.split(self.columns, [n], 1), self.normals
        added, kept = jnp.minimum(diagonal, eps**-4), None
        if r > max(n + _SPARE, _SMALL - n):
            own, give = jnp.split(added, [n])
            kept = jax.lax.top_k(-give.astype(jnp.float32), n + _SPARE)[1].astype(np.uint32)
            stiffness = (1 / give).at[kept].set(0, **_DISTINCT)
            curvature -= (slopes * stiffness[None, :]) @ normals
            slopes, normals, give = (a.at[kept].get(**_DISTINCT) for a in (slopes.T, normals, give))
            slopes, added = slopes.T, jnp.concatenate([own, give])
        shift = jnp.zeros((), diagonal.dtype)
        if convexify is not None:

            def needed() -> Array:
                held = (slopes * jnp.minimum(1 / added[None, n:], eps**-0.3)) @ normals
                return _shift(self._own_blocks(curvature - held + _diagonal(added[:n])), convexify)

            shift = cond(convexify, needed, lambda: jnp.zeros((), diagonal.dtype))
            added += jnp.where(np.arange(len(added)) < n, shift, 0)
        below = jnp.pad(normals, ((0, 0), (0, len(normals))))
        matrix = jnp.vstack([jnp.hstack([curvature, slopes]), below]).T
        # A row with a huge diagonal must not be another column's pivot.
        inverse = factorise((matrix + _diagonal(added)) / (1 + added[:, None]))

        def solve(right: Vector) -> Vector:
            if kept is None:
                return jnp.where(diagonal < jnp.inf, inverse(right / (1 + added)), 0)
            top, bottom = jnp.split(right, [n])
            right = jnp.append(
                top - self.times_multipliers(stiffness * bottom), bottom.at[kept].get(**_DISTINCT)
            )
            step, tight = jnp.split(inverse(right / (1 + added)), [n])
            rows = (
                (stiffness * (bottom - self.times_variables(step)[n:]))
                .at[kept]
                .set(tight, **_DISTINCT)
            )
            return jnp.where(diagonal < jnp.inf, jnp.append(step, rows), 0)

        return Factorisation(solve, shift)

    def _own_blocks(self, curvature: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """Each player's, from a transposed curvature, with room for its rounding."""
        same, eps = self.owner[:, None] == self.owner[None, :], jnp.finfo(curvature.dtype).eps
        ratios = 1 if self.balance is None else self.balance[None, :] / self.balance[:, None]
        own = jnp.where(same, curvature * ratios, 0)
        return (own + _diagonal(30 * eps * (jnp.abs(own).sum(0) + 1))).T


def _is_bent(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    return jnp.isnan(jax.lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1])


def _shift(matrix: Float[Array, "n n"], wanted: Array) -> Float[Array, ""]:
    """IPOPT's inertia correction: what makes it positive definite, if that is `wanted`."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0]
        bent = _is_bent(matrix + _diagonal(jnp.full(len(matrix), shift))) & (shift < _LAST_SHIFT)
        return jnp.where(bent, jnp.maximum(_SHIFT_GROWTH * shift, _FIRST_SHIFT), 2 * shift), bent

    return while_loop(
        lambda carry: carry[1], attempt, (jnp.zeros((), matrix.dtype), wanted), matrix
    )[0]


def _diagonal(values: Array) -> Array:
    n = len(values)  # A small mask is a constant, which takes no kernel.
    return jnp.where((np if n <= 2 * _SMALL else jnp).eye(n, dtype=bool), values[None, :], 0)
