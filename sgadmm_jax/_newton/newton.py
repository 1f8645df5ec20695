"""Josephy's Newton method: solve the linearised game, and search along the step.

The caller linearises the game at `Search.trial`, and `advance` answers with the next trial. A
point holds the decisions and then the multipliers. Its values are stationarity and then minus the
rows, so that the KKT conditions are one complementarity problem on a box.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.linearisation import Frame, Linearisation
from .._problem.units import Units
from .._runtime.arrays import largest
from .._runtime.control import choose, loop
from .affine import AffineGame, solve_affine
from .convexify import convexify
from .solver import SubgameSolver
from .system import Matrices

# A box of this many lengths around the start gives every subgame a solution to head for, even
# when the constraints that would bound it belong to scenarios not yet seen.
WIDEST = 1e4
_MOST_TRIALS = 100
_BACKTRACK, _SHORTEST = 0.3, 1e-6
_SHORT = 0.03  # In lengths.


class Ending:
    """How a search stands."""

    RUNNING = 0
    CONVERGED = 1
    FAILED = 2


class Subgame(NamedTuple):
    """What stays fixed during a search.

    Attributes:
        low: The least point: the bounds, and zero for the multipliers of inequalities.
        high: The greatest. A row whose multiplier has no room is switched off.
        softness: With 1, a row may be violated in proportion to its scaled multiplier. With no
            costs, the solution then minimises the squared violation.
        reduction: The factor by which to reduce the KKT residual.
        finest: That to aim for if the game turns out to be affine.
    """

    low: Float[Array, " n+r"]
    high: Float[Array, " n+r"]
    softness: Float[Array, ""]
    reduction: Float[Array, ""]
    finest: Float[Array, ""]

    @classmethod
    def around(
        cls, frame: Frame, x: Array, length: Array, enabled: Array | bool, reduction: Array | float
    ) -> "Subgame":
        rows = jnp.where(enabled, jnp.inf, jnp.zeros(len(frame.is_equality), x.dtype))
        low = [
            jnp.maximum(frame.lower, x - WIDEST * length),
            jnp.where(frame.is_equality, -rows, 0),
        ]
        high = [jnp.minimum(frame.upper, x + WIDEST * length), rows]
        zero = jnp.zeros((), x.dtype)
        return cls(
            jnp.concatenate(low), jnp.concatenate(high), zero, zero + reduction, zero + reduction
        )


class Line(NamedTuple):
    """The last accepted point, and the solution of the game linearised there."""

    base: Float[Array, " n+r"]
    target: Float[Array, " n+r"]
    values: Float[Array, " n+r"]
    change: Float[Array, " n+r"]  # Of the values, as predicted at the target.
    gradient: Float[Array, " n"]
    units: Float[Array, "2 n+r"]  # Of the point, and of its values.
    error: Float[Array, ""]


class Search(NamedTuple):
    """The state of Newton's method.

    Attributes:
        fraction: How far along the line the trial is. Zero before the first step, and after a
            linearised game that had no solution.
        damping: Levenberg and Marquardt's proximal weight, in scaled units.
        steps: The subgame solver's steps, each of which is a factorisation.
    """

    trial: Float[Array, " n+r"]
    line: Line
    fraction: Float[Array, ""]
    damping: Float[Array, ""]
    goal: Float[Array, ""]
    trials: Int[Array, ""]
    steps: Int[Array, ""]
    ending: Int[Array, ""]

    @classmethod
    def at(
        cls, point: Array, n: int, damping: Array | float = 0, active: Array | bool = True
    ) -> "Search":
        zeros, zero, none = jnp.zeros_like(point), jnp.zeros((), point.dtype), jnp.int32(0)
        line = Line(
            point, point, zeros, zeros, zeros[:n], jnp.ones((2, len(point)), zero.dtype), zero
        )
        ending = jnp.where(active, none + Ending.RUNNING, Ending.CONVERGED)
        return cls(point, line, zero, zero + damping, zero, none, none, ending)


def natural_residual(game: Subgame, point: Array, values: Array, units: Array) -> Array:
    """Each value, or the distance to the bound that it pushes towards if that is less."""
    return jnp.clip(
        values / units[1], (point - game.high) / units[0], (point - game.low) / units[0]
    )


def advance(
    solver: SubgameSolver,
    frame: Frame,
    game: Subgame,
    search: Search,
    at: Linearisation,
    units: Units,
    trusting: Array | bool = False,
) -> Search:
    """Accept the trial and find a new line from it, or go back along the old one.

    If `trusting`, a step so short that it should reach the goal ends the search unchecked.
    """
    point, old, n = search.trial, search.line, len(at.gradient)
    eps, first = float(jnp.finfo(point.dtype).eps), search.trials == 0
    scales = jnp.stack([jnp.concatenate([units.length, units.price]), jnp.concatenate(units[1:3])])
    stationarity = at.gradient + point[n:] @ frame.normals(at.jacobian)
    give = game.softness * units.row / units.price
    values = jnp.concatenate([stationarity, give * point[n:] - at.rows])
    error = largest(jnp.abs(natural_residual(game, point, values, scales)))
    finite = jnp.isfinite(values.sum() + error)
    good, misfit, size = _test(frame, game, search, values, at.gradient)
    accepted = finite & (good | (search.fraction == 0))

    goal = jnp.where(first, jnp.maximum(game.reduction * error, 4 * eps), search.goal)
    at_noise = (error < eps**0.6) & (error > old.error / 2)
    converged = accepted & (search.fraction > 0) & ((error <= goal) | at_noise)
    going = (search.ending == Ending.RUNNING) & ~converged
    damping = _damping(game, search, n)
    # Dembo, Eisenstat and Steihaug: solve no more exactly than the linearisation predicts.
    forcing = jnp.where(search.fraction > 0, jnp.minimum(1e-2 * misfit, 1e-3), 0)
    accuracy = jnp.maximum(
        forcing * error, jnp.maximum(jnp.minimum(goal, game.finest * error) / 10, 4 * eps)
    )
    retry = (search.fraction == 0) & ~first
    level = 0.1 * jnp.where(retry, 1, jnp.clip(error, eps, 1))
    target, change, inner_error, steps = _solve_linearised(
        solver, frame, game, point, at, units, damping, level, accuracy, going & accepted
    )
    solved = inner_error <= jnp.maximum(0.1 * error, eps**0.6)
    line = choose(accepted, Line(point, target, values, change, at.gradient, scales, error), old)
    # A long step that fails was drawn by lengths that were too long, and is no line to follow.
    redraw = (size > 1) & (search.damping < 1)
    shorter = jnp.where(redraw, 0, search.fraction * jnp.minimum(_BACKTRACK, 1 / size))
    fraction = jnp.where(accepted, solved.astype(point.dtype), shorter)
    damping = jnp.where(solved | ~going, damping, 100 * damping + 0.1)
    damping = jnp.where(accepted, damping, jnp.where(redraw, 1, search.damping))

    hopeless = jnp.where(accepted, retry & ~solved, (fraction < _SHORTEST) & (size < 1))
    failed = going & (hopeless | (search.trials >= _MOST_TRIALS))
    trial = jnp.where(fraction == 1, line.target, line.base + fraction * (line.target - line.base))
    # A point at which the functions are not finite is left for the caller to report.
    last = jnp.where(finite & (search.ending == Ending.RUNNING), line.base, point)
    trial = jnp.where(going & ~failed, jnp.where(fraction > 0, trial, line.base), last)
    stride = largest(jnp.abs(target - point)[:n] / units.length)
    sure = trusting & accepted & solved & (stride < _SHORT) & ((stride + damping) * error <= goal)
    ending = jnp.where(
        failed, Ending.FAILED, jnp.where(going & ~sure, Ending.RUNNING, Ending.CONVERGED)
    )
    return Search(
        trial, line, fraction, damping, goal, search.trials + 1, search.steps + steps,
        ending.astype(jnp.int32),
    )  # fmt: skip


def _test(
    frame: Frame, game: Subgame, search: Search, values: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Whether the trial is good; the linearisation's relative error; the step's relative size.

    It is good if the linearisation predicted it, or if a moderate step lowers Han and Powell's
    merit function. A game has no one cost, so the work of the pseudogradient stands in for it.
    """
    line, point, fraction, n = search.line, search.trial, search.fraction, len(gradient)
    actual = natural_residual(game, point, values, line.units)
    predicted = natural_residual(game, point, line.values + fraction * line.change, line.units)
    noise = 100 * jnp.finfo(point.dtype).eps
    misfit = largest(jnp.abs(actual - predicted)) / (fraction * line.error + noise)

    step = point[:n] - line.base[:n]
    size = largest(jnp.abs(step) / (3 * jnp.maximum(jnp.abs(line.base[:n]), 1)))
    soft, enabled, (price, row) = game.softness > 0, game.high[n:] > 0, line.units[:, n:]
    before, after = (
        jnp.maximum(frame.violations(game.softness * row / price * u[n:] - v[n:]), 0)
        for u, v in ((line.base, line.values), (point, values))
    )
    penalty = jnp.where(
        soft, (before + after) * price / row, 2 * jnp.abs(line.target[n:]) + 0.01 * price
    )
    penalty = jnp.where(enabled, penalty, 0)
    slopes = jnp.concatenate(
        [line.gradient * step, -fraction * penalty * before * jnp.where(soft, 1e-3, 1)]
    )
    changes = jnp.concatenate([(line.gradient + gradient) / 2 * step, penalty * (after - before)])
    slope, change = jnp.stack([slopes, changes]).sum(1)
    predicts = (misfit <= 0.7) & (~soft | (change <= -1e3 * noise * slope + noise**2))
    return predicts | ((size <= 1.001) & (slope < 0) & (change <= 0.1 * slope)), misfit, size


def _damping(game: Subgame, search: Search, n: int) -> Array:
    """Less after a full step. After a shortened one, as much as would have shortened it so."""
    line, fraction = search.line, search.fraction
    step = largest(jnp.abs(line.target - line.base)[:n] / line.units[0, :n])
    added = (1 / fraction - 1) * line.error / jnp.maximum(step, line.error)
    damping = jnp.where(fraction == 1, search.damping / 5, search.damping + added)
    return jnp.where(fraction > 0, damping, search.damping)


def _solve_linearised(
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


def solve_subgame(
    solver: SubgameSolver,
    frame: Frame,
    game: Subgame,
    linearise: Callable[[Array], tuple[Linearisation, Units]],
    start: Float[Array, " n+r"],
    active: Bool[Array, ""],
) -> Search:
    """The whole search as one loop. Its answer is `line.base`, where all is finite."""
    return loop(
        lambda search: search.ending == Ending.RUNNING,
        lambda search: advance(solver, frame, game, search, *linearise(search.trial)),
        Search.at(start, len(frame.lower), active=active),
    )
