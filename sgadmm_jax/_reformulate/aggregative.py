"""The reformulation of an aggregative game, as a game of two stages with a block for each member.

`member_blocks` builds that game. This module chooses how many scenarios' shared constraints it
imposes at once, and maps its solution back to the members and to all scenarios.
"""

import dataclasses
from collections.abc import Callable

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
from .._runtime.compile import compiled
from .aggregative_problem import AggregativeProblem
from .member_blocks import MEAN, MEMBER, PRICE, SharedConstraints, dot, with_working_scenarios
from .reformulation import Reformulation, S

_SCENARIOS_PER_ENTRY = 8  # In the working set, for each entry of the total. One of them can bind.
_FEW = 2**12  # Scenarios times entries of the total. With no more, all constraints are imposed.
_COSTS_AT_ONCE = 256  # Scenarios of one member's cost, as `AggregativeProblem` evaluates them.


def working_size(crowd: AggregativeProblem, *, has_barrier: bool) -> int:
    """The number of scenarios whose shared constraints are imposed at once.

    A barrier in the derivative acts on slack constraints too, so it lets none be left out.
    """
    if crowd.game.constraints is None:
        return 1
    size = max(
        crowd.num_members, _SCENARIOS_PER_ENTRY * (crowd.dimension + 1), _FEW // crowd.dimension
    )
    return crowd.num_scenarios if has_barrier else min(size, crowd.num_scenarios)


class MembersAsBlocks(Reformulation):
    """See the module.

    Args:
        crowd: The game.
        two_stages: What `member_blocks.as_two_stages` has made of it.
        blocks: The reformulation of that.
    """

    def __init__(
        self, crowd: AggregativeProblem, two_stages: Problem, blocks: Reformulation
    ) -> None:
        self.crowd = crowd
        self.two_stages = two_stages
        self.blocks = blocks
        self.problem = blocks.problem
        self.x0 = blocks.x0
        self.allows_admm = blocks.allows_admm
        members = two_stages.model.structure.members
        assert members is not None
        if crowd.game.constraints is not None and members.num_scenarios < crowd.num_scenarios:
            self.shared_constraints = SharedConstraints.of(crowd)

    def warm_start(self, earlier: SolutionFields, name: str) -> WarmStart:
        if earlier._row != "member":
            raise ValueError(f"{name}: expected the solution of an AggregativeGame, got another")
        given = jax.tree.map(lambda by_member: by_member.shape[1:], earlier.x)
        wanted = jax.tree.map(np.shape, self.crowd.start)
        if given != wanted:
            raise ValueError(f"{name}: expected decisions shaped like x0, {wanted}, got {given}")
        return self.blocks.warm_start(earlier._hidden, name)

    def solution(self, result: Result, cls: type[S]) -> S:
        """It keeps the solution of the blocks too, for a warm start."""
        crowd, by_block = self.crowd, self.blocks.solution(result, cls)
        x, costs, multipliers, binding = _by_member(
            self.two_stages,
            result.best.working_scenarios,
            by_block,
            crowd.per_member[1:],
            crowd.num_scenarios,
        )
        if crowd.scenarios is None:
            shared = jax.tree.map(lambda by_scenario: by_scenario[0], multipliers.constraints)
            multipliers = dataclasses.replace(multipliers, constraints=shared)
        history = by_block.history
        if history is not None:
            total = jax.tree.map(lambda mean: crowd.num_members * mean, history.x[MEAN])
            history = dataclasses.replace(history, x=total)
        return dataclasses.replace(
            by_block,
            x=x,
            y=None,
            costs=costs,
            multipliers=multipliers,
            binding=binding,
            history=history,
            _hidden=dataclasses.replace(by_block, history=None, admm=None),
            _row="member",
        )


@compiled
def _by_member(
    problem: Problem,
    working: Int[Array, " k"] | None,
    by_block: SolutionFields,
    own_bounds: tuple[PyTree, PyTree],
    count: int,
) -> tuple[PyTree, Float[Array, " members"], Multipliers, Bool[Array, " count"]]:
    """The members' decisions, costs and multipliers, and which of all `count` scenarios bind.

    The bounds that differ among the members, `own_bounds`, were constraints of the blocks.
    """
    problem = with_working_scenarios(problem, working)
    _, dealt = problem.data
    # The blocks' costs are a mean, so each of their multipliers is the crowd's over its size.
    found = jax.tree.map(lambda leaf: problem.num_scenarios * leaf, by_block.multipliers)
    shared, private, own_lower, own_upper = found.constraints

    def by_scenario(by_turn: Array) -> Array:
        return jnp.zeros((count, *by_turn.shape[2:]), by_turn.dtype).at[dealt].add(by_turn)

    shared, binding = jax.tree.map(by_scenario, shared), jnp.zeros(count, bool)
    for leaf in jax.tree.leaves(shared):
        binding |= (leaf != 0).reshape(count, -1).any(1)
    is_blamed = jnp.broadcast_to(by_block.binding[:, None], dealt.shape)
    if by_block.admm is not None:
        is_blamed &= _may_be_in_proof(by_block.admm, dealt.shape)
    in_conflict = jnp.zeros(count, bool).at[dealt].max(is_blamed)

    multipliers = assemble(
        Multipliers,
        constraints=shared,
        equalities=None,
        player_constraints=private,
        lower=_where_given(jnp.add, own_lower, found.recourse_lower[MEMBER]),
        upper=_where_given(jnp.add, own_upper, found.recourse_upper[MEMBER]),
        recourse_lower=None,
        recourse_upper=None,
    )
    return (
        _within_bounds(by_block.y[MEMBER], *own_bounds),
        _members_costs(problem, by_block, count),
        multipliers,
        jnp.where(by_block.status == Status.INFEASIBLE, in_conflict, binding),
    )


def _may_be_in_proof(admm: State, shape: tuple[int, ...]) -> Bool[Array, "members turns"]:
    """Of an infeasible subgame's scenarios, only those with a multiplier in its proof."""
    flags = jnp.broadcast_to((admm.status != Status.INFEASIBLE)[:, None], shape)
    for multipliers in jax.tree.leaves(admm.multipliers.constraints[0]):
        flags |= (multipliers != 0).reshape(*shape, -1).any(2)
    return flags


def _members_costs(
    problem: Problem, by_block: SolutionFields, count: int
) -> Float[Array, " members"]:
    """Each member's mean cost, without what its block makes it pay at the price."""
    price, mean = by_block.x[PRICE], by_block.x[MEAN]

    def cost(block: PyTree, decision: PyTree) -> Array:
        decisions = ((price, None), (mean, None), (None, decision))
        return problem.model.call(MEMBER, decisions, block) - dot(price, decision)

    def visit(chunk: Scenarios, decisions: PyTree) -> tuple[None, Array]:
        return None, chunk.map(cost, decisions)

    width = problem.outputs_per_scenario * min(count, _COSTS_AT_ONCE)
    return problem.scenarios.sweep(visit, by_block.y[MEMBER], width=width)[1]


def _within_bounds(x: PyTree, lower: PyTree, upper: PyTree) -> PyTree:
    """A constraint holds only to the tolerance, but a bound must hold exactly. Derivatives stay."""

    def raised(bound: Array, leaf: Array) -> Array:
        return leaf + jax.lax.stop_gradient(jnp.maximum(leaf, bound) - leaf)

    def lowered(bound: Array, leaf: Array) -> Array:
        return leaf + jax.lax.stop_gradient(jnp.minimum(leaf, bound) - leaf)

    return _where_given(lowered, upper, _where_given(raised, lower, x))


def _where_given(combine: Callable[[Array, Array], Array], given: PyTree, tree: PyTree) -> PyTree:
    """The tree, with each leaf combined with its like in `given`, unless that is `None`."""
    return jax.tree.map(
        lambda other, leaf: leaf if other is None else combine(other, leaf),
        given,
        tree,
        is_leaf=lambda node: node is None,
    )
