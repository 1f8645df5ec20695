"""The state of a Newton search.

A point holds the decisions and then the multipliers. Its values are stationarity and then minus
the rows, so that the KKT conditions are one complementarity problem on a box.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._problem.linearisation import Frame

# A box of this many lengths around the start gives every subgame a solution to head for, even
# when the constraints that would bound it belong to scenarios not yet seen. The number is not
# round, or a periodic function could look linear from one side of the box to the other.
WIDEST = 1e4 + math.pi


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
