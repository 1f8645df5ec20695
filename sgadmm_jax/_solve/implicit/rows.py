"""The constraints' part of the linearised KKT system."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from ..._problem.model import Model
from ..._problem.scenarios import Scenarios
from ..._problem.units import Precision
from ..._runtime.arrays import finite_part, positive_or


class Setting(NamedTuple):
    """Constants of the linearisation: scales, and which variables sit on a bound."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    pinned: Bool[Array, " n"]
    smoothing: Float[Array, ""] | None


def barrier_spring(smoothing: Array, slack: Array, scale: Array) -> Array:
    """The curvature of a logarithmic barrier, kept from dividing by a slack of zero."""
    floor = Precision.of(slack.dtype).eps ** 0.25 * scale
    return stop_gradient(smoothing / positive_or(jnp.maximum(jnp.abs(slack), floor), 1) ** 2)


class BindingRows:
    """The rows of some scenarios at an equilibrium, reduced to n equations and n unknowns."""

    def __init__(
        self, model: Model, scenarios: Scenarios, x: Array, multipliers: Array, frame: Setting
    ) -> None:
        self.model, self.scenarios, self.x, self.given, self.frame = (
            model,
            scenarios,
            x,
            multipliers,
            frame,
        )
        self.width = len(x) * (model.outputs.size + len(x))
        self.frozen = stop_gradient((model, scenarios, x, multipliers))
        _, scenarios, _, multipliers = self.frozen

        def pressure(chunk: Scenarios, multipliers: Array) -> Array:
            return (jnp.abs(multipliers) * self._normals(chunk)[3]).sum(0)

        # A multiplier within the tolerance of zero is weakly active, and counts as inactive.
        total = scenarios.total(pressure, multipliers, width=self.width)
        firm = total > 10 * Precision.of(x.dtype).tol
        binds = ((multipliers != 0) & firm[None, :]) | model.is_equality[None, :]
        self.binds = binds & (scenarios.index >= 0)[:, None]

        def grams(chunk: Scenarios, binds: Array) -> Array:
            gradients, _, normals, _ = self._normals(chunk)
            both = jnp.where(binds[None, :, :, None], jnp.stack([gradients, normals]), 0)
            return jnp.einsum("bsmi,bsmj->bij", both, both)

        values, vectors = jnp.linalg.eigh(
            finite_part(scenarios.total(grams, self.binds, width=self.width))
        )
        used = values > 8 * Precision.of(x.dtype).eps * len(x) ** 0.5 * values[:, -1:]
        self.bases = vectors * jnp.where(used, jax.lax.rsqrt(jnp.abs(values)), 0)[:, None, :]
        self.unused = (~used.any(0)).astype(x.dtype)

    def _normals(self, chunk: Scenarios) -> tuple[Array, Array, Array, Array]:
        """Unit gradients and unit normals on the free variables, each followed by its norm."""
        model, _, x, _ = self.frozen
        jacobian = stop_gradient(chunk).map(lambda theta: model.row_jacobian(x, theta))
        jacobian = finite_part(jacobian)
        parts = []
        normals = jax.vmap(model.frame.normals)(jacobian) / self.frame.force[None, None, :]
        for scaled in (jacobian * self.frame.length[None, None, :], normals):
            norm = positive_or(jnp.abs(scaled).max(2), 1)
            parts += [
                jnp.where(self.frame.pinned[None, None, :], 0, scaled / norm[:, :, None]),
                norm,
            ]
        return parts[0], parts[1], parts[2], parts[3]

    def _chunk(
        self, model: Model, x: Array, y: Array, chunk: Scenarios, given: Array, binds: Array
    ) -> tuple[tuple[Array, Array], Array]:
        gradients, row_norm, normals, normal_norm = self._normals(chunk)
        multipliers = given + jnp.where(binds, normals @ (self.bases[1] @ y) / normal_norm, 0)
        if self.frame.smoothing is not None:
            rows = chunk.map(lambda theta: model.rows(x, theta))
            spring = barrier_spring(self.frame.smoothing, rows, row_norm)
            slack = ~binds & (chunk.index >= 0)[:, None]
            multipliers += jnp.where(slack, spring * (rows - stop_gradient(rows)), 0)
        rows, force = chunk.map(lambda theta, mu: model.rows_and_force(x, theta, mu), multipliers)
        basis = jnp.where(binds[:, :, None], gradients @ self.bases[0] / row_norm[:, :, None], 0)
        return (force.sum(0), jnp.einsum("sm,smi->i", rows, basis)), multipliers

    def _sweep(self, model: Model, scenarios: Scenarios, x: Array, y: Array) -> tuple[Any, Array]:
        return scenarios.sweep(
            lambda *args: self._chunk(model, x, y, *args), self.given, self.binds, width=self.width
        )

    def equations(
        self, model: Model, scenarios: Scenarios, x: Array, y: Array
    ) -> tuple[Array, Array]:
        """The rows' force with the multipliers moved by `y`, and the reduced rows."""
        force, rows = self._sweep(model, scenarios, x, y)[0]
        return scenarios.sum(force), scenarios.sum(rows)

    def multipliers(self, model: Model, scenarios: Scenarios, x: Array, y: Array) -> Array:
        return self._sweep(model, scenarios, x, y)[1]

    def derivatives(self) -> tuple[tuple[Array, Array], Array]:
        """Those of the force in `x` and `y`, and of the reduced rows in `x`."""
        force, rows = jax.jacfwd(
            lambda x, y: self.equations(self.model, self.scenarios, x, y), (0, 1)
        )(self.x, 0 * self.x)
        return (finite_part(force[0]), force[1]), rows[0]
