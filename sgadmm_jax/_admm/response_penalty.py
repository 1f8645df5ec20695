"""Adaptive penalties for blocks that have variables of their own, or that are paths of a tree.

A *block* is the part of the game that one subgame solves, and has its own *copy* of x. ADMM is
quickest if the penalty that draws that copy to x is as stiff as the block itself. Here that depends
on how the block's other variables react, so it is measured. The inverse of a block's Newton matrix
says how far its copy of a node moves when its dual there changes. That is the *compliance*, and the
penalty is its inverse, made symmetric and positive definite.

A direction in which constraints hold the copy has no compliance, and a linear cost has no
stiffness. So each penalty is kept within limits, which come from the *total*: a rough stiffness of
all blocks together, for each entry of x. There a linear cost counts with its gradient over its
variable's scale, as in Watson and Woodruff's rule for progressive hedging.

There are S blocks, each with n variables and m constraints. A block copies `depth` *nodes* of k
entries each, which makes c entries. Without a tree, x is a single node. In an aggregative game the
blocks are the members, and x begins with a *price* and the members' *mean* decision.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import finite_part, positive_or, pytree, static, take_rows
from .._runtime.linear import invert
from .._runtime.scalars import Count, Flag
from .active_set import block_scales, fill_slots, newton_matrix
from .batches import measure_blocks
from .blocks import Blocks, Copies, Derivatives
from .consensus import Consensus, PerBlock, Shared
from .coupling import without_lopsided_coupling
from .penalty import AdaptivePenalty, Scales

_MOST_STIFFNESS = 3.0  # Of one block, in multiples of the total.
_LEAST_STIFFNESS = 0.05  # Of all blocks together, in multiples of the total.
# The stiffness of a linear cost, in multiples of its gradient over its variable's scale.
_LINEAR_STIFFNESS = 0.25
# Stiffness times squared scale is a cost. A variable with no cost gets this part of the largest.
_COSTLESS_WORK = 0.3
_ALONE = 1e-4  # The factor on the penalty at a node that no other block has to agree on.
_OUTDATED = 3  # A penalty is replaced once it is wrong by this factor in some direction.
# The new penalty has this part of the old one added, or an active set could go on switching.
_MEMORY = 0.25
_PATIENCE = 1.3  # All blocks are measured again each time that the iterations grow by this factor.
_REGULARISATION = 0.75  # Of the Newton matrix, as a power of epsilon.
_PART_TO_MEASURE = 8  # One in so many of all blocks is measured at a time.


class Totals(NamedTuple):
    """What is known of all blocks together.

    Attributes:
        total: Their rough stiffness.
        next_due: The iteration at which they are all to be measured again.
    """

    total: Shared
    next_due: Count


class Responses(NamedTuple):
    """What is known of each block.

    Attributes:
        matrices: Its penalty at each of its nodes.
        stiffness: Its part of the total.
        is_active: The bounds and the constraints that were active when it was last measured.
        has_changed: Whether that changed its penalty.
    """

    matrices: Float[Array, "S depth k k"]
    stiffness: PerBlock
    is_active: Bool[Array, "S n+m"]
    has_changed: Bool[Array, " S"]


class _Inputs(NamedTuple):
    """All that a block is measured with.

    Attributes:
        copy: Its variables and multipliers.
        primal_scales: The typical sizes of those variables.
        is_active: Its bounds and its constraints that are active now.
        total: The total, for each of the entries that it copies.
        sharers: How many blocks have a copy of each of those.
        old: Its penalty so far.
    """

    copy: Copies
    primal_scales: Float[Array, " n"]
    is_active: Bool[Array, " n+m"]
    total: Float[Array, " c"]
    sharers: Float[Array, " c"]
    old: Float[Array, "depth k k"]


@pytree
class ResponsePenalty(AdaptivePenalty):
    """A matrix for each node of each block, which is the inverse of its measured compliance.

    Attributes:
        num_prices: In an aggregative game, x begins with so many prices, and as many entries of the
            mean.
    """

    common: Totals
    per_block: Responses
    num_prices: int = static()

    @classmethod
    def blank(cls, blocks: Blocks, num_prices: int) -> Self:
        """A penalty of zeros, which must be `rescaled` and `adapted` before it is used."""
        consensus, dtype = blocks.consensus, blocks.model.lower.dtype
        count, k = blocks.scenarios.padded_count, len(blocks.shared) // consensus.depth
        responses = Responses(
            matrices=jnp.zeros((count, consensus.depth, k, k), dtype),
            stiffness=jnp.zeros((count, len(blocks.shared)), dtype),
            is_active=jnp.zeros((count, blocks.num_variables + blocks.num_constraints), bool),
            has_changed=jnp.zeros(count, bool),
        )
        totals = Totals(total=jnp.zeros(consensus.num_nodes * k, dtype), next_due=jnp.int32(0))
        return cls(common=totals, per_block=responses, num_prices=num_prices)

    def times(self, vectors: PerBlock) -> PerBlock:
        matrices = self.per_block.matrices
        by_node = vectors.reshape(matrices.shape[:3])
        return (matrices * by_node[:, :, None, :]).sum(3).reshape(vectors.shape)

    def solve_sum(self, consensus: Consensus, vector: Shared) -> Shared:
        count, _, k, _ = self.per_block.matrices.shape
        sums = consensus.sum(self.per_block.matrices.reshape(count, -1)).reshape(-1, k, k)
        root = positive_or(jnp.sqrt(jnp.diagonal(sums, axis1=1, axis2=2)), 1)
        scaled = sums / root[:, :, None] / root[:, None, :]
        scaled = jnp.where(np.eye(k, dtype=bool)[None], 1, scaled)  # Also if no block has the node.
        solved = jnp.linalg.solve(scaled, (vector.reshape(-1, k) / root)[:, :, None])
        return (solved[:, :, 0] / root).ravel()

    def matrix(self, block: Int[Array, ""], size: int) -> Float[Array, "size size"]:
        matrices = take_rows(self.per_block.matrices, block)
        is_same_node = np.eye(len(matrices), dtype=bool)[:, None, :, None]
        return jnp.where(is_same_node, matrices[:, :, None, :], 0).reshape(size, size)

    def rescaled(self, blocks: Blocks, scales: Scales, iteration: Count) -> Self:
        """Until the blocks have been measured, the scales of the check stand in for their total."""
        guess = blocks.consensus.mean(
            blocks.shared_part(scales.equation_scales / scales.primal_scales)
        )
        total = positive_or(self.common.total, positive_or(guess, 1))
        return dataclasses.replace(self, common=self.common._replace(total=total))

    def adapted(
        self,
        blocks: Blocks,
        copies: Copies,
        primal_scales: Array,
        iteration: Count,
        may_change: Flag,
    ) -> tuple[Self, Bool[Array, " S"]]:
        """Measure the blocks that are due, and say for each whether its penalty has changed.

        All are due at ever longer intervals. If penalties `may_change`, so is a block whose active
        set has changed, or whose last measurement changed its penalty. And if the total then turns
        out to be outdated, all are due in the next iteration.
        """
        consensus, totals, old = blocks.consensus, self.common, self.per_block
        is_active = _active_set(blocks, copies, has_solved=iteration > 0)
        are_all_due = iteration >= totals.next_due
        is_unsettled = (is_active != old.is_active).any(1) | old.has_changed
        is_due = (are_all_due | (is_unsettled & may_change)) & blocks.scenarios.is_real
        inputs = _Inputs(
            copy=copies,
            primal_scales=primal_scales,
            is_active=is_active,
            total=consensus.broadcast(totals.total),
            sharers=consensus.broadcast(consensus.counts(old.stiffness)),
            old=old.matrices,
        )

        def measure(block: Int[Array, ""]) -> Responses:
            return _measure(blocks, block, take_rows(inputs, block), self.num_prices)

        new = measure_blocks(blocks, is_due, measure, old, part=_PART_TO_MEASURE)

        total = positive_or(_total(blocks, new.stiffness, self.num_prices), totals.total)
        error_of_total = jnp.maximum(total / totals.total, totals.total / total)
        was_total_wrong = (error_of_total > _OUTDATED).any()
        due_again = (_PATIENCE * iteration).astype(jnp.int32) + 1
        next_due = jnp.where(are_all_due, due_again, totals.next_due)
        next_due = jnp.where(was_total_wrong & may_change, iteration + 1, next_due)
        totals = Totals(total=total, next_due=next_due)
        adapted = dataclasses.replace(self, common=totals, per_block=new)
        return adapted, is_due & new.has_changed


def _active_set(blocks: Blocks, copies: Copies, *, has_solved: Flag) -> Bool[Array, "S n+m"]:
    """The variables on a bound, and the constraints with a multiplier.

    A start often lies on bounds that will not hold it, so those count only once it has moved.
    """
    model, z = blocks.model, copies.decisions
    is_on_bound = (z <= model.lower[None, :]) | (z >= model.upper[None, :])
    is_held = (is_on_bound & has_solved) | (model.lower == model.upper)[None, :]
    return jnp.hstack([is_held, (copies.multipliers != 0) | model.is_equality[None, :]])


def _total(blocks: Blocks, stiffness: PerBlock, num_prices: int) -> Shared:
    """The sum of the blocks' stiffnesses, but with a geometric mean in place of the arithmetic one.

    An unlikely block may be pressed against a pole, and must not stiffen all the others. The total
    for an aggregative game's price is the true sum, which is the slope of the members' demand. The
    total for the members' mean is the inverse of that slope.
    """
    consensus = blocks.consensus
    weights = jnp.where(stiffness > 0, blocks.scenarios.weights[:, None], 0)
    logs = jnp.where(weights > 0, weights * (jnp.log(stiffness) - jnp.log(weights)), 0)
    weight = consensus.sum(weights)
    total = weight * jnp.exp(consensus.sum(logs) / positive_or(weight, 1))
    if not num_prices:
        return total
    demand_slope = consensus.sum(stiffness[:, :num_prices])
    return jnp.concatenate([demand_slope, finite_part(1 / demand_slope), total[2 * num_prices :]])


def _measure(blocks: Blocks, block: Int[Array, ""], inputs: _Inputs, num_prices: int) -> Responses:
    """One block's row of the `Responses`."""
    (depth, k, _), z = inputs.old.shape, inputs.copy.decisions
    theta, weight = take_rows((blocks.scenarios.data, blocks.scenarios.weights), block)
    derivatives = blocks.differentiate(z, inputs.copy.multipliers, theta, weight)
    primal_scales = jnp.maximum(inputs.primal_scales, jnp.abs(z))

    # A linear cost has no curvature, so some is added. A price and a mean have no cost.
    has_cost = ~np.isin(np.arange(len(z)), blocks.shared[: 2 * num_prices])
    hessian = jnp.abs(jnp.diagonal(derivatives.hessian))
    linear = (
        has_cost * _LINEAR_STIFFNESS * finite_part(jnp.abs(derivatives.gradient)) / primal_scales
    )
    stiffness = jnp.maximum(hessian, linear)
    floor = _LEAST_STIFFNESS * inputs.total / inputs.sharers
    added_curvature = stiffness - hessian + blocks.embed(floor)

    compliance = _compliance(blocks, derivatives, added_curvature, primal_scales, inputs.is_active)
    by_node = compliance.reshape(depth, k, depth, k)[np.arange(depth), :, np.arange(depth), :]
    player = blocks.model.player_of_variable[np.array(blocks.shared[:k])]
    if num_prices:  # The price and the mean are players only in name.
        player = np.zeros_like(player)
    factor = jnp.where(inputs.sharers[::k] == 1, _ALONE, 1).astype(z.dtype)[:, None, None]
    matrices, is_outdated = jax.vmap(functools.partial(_penalty, player=player))(
        by_node, inputs.total.reshape(depth, k), inputs.old / factor
    )

    has_changed = is_outdated.any()
    return Responses(
        matrices=jnp.where(has_changed, factor * matrices + _MEMORY * inputs.old, inputs.old),
        stiffness=_part_of_total(blocks, derivatives, stiffness, primal_scales, num_prices),
        is_active=inputs.is_active,
        has_changed=has_changed,
    )


def _part_of_total(
    blocks: Blocks,
    derivatives: Derivatives,
    stiffness: Array,
    primal_scales: Array,
    num_prices: int,
) -> Float[Array, " c"]:
    """A block's rough stiffness in each of its copies, from that of its cost in each variable.

    A variable with no cost at all is taken to change the cost, over its own scale, nearly as much
    as any other.
    """
    if_costless = _COSTLESS_WORK * (stiffness * primal_scales**2).max() / primal_scales**2
    part = blocks.shared_part(positive_or(stiffness, if_costless))
    if not num_prices:
        return part
    # A member yields to the price against its own stiffness, and against the mean that follows it.
    prices, means = np.split(np.array(blocks.shared[: 2 * num_prices]), 2)
    sizes = jnp.abs(derivatives.hessian)
    is_decision = ~np.isin(np.arange(len(primal_scales)), blocks.shared)
    resistance = positive_or(stiffness[None, :] + sizes[:, means].T, jnp.inf)
    demand_slope = (is_decision[None, :] * sizes[prices] * sizes[:, prices].T / resistance).sum(1)
    return part.at[:num_prices].set(demand_slope)


def _compliance(
    blocks: Blocks,
    derivatives: Derivatives,
    added_curvature: Array,
    primal_scales: Array,
    is_active: Array,
) -> Float[Array, "c c"]:
    """How far a block's copies move for a unit change of each dual, at a fixed active set."""
    n, eps = blocks.num_variables, float(jnp.finfo(primal_scales.dtype).eps)
    scaled = newton_matrix(
        hessian=derivatives.hessian + jnp.diag(added_curvature),
        jacobian=derivatives.jacobian,
        multiplier_jacobian=blocks.model.frame.multiplier_jacobian(derivatives.jacobian),
        slots=fill_slots(is_active[n:], blocks.most_active),
        is_held=is_active[:n],
        scales=block_scales(derivatives, primal_scales, added_curvature * primal_scales),
        regularisation=eps**_REGULARISATION,
    )
    rhs_scales = jnp.where(is_active[:n], 0, scaled.equations[:n])
    compliance = scaled.unknowns[:n, None] * invert(scaled.matrix)[:n, :n] * rhs_scales[None, :]
    return blocks.shared_part(blocks.shared_part(compliance.T).T)


def _penalty(
    compliance: Float[Array, "k k"], total: Float[Array, " k"], old: Array, player: np.ndarray
) -> tuple[Float[Array, "k k"], Flag]:
    """The penalty at one node, and whether the `old` one is far from it.

    The compliance is scaled so that the total is one. For each of its singular values s, the
    penalty then has the stiffness 1 / (s + 1 / `_MOST_STIFFNESS`) along that singular vector.
    """
    root = jnp.sqrt(total)
    scale = root[:, None] * root[None, :]
    scaled = without_lopsided_coupling(finite_part(compliance * scale), player)
    _, compliances, directions = jnp.linalg.svd(scaled)
    stiffness = 1 / (compliances + 1 / _MOST_STIFFNESS)
    ratios = ((directions @ (old / scale)) * directions).sum(1) / stiffness
    is_outdated = ((ratios > _OUTDATED) | (ratios < 1 / _OUTDATED)).any()
    return (directions.T * stiffness[None, :]) @ directions * scale, is_outdated
