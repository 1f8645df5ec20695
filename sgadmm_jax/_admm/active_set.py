"""The Newton matrix of one block, given a guess at which constraints and bounds are active.

A *block* is the part of the game that one of ADMM's subgames solves, which is usually one scenario.
It has n variables and m constraints. With the guess, its KKT conditions are plain equations.
`chord` inverts their matrix in order to take steps, and `response_penalty` in order to see how far
the block's copy of x moves when its dual changes.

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

# A variable's terms times its scale is a change of cost. An equation with no terms is measured as
# if it had this part of the largest such change in the block.
_LEAST_COST_SCALE = 1e-3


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


class BlockScales(NamedTuple):
    """Typical sizes in one block.

    Attributes:
        primal_scales: The size of each variable.
        equation_scales: The size of the terms in each variable's stationarity condition.
        constraint_scales: The size of each constraint's terms.
    """

    primal_scales: Float[Array, " n"]
    equation_scales: Float[Array, " n"]
    constraint_scales: Float[Array, " m"]


def block_scales(block: Derivatives, primal_scales: Array, added_terms: Array) -> BlockScales:
    """The scales of one block, for variables whose typical sizes are `primal_scales`.

    An equation's scale is |value| + |Jacobian| primal_scales. Those of stationarity also get the
    `added_terms`, which stand for whatever the caller adds to the block's own functions.
    """
    block_terms = jnp.abs(block.gradient) + jnp.abs(block.hessian) @ primal_scales
    least_terms = _LEAST_COST_SCALE * (block_terms * primal_scales).max() / primal_scales
    constraint_scales = jnp.abs(block.constraints) + jnp.abs(block.jacobian) @ primal_scales
    return BlockScales(
        primal_scales=primal_scales,
        equation_scales=positive_or(block_terms + added_terms, positive_or(least_terms, 1)),
        constraint_scales=positive_or(constraint_scales, 1),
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
    hessian: Float[Array, "n n"],
    jacobian: Float[Array, "m n"],
    multiplier_jacobian: Float[Array, "m n"],
    slots: Int[Array, " k"],
    is_held: Bool[Array, " n"],
    scales: BlockScales,
    regularisation: float,
) -> ScaledMatrix:
    """The matrix [[hessian, multiplier_jacobian'], [jacobian, 0]] of the constraints in the slots.

    The matrix is returned scaled. `multiplier_jacobian` is the constraints' Jacobian, kept to the
    variables on which each multiplier acts. A variable that `is_held` by a bound gets a row of the
    identity, and an unused slot gets minus such a row. The `regularisation` makes the matrix
    quasi-definite, even if constraints repeat each other or a variable has no curvature.
    """
    primal_scales, equation_scales, constraint_scales = scales
    n, k = len(primal_scales), len(slots)
    in_slot = one_hot(slots, len(constraint_scales)).astype(primal_scales.dtype)

    # A multiplier's scale is the value at which its term in some equation equals that equation's
    # scale.
    multiplier_columns = jnp.where(
        is_held[None, :], 0, in_slot @ multiplier_jacobian / equation_scales[None, :]
    )
    largest_entry = jnp.abs(multiplier_columns).max(1)
    dual_scales = jnp.where(largest_entry > 0, 1 / largest_entry, 0)

    identity = np.eye(n, n + k, dtype=primal_scales.dtype)
    top = jnp.hstack(
        [
            hessian * primal_scales[None, :] / equation_scales[:, None],
            (multiplier_columns * dual_scales[:, None]).T,
        ]
    )
    top = jnp.where(is_held[:, None], identity, top + regularisation * identity)
    scaled_jacobian = in_slot @ (jacobian / constraint_scales[:, None]) * primal_scales[None, :]
    softness = jnp.where(largest_entry > 0, regularisation, 1).astype(primal_scales.dtype)
    return ScaledMatrix(
        matrix=jnp.vstack([top, jnp.hstack([scaled_jacobian, -jnp.diag(softness)])]),
        unknowns=jnp.concatenate([primal_scales, dual_scales]),
        equations=jnp.concatenate(
            [
                1 / jnp.where(is_held, primal_scales, equation_scales),
                in_slot @ (1 / constraint_scales),
            ]
        ),
    )
