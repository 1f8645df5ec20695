"""Whether a trial along the Newton step stands, and how much to damp the next step."""

import jax.numpy as jnp
from jaxtyping import Array

from .._problem.linearisation import Frame
from .._runtime.arrays import largest
from .search import Search, Subgame, natural_residual

_MISFIT = 0.7  # Of the predicted fall in the residual. Below one, the residual does fall.
_ARMIJO = 0.1  # The part of its slope by which the merit function must fall.
_LONG = 3.0  # Times max(|x|, 1). Further, two gradients say little of the work between them.


def judge_trial(
    frame: Frame, game: Subgame, search: Search, values: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Whether the trial is good; the linearisation's relative error; whether the step is long.

    It is good if the linearisation predicted it, or if a moderate step lowers Han and Powell's
    merit function. A game has no one cost, so the work of the pseudogradient stands in for it.
    """
    line, point, fraction, n = search.line, search.trial, search.fraction, len(gradient)
    actual = natural_residual(game, point, values, line.units)
    predicted = natural_residual(game, point, line.values + fraction * line.change, line.units)
    noise = 100 * jnp.finfo(point.dtype).eps
    misfit = largest(jnp.abs(actual - predicted)) / (fraction * line.error + noise)

    step = point[:n] - line.base[:n]
    long = (jnp.abs(step) > _LONG * jnp.maximum(jnp.abs(line.base[:n]), 1)).any()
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
    return (misfit <= _MISFIT) | (~long & (slope < 0) & (change <= _ARMIJO * slope)), misfit, long


def next_damping(game: Subgame, search: Search, n: int) -> Array:
    """Less after a full step. After a shortened one, as much as would have shortened it so."""
    line, fraction = search.line, search.fraction
    step = largest(jnp.abs(line.target - line.base)[:n] / line.units[0, :n])
    added = (1 / fraction - 1) * line.error / jnp.maximum(step, line.error)
    # With no costs it only keeps a step from crossing the whole box, which takes very little.
    faint = jnp.maximum(search.damping / 100, jnp.finfo(step.dtype).eps ** 0.65)
    eased = jnp.where(game.softness > 0, faint, search.damping / 5)
    damping = jnp.where(fraction == 1, eased, search.damping + added)
    return jnp.where(fraction > 0, damping, search.damping)
