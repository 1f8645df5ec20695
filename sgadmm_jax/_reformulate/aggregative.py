"""The reformulation of an aggregative game, as a game of two stages with a block for each member.

`member_blocks` states the mathematics, and builds that game. Its first stage is the members' mean
and a price, and each member's decision is the second stage of one block. It imposes the shared
constraints of a *working set* of scenarios. These are *dealt* out to the blocks, each of which gets
one scenario in each of a few *turns*.

This module chooses the size of the working set for `_solve.dispatch`. It also maps the solution of
the blocks back to the members and to all scenarios, which S counts in shapes.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._problem.start import WarmStart
from .._results.admm_state import State
from .._results.fields import Multipliers, SolutionFields, assemble
from .._results.result import Result
from .._results.status import Status
from .._runtime.compile import cached_jit
from .._runtime.scalars import Scalar
from .aggregative_problem import SCENARIOS_AT_ONCE, AggregativeProblem
from .member_blocks import (
    MEAN,
    MEMBER,
    PRICE,
    SharedConstraints,
    inner_product,
    with_working_scenarios,
)
from .reformulation import Reformulation, SolutionType

# About one scenario can bind for each entry of the total. The working set has so many for each.
_SCENARIOS_PER_ENTRY = 8
# If the scenarios times the entries of the total are no more than this, all scenarios are imposed.
_SMALL_GAME = 2**12


def working_size(aggregative: AggregativeProblem, *, has_barrier: bool) -> int:
    """The number of scenarios whose shared constraints are imposed at once.

    `has_barrier` says that the user has asked for derivatives that are smoothed by a barrier. That
    acts on slack constraints too, so then no scenario can be left out.
    """
    if aggregative.game.constraints is None:
        return 1
    if has_barrier:
        return aggregative.num_scenarios
    size = max(
        aggregative.num_members,  # Every block has room for at least one scenario.
        _SCENARIOS_PER_ENTRY * (aggregative.decision_size + 1),
        _SMALL_GAME // aggregative.decision_size,
    )
    return min(size, aggregative.num_scenarios)


class MembersAsBlocks(Reformulation):
    """An aggregative game, solved as a game of two stages with one block for each member.

    Args:
        aggregative: The game.
        two_stages: What `member_blocks.as_two_stages` has made of it.
        blocks: The reformulation of that game of two stages, which lifts any kinks in it.
    """

    def __init__(
        self, aggregative: AggregativeProblem, two_stages: Problem, blocks: Reformulation
    ) -> None:
        self._aggregative = aggregative
        self._two_stages = two_stages
        self._blocks = blocks
        self.problem = blocks.problem
        self.x0 = blocks.x0
        self.allows_admm = blocks.allows_admm
        members = two_stages.model.structure.members
        assert members is not None
        leaves_out_scenarios = members.num_scenarios < aggregative.num_scenarios
        if aggregative.game.constraints is not None and leaves_out_scenarios:
            self.shared_constraints = SharedConstraints.of(aggregative)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        """Start from the solution of the blocks, which an earlier solution holds in `_hidden`."""
        if earlier._row != "member":
            raise ValueError(f"{name}: expected the solution of an AggregativeGame, got another")
        shapes = jax.tree.map(lambda by_member: by_member.shape[1:], earlier.x)
        expected = jax.tree.map(np.shape, self._aggregative.start)
        if shapes != expected:
            raise ValueError(f"{name}: expected decisions shaped like x0, {expected}, got {shapes}")
        return self._blocks.warm_start(earlier._hidden, name)

    def solution(self, result: Result, cls: type[SolutionType]) -> SolutionType:
        """The solution by member. Its history has the total, and `_hidden` the blocks' solution."""
        aggregative = self._aggregative
        by_block = self._blocks.solution(result, cls)
        _, lower_by_member, upper_by_member = aggregative.per_member
        answer = _members_answer(
            self._two_stages,
            result.best.working_scenarios,
            by_block,
            (lower_by_member, upper_by_member),
            aggregative.num_scenarios,
        )

        multipliers = answer.multipliers
        if aggregative.scenarios is None:  # A deterministic game's results have no such axis.
            shared = jax.tree.map(lambda by_scenario: by_scenario[0], multipliers.constraints)
            multipliers = dataclasses.replace(multipliers, constraints=shared)
        history = by_block.history
        if history is not None:
            total = jax.tree.map(lambda mean: aggregative.num_members * mean, history.x[MEAN])
            history = dataclasses.replace(history, x=total)
        return dataclasses.replace(
            by_block,
            x=answer.x,
            y=None,
            costs=answer.costs,
            multipliers=multipliers,
            binding=answer.binding,
            history=history,
            _hidden=dataclasses.replace(by_block, history=None, admm=None),
            _row="member",
        )


class _MembersAnswer(NamedTuple):
    """The fields of the user's solution that have to be computed from that of the blocks.

    Attributes:
        x: The members' decisions.
        costs: Each member's mean cost.
        multipliers: Those of the shared constraints by scenario, and all others by member.
        binding: Whether each scenario has a multiplier. If the game is infeasible, it says instead
            whether the scenario is among those whose constraints conflict.
    """

    x: PyTree
    costs: Float[Array, " members"]
    multipliers: Multipliers
    binding: Bool[Array, " S"]


@cached_jit
def _members_answer(
    problem: Problem,
    working: Int[Array, " k"] | None,
    by_block: SolutionFields,
    bounds_by_member: tuple[PyTree, PyTree],
    num_scenarios: int,
) -> _MembersAnswer:
    """Translate the solution of the blocks into the terms of the aggregative game.

    Args:
        problem: The game of two stages. Its own scenarios are the members.
        working: The working set of that solution, or `None` if it is still the one in `problem`.
        by_block: The solution of the game of two stages.
        bounds_by_member: The lower and the upper bounds that differ among the members. They were
            constraints of the blocks.
        num_scenarios: The number of all scenarios of the aggregative game.
    """
    problem = with_working_scenarios(problem, working)
    _, dealt = problem.data
    multipliers = _members_multipliers(by_block.multipliers, dealt, num_scenarios)

    has_multiplier = jnp.zeros(num_scenarios, bool)
    for leaf in jax.tree.leaves(multipliers.constraints):
        has_multiplier |= (leaf != 0).reshape(num_scenarios, -1).any(1)
    is_in_conflict = _scenarios_in_conflict(by_block, dealt, num_scenarios)

    lower, upper = bounds_by_member
    return _MembersAnswer(
        x=_clip_keeping_derivative(by_block.y[MEMBER], lower=lower, upper=upper),
        costs=_members_costs(problem, by_block, num_scenarios),
        multipliers=multipliers,
        binding=jnp.where(by_block.status == Status.INFEASIBLE, is_in_conflict, has_multiplier),
    )


def _members_multipliers(
    by_block: Multipliers, dealt: Int[Array, "members turns"], num_scenarios: int
) -> Multipliers:
    """The multipliers of the aggregative game, from those of its blocks.

    The blocks' costs are a mean over the N members, so their multipliers are N times too small. A
    scenario gets the sum of the multipliers of all its copies, or zero if it was not dealt.
    """
    num_members = len(dealt)
    scaled = jax.tree.map(lambda leaf: num_members * leaf, by_block)
    shared, of_members, of_lower_by_member, of_upper_by_member = scaled.constraints

    def sum_by_scenario(by_turn: Float[Array, "members turns ..."]) -> Float[Array, "S ..."]:
        zeros = jnp.zeros((num_scenarios, *by_turn.shape[2:]), by_turn.dtype)
        return zeros.at[dealt].add(by_turn)

    return assemble(
        Multipliers,
        constraints=jax.tree.map(sum_by_scenario, shared),
        equalities=None,
        player_constraints=of_members,
        lower=_combine_where_present(jnp.add, of_lower_by_member, scaled.recourse_lower[MEMBER]),
        upper=_combine_where_present(jnp.add, of_upper_by_member, scaled.recourse_upper[MEMBER]),
        recourse_lower=None,
        recourse_upper=None,
    )


def _scenarios_in_conflict(
    by_block: SolutionFields, dealt: Int[Array, "members turns"], num_scenarios: int
) -> Bool[Array, " S"]:
    """For an infeasible game, the scenarios that were dealt to a block that is in conflict."""
    is_suspect = jnp.broadcast_to(by_block.binding[:, None], dealt.shape)
    if by_block.admm is not None:
        is_suspect &= _may_be_in_proof(by_block.admm, dealt.shape)
    return jnp.zeros(num_scenarios, bool).at[dealt].max(is_suspect)


def _may_be_in_proof(admm: State, shape: tuple[int, ...]) -> Bool[Array, "members turns"]:
    """Whether each dealt scenario may be a cause of infeasibility, as far as ADMM's state shows.

    If a block's subgame was proved infeasible, its multipliers are the proof. That clears those of
    its scenarios that have no multiplier. Nothing is known of the scenarios of other blocks.
    """
    may_be_cause = jnp.broadcast_to((admm.status != Status.INFEASIBLE)[:, None], shape)
    shared, *_ = admm.multipliers.constraints
    for multipliers in jax.tree.leaves(shared):
        may_be_cause |= (multipliers != 0).reshape(*shape, -1).any(2)
    return may_be_cause


def _members_costs(
    problem: Problem, by_block: SolutionFields, num_scenarios: int
) -> Float[Array, " members"]:
    """Each member's mean cost. That is its cost in the block, less the price times its decision."""
    price = by_block.x[PRICE]
    mean = by_block.x[MEAN]

    def of_member(block: PyTree, decision: PyTree) -> Scalar:
        decisions = ((price, None), (mean, None), (None, decision))  # Each player's two stages.
        return problem.model.call(MEMBER, decisions, block) - inner_product(price, decision)

    def of_chunk(chunk: Scenarios, decisions: PyTree) -> tuple[None, Array]:
        return None, chunk.map(of_member, decisions)

    width = problem.outputs_per_scenario * min(num_scenarios, SCENARIOS_AT_ONCE)
    _, costs = problem.scenarios.sweep(of_chunk, by_block.y[MEMBER], width=width)
    return costs


def _clip_keeping_derivative(x: PyTree, *, lower: PyTree, upper: PyTree) -> PyTree:
    """Move the decisions into their bounds, and leave their derivatives as they are.

    These bounds were solved as constraints, which hold only to the tolerance. But a bound must hold
    exactly. A leaf of a bound may be `None`.
    """

    def raise_to(bound: Array, leaf: Array) -> Array:
        return leaf + jax.lax.stop_gradient(jnp.maximum(leaf, bound) - leaf)

    def lower_to(bound: Array, leaf: Array) -> Array:
        return leaf + jax.lax.stop_gradient(jnp.minimum(leaf, bound) - leaf)

    x = _combine_where_present(raise_to, lower, x)
    return _combine_where_present(lower_to, upper, x)


def _combine_where_present(
    combine: Callable[[Array, Array], Array], optional: PyTree, tree: PyTree
) -> PyTree:
    """`combine(a, b)` for the leaves a of `optional` and b of `tree`, or b if a is `None`."""
    return jax.tree.map(
        lambda a, b: b if a is None else combine(a, b),
        optional,
        tree,
        is_leaf=lambda node: node is None,
    )
