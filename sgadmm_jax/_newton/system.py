"""The regularised Newton system that both subgame solvers share, in scaled units.

With the bounds as the last 2n rows, it is

    (curvature + shift I) dz + normals' dmu = -stationarity
    loose * dmu - tight * (jacobian dz - softness dmu) = target

where each solver chooses `loose`, `tight` and `target` for every row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.arrays import places, take_rows
from .._runtime.linear import factorise, outer_sum


class Matrices(NamedTuple):
    """Scaled derivatives. `normals` is `jacobian` kept to the variables each row acts on."""

    curvature: Float[Array, "n n"]
    jacobian: Float[Array, "r n"]
    normals: Float[Array, "r n"]

    def row_change(self, dz: Float[Array, " n"]) -> Float[Array, " r+2n"]:
        return jnp.concatenate([self.jacobian @ dz, -dz, dz])

    def row(self, k: Array) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The gradient and the normal of one row, which may be a bound."""
        r, n = self.jacobian.shape
        place = r + jax.lax.iota(np.int32, n)
        bound = (place + n == k).astype(self.jacobian.dtype) - (place == k)
        if not r:
            return bound, bound
        gradient, normal = (jax.lax.dynamic_index_in_dim(a, k, keepdims=False) for a in self[1:])
        return jnp.where(k < r, gradient, bound), jnp.where(k < r, normal, bound)

    def force(self, multipliers: Float[Array, " r+2n"]) -> Float[Array, " n"]:
        general, lower, upper = split(multipliers, len(self.curvature))
        return general @ self.normals - lower + upper


class Direction(NamedTuple):
    """A solution of the system, and the change it predicts in the rows."""

    decisions: Float[Array, " n"]
    multipliers: Float[Array, " r+2n"]
    rows: Float[Array, " r+2n"]


def split(values: Float[Array, " r+2n"], n: int) -> tuple[Array, Array, Array]:
    """The parts for the general rows, the lower bounds and the upper bounds."""
    return values[: -2 * n], values[-2 * n : -n], values[-n:]


class NewtonSystem:
    """One LU factorisation, reusable for several targets.

    Bounds go on the diagonal and slack rows are eliminated. The tightest rows, about as many
    as there are variables, stay in the matrix: eliminating them would form multiplier/slack
    ratios that drown the curvature, above all in float32.
    """

    def __init__(
        self,
        matrices: Matrices,
        loose: Float[Array, " r+2n"],
        tight: Float[Array, " r+2n"],
        shift: float,
        softness: Float[Array, " r+2n"],
    ) -> None:
        curvature, jacobian, normals = self.matrices = matrices
        r, n = jacobian.shape
        self.tight, self.norm, self.softness = tight, loose + tight, softness
        self.loose = loose = loose + softness * tight
        self.kept: Array | None = None
        self.stays: Any = np.arange(r + 2 * n) < r
        if r > n + 4:
            self.kept = jax.lax.top_k((tight / loose)[:r].astype(jnp.float32), n + 4)[1]
            self.place = places(self.kept, r + 2 * n)
            self.stays = self.place < n + 4
        eliminated, lower, upper = split(jnp.where(self.stays, 0, tight / self.loose), n)
        if self.kept is not None:
            curvature += outer_sum(normals * eliminated[:, None], jacobian)
        top = jnp.hstack([curvature + _diagonal(lower + upper + shift), self._of_kept(normals).T])
        tight, loose = (self._of_kept(a / self.norm) for a in (tight, self.loose))
        bottom = jnp.hstack([-tight[:, None] * self._of_kept(jacobian), _diagonal(loose)])
        self.inverse = factorise(jnp.vstack([top, bottom]))

    def _of_kept(self, values: Array) -> Array:
        if self.kept is None:
            return values[: len(self.matrices.jacobian)]
        return take_rows(values, self.kept)

    def solve(self, stationarity: Float[Array, " n"], target: Float[Array, " r+2n"]) -> Direction:
        n = len(stationarity)
        known = jnp.where(self.stays, 0, target / self.loose)
        top = -(stationarity + self.matrices.force(known))
        solution = self.inverse(jnp.concatenate([top, self._of_kept(target / self.norm)]))
        change = self.matrices.row_change(solution[:n])
        if self.kept is None:
            kept = jnp.pad(solution[n:], (0, 2 * n))
        else:
            kept = take_rows(solution[n:], self.place)
        multipliers = jnp.where(self.stays, kept, (target + self.tight * change) / self.loose)
        return Direction(solution[:n], multipliers, change - self.softness * multipliers)


def _diagonal(values: Array) -> Array:
    place = jax.lax.iota(np.int32, len(values))
    return jnp.where(place[:, None] == place[None, :], values[None, :], 0)
