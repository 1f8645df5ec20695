"""One block's subgame, which is line 4 of Algorithm 1 in Li et al., "Scenario-Game ADMM".

A *block* is usually one scenario, with the costs f and a weight. It has its own *copy* w of the
decisions x, and a dual lambda and a penalty rho that draw that copy to x. Under the block's own
constraints, each player minimises its part of

    weight f(w)  +  lambda' (w - x)  +  (w - x)' rho (w - x) / 2.

`subgame_solver` and `chord` solve the KKT conditions of this game, and `derivative` differentiates
them. z stands for the block's n variables, which are w and any that the block has to itself.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt.system import Vector
from .._newton.complementarity import ComplementarityProblem
from .._newton.linearisation import Linearisation, point_bounds
from .._runtime.arrays import take_rows
from .._runtime.scalars import Flag
from .blocks import Blocks, Derivatives
from .consensus import PerBlock, Shared
from .penalty import Penalty


class Subgame(ComplementarityProblem):
    """The subgame of one `block`. A point has all its variables, and then its multipliers."""

    def __init__(
        self, blocks: Blocks, x: Shared, duals: PerBlock, rho: Penalty, block: Int[Array, ""]
    ) -> None:
        self.blocks = blocks
        scenarios, targets = blocks.scenarios, blocks.consensus.broadcast(x)
        self.theta, self.weight = take_rows((scenarios.data, scenarios.weights), block)
        self.target = blocks.embed(targets[0] if len(targets) == 1 else take_rows(targets, block))
        self.dual = blocks.embed(take_rows(duals, block))
        self.rho = blocks.embed(blocks.embed(rho.matrix(block, len(blocks.shared))).T)

    def split(self, point: Vector) -> list[Array]:
        """The variables and the multipliers."""
        return jnp.split(point, [self.blocks.num_variables])

    def admm_term(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """What ADMM adds to the stationarity conditions: lambda + rho (w - x)."""
        return self.dual + self.rho @ (z - self.target)

    def differentiate(self, z: Array, multipliers: Array) -> Derivatives:
        """The block's functions and their Jacobians, without ADMM's terms."""
        return self.blocks.differentiate(z, multipliers, self.theta, self.weight)

    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        model = self.blocks.model
        return point_bounds(model.lower, model.upper, model.is_equality, np.True_)

    def kkt_function(self, point: Vector) -> Vector:
        """Stationarity with ADMM's term, followed by minus the constraints."""
        z, multipliers = self.split(point)
        values = self.blocks.functions(z, multipliers, self.theta)
        stationarity = self.weight * values.gradient + values.multiplier_term + self.admm_term(z)
        return jnp.concatenate([stationarity, -values.constraints])

    def linearise(self, point: Vector, is_costless: Flag | None = None) -> Linearisation:
        """The KKT function and its Jacobian at a point.

        If `is_costless`, only the constraints are left, and their multipliers act on all players.
        """
        z, multipliers = self.split(point)
        has_costs = 1 if is_costless is None else jnp.where(is_costless, 0, 1).astype(z.dtype)
        shares_multipliers = False if is_costless is None else is_costless
        block = self.blocks.differentiate(
            z, multipliers, self.theta, has_costs * self.weight, shares_multipliers
        )
        added = has_costs * self.admm_term(z)
        linearisation = self.blocks.model.frame.linearisation(
            point,
            gradient=block.gradient + added,
            gradient_size=jnp.abs(block.gradient) + jnp.abs(added) + has_costs * jnp.abs(self.dual),
            hessian=block.hessian + has_costs * self.rho,
            constraints=block.constraints,
            jacobian=block.jacobian,
            shares_multipliers=is_costless,
        )
        return linearisation._replace(
            has_affine_constraints=self.blocks.model.has_affine_constraints
        )
