"""A KKT matrix with no structure."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import maximum, places, take_rows
from .._runtime.control import loop
from .._runtime.linear import factorise
from .system import Factorisation, System, Vector

_SPARE = 4  # Rows that stay in the matrix beyond one for each variable.
_FIRST_SHIFT, _SHIFT_GROWTH, _LAST_SHIFT = 1e-6, 4, 1e8


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(System):
    """See `System`.

    Attributes:
        columns: The curvature, above minus the Jacobian.
        pushes: The normals, transposed.
        owner: Each variable's player, whose own problem `factor` can make convex.
        balance: Undoes an unequal scaling of rows and columns, which hides that problem's symmetry.
    """

    columns: Float[Array, "n+r n"]
    pushes: Float[Array, "n r"]
    owner: Int[Array, " n"] | np.ndarray
    balance: Float[Array, " n"] | None = None

    @classmethod
    def of(cls, curvature: Array, jacobian: Array, normals: Array, owner: Any) -> "Dense":
        return cls(jnp.vstack([curvature, -jacobian]), normals.T, owner)

    @property
    def variables(self) -> int:  # type: ignore[override]
        return len(self.pushes)

    capped = variables  # type: ignore[assignment]

    def along(self, step: Float[Array, " n"]) -> Vector:
        return self.columns @ step

    def force(self, multipliers: Float[Array, " r"]) -> Float[Array, " n"]:
        return self.pushes @ multipliers

    def back_along(self, values: Vector) -> Float[Array, " n"]:
        return values @ self.columns

    def back_force(self, values: Float[Array, " n"]) -> Float[Array, " r"]:
        return values @ self.pushes

    def largest_terms(self, step: Float[Array, " n"]) -> Vector:
        return maximum(self.columns * step[None, :], 1)

    def largest_levers(self, sizes: Vector) -> Float[Array, " n"]:
        return maximum(self.columns / sizes[:, None], 0)

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.columns), jnp.abs(self.pushes), self.owner)

    def frozen(self) -> "Dense":
        columns, pushes, balance = jax.lax.stop_gradient((self.columns, self.pushes, self.balance))
        return Dense(columns, pushes, self.owner, balance)

    def typical(self) -> "Dense":
        return self

    def scaled(self, columns: Array, rows: Array) -> "Dense":
        n = self.variables
        return Dense(
            self.columns * columns[None, :n] / rows[:, None],
            self.pushes * columns[None, n:] / rows[:n, None],
            self.owner,
            jnp.sqrt(columns[:n]) * jnp.sqrt(rows[:n]),
        )

    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        """The rows are eliminated, but for the tightest.

        Those would drown the curvature in the ratios of their multipliers to their slacks.
        """
        (n, r), eps = self.pushes.shape, float(jnp.finfo(diagonal.dtype).eps)
        curvature, slopes = jnp.split(self.columns, [n])
        own, give = jnp.split(jnp.minimum(diagonal, eps**-4), [n])
        keep = n + _SPARE
        stays: Any = np.full(r, r <= keep)
        kept = place = None
        if keep < r:
            kept = jax.lax.top_k(-give.astype(jnp.float32), keep)[1]
            place = places(kept, r)
            stays = place < keep
        stiffness = jnp.where(stays, 0, 1 / give)
        if keep < r:
            curvature -= self.pushes @ (stiffness[:, None] * slopes)

        def of_kept(values: Array) -> Array:
            return values if kept is None else take_rows(values, kept)

        pushes, tight, loose = of_kept(self.pushes.T).T, of_kept(slopes), of_kept(give)
        shift = jnp.zeros((), diagonal.dtype)
        if convexify is not None:
            held = pushes @ (jnp.minimum(1 / loose, eps**-0.3)[:, None] * tight)
            shift = self._shift(curvature - held + _diagonal(own), convexify)
        matrix, added = curvature, own + shift
        if len(loose):
            matrix = jnp.block(
                [[curvature, pushes], [tight, jnp.zeros((len(loose),) * 2, own.dtype)]]
            )
            added = jnp.concatenate([added, loose])
        # A row with a huge diagonal must not be another column's pivot.
        inverse = factorise((matrix + _diagonal(added)) / (1 + added[:, None]))

        def solve(right: Vector) -> Vector:
            top, bottom = jnp.split(right, [n])
            top = top - self.pushes @ (stiffness * bottom) if keep < r else top
            found = inverse(jnp.concatenate([top, of_kept(bottom)]) / (1 + added))
            if place is not None:
                others = stiffness * (bottom - slopes @ found[:n])
                found = jnp.append(found[:n], jnp.where(stays, take_rows(found[n:], place), others))
            return jnp.where(diagonal < jnp.inf, found, 0)

        return Factorisation(solve, shift)

    def _shift(self, condensed: Float[Array, "n n"], wanted: Array) -> Float[Array, ""]:
        """IPOPT's inertia correction, for each player's own block."""
        same, eps = self.owner[:, None] == self.owner[None, :], jnp.finfo(condensed.dtype).eps
        ratios = 1 if self.balance is None else self.balance[:, None] / self.balance[None, :]
        own = jnp.where(same, condensed * ratios, 0)
        rounding = 30 * eps * (jnp.abs(own).sum(1) + 1)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            factor = jnp.linalg.cholesky(
                own + _diagonal(rounding + carry[0]), symmetrize_input=False
            )
            bent = jnp.isnan(factor[-1, -1]) & (carry[0] < _LAST_SHIFT)
            more = jnp.maximum(_SHIFT_GROWTH * carry[0], _FIRST_SHIFT)
            return jnp.where(bent, more, 2 * carry[0]), bent

        return loop(lambda carry: carry[1], attempt, (jnp.zeros((), own.dtype), wanted), own)[0]


def _diagonal(values: Array) -> Array:
    place = jax.lax.iota(np.int32, len(values))
    return jnp.where(place[:, None] == place[None, :], values[None, :], 0)
