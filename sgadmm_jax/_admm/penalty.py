"""ADMM's penalty rho, which ties each block's copy to x.

A *block* is the part of the game that one subgame solves, which is usually one scenario. There are
S of them, with n variables each. ADMM converges for any positive definite rho_j in each block j, so
it sees the penalty only through this interface. In Li et al., "Scenario-Game ADMM", it is a number.
`binding_penalty` and `response_penalty` are matrices that adapt to the game.
"""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.arrays import positive_or, pytree, take_rows
from .._runtime.scalars import AnyFlag, Count, Flag
from .blocks import Blocks, Copies
from .consensus import Consensus, PerBlock, Shared

# At first, penalties may change before every iteration. That lasts for so many iterations.
FREE_ITERATIONS = 64


class Penalty(abc.ABC):
    """A symmetric positive definite matrix rho_j for each block. It is a pytree."""

    @abc.abstractmethod
    def times(self, vectors: PerBlock) -> PerBlock:
        """rho_j times each block's vector."""

    @abc.abstractmethod
    def solve_sum(self, consensus: Consensus, vector: Shared) -> Shared:
        """The inverse of the sum of all rho_j, times a vector."""

    @abc.abstractmethod
    def matrix(self, block: Int[Array, ""], size: int) -> Float[Array, "size size"]:
        """One block's rho_j."""

    def divide(self, vectors: PerBlock) -> PerBlock:
        """The inverse of rho_j times each block's vector."""
        count, size = vectors.shape
        matrices = jax.vmap(lambda block: self.matrix(block, size))(jnp.arange(count))
        return jnp.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


@pytree
class ScalarPenalty(Penalty):
    """One number for all blocks, or one for each."""

    rho: Float[Array, " #S"]

    def times(self, vectors: PerBlock) -> PerBlock:
        return self.rho[:, None] * vectors

    def solve_sum(self, consensus: Consensus, vector: Shared) -> Shared:
        size = len(vector) // consensus.num_nodes * consensus.depth
        total = consensus.sum(
            self.times(jnp.ones((consensus.scenarios.padded_count, size), vector.dtype))
        )
        return vector / positive_or(total, jnp.inf)

    def matrix(self, block: Int[Array, ""], size: int) -> Float[Array, "size size"]:
        return take_rows(self.rho, block) * jnp.eye(size, dtype=self.rho.dtype)

    def divide(self, vectors: PerBlock) -> PerBlock:
        return vectors / self.rho[:, None]


class Scales(NamedTuple):
    """The sizes that the loop found when it last checked the whole game.

    Attributes:
        primal_scales: The typical size of each of a block's variables.
        equation_scales: That of each variable's stationarity condition, in the game with mean
            costs.
        hessian: The Jacobian of those conditions, in a game of one stage.
    """

    primal_scales: Float[Array, "#S n"]
    equation_scales: Float[Array, "#S n"]
    hessian: Float[Array, "n n"] | None


class AdaptivePenalty(Penalty):
    """A penalty that follows the game. It begins as zeros, and must be `rescaled` before use.

    Attributes:
        common: The arrays that are the same for all blocks.
        per_block: Those that have a row for each.
    """

    common: PyTree
    per_block: PyTree

    @abc.abstractmethod
    def rescaled(self, blocks: Blocks, scales: Scales, iteration: Count) -> Self:
        """With the scales of a new check. They take effect when the penalty is next `adapted`."""

    @abc.abstractmethod
    def adapted(
        self,
        blocks: Blocks,
        copies: Copies,
        primal_scales: Float[Array, "S n"],
        iteration: Count,
        may_change: Flag,
    ) -> tuple[Self, Bool[Array, " S"]]:
        """The penalties that suit these copies, and for each block whether its own has changed.

        They follow a change of the active constraints only if they `may_change`.
        """

    def awaits_scales(self) -> AnyFlag:
        """Whether the last check found the game much changed, so that the next should be soon."""
        return False


def may_penalties_change(iteration: Count, restarts: Count) -> Flag:
    """Whether penalties may change so many iterations after the last restart.

    They may at every iteration at first, then at every second, and half as often with each further
    doubling of the iterations. So there are ever longer runs with fixed penalties, in which
    acceleration can work and plain steps cannot move away from the answer.

    Penalties and active constraints can chase each other in a circle, which a restart alone would
    only enter again. So each restart counts as a doubling too.
    """
    doublings = jnp.log2((iteration + 1.0) * 2 / FREE_ITERATIONS) + restarts
    return iteration % (1 << jnp.maximum(doublings.astype(jnp.int32), 0)) == 0
