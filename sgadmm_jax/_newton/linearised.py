"""Scale, damp and convexify the game linearised at a point, and hand it to the subgame solver."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._problem.linearisation import Frame, Linearisation
from .._problem.units import Units
from .affine import AffineGame, solve_affine
from .convexify import convexify
from .search import Subgame
from .solver import SubgameSolver
from .system import Matrices


def solve_linearised(
    solver: SubgameSolver,
    frame: Frame,
    game: Subgame,
    point: Array,
    at: Linearisation,
    units: Units,
    damping: Array,
    level: Array,
    accuracy: Array,
    active: Bool[Array, ""],
) -> tuple[Array, Array, Array, Array]:
    """The solution, the predicted change of the values, its scaled error, and the steps taken."""
    n, (length, force, row, price) = len(at.gradient), units
    x, low, high = point[:n], game.low[:n], game.high[:n]
    free, multipliers, normals = low < high, point[n:] / price, frame.normals(at.jacobian)
    span, compliance = jnp.where(free, length, 0), jnp.where(free, 1 / force, 0)
    curvature = at.curvature * span[None, :] * compliance[:, None]
    jacobian = at.jacobian * span[None, :] / row[:, None]
    pushes = normals * compliance[None, :] * price[:, None]
    gradient, rows, enabled = at.gradient * compliance, at.rows / row, game.high[n:] > 0

    push = gradient + multipliers @ pushes
    pinned = ((x <= low) & (push > 0)) | ((x >= high) & (push < 0))
    binds = enabled & ((multipliers != 0) | frame.is_equality)
    held = jnp.where(binds[:, None], pushes, 0).T
    binding = held @ jacobian + jnp.diag(pinned)
    curvature += jnp.diag(jnp.where(free, damping, 1))
    balance = jnp.sqrt(force) * jnp.sqrt(length)
    # Soft rows are a penalty with a weight of its own, to which no more may be added.
    tested = curvature + game.softness * binding
    weight, shift = convexify(tested, (1 - game.softness) * binding, frame.player, balance, active)
    weight *= 1 - game.softness
    matrices = Matrices(
        curvature + weight * binding + shift * np.eye(n, dtype=x.dtype), jacobian, pushes
    )
    affine = AffineGame(
        matrices, gradient + weight * held @ rows, rows, (low - x) / length, (high - x) / length,
        frame.is_equality, enabled, game.softness,
    )  # fmt: skip
    answer = solve_affine(solver, affine, multipliers, level, accuracy, active)

    moved = jnp.clip(x + answer.step * length, low, high)
    moved = jnp.where(answer.at_lower, low, jnp.where(answer.at_upper, high, moved))
    target = jnp.concatenate([moved, answer.multipliers * price])
    dx, d_multipliers = moved - x, target[n:] - point[n:]
    give = game.softness * row / price
    change = [at.curvature @ dx + d_multipliers @ normals, give * d_multipliers - at.jacobian @ dx]
    return target, jnp.concatenate(change), answer.error, answer.steps
