"""The Newton matrix of one block, given a guess at which constraints and bounds are active.

With that guess, the KKT conditions are plain equations. `chord` inverts their matrix in order to
take steps, and `response_penalty` in order to see how the block gives way to a force.

Arrays must have fixed sizes, so the active constraints go into k *slots*. A slot holds the index of
a constraint, or m if it is unused.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import positive_or
from .blocks import Derivatives

# An equation with no terms is measured by this part of the block's largest work, over its length.
_LEAST_WORK = 1e-3


def fill_slots(priority: Float[Array, " m"] | Bool[Array, " m"], k: int) -> Int[Array, " k"]:
    """The k constraints of highest priority. Those whose priority is zero stay out."""
    m = len(priority)
    if k == m:
        return jnp.where(priority > 0, np.arange(m, dtype=np.int32), m)
    values, constraints = jax.lax.top_k(priority.astype(jnp.float32), k)
    return jnp.where(values > 0, constraints, m)


def one_hot(slots: Int[Array, "*S k"], m: int) -> Bool[Array, "*S k m"]:
    """Which of the m constraints each slot holds."""
    return slots[..., None] == jax.lax.broadcasted_iota(jnp.int32, (*slots.shape, m), slots.ndim)


class BlockUnits(NamedTuple):
    """Typical sizes in one block.

    Attributes:
        length: Of each variable.
        force: Of each variable's stationarity condition.
        constraint: Of each constraint.
    """

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    constraint: Float[Array, " m"]


def units_of(block: Derivatives, length: Array, added_force: Array) -> BlockUnits:
    """The size of each equation's terms over these lengths, with those that the caller adds."""
    own_force = jnp.abs(block.gradient) + jnp.abs(block.curvature) @ length
    least_force = _LEAST_WORK * (own_force * length).max() / length
    constraint = jnp.abs(block.constraints) + jnp.abs(block.jacobian) @ length
    return BlockUnits(
        length=length,
        force=positive_or(own_force + added_force, positive_or(least_force, 1)),
        constraint=positive_or(constraint, 1),
    )


class ScaledMatrix(NamedTuple):
    """A matrix whose entries are of order one, and the factors that undo its scaling.

    The inverse of the true matrix is diag(unknowns) inverse(matrix) diag(equations).
    """

    matrix: Float[Array, "n+k n+k"]
    unknowns: Float[Array, " n+k"]
    equations: Float[Array, " n+k"]


def newton_matrix(
    *,
    curvature: Float[Array, "n n"],
    jacobian: Float[Array, "m n"],
    normals: Float[Array, "m n"],
    slots: Int[Array, " k"],
    is_held: Bool[Array, " n"],
    units: BlockUnits,
    regularisation: float,
) -> ScaledMatrix:
    """The matrix [[curvature, normals'], [jacobian, 0]] of the constraints in the slots.

    A variable that `is_held` by a bound has a row of the identity, and so has an unused slot. The
    `regularisation` makes the matrix quasi-definite, even if constraints repeat each other or a
    variable has no curvature.
    """
    length, force, constraint = units.length, units.force, units.constraint
    n, k = len(length), len(slots)
    in_slot = one_hot(slots, len(constraint)).astype(length.dtype)

    # A multiplier's unit is what would push one of its free variables with a whole force.
    pushes = jnp.where(is_held[None, :], 0, in_slot @ normals / force[None, :])
    leverage = jnp.abs(pushes).max(1)
    price = jnp.where(leverage > 0, 1 / leverage, 0)

    identity = np.eye(n, n + k, dtype=length.dtype)
    top = jnp.hstack([curvature * length[None, :] / force[:, None], (pushes * price[:, None]).T])
    top = jnp.where(is_held[:, None], identity, top + regularisation * identity)
    slopes = in_slot @ (jacobian / constraint[:, None]) * length[None, :]
    softness = jnp.where(leverage > 0, regularisation, 1).astype(length.dtype)
    return ScaledMatrix(
        matrix=jnp.vstack([top, jnp.hstack([slopes, -jnp.diag(softness)])]),
        unknowns=jnp.concatenate([length, price]),
        equations=jnp.concatenate(
            [1 / jnp.where(is_held, length, force), in_slot @ (1 / constraint)]
        ),
    )
