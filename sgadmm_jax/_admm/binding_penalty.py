"""Adaptive penalties for a smooth game of one stage, in which few scenarios bind.

Each scenario is a *block*, which solves a subgame for its own copy of x. ADMM is quickest if the
penalty that draws that copy to x is as stiff as the block itself. A block is *stiff* in a direction
if its copy hardly moves there when its dual changes. A slack scenario has about its share of the
game's curvature. A scenario that binds is far stiffer than the whole game across its active
constraints, and along them it is as stiff as they are curved. So block j has

    rho_j = share_j base + low_rank_j' low_rank_j,

where the base is the curvature of the mean costs, made symmetric and positive definite. The rows of
low_rank_j are the scaled gradients of the block's active constraints, and are zero for nearly all
blocks. Unlike `response_penalty`, this never has to differentiate a slack scenario.

There are S blocks, each with n variables, m constraints and room for k active ones. A variable's
*primal scale* is its typical size, and its *equation scale* is that of its stationarity.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._results.status import Status
from .._runtime.arrays import positive_or, pytree, take_rows
from .._runtime.control import select, update_small_if
from .._runtime.linear import invert
from .._runtime.scalars import Count, Flag
from .active_set import fill_slots, one_hot
from .batches import measure_blocks
from .blocks import Blocks, Copies
from .consensus import Consensus, PerBlock, Shared
from .coupling import without_lopsided_coupling
from .penalty import FREE_ITERATIONS, AdaptivePenalty, Scales

# Stiffnesses are in multiples of the whole game's equation scale over its primal scale.
_ACROSS_CONSTRAINT = 20.0  # That of a block, along the gradient of an active constraint.
_FLOOR_IF_CURVED = 0.1  # The least that the base has in any direction.
_FLOOR_IF_LINEAR = 1.0  # The same in a game with no curvature at all.
# The most that curved constraints add to a share. That part grows with the multipliers, which grow
# with the penalty in turn.
_MOST_CURVED_SHARE = 10.0
_ALONE = 1e-3  # The share of a lone block, which has no other to agree with.
_OUTGROWN = 3  # A block is measured anew once a multiplier has grown so many times.
_OUTDATED = 2  # The base is replaced once it is wrong by this factor in some variable.
# After the first `FREE_ITERATIONS`, that also waits until the iterations have grown by this factor.
_PATIENCE = 1.25
_PART_TO_MEASURE = 64  # One in so many of all blocks is measured at a time.


class Base(NamedTuple):
    """The matrix that all blocks have a share of.

    Attributes:
        matrix: The matrix, and `inverse` its inverse.
        inverse_of_sum: The inverse of the sum of all blocks' penalties.
        compliance: Each variable's primal scale over its equation scale.
        since: The iteration at which it was made.
        is_new: Whether the blocks have yet to adapt to it.
    """

    matrix: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    inverse_of_sum: Float[Array, "n n"]
    compliance: Float[Array, " n"]
    since: Count
    is_new: Flag


class Stiffness(NamedTuple):
    """What each block has of its own.

    Attributes:
        share: Its multiple of the base.
        low_rank: The scaled gradients of its active constraints.
        multipliers: The absolute multipliers for which `low_rank` was made. They are zero for the
            constraints that were not active.
    """

    share: Float[Array, " S"]
    low_rank: Float[Array, "S k n"]
    multipliers: Float[Array, "S m"]


@pytree
class BindingPenalty(AdaptivePenalty):
    """The penalty share_j base + low_rank_j' low_rank_j, which is stiff where a scenario binds."""

    common: Base
    per_block: Stiffness

    @classmethod
    def blank(cls, blocks: Blocks) -> Self:
        """A penalty of zeros, which must be `rescaled` and `adapted` before it is used."""
        count, n = blocks.scenarios.padded_count, blocks.num_variables
        dtype = blocks.model.lower.dtype
        base = Base(
            matrix=jnp.zeros((n, n), dtype),
            inverse=jnp.zeros((n, n), dtype),
            inverse_of_sum=jnp.zeros((n, n), dtype),
            compliance=jnp.zeros(n, dtype),
            since=jnp.int32(0),
            is_new=jnp.array(False),
        )
        stiffness = Stiffness(
            share=jnp.zeros(count, dtype),
            low_rank=jnp.zeros((count, blocks.most_active, n), dtype),
            multipliers=jnp.zeros((count, blocks.num_constraints), dtype),
        )
        return cls(common=base, per_block=stiffness)

    def times(self, vectors: PerBlock) -> PerBlock:
        share, low_rank = self.per_block.share, self.per_block.low_rank
        across = jnp.einsum("skn,sn->sk", low_rank, vectors)
        stiff_part = jnp.einsum("skn,sk->sn", low_rank, across)
        return share[:, None] * (vectors @ self.common.matrix) + stiff_part

    def solve_sum(self, consensus: Consensus, vector: Shared) -> Shared:
        return self.common.inverse_of_sum @ vector

    def matrix(self, block: Int[Array, ""], size: int) -> Float[Array, "n n"]:
        share, low_rank = take_rows((self.per_block.share, self.per_block.low_rank), block)
        return share * self.common.matrix + low_rank.T @ low_rank

    def rescaled(self, blocks: Blocks, scales: Scales, iteration: Count) -> Self:
        """With a new base from these scales, if the old one is outdated and has had its time."""
        old, new = self.common, _base(scales, blocks.model.player_of_variable, iteration)
        ratios = jnp.concatenate(
            [
                jnp.diagonal(new.matrix) / jnp.diagonal(old.matrix),
                jnp.diagonal(new.inverse) / jnp.diagonal(old.inverse),
            ]
        )
        is_outdated = (jnp.maximum(ratios, 1 / ratios) > _OUTDATED).any()
        has_waited = (iteration < FREE_ITERATIONS) | (iteration >= _PATIENCE * old.since)
        return dataclasses.replace(self, common=select(is_outdated & has_waited, new, old))

    def awaits_scales(self) -> Flag:
        return self.common.is_new

    def adapted(
        self,
        blocks: Blocks,
        copies: Copies,
        primal_scales: Array,
        iteration: Count,
        may_change: Flag,
    ) -> tuple[Self, Bool[Array, " S"]]:
        """The penalties that suit these copies, and for each block whether its own has changed."""
        base = self.common
        if blocks.scenarios.count == 1:
            stiffness, has_changed = _for_lone_block(self.per_block, copies)
        else:
            stiffness, has_changed = _for_many_blocks(
                blocks, base, self.per_block, copies, may_change
            )
        has_changed |= base.is_new

        inverse_of_sum = update_small_if(
            blocks.scenarios.max(has_changed),
            lambda _: _inverse_of_sum(blocks.consensus, base, stiffness),
            base.inverse_of_sum,
        )
        base = base._replace(inverse_of_sum=inverse_of_sum, is_new=jnp.array(False))
        return dataclasses.replace(self, common=base, per_block=stiffness), has_changed


def _for_lone_block(old: Stiffness, copies: Copies) -> tuple[Stiffness, Bool[Array, " S"]]:
    """The stiffness of a game's only block, and whether it has changed.

    Such a block needs a proximal term only once its subgame has proved too hard without one. So its
    share is tiny until the subgame fails, and is one from then on.
    """
    has_failed = copies.status != int(Status.SOLVED)
    share = jnp.where(has_failed, 1, jnp.maximum(old.share, _ALONE))
    return old._replace(share=share), share != old.share


def _for_many_blocks(
    blocks: Blocks, base: Base, old: Stiffness, copies: Copies, may_change: Flag
) -> tuple[Stiffness, Bool[Array, " S"]]:
    """Measure the blocks whose active constraints or multipliers have changed, and say which."""
    slack_share = _slack_share(blocks)
    old = old._replace(share=positive_or(old.share, slack_share))
    size = blocks.consensus.without_padding(jnp.abs(copies.multipliers))
    was_active, is_active = old.multipliers > 0, size > 0
    is_outdated = (was_active != is_active) | (size > _OUTGROWN * old.multipliers)
    is_due = (is_outdated.any(1) & may_change) | (is_active.any(1) & base.is_new)

    # A new multiplier is about to grow as its penalty does, unless many scenarios share the load.
    load_per_share = jnp.maximum(blocks.scenarios.sum(is_active), 1)[None, :] * old.share[:, None]
    growth = jnp.where(was_active, 1, jnp.maximum(1 / load_per_share, 1))
    inputs = (copies.decisions, growth * copies.multipliers, blocks.scenarios.data, slack_share)

    def measure(block: Int[Array, ""]) -> Stiffness:
        return _stiffness(blocks, base, *take_rows(inputs, block))

    return measure_blocks(blocks, is_due, measure, old, part=_PART_TO_MEASURE), is_due


def _inverse_of_sum(consensus: Consensus, base: Base, stiffness: Stiffness) -> Float[Array, "n n"]:
    """The inverse of the sum of all blocks' penalties, taken with the diagonal scaled to one."""
    share, low_rank = stiffness.share, stiffness.low_rank
    by_block = consensus.without_padding(low_rank.reshape(len(share), -1))
    all_low_rank = by_block.reshape(-1, len(base.matrix))
    total = consensus.total(share[:, None]) * base.matrix
    total += consensus.scenarios.sum((all_low_rank.T @ all_low_rank)[None])
    root = jnp.sqrt(jnp.diagonal(total))
    scale = root[:, None] * root[None, :]
    return invert(total / scale) / scale


def _stiffness(
    blocks: Blocks, base: Base, z: Array, multipliers: Array, theta: object, slack_share: Array
) -> Stiffness:
    """One block's row of the `Stiffness`, for the constraints that have these multipliers.

    Each active gradient g is scaled so that g' diag(compliance) g is `_ACROSS_CONSTRAINT`. With H
    the curvature that the multipliers add, the share grows by sqrt(|trace((base^-1 H)^2)|).
    """
    jacobian, constraint_hessian = blocks.differentiate_constraints(z, multipliers, theta)
    slots = fill_slots(multipliers != 0, blocks.most_active)
    gradients = one_hot(slots, len(multipliers)).astype(z.dtype) @ jacobian
    compliance = positive_or(gradients**2 @ base.compliance, jnp.inf)
    relative_hessian = base.inverse @ constraint_hessian
    curved_share = jnp.sqrt(jnp.abs((relative_hessian * relative_hessian.T).sum()))
    return Stiffness(
        share=slack_share + jnp.minimum(curved_share, _MOST_CURVED_SHARE),
        low_rank=gradients * jnp.sqrt(_ACROSS_CONSTRAINT / compliance)[:, None],
        multipliers=jnp.abs(multipliers),
    )


def _base(scales: Scales, player: np.ndarray, iteration: Count) -> Base:
    """The positive definite matrix with the singular values of the curvature, above a floor."""
    assert scales.hessian is not None
    root = jnp.sqrt(scales.equation_scales[0]) / jnp.sqrt(scales.primal_scales[0])
    scale = root[:, None] * root[None, :]
    scaled = without_lopsided_coupling(scales.hessian / scale, player)
    squares, vectors = jnp.linalg.eigh(scaled.T @ scaled)
    values = jnp.sqrt(jnp.maximum(squares, 0))

    # The floor rises as the largest curvature falls below it, and the game becomes linear.
    linearity = 1 - values[-1] / _FLOOR_IF_CURVED
    values = jnp.maximum(values, jnp.maximum(_FLOOR_IF_CURVED, linearity * _FLOOR_IF_LINEAR))
    matrix, inverse = (vectors[None] * jnp.stack([values, 1 / values])[:, None, :]) @ vectors.T
    return Base(
        matrix=matrix * scale,
        inverse=inverse / scale,
        inverse_of_sum=inverse / scale,
        compliance=1 / root**2,
        since=iteration,
        is_new=jnp.array(True),
    )


def _slack_share(blocks: Blocks) -> Float[Array, " S"]:
    """The share of a block with no active constraint.

    It lies halfway from the block's weight to the mean weight, so that none is zero.
    """
    scenarios = blocks.scenarios
    return (scenarios.weights + 1 / scenarios.count) / 2
