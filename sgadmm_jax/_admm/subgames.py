"""Solve every block's subgame at once.

From one iteration to the next a subgame hardly changes. So each block keeps the inverse of its
Newton matrix for its active constraints, and all take steps with those side by side. A block
whose inverse has gone stale gets a new one. The few that this cannot solve go to the subgame
solver, a handful at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._newton.newton import Subgame, solve_subgame
from .._newton.solver import SubgameSolver
from .._problem.linearisation import Linearisation
from .._problem.scenarios import chunk_budget
from .._problem.units import Units
from .._runtime.arrays import take_rows
from .._runtime.control import loop
from .blocks import Blocks, Copies
from .penalty import Penalty, Scales

T = TypeVar("T")

_MOST_PASSES = 16
_CONTRACTION = 0.1  # A kept inverse must cut the error by this factor with each step.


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


def slot_count(blocks: Blocks) -> int:
    """How many rows of a block can be active in its kept inverse, and stiff in its penalty."""
    model = blocks.model
    return min(model.outputs.size, int(model.is_equality.sum()) + max(4, model.decisions.size // 5))


class Subgames(NamedTuple):
    """Line 3 of Algorithm 1: block j's costs gain duals[j]' w + |w - x|² / 2 in its penalty."""

    blocks: Blocks
    x: Float[Array, " n"]
    duals: Float[Array, "S n"]
    scales: Scales

    def solve(
        self,
        solver: SubgameSolver,
        penalty: Penalty,
        copies: Copies,
        kept: Kept | None,
        adapting: Bool[Array, " S"] | None,
        reduction: float,
    ) -> tuple[Penalty, Copies, Kept | None, Int[Array, ""]]:
        """Reduce each subgame's error by `reduction`, from the last solution.

        The blocks that are `adapting` first make their penalties stiff across the rows that
        bind. The last result counts the steps of the slowest block.
        """
        hard, steps = self.blocks.scenarios.real, jnp.int32(0)
        if kept is not None:
            penalty, moved, kept, hard, steps = self._by_kept_inverses(
                penalty, copies, kept, adapting, reduction
            )
            copies = jax.tree.map(lambda a, b: jnp.where(hard[:, None], a, b), copies, moved)
            adapting = None

        def solve_some(carry: tuple[Penalty, Copies, Array], at: Array) -> Any:
            penalty, copies, most = carry
            adapt = None if adapting is None else take_rows(adapting, at)
            real = at < len(hard)
            each = (self._lane(penalty, copies, at), adapt, real)
            solved, stiffness, steps = jax.vmap(
                lambda *lane: self._by_newton(solver, penalty, *lane, reduction)
            )(*each)
            if stiffness is not None:
                penalty = _stiffened(penalty, at, *stiffness)
            return penalty, _put(copies, at, solved), jnp.maximum(most, steps.max())

        lanes = self._batch(2 if kept is None else 128, 4)
        penalty, copies, most = _in_batches(hard, lanes, solve_some, (penalty, copies, 0 * steps))
        return penalty, copies, kept, steps + most

    def _batch(self, fraction: int, least: int) -> int:
        """A part of all blocks whose matrices fit in a chunk."""
        (count, n), m = self.duals.shape, len(self.scales.row)
        return min(count, max(min(max(count // fraction, least), chunk_budget() // (n * (n + m))), 1))

    def _lane(self, penalty: Penalty, copies: Copies, at: Array) -> "_Lane":
        scenarios = self.blocks.scenarios
        each = (scenarios.data, scenarios.weights, self.duals, penalty.share, penalty.normals)
        return _Lane(*take_rows((*each, penalty.stiff, copies), at))

    def _by_kept_inverses(
        self, penalty: Penalty, copies: Copies, kept: Kept, adapting: Array | None, reduction: float
    ) -> tuple[Penalty, Copies, Kept, Bool[Array, " S"], Int[Array, ""]]:
        """The chord method on the active constraints. It also returns the blocks left unsolved."""
        model, real = self.blocks.model, self.blocks.scenarios.real
        eps = float(jnp.finfo(self.x.dtype).eps)

        def refresh(carry: tuple[Penalty, Kept], at: Array, copies: Copies, first: Array) -> Any:
            penalty, kept = carry
            adapt = None if adapting is None else take_rows(adapting, at) & first
            lanes = self._lane(penalty, copies, at)
            fresh, stiffness = jax.vmap(lambda *lane: self._invert(penalty, *lane))(lanes, adapt)
            penalty = penalty if stiffness is None else _stiffened(penalty, at, *stiffness)
            return penalty, _put(kept, at, fresh)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            penalty, copies, kept, unsolved, goal, passes = carry
            penalty, kept = _in_batches(
                kept.stale & unsolved,
                self._batch(32, 8),
                lambda carry, at: refresh(carry, at, copies, passes == 0),
                (penalty, kept),
            )
            equations, before, _ = self._errors(penalty, copies, kept)
            goal = jnp.where(passes == 0, jnp.maximum(reduction * before, 30 * eps), goal)
            change = -(kept.inverse * equations[:, None, :]).sum(2)
            decisions, multipliers = _moved(model, copies, kept, jnp.where(unsolved[:, None], change, 0))
            copies = self.blocks.evaluate(decisions, multipliers)
            _, error, smooth = self._errors(penalty, copies, kept)
            slow = ~(error <= _CONTRACTION * before)
            unsolved &= ~((error <= goal) | (slow & (error < eps**0.8)))
            kept = kept._replace(stale=kept.stale | (unsolved & (slow | (error > 2 * smooth))))
            return penalty, copies, kept, unsolved, goal, passes + 1

        if adapting is not None:
            kept = kept._replace(stale=kept.stale | adapting)
        first = (penalty, copies, kept, real, jnp.zeros_like(penalty.share), jnp.int32(0))
        penalty, copies, kept, unsolved, _, passes = loop(
            lambda carry: carry[3].any() & (carry[5] < _MOST_PASSES), step, first
        )
        return penalty, copies, kept._replace(stale=kept.stale | unsolved), unsolved, passes

    def _errors(self, penalty: Penalty, copies: Copies, kept: Kept) -> tuple[Array, Array, Array]:
        """The active constraints' equations; each block's KKT error; that of those equations."""
        model, scales, (z, multipliers, own, rows) = self.blocks.model, self.scales, copies
        stationarity = own + self.duals + penalty.times(z - self.x[None, :])
        below, above = z - model.lower[None, :], z - model.upper[None, :]
        pinned = jnp.where(kept.side < 0, below, above)
        active = _one_hot(kept.slots, rows.shape[1])
        held = jnp.where(active, rows[:, None, :], 0).sum(2)
        equations = jnp.hstack([jnp.where(kept.side == 0, stationarity, pinned), held])

        stiffness = penalty.share[:, None] * (jnp.abs(penalty.base) @ scales.length)[None, :]
        if penalty.normals is not None:
            size = jnp.abs(penalty.normals)
            stiffness += (size * (size @ scales.length)[:, :, None]).sum(1)
        force = stiffness + self.blocks.scenarios.weights[:, None] * scales.force[None, :]
        push, length = stationarity / (force + jnp.abs(self.duals)), scales.length[None, :]
        natural = jnp.abs(jnp.clip(push, above / length, below / length))
        smooth = jnp.abs(jnp.where(kept.side == 0, push, pinned / length))
        binds = (multipliers != 0) | model.is_equality[None, :]
        unit = scales.row[None, :]
        apart = jnp.where(binds, jnp.abs(rows), rows) / unit
        error = jnp.maximum(natural.max(1), apart.max(1, initial=0)) + 0 * (own.sum(1) + rows.sum(1))
        in_slots = jnp.where(active.any(1), jnp.abs(rows) / unit, 0)
        return equations, error, jnp.maximum(smooth.max(1), in_slots.max(1, initial=0))

    def _invert(self, penalty: Penalty, lane: "_Lane", adapt: Array | None) -> tuple[Kept, Any]:
        """Guess one block's active constraints, and invert its Newton matrix for them."""
        model, scales, (z, multipliers, own, rows) = self.blocks.model, self.scales, lane.copy
        n, k, eps = len(z), slot_count(self.blocks), float(jnp.finfo(z.dtype).eps)
        at = self.blocks.linearise(z, multipliers, lane.theta, lane.weight)
        # Like a dual active-set method, add one row at a time: the most violated.
        violation = rows / scales.row
        worst = (violation == violation.max(initial=0)) & (violation > 30 * eps)
        slots = _slots(jnp.where((multipliers != 0) | model.is_equality, 2, worst), k)
        picks = _one_hot(slots, len(rows)).astype(z.dtype)
        stiffness = _stiffness(self.blocks, penalty, lane, at, adapt)
        matrix = penalty.matrix(lane.share, lane.normals if stiffness is None else stiffness[0])
        push = own + lane.dual + matrix @ (z - self.x)
        matrix += at.curvature
        force = jnp.abs(matrix) @ scales.length
        wanted = z - push * scales.length / force
        side = jnp.where(wanted <= model.lower, -1, jnp.where(wanted >= model.upper, 1, 0))

        gradients = picks @ (at.jacobian / scales.row[:, None])
        normals = picks @ model.frame.normals(at.jacobian) / force[None, :]
        leverage = jnp.abs(normals).max(1)
        price = jnp.where(leverage > 0, 1 / leverage, 0)
        top = jnp.hstack([matrix * scales.length[None, :] / force[:, None], (normals * price[:, None]).T])
        top = jnp.where(side[:, None] == 0, top, np.eye(n, n + k, dtype=z.dtype))
        softness = jnp.diag(jnp.where(leverage > 0, -(eps**0.9), -1).astype(z.dtype))
        inverse = jnp.linalg.inv(jnp.vstack([top, jnp.hstack([gradients * scales.length[None, :], softness])]))
        unknowns = jnp.concatenate([scales.length, price])
        equations = jnp.concatenate([1 / jnp.where(side == 0, force, scales.length), picks @ (1 / scales.row)])
        inverse *= unknowns[:, None] * equations[None, :]
        return Kept(inverse, side.astype(jnp.int8), slots, jnp.array(False)), stiffness

    def _by_newton(
        self,
        solver: SubgameSolver,
        penalty: Penalty,
        lane: "_Lane",
        adapt: Array | None,
        active: Array,
        reduction: float,
    ) -> tuple[Copies, Any, Array]:
        """Solve one block's subgame from scratch."""
        frame, scales, n = self.blocks.model.frame, self.scales, len(self.x)
        stiffness = None
        if adapt is not None:
            at = self.blocks.linearise(*lane.copy[:2], lane.theta, lane.weight)
            stiffness = _stiffness(self.blocks, penalty, lane, at, adapt)
        matrix = penalty.matrix(lane.share, lane.normals if stiffness is None else stiffness[0])
        size = jnp.abs(matrix) @ scales.length + lane.weight * scales.force + jnp.abs(lane.dual)

        def linearise(point: Array) -> tuple[Linearisation, Units]:
            z, multipliers = point[:n], point[n:]
            at = self.blocks.linearise(z, multipliers, lane.theta, lane.weight)
            gradient = at.gradient + lane.dual + matrix @ (z - self.x)
            at = at._replace(gradient=gradient, curvature=at.curvature + matrix)
            normals = jnp.abs(frame.normals(at.jacobian))
            force = size + jnp.abs(multipliers) @ normals
            leverage = (normals / force[None, :]).max(1)
            row = jnp.abs(at.rows) + jnp.abs(at.jacobian) @ scales.length
            row = jnp.where(row > 0, row, 1)
            return at, Units(scales.length, force, row, jnp.where(leverage > 0, 1 / leverage, 1))

        start = jnp.concatenate(lane.copy[:2])
        game = Subgame.around(frame, start[:n], scales.length, True, reduction)
        search = solve_subgame(solver, frame, game, linearise, start, active)
        (z, multipliers), values = jnp.split(search.line.base, [n]), search.line.values
        own = values[:n] - lane.dual - matrix @ (z - self.x)
        return Copies(z, multipliers, own, -values[n:]), stiffness, search.steps


class _Lane(NamedTuple):
    """All that belongs to one block."""

    theta: Any
    weight: Array
    dual: Array
    share: Array
    normals: Array | None
    stiff: Array | None
    copy: Copies


def _slots(priority: Array, k: int) -> Int[Array, " k"]:
    """The k rows of highest priority, with m in place of those whose priority is zero."""
    m = len(priority)
    values, rows = (priority, np.arange(m, dtype=np.int32)) if k == m else jax.lax.top_k(priority.astype(jnp.float32), k)
    return jnp.where(values > 0, rows, m)


def _one_hot(slots: Int[Array, "*S k"], m: int) -> Bool[Array, "*S k m"]:
    return slots[..., None] == jax.lax.broadcasted_iota(jnp.int32, (*slots.shape, m), slots.ndim)


def _stiffness(
    blocks: Blocks, penalty: Penalty, lane: _Lane, at: Linearisation, adapt: Array | None
) -> tuple[Array, Array] | None:
    """One block's normals and stiff rows: if it is to `adapt`, those that have a multiplier."""
    if adapt is None:
        return None
    binds = lane.copy.multipliers != 0
    picks = _one_hot(_slots(binds, slot_count(blocks)), len(binds)).astype(at.rows.dtype)
    assert lane.normals is not None and lane.stiff is not None
    normals = penalty.across(picks @ at.jacobian)
    return jnp.where(adapt, normals, lane.normals), jnp.where(adapt, binds, lane.stiff)


def _stiffened(penalty: Penalty, at: Array, normals: Array, stiff: Array) -> Penalty:
    normals, stiff = _put((penalty.normals, penalty.stiff), at, (normals, stiff))
    return penalty._replace(normals=normals, stiff=stiff)


def _moved(model: Any, copies: Copies, kept: Kept, change: Array) -> tuple[Array, Array]:
    """The decisions and multipliers after a step, kept within their bounds."""
    n, change = len(model.lower), jnp.where(jnp.isfinite(change), change, 0)
    lower, upper = model.lower[None, :], model.upper[None, :]
    decisions = jnp.clip(copies.decisions + change[:, :n], lower, upper)
    active = _one_hot(kept.slots, copies.rows.shape[1])
    multipliers = copies.multipliers + jnp.where(active, change[:, n:, None], 0).sum(1)
    return decisions, jnp.where(model.is_equality[None, :], multipliers, jnp.maximum(multipliers, 0))


def _put(tree: T, at: Array, rows: T) -> T:
    return jax.tree.map(lambda a, b: a.at[at].set(b, mode="drop"), tree, rows)


def _in_batches(flags: Bool[Array, " S"], size: int, update: Callable[[T, Array], T], state: T) -> T:
    """`update(state, indices)` for the flagged blocks, `size` at a time, padded with S."""

    def batch(carry: tuple[Array, T]) -> tuple[Array, T]:
        flags, state = carry
        found, at = jax.lax.top_k(flags.astype(jnp.float32), size)
        later = flags & (np.arange(len(flags), dtype=np.int32) > at.max())
        return later & (found[-1] > 0), update(state, jnp.where(found > 0, at, len(flags)))

    return loop(lambda carry: carry[0].any(), batch, (flags, state))[1]
