"""Whether a trial along the Newton step stands, and how much to damp the next step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .linearisation import Linearisation

_MISFIT = 0.7  # Of the predicted fall in the residual. Below one, the residual does fall.
_ARMIJO = 0.1  # The part of its slope by which the merit function must fall.
_LONG = 3.0  # Times max(|x|, 1). Further, two gradients say little of the work between them.


class Line(NamedTuple):
    """The last accepted point, and the solution of the game linearised there.

    Attributes:
        change: That of the values, as predicted at the target.
        unit: The units of the point, and `size` those of its values.
        longest_move: The longest move of a variable on the way, in lengths.
    """

    base: Vector
    target: Vector
    values: Vector
    change: Vector
    gradient: Float[Array, " N"]
    unit: Vector
    size: Vector
    error: Float[Array, ""]
    longest_move: Float[Array, ""]


class Verdict(NamedTuple):
    """Of a trial.

    Attributes:
        misfit: The linearisation's relative error.
        long: Whether the step to it is.
    """

    good: Bool[Array, ""]
    misfit: Float[Array, ""]
    long: Bool[Array, ""]


def natural_residual(at: Linearisation, values: Vector, unit: Array, size: Array) -> Vector:
    """Each value, or the distance to the bound that it pushes towards if that is less."""
    return jnp.clip(values / size, (at.point - at.upper) / unit, (at.point - at.lower) / unit)


def judge_trial(at: Linearisation, line: Line, fraction: Array, softness: Vector) -> Verdict:
    """It is good if it was predicted, or if a moderate step lowers Han and Powell's merit function.

    A game has no one cost, so the work of the pseudogradient stands in for it.
    """
    system, is_variable = at.system, at.is_variable
    actual = natural_residual(at, at.kkt_values, line.unit, line.size)
    predicted = natural_residual(at, line.values + fraction * line.change, line.unit, line.size)
    step = jnp.where(is_variable, at.point - line.base, 0)
    off, length = system.maxima_and_sums(
        [jnp.abs(actual - predicted), jnp.abs(step) / jnp.maximum(jnp.abs(line.base), 1)]
    )
    misfit = off / (fraction * line.error + 100 * jnp.finfo(fraction.dtype).eps)
    long = length > _LONG

    before, after = (
        jnp.maximum(at.violations(values - softness * point), 0)
        for point, values in ((line.base, line.values), (at.point, at.kkt_values))
    )
    soft, price = (
        softness > 0,
        2 * jnp.abs(line.target) + jnp.minimum(0.01, line.error) * line.unit,
    )
    penalty = jnp.where(soft, (before + after) / softness, price)
    penalty = jnp.where(is_variable | (at.upper == 0), 0, penalty)
    old, new = (jnp.pad(a, (0, len(step) - len(a))) for a in (line.gradient, at.gradient))
    slope = system.weighted_sum(old * step - fraction * penalty * before * jnp.where(soft, 1e-3, 1))
    change = system.weighted_sum((old + new) / 2 * step + penalty * (after - before))
    good = (misfit <= _MISFIT) | (~long & (slope < 0) & (change <= _ARMIJO * slope))
    return Verdict(good, misfit, long)


def next_damping(
    line: Line, fraction: Array, damping: Array, misfit: Array, restoring: Array
) -> Array:
    """Less after a full step, by how well it was predicted. Otherwise what would shorten it so."""
    added = (1 / fraction - 1) * line.error / jnp.maximum(line.longest_move, line.error)
    # With no costs it only keeps a step from going far, which takes very little.
    faint = jnp.maximum(damping / 100, jnp.finfo(damping.dtype).eps ** 0.65)
    eased = jnp.where(restoring, faint, damping * jnp.clip(misfit, 0.01, 0.2))
    return jnp.where(fraction > 0, jnp.where(fraction == 1, eased, damping + added), damping)
