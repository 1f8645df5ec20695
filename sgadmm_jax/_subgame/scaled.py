"""A subgame as the Newton loop sees it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._control import largest
from .solver import Kinds, Point
from .subgame import Linearisation, Subgame, find_units
from .system import Matrices, split

# A box of this many lengths around the start gives every subgame a solution to head for, even
# when the constraints that would bound it belong to scenarios not yet seen.
_WIDEST = 1e4


class Scaled:
    """A subgame in its own units, with the bounds as rows. Fixed variables are cut loose."""

    def __init__(
        self, subgame: Subgame, start: Array, at: Linearisation, multipliers: Array
    ) -> None:
        self.subgame = subgame
        self.units = units = find_units(subgame, start, at, multipliers)
        self.n, self.r = len(start), len(multipliers)
        self.eps = float(jnp.finfo(start.dtype).eps)
        radius = _WIDEST if subgame.trust is None else jnp.clip(3 * subgame.trust, 3, _WIDEST)
        self.lower = jnp.maximum(subgame.lower, start - radius * units.length)
        self.upper = jnp.minimum(subgame.upper, start + radius * units.length)
        self.free = free = self.lower < self.upper
        self.kinds = Kinds(
            jnp.concatenate([subgame.enabled & ~subgame.is_equality, free, free]),
            jnp.concatenate([subgame.enabled & subgame.is_equality, np.zeros(2 * self.n, bool)]),
        )
        self.is_general = np.arange(self.r + 2 * self.n) < self.r
        self.elasticity = (jnp.asarray(subgame.elastic) & self.is_general).astype(start.dtype)

    def inside(self, z: Array) -> Array:
        return jnp.clip(z, self.subgame.lower, self.subgame.upper)

    def arguments(self, z: Array, multipliers: Array) -> tuple[Array, Array]:
        return self.inside(z), multipliers[: self.r] * self.units.multiplier

    def matrices(self, at: Linearisation) -> Matrices:
        length, force, row, multiplier = self.units
        normals = jnp.where(self.subgame.acts_on, at.jacobian, 0)
        length, compliance = self.free * length, self.free / force
        return Matrices(
            at.curvature * length[None, :] * compliance[:, None] + jnp.diag(~self.free),
            at.jacobian * length[None, :] * (1 / row)[:, None],
            normals * multiplier[:, None] * compliance[None, :],
        )

    def values(
        self, z: Array, multipliers: Array, raw: tuple[Array, Array], known: Array, m: Matrices
    ) -> tuple[Array, Array]:
        """Scaled values at `z`, extended linearly from the `raw` ones at the point `known`.

        The user's functions are thus never called outside the bounds.
        """
        length, force, row, _ = self.units
        beyond = (z - known) / length
        _, lower, upper = split(multipliers, self.n)
        general = raw[1] / row + m.jacobian @ beyond
        rows = jnp.concatenate([general, (self.lower - z) / length, (z - self.upper) / length])
        stationarity = (
            jnp.where(self.free, raw[0] / force, 0) + m.curvature @ beyond - lower + upper
        )
        return stationarity, rows - self.elasticity * multipliers

    def slack_part(self, point: Point) -> Array:
        """The multipliers that should be exactly zero."""
        _, rows, multipliers, _ = point
        binds = self.kinds.equality | (multipliers > jnp.maximum(-rows, 0))
        return jnp.where(binds, 0, multipliers)

    def error(self, point: Point, matrices: Matrices) -> Array:
        """The KKT residual once the multipliers of slack rows are dropped."""
        dropped = self.slack_part(point)
        binds = self.kinds.equality | (dropped != point.multipliers)
        rows = jnp.where(binds, jnp.abs(point.rows), self.kinds.inequality * point.rows)
        return largest(jnp.abs(point.stationarity - matrices.force(dropped)), rows)
