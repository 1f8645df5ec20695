"""Scale, damp and convexify the game linearised at a point, and solve it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._problem.linearisation import Frame, Linearisation
from .._problem.units import Units
from .._runtime.arrays import largest
from .._runtime.control import choose, either
from .._runtime.linear import outer_sum
from .affine import AffineGame, solve_affine
from .convexify import convexify
from .pivoting import solve_by_pivoting
from .search import Subgame
from .solver import SubgameSolver
from .system import Matrices

_LEAST_FOR_PIVOTING = 16  # Variables. With fewer it saves less time than it takes to compile.


def _pivots(size: int, dtype: Any) -> bool:
    """An accelerator would wait for the host at each pivot, and float32 loses the inverse."""
    return size >= _LEAST_FOR_PIVOTING and dtype == jnp.float64 and jax.default_backend() == "cpu"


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
    pivoting: bool,
) -> tuple[Array, Array, Array, Array]:
    """The solution, the predicted change of the values, its scaled error, and the steps taken.

    With `pivoting`, a large game goes to the subgame solver only if that fails.
    """
    n, (length, _, row, price), eps = len(at.gradient), units, float(jnp.finfo(point.dtype).eps)
    x, low, high, multipliers = point[:n], game.low[:n], game.high[:n], point[n:] / price
    normals, pivoting = frame.normals(at.jacobian), pivoting and _pivots(n, x.dtype)

    def solve() -> tuple[Array, Array, Array, Array]:
        affine = _scaled(frame, game, point, at, units, damping, active)
        if pivoting:
            # A vertex would give the whole price of a row that several players own to one.
            even = True if frame.owner is None else (normals == at.jacobian).all()
            suited = even & (game.softness == 0)  # Otherwise an infinite goal spares the pivots.
            quick = solve_by_pivoting(affine, multipliers, jnp.where(suited, accuracy, jnp.inf))
            # Its rounding grows with the multipliers. The next Newton step takes that out.
            noise = eps**0.75 * largest(jnp.abs(quick.multipliers), jnp.ones(1, x.dtype))
            done = suited & (quick.error <= jnp.maximum(accuracy, jnp.minimum(noise, eps**0.5)))
            slow = solve_affine(solver, affine, multipliers, level, accuracy, active & ~done)
            answer = choose(done, quick, slow)
        else:
            answer = solve_affine(solver, affine, multipliers, level, accuracy, active)
        moved = jnp.clip(x + answer.step * length, low, high)
        moved = jnp.where(answer.at_lower, low, jnp.where(answer.at_upper, high, moved))
        target = jnp.concatenate([moved, answer.multipliers * price])
        dx, d_multipliers = moved - x, target[n:] - point[n:]
        give = game.softness * row / price * d_multipliers
        change = [at.curvature @ dx + d_multipliers @ normals, give - at.jacobian @ dx]
        return target, jnp.concatenate(change), answer.error, answer.steps

    if not pivoting:
        return solve()
    nothing = (point, jnp.zeros_like(point), jnp.inf + 0 * accuracy, jnp.int32(0))
    return choose(active, either(active, solve, lambda: nothing), nothing)


def _scaled(
    frame: Frame,
    game: Subgame,
    point: Array,
    at: Linearisation,
    units: Units,
    damping: Array,
    active: Bool[Array, ""],
) -> AffineGame:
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

    def binding() -> Array:
        return outer_sum(jnp.where(binds[:, None], pushes, 0), jacobian) + jnp.diag(pinned)

    curvature += jnp.diag(jnp.where(free, damping, 1))
    balance = jnp.sqrt(force) * jnp.sqrt(length)
    curvature, weight = convexify(curvature, binding, game.softness, frame.player, balance, active)
    gradient += jnp.where(binds, weight * rows, 0) @ pushes
    return AffineGame(
        Matrices(curvature, jacobian, pushes), gradient, rows, (low - x) / length,
        (high - x) / length, frame.is_equality, enabled, game.softness,
    )  # fmt: skip
