"""The subgames of one iteration, and their solution by the subgame solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._newton.linearisation import Linearisation
from .._newton.scaling import Units
from .._newton.search import solve_subgame
from .._newton.solver import SubgameSolver
from .._runtime.arrays import positive_or, take_rows
from .batches import batch_size, in_batches, put_rows
from .blocks import Blocks, Copies, Local
from .penalty import Penalty, Scales


class Lane(NamedTuple):
    """All that belongs to one block."""

    theta: Any
    weight: Array
    dual: Array
    share: Array
    normals: Array | None
    copy: Copies
    centre: Array


class Subgames(NamedTuple):
    """Block j's costs gain duals[j]' w, and half the square of w - x in its penalty."""

    blocks: Blocks
    x: Float[Array, "#S n"]
    duals: Float[Array, "S n"]
    penalty: Penalty
    scales: Scales

    def stationarity(self, copies: Copies) -> Float[Array, "S n"]:
        pull = self.penalty.times(copies.decisions - self.x)
        return copies.own(self.blocks.scenarios.weights) + self.duals + pull

    def force_units(self) -> Float[Array, "S n"]:
        own = self.blocks.scenarios.weights[:, None] * self.scales.force[None, :]
        return self.penalty.size(self.scales.length) + own + jnp.abs(self.duals)

    def lanes(self, copies: Copies, at: Int[Array, " k"]) -> Lane:
        scenarios, penalty = self.blocks.scenarios, self.penalty
        each = (
            scenarios.data,
            scenarios.weights,
            self.duals,
            penalty.share,
            penalty.normals,
            copies,
            self.x,
        )
        return Lane(*take_rows(each, at))

    def linearise(self, lane: Lane, z: Array, multipliers: Array) -> Local:
        """One block's subgame at a point."""
        at = self.blocks.linearise(z, multipliers, lane.theta, lane.weight)
        matrix = self.penalty.matrix(lane.share, lane.normals)
        gradient = at.gradient + lane.dual + matrix @ (z - lane.centre)
        return at._replace(gradient=gradient, curvature=at.curvature + matrix)

    def by_solver(
        self,
        solver: SubgameSolver,
        start: Copies,
        solved: Copies,
        unsolved: Bool[Array, " S"],
        reduction: float,
        fraction: int,
    ) -> tuple[Copies, Int[Array, ""]]:
        """Solve the `unsolved` subgames from `start`, a `fraction` of all blocks at a time.

        The others keep their `solved` copies. It also returns the steps of the slowest.
        """

        def some(carry: tuple[Copies, Array], at: Array) -> tuple[Copies, Array]:
            each = (self.lanes(start, at), at < len(unsolved))
            copies, steps = jax.vmap(lambda lane, real: self._solve(solver, lane, real, reduction))(
                *each
            )
            return put_rows(carry[0], at, copies), jnp.maximum(carry[1], steps.max())

        lanes = batch_size(len(unsolved), self.blocks.entries, fraction, 4)
        return in_batches(unsolved, lanes, some, (solved, jnp.int32(0)))

    def _solve(
        self, solver: SubgameSolver, lane: Lane, active: Array, reduction: float
    ) -> tuple[Copies, Array]:
        frame, length, n = self.blocks.model.frame, self.scales.length, self.x.shape[1]
        matrix = self.penalty.matrix(lane.share, lane.normals)
        size = jnp.abs(matrix) @ length + lane.weight * self.scales.force + jnp.abs(lane.dual)

        def linearise(point: Array) -> tuple[Linearisation, Units]:
            gradient, rows, curvature, jacobian = self.linearise(lane, point[:n], point[n:])
            at = frame.linearisation(
                point,
                gradient=gradient,
                gradient_size=size,
                curvature=curvature,
                rows=rows,
                jacobian=jacobian,
            )
            force = size + at.sizes.force(jnp.abs(point[n:]))
            row = positive_or(jnp.abs(rows) + jnp.abs(jacobian) @ length, 1)
            normals = frame.normals(jacobian)
            price = 1 / positive_or((jnp.abs(normals) / force[None, :]).max(1), 1)
            return at, Units(point=jnp.append(length, price), values=jnp.append(force, row))

        start = jnp.concatenate(lane.copy[:2])
        line, steps = solve_subgame(solver, linearise, start, n, reduction, active)
        (z, multipliers), values = jnp.split(line.base, [n]), line.values
        own = values[:n] - lane.dual - matrix @ (z - lane.centre)
        return Copies(z, multipliers, 0 * z, own, -values[n:], 0 * z[:1]), steps
