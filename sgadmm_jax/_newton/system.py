"""The regularised Newton system that both subgame solvers share, in scaled units.

With the bounds as the last 2n rows, it is

    (curvature + shift I) dz + normals' dmu = -stationarity
    loose * dmu - tight * (jacobian dz - softness dmu) = target

where each solver chooses `loose`, `tight` and `target` for every row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float


class Matrices(NamedTuple):
    """Scaled derivatives. `normals` is `jacobian` kept to the variables each row acts on."""

    curvature: Float[Array, "n n"]
    jacobian: Float[Array, "r n"]
    normals: Float[Array, "r n"]

    def row_change(self, dz: Float[Array, " n"]) -> Float[Array, " r+2n"]:
        return jnp.concatenate([self.jacobian @ dz, -dz, dz])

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
        eps = float(jnp.finfo(curvature.dtype).eps)
        self.norm = loose + tight
        loose, tight = loose / self.norm, tight / self.norm
        loose = loose + softness * tight
        self.kept: Array | np.ndarray = np.arange(r)
        self.stays: Bool[Array, " r+2n"] | np.ndarray = np.arange(r + 2 * n) < r
        if r > n + 4:
            tightness = (tight / loose)[:r].astype(jnp.float32)
            self.kept = jax.lax.top_k(tightness, n + 4)[1]
            self.stays = jnp.zeros(r + 2 * n, bool).at[self.kept].set(True)
        crowded_out = ~self.stays & (np.arange(r + 2 * n) < r)
        self.loose = jnp.where(crowded_out, jnp.maximum(loose, eps**0.6 * tight), loose)
        self.tight = tight
        self.softness = softness + (self.loose - loose)
        general, lower, upper = split(tight / self.loose, n)
        eliminated = jnp.where(self.stays[:r], 0, general)
        condensed = curvature + (normals * eliminated[:, None]).T @ jacobian
        kept_normals, kept_jacobian = normals[self.kept], jacobian[self.kept]

        diagonal = lower + upper + shift
        # A variable at its bound has a huge diagonal, which must not steer the pivoting.
        self.row_scale = 1 / (1 + diagonal)
        top = jnp.hstack([condensed + jnp.diag(diagonal), kept_normals.T]) * self.row_scale[:, None]
        bottom = jnp.hstack(
            [-tight[self.kept][:, None] * kept_jacobian, jnp.diag(self.loose[self.kept])]
        )
        self.factors = lu_factor(jnp.vstack([top, bottom]))

    def solve(self, stationarity: Float[Array, " n"], target: Float[Array, " r+2n"]) -> Direction:
        n = len(stationarity)
        target = target / self.norm
        known = jnp.where(self.stays, 0, target / self.loose)
        top = -(stationarity + self.matrices.force(known)) * self.row_scale
        solution = lu_solve(self.factors, jnp.concatenate([top, target[self.kept]]))
        change = self.matrices.row_change(solution[:n])
        multipliers = (target + self.tight * change) / self.loose
        multipliers = multipliers.at[self.kept].set(solution[n:])
        return Direction(solution[:n], multipliers, change - self.softness * multipliers)
