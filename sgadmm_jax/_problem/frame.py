"""Who each variable and row belongs to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kkt.dense import Dense
from .._kkt.system import Vector
from .._newton.linearisation import Linearisation, point_bounds
from .._runtime.arrays import take_rows
from .._runtime.scalars import AnyFlag, Flag


class Frame(NamedTuple):
    """The bounds, and who each variable and row belongs to.

    Attributes:
        owner: The player whose multiplier a row has, negative if it is shared; or `None` if
            all are shared.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    player: Int[Array, " n"] | np.ndarray
    is_equality: Bool[Array, " r"] | np.ndarray
    owner: Int[Array, " r"] | np.ndarray | None

    def with_constraints(self, rows: Any) -> "Frame":
        """The frame of these rows, which may repeat."""

        def pick(values: Any) -> Any:
            if isinstance(values, np.ndarray) and isinstance(rows, np.ndarray):
                return values[rows]
            if isinstance(values, np.ndarray) and (values == values[:1]).all():
                return values[[0] * len(rows)]  # What is constant stays so, for the compiler.
            return take_rows(values, rows) if values is not None and len(values) else values

        return self._replace(is_equality=pick(self.is_equality), owner=pick(self.owner))

    def multiplier_jacobian(self, jacobian: Float[Array, "r n"]) -> Float[Array, "r n"]:
        """Each row's gradient, kept to the variables that its multiplier acts on."""
        if self.owner is None:
            return jacobian
        owner = self.owner[:, None]
        return jnp.where((owner < 0) | (owner == self.player[None, :]), jacobian, 0)

    def linearisation(
        self,
        point: Vector,
        *,
        gradient: Float[Array, " n"],
        gradient_size: Float[Array, " n"],
        curvature: Float[Array, "n n"],
        rows: Float[Array, " r"],
        jacobian: Float[Array, "r n"],
        is_enabled: Bool[Array, " r"] | AnyFlag = np.True_,
        shares_multipliers: Flag | None = None,
    ) -> Linearisation:
        """The KKT conditions of a dense game with this frame, from its derivatives at a point.

        Args:
            point: x, and then the multipliers.
            gradient: The pseudogradient, and `gradient_size` the size of its terms.
            curvature: The Jacobian in x of the stationarity conditions.
            rows: The constraints, and `jacobian` their gradients.
            is_enabled: Which constraints count. The multipliers of the others are fixed at zero.
            shares_multipliers: Whether every multiplier acts on all players, whoever owns it.
        """
        normals = self.multiplier_jacobian(jacobian)
        if shares_multipliers is not None:
            normals = jnp.where(shares_multipliers, jacobian, normals)
        system = Dense.of(curvature, jacobian, normals, self.player)
        box = point_bounds(self.lower, self.upper, self.is_equality, is_enabled)
        return Linearisation.of(point, box, gradient, gradient_size, rows, system)

    def violations(self, rows: Float[Array, "*k r"]) -> Float[Array, "*k r"]:
        """How far each row is from feasible. Negative where it is slack."""
        if isinstance(self.is_equality, np.ndarray) and not self.is_equality.any():
            return rows
        return jnp.where(jnp.broadcast_to(self.is_equality, rows.shape), jnp.abs(rows), rows)
