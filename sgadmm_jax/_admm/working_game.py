"""The small game that stands in for the whole one during a round, and its Newton polish."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import choose, positive_or
from .._problem import Problem
from .._residual import Precision
from .._subgame.newton import Outcome, solve_subgame
from .._subgame.solver import SubgameSolver
from .._subgame.subgame import Linearisation, Subgame, finite_part
from .._survey import Survey
from .screening import WorkingSet, merge_duplicates


class Move(NamedTuple):
    """Where a round went. `infeasible` means that the multipliers prove it."""

    x: Float[Array, " n"]
    multipliers: Float[Array, "k m"]
    converged: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    consensus_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]


def sample_step(problem: Problem) -> int:
    """The cost sample takes every so-manieth scenario: about one in 64, and 32 at least."""
    scenarios = problem.scenarios
    wanted = min(max(32, scenarios.count // 64), 4096)
    step = max(1, round(scenarios.padded / -(-wanted // scenarios.devices)))
    # An odd step is less likely to fall in with a period of the data.
    return step if step < 3 else step | 1


class WorkingGame:
    """The working set's constraints, and the costs of a sample shifted to be exact at `x`.

    The sample consists of `parts` strides through the data. At `sample_step` parts it is all of
    it, and the costs are exact everywhere.
    """

    def __init__(
        self,
        problem: Problem,
        x: Float[Array, " n"],
        working: WorkingSet,
        seen: Survey,
        parts: Int[Array, ""],
    ) -> None:
        self.problem, self.x, self.seen, self.parts = problem, x, seen, parts
        self.index, self.multipliers = working.index, working.multipliers
        (self.scenarios,) = problem.scenarios.take(working.index)
        at, sampled = self._linearise(x, self.multipliers.ravel(), jnp.array(False))
        self.shift = seen.gradient - sampled
        self.at = at._replace(stationarity=at.stationarity + self.shift)

    def _sampled_gradient(self, z: Array, restoring: Array) -> Array:
        problem, step = self.problem, sample_step(self.problem)

        def add(offset: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            part = problem.scenarios.stride(offset, step) if step > 1 else problem.scenarios
            width = problem.variables * problem.width // 8 + problem.width
            gradient = part.mean(lambda theta: problem.model.gradient(z, theta), width)
            return sums[0] + gradient, sums[1] + part.sum(part.weights)

        sums = (jnp.zeros_like(z), jnp.zeros((), z.dtype))
        zero = jnp.int32(0)
        gradient, weight = (
            jax.lax.fori_loop(zero, self.parts, add, sums) if step > 1 else add(zero, sums)
        )
        return jnp.where(restoring, 0, gradient / positive_or(weight, 1))

    def _terms(
        self, z: Array, multipliers: Array, restoring: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        rows, force = self.scenarios.map(
            lambda theta, mu: self.problem.model.rows_and_force(z, theta, mu, restoring),
            multipliers.reshape(self.multipliers.shape),
        )
        sampled = self._sampled_gradient(z, restoring)
        return sampled + force.sum(0), (rows.ravel(), sampled)

    def _linearise(
        self, z: Array, multipliers: Array, restoring: Array
    ) -> tuple[Linearisation, Array]:
        def terms(z: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            stationarity, (rows, sampled) = self._terms(z, multipliers, restoring)
            return (stationarity, rows), (stationarity, rows, sampled)

        derivatives, (stationarity, rows, sampled) = jax.jacfwd(terms, has_aux=True)(z)
        return Linearisation(stationarity, rows, *map(finite_part, derivatives)), sampled

    def polish(
        self,
        solver: SubgameSolver,
        length: Float[Array, " n"],
        restoring: Bool[Array, ""],
        cold: Bool[Array, ""],
        failures: Int[Array, ""],
        active: Bool[Array, ""],
    ) -> Move:
        """Solve this game by Newton's method. When `restoring`, only minimise its violation."""
        model, (k, _) = self.problem.model, self.multipliers.shape
        shift = jnp.where(restoring, 0, self.shift)

        def evaluate(z: Array, multipliers: Array) -> tuple[Array, Array]:
            stationarity, (rows, _) = self._terms(z, multipliers, restoring)
            return stationarity + shift, rows

        def linearise(z: Array, multipliers: Array) -> Linearisation:
            at, _ = self._linearise(z, multipliers, restoring)
            return at._replace(stationarity=at.stationarity + shift)

        enabled, multipliers = merge_duplicates(self.at, self.multipliers, length)
        subgame = Subgame(
            evaluate,
            linearise,
            model.lower,
            model.upper,
            np.tile(model.is_equality, k),
            enabled.ravel(),
            jnp.tile(model.acts_on, (k, 1)) | restoring,
            jnp.where(restoring, 0, model.player_of_variable),
            length,
            restoring,
            jnp.tile(_emphasis(model.owner_of_row, failures, length.dtype), k),
        )
        given = (self.at.stationarity, self.at.curvature, multipliers.ravel())
        stationarity, curvature, multipliers = choose(
            restoring, jax.tree.map(jnp.zeros_like, given), given
        )
        at = self.at._replace(stationarity=stationarity, curvature=curvature)
        # Accuracy is wasted on a game that the next pass will correct.
        exact = (self.parts >= sample_step(self.problem)) & (k == self.problem.scenarios.count)
        reduction = jnp.where(exact | restoring, 1e-14, 1e-4).astype(length.dtype)
        outcome = solve_subgame(solver, subgame, self.x, multipliers, at, reduction, cold, active)
        infeasible = restoring & _proves_infeasible(subgame, outcome, self.at)
        # Multipliers of a restoration say nothing about the game, unless they are the proof.
        multipliers = jnp.where(restoring & ~infeasible, 0, outcome.multipliers)
        return Move(
            jnp.where(infeasible, outcome.decisions, outcome.blocked),
            multipliers.reshape(self.multipliers.shape),
            outcome.converged,
            infeasible,
            jnp.int32(0),
            outcome.steps,
        )


def _emphasis(owner: np.ndarray, failures: Int[Array, ""], dtype: np.dtype) -> Float[Array, " m"]:
    """Favour other players' own multipliers after each failure.

    Players who each own a copy of one row can split its price in many ways, and the even split
    that a first attempt heads for may be no equilibrium.
    """
    favour = np.where(owner >= 0, np.cos(2.4 * owner), 0).astype(dtype)
    strength = jnp.where(failures % 2 == 1, 1, -1) * jnp.minimum((failures + 1) // 2, 2)
    return 10 ** (strength.astype(dtype) * favour)


def _proves_infeasible(subgame: Subgame, outcome: Outcome, at: Linearisation) -> Bool[Array, ""]:
    """Farkas's test: the multipliers' mix of the rows stays positive far around the point.

    A convex function lies above its tangent, so the tangent's least value settles it.
    """
    z, multipliers, slope, rows = outcome[:4]
    precision = Precision.of(z.dtype)
    room = jnp.where(slope > 0, z - subgame.lower, subgame.upper - z)
    room = jnp.minimum(room, subgame.length / precision.tol**0.5)
    mix = multipliers @ rows
    rounding = 10 * precision.eps * jnp.abs(multipliers) @ (jnp.abs(at.jacobian) @ jnp.abs(z))
    return mix - jnp.abs(slope) @ room > mix / 2 + rounding
