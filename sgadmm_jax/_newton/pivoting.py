"""Goldfarb and Idnani's dual active-set method, on a game whose functions are affine.

It holds up to n constraints tight. A pivot brings in the most violated constraint, or lets go of
one whose multiplier reaches zero on the way. That costs a few products with a vector, where an
interior-point step costs a factorisation, and the last answer's constraints are a start. In a game
nothing promises that it ends, so check its error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import largest
from .._runtime.control import loop
from .._runtime.linear import invert
from .affine import AffineGame, Answer
from .basis import Basis, Change, changing

_PIVOTS = 12  # For each variable. A linear programme takes about half that from a cold start.
_REFINEMENTS = 8
_PROXIMAL = 1e-6  # It gives a linear programme a step. Refinement takes its effect out again.
_AGREEMENT = 1e-2  # A pivot with a larger relative error is taken for rounding.
_FAR = 1e3  # In lengths. A constraint so far away hardly ends up binding, so it enters last.


class _Walk(NamedTuple):
    """The state of the pivots.

    Attributes:
        point: The step, and the slots' multipliers.
        entering: A constraint on its way in, or -1.
        price: Its multiplier so far.
        stuck: Whether a violated constraint could not be brought in.
    """

    point: Float[Array, " 2n"]
    entering: Int[Array, ""]
    price: Float[Array, ""]
    pivots: Int[Array, ""]
    going: Bool[Array, ""]
    stuck: Bool[Array, ""]


_Refining = tuple[Basis, _Walk, Array, Array, Array]  # Then the residual, the error and a count.


class _Pivoting:
    def __init__(self, game: AffineGame, goal: Float[Array, ""]) -> None:
        self.game, self.goal, self.n = game, goal, len(game.gradient)
        self.offset, self.kinds = game.offset, game.kinds
        self.eps = float(jnp.finfo(goal.dtype).eps)
        self.slots = jax.lax.iota(np.int32, 2 * self.n) - self.n
        self.curvature = game.matrices.curvature + _PROXIMAL * jnp.eye(self.n, dtype=goal.dtype)

    def entry(self, basis: Basis, row: Array) -> tuple[Change, Float[Array, ""]]:
        """How to hold one more constraint, and its pivot: zero if it depends on the others."""
        n, (gradient, normal) = self.n, self.game.matrices.row(row)
        slot = jnp.where(basis.held < 0, self.slots[n:], n).min()
        column, along = basis.times(normal), basis.transposed_times(gradient)
        # Two formulas for one number. If the row depends on the others, the first gives rounding
        # and the second its square.
        pivot, again = gradient @ column[:n], along[:n] @ (self.curvature @ column[:n])
        free = (jnp.abs(pivot - again) + self.eps < _AGREEMENT * jnp.abs(pivot)) & (slot < n)
        column, along = (jnp.where(self.slots == slot, -1, a) for a in (column, along))
        change = Change(column, jnp.where(free, along / pivot, 0), jnp.where(free, slot, n), row)
        return change, jnp.where(free, pivot, 0)

    def first(self, multipliers: Float[Array, " r+2n"]) -> Basis:
        """Hold the equalities, and then the constraints with the largest multipliers."""
        claim = jnp.where(self.kinds.inequality & (multipliers > 0), jnp.log(multipliers), -jnp.inf)
        claim = jnp.where(self.kinds.equality, jnp.inf, claim).astype(jnp.float32)
        claims, rows = jax.lax.top_k(claim, 2 * self.n)

        def hold(basis: Basis, k: Array) -> tuple[Basis, Array]:
            return basis.changed(self.entry(basis, rows[k])[0]), k + 1

        count, empty = (claims > -jnp.inf).sum(), Basis.empty(invert(self.curvature))
        return changing(lambda k: k < count, hold, empty, jnp.int32(0))[0]

    def pivot(self, basis: Basis, walk: _Walk) -> tuple[Basis, _Walk]:
        n, (point, entering, price, *_) = self.n, walk
        values = self.offset + self.game.matrices.row_change(point[:n])
        tolerance = self.goal / 2 + 10 * largest(jnp.abs(basis.of(values)))
        violation = jnp.where(self.kinds.inequality & (values > tolerance), values, 0)
        worst = jnp.argmin(violation * jnp.where(self.offset < -_FAR, -self.eps, -1))
        row = jnp.where(entering < 0, worst.astype(jnp.int32), entering)
        violated = (entering >= 0) | (violation[row] > 0)
        change, pivot = self.entry(basis, row)

        # After a warm start a multiplier may be negative, and then its constraint goes first.
        prices = jnp.where(basis.of(self.kinds.inequality), point[n:], jnp.inf)
        negative = (prices.min() < -self.goal / 2) & (entering < 0)
        fall = change.column[n:]
        room = jnp.where(fall > 0, jnp.maximum(prices, 0) / fall, jnp.inf)
        leaving = jnp.argmin(jnp.where(negative, prices, room)).astype(jnp.int32)
        full = jnp.where(pivot > 0, values[row] / pivot, jnp.inf)
        length = jnp.minimum(full, room.min())
        raising = violated & ~negative & (length < jnp.inf)
        enters, going = raising & (length == full), raising | negative

        column, along = basis.cross(leaving)
        own = along[n + leaving]
        point -= jnp.where(raising, length * change.column, 0)
        point -= jnp.where(negative, prices[leaving] / own * column, 0)
        slot = jnp.where(going, leaving, n)
        gone = Change(column, jnp.where(going, along / own, 0), slot, jnp.int32(-1))
        change = Change(*(jnp.where(enters, a, b) for a, b in zip(change, gone, strict=True)))
        basis, waits = basis.changed(change), raising & ~enters
        prices = jnp.where(self.slots[n:] == change.slot, price + length, point[n:])
        point = jnp.concatenate([point[:n], jnp.where(basis.held >= 0, prices, 0)])
        return basis, _Walk(
            point, jnp.where(waits, row, -1), jnp.where(waits, price + length, 0),
            walk.pivots + 1, going, violated & ~going,
        )  # fmt: skip

    def multipliers(self, basis: Basis, walk: _Walk) -> Float[Array, " r+2n"]:
        # An empty slot's index, -1, lands in a spare place at the end.
        spread = jnp.zeros(len(self.offset) + 1, walk.point.dtype).at[basis.held]
        return spread.set(walk.point[self.n :], mode="promise_in_bounds")[:-1]


def solve_by_pivoting(
    game: AffineGame, multipliers: Float[Array, " r"], goal: Float[Array, ""]
) -> Answer:
    """Reduce the KKT residual to `goal` if it can, from the rows that have `multipliers`.

    No row may be soft. It counts as one step, since it factorises once.
    """
    method, n = _Pivoting(game, goal), len(game.gradient)
    kinds, most, none, no = method.kinds, _PIVOTS * n, jnp.int32(0), jnp.array(False)

    def refine(carry: _Refining) -> _Refining:
        """Take out the rounding of the held equations, and pivot on from there."""
        basis, walk, residual, _, count = carry
        walk = walk._replace(point=walk.point - basis.times(*jnp.split(residual, 2)), going=~no)
        basis, walk = changing(lambda w: w.going & (w.pivots < most), method.pivot, basis, walk)
        multipliers = method.multipliers(basis, walk)
        stationarity, rows = game.values(walk.point[:n], multipliers)
        residual = jnp.concatenate([stationarity, basis.of(rows)])
        wrong = jnp.where(kinds.inequality, jnp.maximum(rows, -multipliers), 0)
        error = largest(jnp.abs(residual), jnp.where(kinds.equality, jnp.abs(rows), wrong))
        return basis, walk, residual, error, count + 1

    def unfinished(carry: _Refining) -> Array:
        _, walk, _, error, count = carry
        return (
            (error > goal) & (count < jnp.where(walk.stuck, 2, _REFINEMENTS)) & (walk.pivots < most)
        )

    basis = method.first(game.with_bounds(multipliers))
    walk = _Walk(jnp.zeros(2 * n, goal.dtype), none - 1, jnp.zeros_like(goal), none, no, no)
    residual = jnp.concatenate([game.gradient, basis.of(method.offset)])
    basis, walk, _, error, _ = loop(
        unfinished, refine, (basis, walk, residual, jnp.full_like(goal, jnp.inf), none)
    )
    multipliers = method.multipliers(basis, walk)
    multipliers = jnp.where(kinds.inequality, jnp.maximum(multipliers, 0), multipliers)
    return Answer.of(walk.point[:n], multipliers, error, none + 1)
