"""The chord method: solve nearly all subgames with inverses that are kept between iterations.

In each iteration of ADMM, every *block*, which is usually one scenario, solves a small game of its
own: its *subgame*. That has the block's *copy* w of the decisions x, and adds lambda + rho (w - x)
to its stationarity, where lambda is the block's dual and rho its penalty.

From one iteration to the next a subgame hardly changes. So each block keeps the inverse of its
Newton matrix for its active constraints. A *pass* multiplies that inverse by the block's errors,
takes the step, and evaluates the true functions again. A block whose inverse converges slowly
guesses its active constraints anew, and gets another. `driver` calls `solve_with_factors` unless
the user has given `reuse_factors=False`. What the passes cannot solve is left to `subgames`.

There are S blocks, each with n variables and m constraints. The active constraints go into k
*slots*, each of which holds the index of a constraint, or m if it is unused. A variable's *primal
scale* is its typical size.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._newton.solver import SubgameSolver
from .._results.status import Status
from .._runtime.arrays import take_rows
from .._runtime.control import while_loop
from .._runtime.linear import invert_all
from .._runtime.scalars import Count
from .active_set import BlockScales, block_scales, fill_slots, newton_matrix
from .batches import batch_size, in_batches, put_rows
from .blocks import Blocks, Copies
from .subgame_solver import ROUNDING, Accuracy
from .subgames import Subgames, solve_subgames

T = TypeVar("T")

_MOST_ENTRIES = 2**27  # Of all blocks' inverses on one device: a GiB in float64.
# A block that is unsolved after so many passes is left to the subgame solver.
_MOST_PASSES = 16
_PART_TO_REFRESH = 32  # One batch of new inverses is for one in so many of all blocks.
# An inverse is kept if, at the rate of its last pass, it would reduce the error as far as is asked
# within so many passes. It is also kept if it gains a digit in each.
_STEPS_TO_GOAL = 4
# Inverses are taken without pivoting, so their matrices are regularised by epsilon to this power.
# The passes remove that error again. In float64 it is below the reduction of 1e-10 that
# `subgame_solver.EXACT` asks for, so one pass can solve an affine subgame.
_REGULARISATION = 0.7
# An error that falls slowly, but is below epsilon to this power, is taken for the rounding of the
# block's own functions. The block then counts as solved.
_STAGNATION = 0.8


class Factors(NamedTuple):
    """What each block keeps from one pass, and one iteration of ADMM, to the next.

    Attributes:
        inverse: The inverse of its Newton matrix, for the variables and then the slots'
            multipliers.
        side: -1 for a variable that its lower bound holds, 1 for the upper bound, and otherwise 0.
        slots: The indices of its active constraints.
        equation_scales: The size of the terms of each stationarity condition.
        constraint_scales: The size of the terms of each constraint.
        is_valid: Whether the other fields are still of use. If not, the next pass computes them
            anew.
    """

    inverse: Float[Array, "S n+k n+k"]
    side: Int[Array, "S n"]
    slots: Int[Array, "S k"]
    equation_scales: Float[Array, "S n"]
    constraint_scales: Float[Array, "S m"]
    is_valid: Bool[Array, " S"]

    @classmethod
    def blank(cls, blocks: Blocks) -> "Factors | None":
        """Factors that are not valid, or `None` if they would take too much memory."""
        count, dtype = blocks.scenarios.padded_count, blocks.model.lower.dtype
        n, k = blocks.num_variables, blocks.most_active
        if count * (n + k) ** 2 > _MOST_ENTRIES:
            return None
        return cls(
            inverse=jnp.zeros((count, n + k, n + k), dtype),
            side=jnp.zeros((count, n), jnp.int8),
            slots=jnp.zeros((count, k), jnp.int32),
            equation_scales=jnp.ones((count, n), dtype),
            constraint_scales=jnp.ones((count, blocks.num_constraints), dtype),
            is_valid=jnp.zeros(count, bool),
        )

    def without(self, blocks: Bool[Array, " S"]) -> "Factors":
        """The same factors, but no longer valid for the blocks that are flagged."""
        return self._replace(is_valid=self.is_valid & ~blocks)


class _Passes(NamedTuple):
    """The carry of the loop over the passes.

    Attributes:
        copies: Each block's variables and multipliers, with its functions at them.
        stationarity: That of the subgames at the copies, with ADMM's terms.
        factors: What each block keeps.
        goal: The error that each block is to reach. The first pass sets it.
        is_unsolved: Whether each block has yet to be solved.
        number: How many passes have been taken.
    """

    copies: Copies
    stationarity: Float[Array, "S n"]
    factors: Factors
    goal: Float[Array, " S"]
    is_unsolved: Bool[Array, " S"]
    number: Count


def solve_with_factors(
    subgames: Subgames,
    start: Copies,
    solver: SubgameSolver,
    accuracy: Accuracy,
    factors: Factors,
    primal_scales: Float[Array, "#S n"],
) -> tuple[Copies, Factors]:
    """Solve all subgames from `start`, and return their solutions with the factors to keep.

    The chord method goes first, and the general `solver` takes the blocks that it leaves unsolved.
    Both aim to reduce each block's error by the factor that `accuracy` gives.
    """
    no_steps = jnp.zeros_like(start.newton_steps)
    # A status of zero is `SOLVED`. During the passes, it says only that a block's costs are finite.
    first = _Passes(
        copies=start._replace(status=no_steps, newton_steps=no_steps),
        stationarity=subgames.stationarity(start),
        factors=factors,
        goal=jnp.zeros(len(no_steps), primal_scales.dtype),
        is_unsolved=subgames.blocks.scenarios.is_real,
        number=jnp.int32(0),
    )

    def is_worth_a_pass(passes: _Passes) -> Array:
        return _can_go_on(passes).any() & (passes.number < _MOST_PASSES)

    last = while_loop(
        is_worth_a_pass, lambda passes: _take_pass(subgames, passes, accuracy, primal_scales), first
    )

    # The solver sets out from the old copies, since passes that failed may have led anywhere.
    is_left = last.is_unsolved
    copies = _select_by_block(is_left, start, last.copies)
    copies = solve_subgames(subgames, copies, solver, accuracy, is_left)
    return copies, last.factors.without(is_left)


def _can_go_on(passes: _Passes) -> Bool[Array, " S"]:
    """The blocks that are unsolved, and have not left the domain of their functions."""
    return passes.is_unsolved & (passes.copies.status == int(Status.SOLVED))


def _select_by_block(flags: Bool[Array, " S"], chosen: T, other: T) -> T:
    """For each block, its rows of one pytree if its flag is set, and otherwise of the other."""

    def select(first: Array, second: Array) -> Array:
        return jnp.where(jnp.expand_dims(flags, range(1, second.ndim)), first, second)

    return jax.tree.map(select, chosen, other)


def _take_pass(
    subgames: Subgames, old: _Passes, accuracy: Accuracy, primal_scales: Float[Array, "#S n"]
) -> _Passes:
    """One step for every unsolved block, with a new inverse if its own is not valid."""
    blocks, eps = subgames.blocks, float(jnp.finfo(primal_scales.dtype).eps)
    takes_step = _can_go_on(old)
    factors = _refresh(subgames, old, takes_step & ~old.factors.is_valid, primal_scales)
    # A step may land beside a pole of a function, where new scales would be so large as to hide any
    # error. So after the first pass, the scales of the equations may only shrink.
    is_first = old.number == 0
    factors = factors._replace(
        equation_scales=jnp.minimum(
            factors.equation_scales, jnp.where(is_first, jnp.inf, old.factors.equation_scales)
        ),
    )
    error_before, _ = _errors(blocks, old.copies, old.stationarity, factors, primal_scales)
    # After a long step of ADMM, an error can be many times its scale. Its goal must still be small.
    first_goal = jnp.maximum(accuracy.reduction * jnp.minimum(error_before, 1), ROUNDING * eps)
    goal = jnp.where(is_first, first_goal, old.goal)

    equations = _equations(blocks, old.copies, old.stationarity, factors)
    change = -jnp.einsum("sij,sj->si", factors.inverse, equations)
    change = jnp.where(takes_step[:, None], change, 0)
    copies = blocks.evaluate(*_moved(blocks, old.copies, factors, change))
    stationarity = subgames.stationarity(copies)

    error, lacks_constraint = _errors(blocks, copies, stationarity, factors, primal_scales)
    contraction = max(0.1, accuracy.reduction ** (1 / _STEPS_TO_GOAL))
    is_slow = ~(error <= contraction * error_before)
    is_solved = (error <= goal) | (is_slow & (error < eps**_STAGNATION))
    is_unsolved = old.is_unsolved & ~(is_solved & (copies.status == int(Status.SOLVED)))
    return _Passes(
        copies=copies._replace(newton_steps=old.copies.newton_steps + takes_step),
        stationarity=stationarity,
        factors=factors.without(is_unsolved & (is_slow | lacks_constraint)),
        goal=goal,
        is_unsolved=is_unsolved,
        number=old.number + 1,
    )


def _equations(
    blocks: Blocks, copies: Copies, stationarity: Array, factors: Factors
) -> Float[Array, "S n+k"]:
    """What is zero at the solution, if the active constraints and bounds are guessed right."""
    model, constraints, m = blocks.model, copies.constraints, blocks.num_constraints
    bound = jnp.where(factors.side < 0, model.lower[None, :], model.upper[None, :])
    for_variables = jnp.where(factors.side == 0, stationarity, copies.decisions - bound)
    if blocks.most_active < m:
        constraints = jnp.take_along_axis(constraints, factors.slots, 1, mode="clip")
    return jnp.hstack([for_variables, jnp.where(factors.slots < m, constraints, 0)])


def _moved(blocks: Blocks, copies: Copies, factors: Factors, change: Array) -> tuple[Array, Array]:
    """The variables and the multipliers after a step, kept within their bounds."""
    model, n = blocks.model, blocks.num_variables
    decisions = copies.decisions + change[:, :n]
    decisions = jnp.clip(decisions, model.lower[None, :], model.upper[None, :])
    block = jax.lax.broadcasted_iota(jnp.int32, factors.slots.shape, 0)
    multipliers = copies.multipliers.at[block, factors.slots].add(change[:, n:], mode="drop")
    multipliers = jnp.where(model.is_equality[None, :], multipliers, jnp.maximum(multipliers, 0))
    return decisions, multipliers


def _errors(
    blocks: Blocks, copies: Copies, stationarity: Array, factors: Factors, primal_scales: Array
) -> tuple[Float[Array, " S"], Bool[Array, " S"]]:
    """Each block's KKT error, and whether its guess at the active constraints lacks one.

    The error is the larger of two scaled parts. The *imbalance* is the error of stationarity, or
    the distance to the bound that it pushes towards if that is less. The other part is the
    violation of a constraint, or its absolute value if it must bind. The guess lacks a constraint
    if one that has no multiplier is violated by more than the imbalance.
    """
    model, z = blocks.model, copies.decisions
    primal_scales = _magnitude(z, primal_scales)
    above = (z - model.upper[None, :]) / primal_scales
    below = (z - model.lower[None, :]) / primal_scales
    imbalance = jnp.abs(jnp.clip(stationarity / factors.equation_scales, above, below)).max(1)

    constraints = copies.constraints / factors.constraint_scales
    must_bind = (copies.multipliers != 0) | model.is_equality[None, :]
    constraint_error = jnp.where(must_bind, jnp.abs(constraints), constraints).max(1, initial=0)
    overlooked = jnp.where(must_bind, 0, constraints).max(1, initial=0)
    return jnp.maximum(imbalance, constraint_error), overlooked > imbalance


def _magnitude(z: Array, primal_scales: Array) -> Array:
    """The size of each variable. One that is exactly zero tells nothing, and keeps its scale."""
    return jnp.where(
        z == 0, primal_scales, jnp.abs(z) + jnp.finfo(z.dtype).eps ** 0.5 * primal_scales
    )


def _refresh(
    subgames: Subgames, passes: _Passes, is_due: Bool[Array, " S"], primal_scales: Array
) -> Factors:
    """The factors, with new ones at the present copies for the blocks that are due."""
    blocks = subgames.blocks

    def for_block(block: Int[Array, ""]) -> tuple[Factors, Array]:
        of_block = take_rows((passes.copies, passes.stationarity, primal_scales), block)
        return _uninverted_factors(subgames, block, *of_block)

    def refresh_batch(factors: Factors, batch: Int[Array, " lanes"]) -> Factors:
        fresh, unscaling = jax.vmap(for_block)(batch)
        fresh = fresh._replace(inverse=invert_all(fresh.inverse) * unscaling)
        return put_rows(factors, batch, fresh)

    size = batch_size(blocks, part=_PART_TO_REFRESH)
    return in_batches(is_due, size, refresh_batch, passes.factors)


def _uninverted_factors(
    subgames: Subgames,
    block: Int[Array, ""],
    copy: Copies,
    stationarity: Array,
    primal_scales: Array,
) -> tuple[Factors, Array]:
    """One block's factors, with a new guess at its active constraints and bounds.

    The field `inverse` holds the scaled Newton matrix, so that the caller can invert a whole batch
    at once. Multiplying that inverse by the second result, entry by entry, undoes the scaling.

    Constraints that have a multiplier stay active. Like a dual active-set method, it adds only the
    most violated of the others. A bound is active if a scaled gradient step would reach it.
    """
    subgame, model = subgames.of_block(block), subgames.blocks.model
    z, eps = copy.decisions, float(jnp.finfo(primal_scales.dtype).eps)
    derivatives = subgame.differentiate(z, copy.multipliers)
    multiplier_jacobian = model.frame.multiplier_jacobian(derivatives.jacobian)

    def scales_over(primal_scales: Array) -> BlockScales:
        return block_scales(
            derivatives, primal_scales, jnp.abs(subgame.rho) @ primal_scales + jnp.abs(subgame.dual)
        )

    # Beside a pole the curvature is vast, and over a whole primal scale it would dwarf any error.
    # So errors are measured by tight scales, which come from the variables' present sizes.
    scales, tight_scales = scales_over(primal_scales), scales_over(_magnitude(z, primal_scales))

    violation = derivatives.constraints / tight_scales.constraint_scales
    is_worst = (violation == violation.max(initial=0)) & (violation > ROUNDING * eps)
    stays_active = (copy.multipliers != 0) | model.is_equality
    # If the slots are too few, a constraint that stays (priority 2) goes before a new one (1).
    slots = fill_slots(jnp.where(stays_active, 2, is_worst), subgames.blocks.most_active)
    after_gradient_step = z - stationarity * primal_scales / scales.equation_scales
    side = jnp.where(
        after_gradient_step <= model.lower, -1, jnp.where(after_gradient_step >= model.upper, 1, 0)
    )

    scaled = newton_matrix(
        hessian=derivatives.hessian + subgame.rho,
        jacobian=derivatives.jacobian,
        multiplier_jacobian=multiplier_jacobian,
        slots=slots,
        is_held=side != 0,
        scales=scales,
        regularisation=eps**_REGULARISATION,
    )
    factors = Factors(
        inverse=scaled.matrix,
        side=side.astype(jnp.int8),
        slots=slots,
        equation_scales=tight_scales.equation_scales,
        constraint_scales=tight_scales.constraint_scales,
        is_valid=jnp.array(True),
    )
    return factors, scaled.unknowns[:, None] * scaled.equations[None, :]
