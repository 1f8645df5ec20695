"""Adaptive penalties for blocks that have variables of their own, or that are paths of a tree.

ADMM is quickest if each block's penalty is as stiff as the block itself. Here that depends on how
the block's other variables react, so it is measured. The inverse of a block's Newton matrix says
how far its copy of a node moves under a force there. That is the *compliance*, and the penalty is
its inverse, made symmetric and positive definite.

A direction in which constraints hold the copy has no compliance, and a linear cost has no
stiffness. So each penalty is kept within limits, which come from the *total*: a rough stiffness of
all blocks together, for each entry of x. There a linear cost counts with its slope over its
variable's length, as in Watson and Woodruff's rule for progressive hedging.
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
from .active_set import fill_slots, newton_matrix, units_of
from .batches import batch_size, in_batches, put_rows
from .blocks import Blocks, Copies, Derivatives
from .consensus import Consensus, PerBlock, Shared
from .coupling import without_lopsided_coupling
from .penalty import AdaptivePenalty, Scales

_MOST_STIFFNESS = 3.0  # Of one block, in multiples of the total.
_LEAST_STIFFNESS = 0.05  # Of all blocks together, likewise.
_LINEAR_STIFFNESS = 0.25  # Of a linear cost, in multiples of its slope over its variable's length.
_COSTLESS_WORK = 0.3  # That of a variable with no cost, as a part of the block's largest.
_ALONE = 1e-4  # The factor on the penalty at a node that no other block has to agree on.
_OUTDATED = 3  # A penalty is replaced once it is wrong by this factor in some direction.
_MEMORY = 0.25  # It keeps this part of the old one, or an active set could go on switching.
_PATIENCE = 1.3  # All blocks are measured again each time that the iterations grow by this factor.
_REGULARISATION = 0.75  # Of the Newton matrix, as a power of epsilon.
_PART_TO_MEASURE, _LEAST_BATCH = 8, 8  # One batch, as a part of all blocks.


class Survey(NamedTuple):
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


class _Given(NamedTuple):
    """All that a block is measured with.

    Attributes:
        copy: Its variables and multipliers.
        length: The units of those variables.
        is_active: As in `Responses`.
        total: The total, for each of its copies.
        sharers: How many blocks have each of those.
        old: Its penalty so far.
    """

    copy: Copies
    length: Float[Array, " n"]
    is_active: Bool[Array, " n+m"]
    total: Float[Array, " c"]
    sharers: Float[Array, " c"]
    old: Float[Array, "depth k k"]


@pytree
class ResponsePenalty(AdaptivePenalty):
    """See the module.

    Attributes:
        num_prices: In a crowd, x begins with so many prices, and as many entries of the mean.
    """

    common: Survey
    per_block: Responses
    num_prices: int = static()

    @classmethod
    def blank(cls, blocks: Blocks, num_prices: int) -> Self:
        consensus, dtype = blocks.consensus, blocks.model.lower.dtype
        count, k = blocks.scenarios.padded_count, len(blocks.shared) // consensus.depth
        responses = Responses(
            matrices=jnp.zeros((count, consensus.depth, k, k), dtype),
            stiffness=jnp.zeros((count, len(blocks.shared)), dtype),
            is_active=jnp.zeros((count, blocks.num_variables + blocks.num_constraints), bool),
            has_changed=jnp.zeros(count, bool),
        )
        survey = Survey(total=jnp.zeros(consensus.num_nodes * k, dtype), next_due=jnp.int32(0))
        return cls(common=survey, per_block=responses, num_prices=num_prices)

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
        """Until the blocks have been measured, the units of the check stand in for their total."""
        guess = blocks.consensus.mean(blocks.shared_part(scales.force / scales.length))
        total = positive_or(self.common.total, positive_or(guess, 1))
        return dataclasses.replace(self, common=self.common._replace(total=total))

    def adapted(
        self, blocks: Blocks, copies: Copies, length: Array, iteration: Count, may_change: Flag
    ) -> tuple[Self, Bool[Array, " S"]]:
        consensus, survey, old = blocks.consensus, self.common, self.per_block
        is_active = _active_set(blocks, copies, has_solved=iteration > 0)
        are_all_due = iteration >= survey.next_due
        is_unsettled = (is_active != old.is_active).any(1) | old.has_changed
        is_due = (are_all_due | (is_unsettled & may_change)) & blocks.scenarios.is_real
        given = _Given(
            copy=copies,
            length=length,
            is_active=is_active,
            total=consensus.broadcast(survey.total),
            sharers=consensus.broadcast(consensus.counts(old.stiffness)),
            old=old.matrices,
        )

        def measure(block: Int[Array, ""]) -> Responses:
            return _measure(blocks, block, take_rows(given, block), self.num_prices)

        def measure_batch(responses: Responses, batch: Int[Array, " lanes"]) -> Responses:
            return put_rows(responses, batch, jax.vmap(measure)(batch))

        lanes = batch_size(
            len(is_due), blocks.matrix_entries, part=_PART_TO_MEASURE, least=_LEAST_BATCH
        )
        new = in_batches(is_due, lanes, measure_batch, old)

        total = positive_or(_total(blocks, new.stiffness, self.num_prices), survey.total)
        was_total_wrong = (
            jnp.maximum(total / survey.total, survey.total / total) > _OUTDATED
        ).any()
        later = (_PATIENCE * iteration).astype(jnp.int32) + 1
        next_due = jnp.where(are_all_due, later, survey.next_due)
        next_due = jnp.where(was_total_wrong & may_change, iteration + 1, next_due)
        survey = Survey(total=total, next_due=next_due)
        adapted = dataclasses.replace(self, common=survey, per_block=new)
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

    An unlikely block may be pressed against a pole, and must not stiffen all the others. A crowd's
    price has the true sum, which is the slope of the members' demand. Their mean has its inverse.
    """
    consensus = blocks.consensus
    weights = jnp.where(stiffness > 0, blocks.scenarios.weights[:, None], 0)
    logs = jnp.where(weights > 0, weights * (jnp.log(stiffness) - jnp.log(weights)), 0)
    weight = consensus.sum(weights)
    total = weight * jnp.exp(consensus.sum(logs) / positive_or(weight, 1))
    if not num_prices:
        return total
    slope = consensus.sum(stiffness[:, :num_prices])
    return jnp.concatenate([slope, finite_part(1 / slope), total[2 * num_prices :]])


def _measure(blocks: Blocks, block: Int[Array, ""], given: _Given, num_prices: int) -> Responses:
    """One block's row of the `Responses`."""
    (depth, k, _), z = given.old.shape, given.copy.decisions
    theta, weight = take_rows((blocks.scenarios.data, blocks.scenarios.weights), block)
    derivatives = blocks.differentiate(z, given.copy.multipliers, theta, weight)
    length = jnp.maximum(given.length, jnp.abs(z))

    # Springs make up for the curvature that a linear cost lacks. A price and a mean have no cost.
    has_cost = ~np.isin(np.arange(len(z)), blocks.shared[: 2 * num_prices])
    curvature = jnp.abs(jnp.diagonal(derivatives.curvature))
    linear = has_cost * _LINEAR_STIFFNESS * finite_part(jnp.abs(derivatives.gradient)) / length
    stiffness = jnp.maximum(curvature, linear)
    floor = _LEAST_STIFFNESS * given.total / given.sharers
    springs = stiffness - curvature + blocks.embed(floor)

    compliance = _compliance(blocks, derivatives, springs, length, given.is_active)
    by_node = compliance.reshape(depth, k, depth, k)[np.arange(depth), :, np.arange(depth), :]
    player = blocks.model.player_of_variable[np.array(blocks.shared[:k])]
    if num_prices:  # The price and the mean are players only in name.
        player = np.zeros_like(player)
    factor = jnp.where(given.sharers[::k] == 1, _ALONE, 1).astype(z.dtype)[:, None, None]
    matrices, is_outdated = jax.vmap(functools.partial(_penalty, player=player))(
        by_node, given.total.reshape(depth, k), given.old / factor
    )

    has_changed = is_outdated.any()
    return Responses(
        matrices=jnp.where(has_changed, factor * matrices + _MEMORY * given.old, given.old),
        stiffness=_part_of_total(blocks, derivatives, stiffness, length, num_prices),
        is_active=given.is_active,
        has_changed=has_changed,
    )


def _part_of_total(
    blocks: Blocks, derivatives: Derivatives, stiffness: Array, length: Array, num_prices: int
) -> Float[Array, " c"]:
    """A block's rough stiffness in each of its copies, from that of its cost in each variable.

    A variable with no cost at all is taken to do nearly as much work over its length as any other.
    """
    if_costless = _COSTLESS_WORK * (stiffness * length**2).max() / length**2
    part = blocks.shared_part(positive_or(stiffness, if_costless))
    if not num_prices:
        return part
    # A member yields to the price against its own stiffness, and against the mean that follows it.
    prices, means = np.split(np.array(blocks.shared[: 2 * num_prices]), 2)
    sizes = jnp.abs(derivatives.curvature)
    is_own = ~np.isin(np.arange(len(length)), blocks.shared)
    resistance = positive_or(stiffness[None, :] + sizes[:, means].T, jnp.inf)
    slope = (is_own[None, :] * sizes[prices] * sizes[:, prices].T / resistance).sum(1)
    return part.at[:num_prices].set(slope)


def _compliance(
    blocks: Blocks, derivatives: Derivatives, springs: Array, length: Array, is_active: Array
) -> Float[Array, "c c"]:
    """How far a block's copies move under a unit force on each, while its active set stays."""
    n, eps = blocks.num_variables, float(jnp.finfo(length.dtype).eps)
    scaled = newton_matrix(
        curvature=derivatives.curvature + jnp.diag(springs),
        jacobian=derivatives.jacobian,
        normals=blocks.model.frame.multiplier_jacobian(derivatives.jacobian),
        slots=fill_slots(is_active[n:], blocks.most_active),
        is_held=is_active[:n],
        units=units_of(derivatives, length, springs * length),
        regularisation=eps**_REGULARISATION,
    )
    forces = jnp.where(is_active[:n], 0, scaled.equations[:n])
    compliance = scaled.unknowns[:n, None] * invert(scaled.matrix)[:n, :n] * forces[None, :]
    return blocks.shared_part(blocks.shared_part(compliance.T).T)


def _penalty(
    compliance: Float[Array, "k k"], total: Float[Array, " k"], old: Array, player: np.ndarray
) -> tuple[Float[Array, "k k"], Flag]:
    """The penalty at one node, and whether the `old` one is far from it."""
    root = jnp.sqrt(total)
    unit = root[:, None] * root[None, :]
    scaled = without_lopsided_coupling(finite_part(compliance * unit), player)
    _, compliances, directions = jnp.linalg.svd(scaled)
    stiffness = 1 / (compliances + 1 / _MOST_STIFFNESS)
    ratios = ((directions @ (old / unit)) * directions).sum(1) / stiffness
    is_outdated = ((ratios > _OUTDATED) | (ratios < 1 / _OUTDATED)).any()
    return (directions.T * stiffness[None, :]) @ directions * unit, is_outdated
