"""Split a game with a second stage for ADMM, which is then progressive hedging.

The blocks agree on the first stage alone, and the penalties are diagonal. This follows Rockafellar
and Wets, with Watson and Woodruff's choice of penalties.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._admm.algorithm import Admm
from .._admm.blocks import Blocks
from .._admm.method import ADMM
from .._admm.penalty import Penalty, Scales
from .._admm.splitting import Splitting, variable_columns
from .._kkt.system import Vector
from .._newton.scaling import Units
from .._problem.formulation import Evaluation
from .._reformulate.stages import joined, pick
from .._runtime.arrays import positive_or
from .formulation import Extensive
from .memory import Memory
from .paths import Paths


class ByScenario(Splitting):
    """A block for each scenario, with a copy of x and that scenario's y."""

    def __init__(self, formulation: Extensive, evaluation: Evaluation, units: Units) -> None:
        self.formulation = formulation
        self.problem = formulation.problem
        self.arena = formulation.arena
        self.linearisation = evaluation.linearisation
        self.units = Units(*map(self.linearisation.system.pool, units))  # Those of the mean block.

    def blocks(self) -> Blocks:
        problem, arena = self.problem, self.arena
        weights = self.formulation.untile(arena.tiles.weight * arena.cost)[:, 0]
        scenarios = dataclasses.replace(problem.scenarios, weights=weights)
        return Blocks(problem.model, scenarios, shared=~problem.lifted.roles.later)

    def scales(self, memory: Memory) -> Scales:
        n, k, _ = self.arena.sizes
        stiffness = self._stiffness()
        if prices := self.formulation.num_prices:
            # The members' mean is as stiff as a member, and its price is the reverse.
            members = slice(n, n + prices)
            through_mean = variable_columns(self.linearisation.sizes)[members, prices : 2 * prices]
            of_mean = stiffness[members] + through_mean.sum(1)
            stiffness = jnp.concatenate([1 / of_mean, of_mean, stiffness[2 * prices :]])

        def in_model_order(values: Array) -> Array:
            return joined(self.problem, values[:n], values[n : n + k])

        return Scales(
            length=in_model_order(self.units.point),
            force=in_model_order(self.units.values),
            row=self.units.values[n + k :],
            curvature=jnp.diag(in_model_order(stiffness)),
        )

    def start(self, method: ADMM, scales: Scales) -> Admm:
        """The duals are zero unless the point has multipliers."""
        (copies, multipliers), blocks = self._copies(), self.blocks()
        if method.rho is None:
            penalty = Penalty.diagonal(blocks, scales)
        else:
            penalty = Penalty.fixed(blocks.scenarios, method.rho, len(scales.length))
        assert blocks.shared is not None
        penalty = penalty._replace(base=jnp.where(blocks.shared, penalty.base, 0))
        admm = Admm.of_copies(blocks, method, copies, multipliers, penalty, scales)
        is_warm = blocks.scenarios.max(multipliers.any(1))
        return admm._replace(duals=jnp.where(is_warm, admm.duals, 0))

    def adopt(self, memory: Memory, admm: Admm) -> tuple[Vector, Memory]:
        formulation, places = self.formulation, self.arena.places
        share = positive_or(formulation.untile(self.arena.share), jnp.inf)
        point = formulation.as_point(
            x=pick(admm.answer, places.x),
            y=pick(admm.copies.decisions, places.y),
            multipliers=admm.copies.multipliers / share,
        )
        return self._within_bounds(point), memory

    def _copies(self) -> tuple[Float[Array, "S n"], Float[Array, "S m"]]:
        """Each block's variables and multipliers at the point."""
        x, y, multipliers = self.formulation.by_scenario(self.linearisation.point)
        share = self.formulation.untile(self.arena.share)
        return joined(self.problem, x, y), share * multipliers

    def _within_bounds(self, point: Vector) -> Vector:
        return jnp.clip(point, self.linearisation.low, self.linearisation.high)

    def _stiffness(self) -> Float[Array, " n+k"]:
        """Each variable's cost, over the range that its constraints give it, plus its curvature.

        That range is the geometric mean, over those constraints, of the distance that changes each
        by its unit. The units of Newton's method alone are generous, and would make hedging crawl.
        """
        linearisation, units = self.linearisation, self.units
        columns = variable_columns(linearisation.sizes)
        n = columns.shape[1]
        curvature, slopes = jnp.diagonal(columns[:n]), columns[n:]

        log_ranges = jnp.log(units.values[n:, None] / positive_or(slopes, 1))
        constraints = jnp.maximum((slopes > 0).sum(0), 1).astype(slopes.dtype)
        mean_range = jnp.exp(jnp.where(slopes > 0, log_ranges, 0).sum(0) / constraints)
        length = jnp.maximum(jnp.where((slopes > 0).any(0), mean_range, 0), units.point[:n])

        cost = linearisation.system.pool(linearisation.size)[:n]
        return positive_or(cost / length + curvature, units.values[:n] / length)


class ByPath(ByScenario):
    """On a tree, each path is a block, and the paths through a node agree on its variables."""

    def __init__(self, formulation: Extensive, evaluation: Evaluation, units: Units) -> None:
        super().__init__(formulation, evaluation, units)
        self.paths = Paths(self.problem)
        self.initial = self.linearisation.point[: self.arena.sizes[0]]

    def blocks(self) -> Blocks:
        return self.paths.blocks(self.initial)

    def scales(self, memory: Memory) -> Scales:
        (n, k, _), along_path = self.arena.sizes, self.paths.tiled
        return Scales(
            length=along_path(self.units.point[n : n + k]),
            force=along_path(self.units.values[n : n + k]),
            row=along_path(self.units.values[n + k :], 1),
            curvature=jnp.diag(along_path(self._stiffness()[n : n + k])),
        )

    def adopt(self, memory: Memory, admm: Admm) -> tuple[Vector, Memory]:
        y, multipliers = self.paths.by_node(admm.answer, admm.copies.multipliers)
        return self._within_bounds(self.formulation.as_point(self.initial, y, multipliers)), memory

    def _copies(self) -> tuple[Float[Array, "S n"], Float[Array, "S m"]]:
        _, y, multipliers = self.formulation.by_scenario(self.linearisation.point)
        return self.paths.copies(y, multipliers)
