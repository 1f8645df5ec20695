"""Solve nearly all subgames side by side, with inverses kept from earlier iterations.

From one iteration to the next a subgame hardly changes. So each block keeps the inverse of its
Newton matrix for its active constraints, and takes steps with that: the chord method. A block
whose inverse has gone stale guesses its active constraints anew, and gets another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.control import loop
from .._runtime.linear import invert_all
from .batches import batch_size, in_batches, one_hot, put_rows, slots_of
from .blocks import Copies
from .subgames import Lane, Subgames

_MOST_PASSES = 16


class Kept(NamedTuple):
    """Each block's guess at its active constraints, and its inverse Newton matrix for them.

    Attributes:
        side: -1 for a variable held at its lower bound, 1 at its upper, and otherwise 0.
        slots: The active rows, or m for an unused slot.
    """

    inverse: Float[Array, "S n+k n+k"]
    side: Int[Array, "S n"]
    slots: Int[Array, "S k"]
    stale: Bool[Array, " S"]

    @classmethod
    def none(cls, copies: Copies, k: int) -> "Kept":
        (count, n), dtype = copies.decisions.shape, copies.decisions.dtype
        return cls(
            jnp.zeros((count, n + k, n + k), dtype),
            jnp.zeros((count, n), jnp.int8),
            jnp.zeros((count, k), jnp.int32),
            jnp.ones(count, bool),
        )


class Chord(NamedTuple):
    """The state of the chord method."""

    copies: Copies
    kept: Kept
    unsolved: Bool[Array, " S"]
    error: Float[Array, " S"]
    passes: Int[Array, ""]


def by_kept_inverses(games: Subgames, copies: Copies, kept: Kept, reduction: float) -> Chord:
    """Reduce each subgame's error by `reduction`, or leave it unsolved."""
    blocks, eps = games.blocks, float(jnp.finfo(games.x.dtype).eps)
    force = games.force_units()
    first = _errors(games, copies, force)[0]
    # An inverse is kept while it gains a digit a step, or would need only four steps.
    contraction = max(0.1, reduction**0.25)
    goal = jnp.maximum(reduction * first, 30 * eps)

    def step(chord: Chord) -> Chord:
        copies, kept, unsolved, before, passes = chord

        def refresh(kept: Kept, at: Array) -> Kept:
            fresh, scale = jax.vmap(lambda lane: _newton_matrix(games, lane))(
                games.lanes(copies, at)
            )
            return put_rows(kept, at, fresh._replace(inverse=invert_all(fresh.inverse) * scale))

        lanes = batch_size(len(goal), blocks.entries, 32, 8)
        kept = in_batches(kept.stale & unsolved, lanes, refresh, kept)
        change = -jnp.einsum("sij,sj->si", kept.inverse, _equations(games, copies, kept))
        change = jnp.where(unsolved[:, None] & jnp.isfinite(change), change, 0)
        copies = blocks.evaluate(*_moved(games, copies, kept, change))
        error, misjudged = _errors(games, copies, force)
        slow = ~(error <= contraction * before)
        unsolved &= ~((error <= goal) | (slow & (error < eps**0.8)))
        kept = kept._replace(stale=kept.stale | (unsolved & (slow | misjudged)))
        return Chord(copies, kept, unsolved, error, passes + 1)

    start = Chord(copies, kept, blocks.scenarios.real, first, jnp.int32(0))
    return loop(lambda chord: chord.unsolved.any() & (chord.passes < _MOST_PASSES), step, start)


def _equations(games: Subgames, copies: Copies, kept: Kept) -> Float[Array, "S n+k"]:
    """What is zero at the solution, if the active constraints have been guessed right."""
    model, rows = games.blocks.model, copies.rows
    pinned = copies.decisions - jnp.where(kept.side < 0, model.lower[None, :], model.upper[None, :])
    if kept.slots.shape[1] < rows.shape[1]:
        rows = jnp.take_along_axis(rows, kept.slots, 1, mode="clip")
    held = jnp.where(kept.slots < copies.rows.shape[1], rows, 0)
    return jnp.hstack([jnp.where(kept.side == 0, games.stationarity(copies), pinned), held])


def _moved(games: Subgames, copies: Copies, kept: Kept, change: Array) -> tuple[Array, Array]:
    """The decisions and multipliers after a step, kept within their bounds."""
    model, n = games.blocks.model, games.x.shape[1]
    decisions = jnp.clip(
        copies.decisions + change[:, :n], model.lower[None, :], model.upper[None, :]
    )
    active = one_hot(kept.slots, copies.rows.shape[1])
    multipliers = copies.multipliers + jnp.where(active, change[:, n:, None], 0).sum(1)
    return decisions, jnp.where(
        model.is_equality[None, :], multipliers, jnp.maximum(multipliers, 0)
    )


def _errors(games: Subgames, copies: Copies, force: Array) -> tuple[Array, Array]:
    """Each block's KKT error, and whether a row that it took for slack is the most of that."""
    model, scales, z = games.blocks.model, games.scales, copies.decisions
    above, below = (
        (z - b[None, :]) * (1 / scales.length)[None, :] for b in (model.upper, model.lower)
    )
    balance = jnp.abs(jnp.clip(games.stationarity(copies) / force, above, below)).max(1)
    rows = copies.rows * (1 / scales.row)[None, :]
    binds = (copies.multipliers != 0) | model.is_equality[None, :]
    apart = jnp.where(binds, jnp.abs(rows), rows).max(1, initial=0)
    violated = jnp.where(binds, 0, rows).max(1, initial=0)
    return jnp.maximum(balance, apart) + 0 * copies.cost[:, 0], violated > balance


def _newton_matrix(games: Subgames, lane: Lane) -> tuple[Kept, Array]:
    """One block's active constraints and scaled Newton matrix, and what unscales the inverse."""
    model, (length, _, row, _), copy = games.blocks.model, games.scales, lane.copy
    z, k, eps = copy.decisions, games.blocks.slots, float(jnp.finfo(games.x.dtype).eps)
    at = games.linearise(lane, z, copy.multipliers)
    # Like a dual active-set method, add one row at a time: the most violated.
    violation = copy.rows / row
    worst = (violation == violation.max(initial=0)) & (violation > 30 * eps)
    slots = slots_of(jnp.where((copy.multipliers != 0) | model.is_equality, 2, worst), k)
    picks = one_hot(slots, len(row)).astype(z.dtype)
    force = jnp.abs(at.curvature) @ length
    wanted = (
        z - (at.gradient + copy.multipliers @ model.frame.normals(at.jacobian)) * length / force
    )
    side = jnp.where(wanted <= model.lower, -1, jnp.where(wanted >= model.upper, 1, 0))

    normals = picks @ model.frame.normals(at.jacobian) / force[None, :]
    leverage = jnp.abs(normals).max(1)
    price = jnp.where(leverage > 0, 1 / leverage, 0)
    top = jnp.hstack(
        [at.curvature * length[None, :] / force[:, None], (normals * price[:, None]).T]
    )
    top = jnp.where(side[:, None] == 0, top, np.eye(len(z), len(z) + k, dtype=z.dtype))
    softness = jnp.diag(jnp.where(leverage > 0, -(eps**0.9), -1).astype(z.dtype))
    bottom = jnp.hstack([picks @ (at.jacobian / row[:, None]) * length[None, :], softness])
    unknowns = jnp.concatenate([length, price])
    equations = jnp.concatenate([1 / jnp.where(side == 0, force, length), picks @ (1 / row)])
    kept = Kept(jnp.vstack([top, bottom]), side.astype(jnp.int8), slots, jnp.array(False))
    return kept, unknowns[:, None] * equations[None, :]
