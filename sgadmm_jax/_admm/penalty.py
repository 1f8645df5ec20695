"""Each block's penalty (the paper's rho): a number, or a matrix that follows the game.

A slack block wants its own share of the game's curvature. A block that binds wants far more than
the whole of it across its constraints, and along them as much as they bend.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, positive_or, take_rows
from .._runtime.linear import solve
from .batches import batch_size, in_batches, one_hot, put_rows, slots_of
from .blocks import Blocks, Copies

_STIFFNESS = 10.0  # Across a binding row, in multiples of the game's curvature there.
# The least curvature to count on, in the units of a variable: where there is some, and none.
_FLOOR_IF_CURVED, _FLOOR_IF_LINEAR = 0.02, 0.5
_NEWCOMERS = 0.99  # The part of their largest multiplier with which new binding rows count.
_FREE_CHANGES = 6  # Penalties may change at each of the first 2^6 iterations.


class Scales(NamedTuple):
    """The units of the whole game at some point, and its curvature there."""

    length: Float[Array, " n"]
    force: Float[Array, " n"]
    row: Float[Array, " m"]
    curvature: Float[Array, "n n"]


class Stiffness(NamedTuple):
    """What blocks that bind add to their penalties.

    Attributes:
        inverse: That of the penalties' base.
        multipliers: The size of those that `normals` were made for. Zero for other rows.
    """

    normals: Float[Array, "S k n"]
    multipliers: Float[Array, "S m"]
    inverse: Float[Array, "n n"]


class Penalty(NamedTuple):
    """Block j's penalty is `share[j] * base + normals[j]' normals[j]`.

    Without `stiffness` the base is a diagonal, and each of its entries may have its own share.
    """

    base: Float[Array, "n n"] | Float[Array, " n"]
    share: Float[Array, "S #n"]
    stiffness: Stiffness | None

    @classmethod
    def fixed(cls, scenarios: Scenarios, rho: Array, n: int) -> "Penalty":
        dtype = scenarios.weights.dtype
        return cls(jnp.full(n, rho, dtype), scenarios.real[:, None].astype(dtype), None)

    @classmethod
    def diagonal(cls, blocks: Blocks, scales: Scales) -> "Penalty":
        return cls(jnp.diagonal(scales.curvature), _slack_share(blocks), None)

    @classmethod
    def matrices(cls, blocks: Blocks, scales: Scales) -> "Penalty":
        (base, inverse), share = metric(scales), _slack_share(blocks)
        normals = jnp.zeros((len(share), blocks.slots, len(base)), share.dtype)
        multipliers = jnp.zeros((len(share), len(scales.row)), share.dtype)
        return cls(base, share, Stiffness(normals, multipliers, inverse))

    @property
    def normals(self) -> Float[Array, "S k n"] | None:
        return None if self.stiffness is None else self.stiffness.normals

    def times(self, vectors: Float[Array, "S n"]) -> Float[Array, "S n"]:
        """Each block's penalty times its vector."""
        if self.normals is None:
            return self.share * self.base[None, :] * vectors
        across = jnp.einsum("skn,sn->sk", self.normals, vectors)
        stiff = jnp.einsum("skn,sk->sn", self.normals, across)
        return self.share * (vectors @ self.base) + stiff

    def size(self, length: Float[Array, " n"]) -> Float[Array, "S n"]:
        """The most that each block's penalty can push with over one length."""
        lengths = jnp.broadcast_to(length[None, :], (len(self.share), len(length)))
        return jax.tree.map(jnp.abs, self).times(lengths)

    def matrix(self, share: Array, normals: Array | None) -> Float[Array, "n n"]:
        """That of one block, given its share and its normals."""
        return (
            jnp.diag(share * self.base)
            if normals is None
            else share[0] * self.base + normals.T @ normals
        )

    def over_total(self, blocks: Blocks, vector: Float[Array, " x"]) -> Float[Array, " x"]:
        """The vector divided by the sum of all blocks' penalties."""
        if self.normals is None:
            return vector / positive_or(blocks.summed(self.share * self.base[None]), jnp.inf)
        scenarios = blocks.scenarios
        total = scenarios.sum(self.share[:, 0]) * self.base
        flat = self.normals.reshape(-1, len(vector))
        total += scenarios.sum((flat.T @ flat)[None])
        root = jnp.sqrt(jnp.diagonal(total))
        return solve(total / root[:, None] / root[None, :], vector / root) / root

    def adapted(
        self, blocks: Blocks, copies: Copies, scales: Scales, iteration: Int[Array, ""]
    ) -> tuple["Penalty", Bool[Array, " S"]]:
        """Penalties for the rows that bind at these copies, and which blocks' have changed."""
        scenarios, old, due = blocks.scenarios, self.stiffness, _is_due(iteration)
        size = jnp.where(scenarios.real[:, None], jnp.abs(copies.multipliers), 0)
        assert old is not None
        # If all violated rows joined at once, they would hold x back long after they let go.
        stiff, slack = old.multipliers > 0, _slack_share(blocks)
        new = jnp.where(stiff, 0, size / positive_or(self.share, 1))
        joins = new > _NEWCOMERS * scenarios.max(new)[None, :]
        changed = due & (joins | (stiff & ((size == 0) | (size > 3 * old.multipliers)))).any(1)
        # A newcomer's multiplier is about to grow as its penalty does.
        expected = jnp.where(stiff, size, jnp.where(joins, new, 0))

        def one(z: Array, multipliers: Array, theta: object) -> tuple[Array, Array]:
            jacobian, bending = map(
                finite_part, blocks.constraint_derivatives(z, multipliers, theta)
            )
            slots = slots_of(jnp.abs(multipliers) > 0, blocks.slots)
            gradients = one_hot(slots, len(multipliers)).astype(z.dtype) @ jacobian
            compliance = ((gradients @ old.inverse) * gradients).sum(1)
            relative = old.inverse @ bending
            bent = jnp.sqrt(jnp.abs((relative * relative.T).sum()))
            return gradients * jnp.sqrt(_STIFFNESS / positive_or(compliance, jnp.inf))[
                :, None
            ], bent

        def some(carry: tuple[Array, Array], at: Array) -> tuple[Array, Array]:
            given = (copies.decisions, jnp.sign(copies.multipliers) * expected, scenarios.data)
            normals, bent = jax.vmap(one)(*take_rows(given, at))
            return put_rows(carry, at, (normals, take_rows(slack, at) + bent[:, None]))

        lanes = batch_size(len(slack), blocks.entries, 64, 8)
        normals, share = in_batches(changed, lanes, some, (old.normals, self.share))
        multipliers = jnp.where(changed[:, None], expected, old.multipliers)
        return Penalty(self.base, share, Stiffness(normals, multipliers, old.inverse)), changed


def metric(scales: Scales) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The positive definite matrix with the curvature's singular values, and its inverse."""
    root = jnp.sqrt(scales.force) / jnp.sqrt(scales.length)
    both = root[:, None] * root[None, :]
    scaled = scales.curvature / both
    squares, vectors = jnp.linalg.eigh(scaled.T @ scaled)
    values = jnp.sqrt(jnp.maximum(squares, 0))
    values = jnp.maximum(values, jnp.maximum(_FLOOR_IF_CURVED, _FLOOR_IF_LINEAR - 5 * values[-1]))
    powers = jnp.stack([values, 1 / values])
    base, inverse = (vectors[None] * powers[:, None, :]) @ vectors.T
    return base * both, inverse / both


def _slack_share(blocks: Blocks) -> Float[Array, "S #n"]:
    """Halfway from a block's weight to the mean of those that it must agree with."""
    scenarios, weights = blocks.scenarios, blocks.scenarios.weights[:, None]
    mean = 1 / scenarios.count if blocks.places is None else blocks.seen(blocks.mean(weights))
    return jnp.where(scenarios.real[:, None], (weights + mean) / 2, 0)


def _is_due(iteration: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether penalties may change. That grows rarer, leaving ever longer runs of plain ADMM."""
    doublings = jnp.log2(iteration + 1.0).astype(jnp.int32) + 1 - _FREE_CHANGES
    return iteration % (1 << jnp.maximum(doublings, 0)) == 0
