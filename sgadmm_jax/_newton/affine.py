"""Solve a game whose functions are affine, in scaled units. It sees matrices alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import largest
from .._runtime.control import choose, loop
from .solver import Kinds, Point, SubgameSolver
from .system import Matrices, NewtonSystem, split

_MOST_STEPS = 80
_PATIENCE = 20  # Steps without progress, after which the game is taken to have no solution.


class AffineGame(NamedTuple):
    """Find a step d between `below` and `above`, and multipliers, for the KKT conditions of

        gradient + curvature d + normals' multipliers,   rows + jacobian d - softness multipliers.

    A variable with no room between its bounds must have a row of the identity as curvature.
    """

    matrices: Matrices
    gradient: Float[Array, " n"]
    rows: Float[Array, " r"]
    below: Float[Array, " n"]
    above: Float[Array, " n"]
    is_equality: Bool[Array, " r"] | np.ndarray
    enabled: Bool[Array, " r"] | np.ndarray
    softness: Float[Array, ""] | float

    @property
    def offset(self) -> Float[Array, " r+2n"]:
        """The rows at d = 0, and then the lower and the upper bounds as rows."""
        return jnp.concatenate([self.rows, self.below, -self.above])

    @property
    def kinds(self) -> Kinds:
        free = self.below < self.above
        return Kinds(
            jnp.concatenate([self.enabled & ~self.is_equality, free, free]),
            jnp.concatenate([self.enabled & self.is_equality, np.zeros(2 * len(free), bool)]),
        )

    def values(self, step: Array, multipliers: Float[Array, " r+2n"]) -> tuple[Array, Array]:
        """Stationarity, and the rows before they are softened."""
        matrices = self.matrices
        stationarity = self.gradient + matrices.curvature @ step + matrices.force(multipliers)
        return stationarity, self.offset + matrices.row_change(step)

    def with_bounds(self, multipliers: Float[Array, " r"]) -> Float[Array, " r+2n"]:
        """The multipliers, and a guess at those of the bounds."""
        push = self.gradient + multipliers @ self.matrices.normals
        lower = jnp.where(push > -self.below, push, 0)
        return jnp.concatenate([multipliers, lower, jnp.where(-push > self.above, -push, 0)])


class Answer(NamedTuple):
    """The best iterate. Multipliers of slack rows are exactly zero."""

    step: Float[Array, " n"]
    multipliers: Float[Array, " r"]
    at_lower: Bool[Array, " n"]
    at_upper: Bool[Array, " n"]
    error: Float[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def of(cls, step: Array, multipliers: Float[Array, " r+2n"], *rest: Array) -> "Answer":
        general, lower, upper = split(multipliers, len(step))
        return cls(step, general, lower > 0, upper > 0, *rest)


class _State(NamedTuple):
    step: Float[Array, " n"]
    multipliers: Float[Array, " r+2n"]
    auxiliary: Array
    best: Float[Array, " 3n+r"]  # The step and the multipliers, with those of slack rows zero.
    error: Float[Array, ""]
    idle: Int[Array, ""]
    steps: Int[Array, ""]


def solve_affine(
    solver: SubgameSolver,
    game: AffineGame,
    multipliers: Float[Array, " r"],
    level: Float[Array, ""],
    goal: Float[Array, ""],
    active: Bool[Array, ""],
) -> Answer:
    """Reduce the KKT residual to `goal`, from d = 0, which is about `level` from the solution.

    A lane of a `vmap` that is not `active` takes no step.
    """
    matrices, n, r = game.matrices, len(game.gradient), len(game.rows)
    eps, kinds, offset = float(jnp.finfo(goal.dtype).eps), game.kinds, game.offset
    is_general = np.arange(r + 2 * n) < r
    softness = jnp.where(is_general, game.softness, 0).astype(goal.dtype)
    # Primal and dual proximal terms, so that a step exists for linear programmes and equal rows.
    proximal = np.where(is_general, eps**0.8, eps**2).astype(goal.dtype)

    def factorise(loose: Array, tight: Array) -> NewtonSystem:
        loose = jnp.where(kinds.inequality, loose, ~kinds.equality)
        tight = jnp.where(kinds.inequality, tight, kinds.equality)
        return NewtonSystem(matrices, loose, tight, eps**0.8, softness + proximal)

    def advance(carry: tuple[_State, tuple[Array, Array]]) -> tuple[_State, tuple[Array, Array]]:
        state, point = carry[0], Point(*carry[1], carry[0].multipliers, carry[0].auxiliary)
        direction, d_auxiliary, length = solver._step(point, kinds, factorise)
        step = state.step + length * direction.decisions
        multipliers = state.multipliers + length * direction.multipliers
        stationarity, rows = game.values(step, multipliers)
        rows -= softness * multipliers
        binds = kinds.equality | (kinds.inequality & (multipliers > jnp.maximum(-rows, 0)))
        loose = jnp.where(kinds.inequality, jnp.maximum(jnp.abs(multipliers), rows), 0)
        error = largest(jnp.abs(stationarity), jnp.where(binds, jnp.abs(rows), loose))
        best = jnp.concatenate([step, jnp.where(binds, multipliers, 0)])
        best, least = choose(error < state.error, (best, error), (state.best, state.error))
        # Near rounding level, or after a breakdown, there is nothing to wait for.
        wait = jnp.where((least < eps**0.7) | ~jnp.isfinite(error), _PATIENCE // 2, 1)
        idle = jnp.where(error < 0.9 * state.error, 0, state.idle + wait).astype(jnp.int32)
        auxiliary = state.auxiliary + length * d_auxiliary
        state = _State(step, multipliers, auxiliary, best, least, idle, state.steps + 1)
        return state, (stationarity, rows)

    def unfinished(carry: tuple[_State, tuple[Array, Array]]) -> Array:
        state = carry[0]
        return (
            active & (state.error > goal) & (state.idle < _PATIENCE) & (state.steps < _MOST_STEPS)
        )

    given = game.with_bounds(multipliers)
    given, auxiliary = solver._init(offset - softness * given, given, kinds, level)
    zero, none = jnp.zeros_like(game.gradient), jnp.int32(0)
    first = _State(
        zero, given, auxiliary, jnp.zeros(3 * n + r, goal.dtype), jnp.inf + 0 * goal, none, none
    )
    values_at_first = (game.gradient + matrices.force(given), offset - softness * given)
    state, _ = loop(unfinished, advance, (first, values_at_first))
    return Answer.of(state.best[:n], state.best[n:], state.error, state.steps)
