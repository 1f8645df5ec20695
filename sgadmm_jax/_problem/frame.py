"""Assemble the KKT conditions of a game with a dense matrix, from its derivatives at a point.

Beside the derivatives, those conditions depend on the bounds, on which constraints are equalities,
and on which players each multiplier acts on. A `Frame` holds these facts. `Model.frame` gives that
of one scenario, which ADMM's subgames use. `_screening` picks from it the few constraints that it
imposes.

In shapes, n counts the variables, and r the constraints. k stands for any other size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kkt.dense import Dense
from .._kkt.system import Vector
from .._newton.linearisation import Linearisation, point_bounds
from .._runtime.arrays import take_rows
from .._runtime.scalars import AnyFlag, Flag


class Frame(NamedTuple):
    """The bounds of a game, and to whom each of its variables and constraints belongs.

    Attributes:
        lower: The lower bound of each variable.
        upper: The upper bound of each variable.
        player: The player who chooses each variable.
        is_equality: For each constraint, whether it is an equality.
        owner: For each constraint, the player on whom its multiplier acts, or a negative number if
            it is shared. It is `None` if all constraints are shared.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    player: Int[Array, " n"] | np.ndarray
    is_equality: Bool[Array, " r"] | np.ndarray
    owner: Int[Array, " r"] | np.ndarray | None

    def with_constraints(self, indices: Int[Array, " k"] | np.ndarray) -> "Frame":
        """The frame of a game that has the constraints at these indices, which may repeat."""
        return self._replace(
            is_equality=_take_keeping_constant(self.is_equality, indices),
            owner=None if self.owner is None else _take_keeping_constant(self.owner, indices),
        )

    def multiplier_jacobian(self, jacobian: Float[Array, "r n"]) -> Float[Array, "r n"]:
        """The constraints' Jacobian, with zeros where a multiplier does not act on a variable.

        A shared constraint's multiplier acts on all variables. Any other acts only on its owner's.
        """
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
        hessian: Float[Array, "n n"],
        constraints: Float[Array, " r"],
        jacobian: Float[Array, "r n"],
        is_enabled: Bool[Array, " r"] | AnyFlag = np.True_,
        shares_multipliers: Flag | None = None,
    ) -> Linearisation:
        """The KKT function G and its Jacobian K, for a game with this frame.

        With the pseudogradient F, the constraints h, their Jacobian J, the multiplier Jacobian B,
        the multipliers mu and the Hessian H, they are

            G = [ F + B' mu ]        K = [  H   B' ]
                [    -h     ]            [ -J   0  ]

        Args:
            point: x, and then the multipliers.
            gradient: The pseudogradient.
            gradient_size: The size of its terms: the mean of its absolute value over the scenarios.
            hessian: The Hessian, which is the Jacobian in x of F + B' mu.
            constraints: The values of the constraints.
            jacobian: Their Jacobian.
            is_enabled: Which constraints count. The multipliers of the others are fixed at zero.
            shares_multipliers: Whether every multiplier acts on all players, whoever owns it.
        """
        multiplier_jacobian = self.multiplier_jacobian(jacobian)
        if shares_multipliers is not None:
            multiplier_jacobian = jnp.where(shares_multipliers, jacobian, multiplier_jacobian)
        system = Dense.of(hessian, jacobian, multiplier_jacobian, self.player)
        bounds = point_bounds(self.lower, self.upper, self.is_equality, is_enabled)
        return Linearisation.of(point, bounds, gradient, gradient_size, constraints, system)

    def violations(self, constraints: Float[Array, "*k r"]) -> Float[Array, "*k r"]:
        """The constraints with each equality's absolute value, so that positive means violated."""
        if isinstance(self.is_equality, np.ndarray) and not self.is_equality.any():
            return constraints
        is_equality = jnp.broadcast_to(self.is_equality, constraints.shape)
        return jnp.where(is_equality, jnp.abs(constraints), constraints)


def _take_keeping_constant(
    values: Array | np.ndarray, indices: Array | np.ndarray
) -> Array | np.ndarray:
    """`values[indices]`, in NumPy wherever possible, so that the compiler sees a constant.

    That is possible even for traced indices, if all the values are the same.
    """
    if isinstance(values, np.ndarray):
        if isinstance(indices, np.ndarray):
            return values[indices]
        if (values == values[:1]).all():
            return values[[0] * len(indices)]
    return take_rows(values, indices) if len(values) else values
