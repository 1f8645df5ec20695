"""An aggregative game, written as a game of two stages with a block for each member.

Member i of N chooses y_i to minimise its mean cost c_i(y_i, total), where the total is the sum of
all y_i. The shared constraints h(total, theta_s) <= 0 must hold in each scenario s. Written out
like that, every member's equations would involve every other member.

So each member takes the place of a scenario, and y_i is its second stage. The first stage has only
the members' mean m and a price p. Three players minimise these costs, averaged over the members:

    PRICE     chooses p      p . (m - y_i)
    MEAN      chooses m      -p . m                       subject to h(N m, theta_s) <= 0
    MEMBER    chooses y_i    c_i(y_i, N m) + p . y_i      subject to that member's constraints

PRICE is at rest only if m is the mean of the y_i. MEAN is at rest only if p is the sum of the
shared constraints' gradients times their multipliers. So each member faces the same multiplier term
as in the user's game, but the blocks meet only through m and p, and the work is linear in N. Unless
the members are price takers, the `Model` adds each one's effect on m to its pseudogradient.

A game of two stages has all its constraints in the blocks. So the scenarios whose shared
constraints are imposed, the *working set*, are dealt out to the members like cards. Each member
gets one in each of a few *turns*. `aggregative` sizes that set, and maps the solution back.
"""

import dataclasses
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.game import TwoStageGame
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.structure import Members
from .._runtime.arrays import pytree, static
from .._runtime.mesh import PerScenario
from .._runtime.scalars import Scalar
from .aggregative_problem import AggregativeProblem, MemberAndBounds

ProblemType = TypeVar("ProblemType", bound=Problem)
# The data of one block: its member's data and bounds, and the scenario that it has in each turn.
_Block: TypeAlias = tuple[MemberAndBounds, Int[Array, " turns"]]

# The three players, in the order that `Structure.members` expects.
PRICE = 0
MEAN = 1
MEMBER = 2

# What messages call the three costs and the one constraint function. The game has no equalities and
# no player constraints, so those four functions need no names.
_FUNCTION_NAMES = ("the price", "the total", "cost", "a constraint", "", "", "", "")


@pytree
class SharedConstraints:
    """The shared constraints in all scenarios, as a game of one player who picks the total.

    The solver uses it to find the violated scenarios outside the working set. It has the parts of a
    `Problem`, but without the mark that would split them over a mesh. The devices of a mesh divide
    the members among themselves, and each needs all scenarios.

    Attributes:
        model: The constraints as functions of the total.
        data: All scenarios of the aggregative game.
        num_scenarios: How many those are.
    """

    model: Model
    data: PyTree
    num_scenarios: int = static()

    @classmethod
    def of(cls, aggregative: AggregativeProblem) -> "SharedConstraints":
        """Trace the shared constraints. The total is shaped like one member's decision."""
        game = aggregative.game_on_total()
        problem, _ = prepare(game, aggregative.scenarios, (aggregative.start,), name="x")
        return cls(model=problem.model, data=problem.data, num_scenarios=problem.num_scenarios)

    @property
    def problem(self) -> Problem:
        """The same as a `Problem`, whose scenarios have equal weights."""
        return Problem(
            model=self.model,
            per_scenario=PerScenario((self.data, None)),
            num_scenarios=self.num_scenarios,
        )


def inner_product(a: PyTree, b: PyTree) -> Scalar:
    """The sum of the products of all entries of two pytrees that have the same shapes."""
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))).sum()


def dealt_positions(
    members: PyTree, *, num_members: int, working_size: int
) -> Int[Array, "members turns"]:
    """The positions in the working set of the scenarios that are dealt to each of these members.

    With T turns, member i gets the positions from i T to i T + T - 1. All members get equally many,
    so after the end of the working set the positions start over, and some are dealt twice or more.

    Args:
        members: The indices of the members, as a NumPy or a JAX vector.
        num_members: The number of all members.
        working_size: The number of scenarios in the working set.
    """
    num_turns = -(-working_size // num_members)  # Rounded up.
    turns = np.arange(num_turns, dtype=np.int32)
    return (members[:, None] * num_turns + turns[None, :]) % working_size


def with_working_scenarios(problem: ProblemType, working: Int[Array, " k"] | None) -> ProblemType:
    """The same blocks, with this working set dealt out to them. `None` changes nothing."""
    if working is None:
        return problem
    members = problem.scenarios.original_index
    positions = dealt_positions(
        members, num_members=problem.num_scenarios, working_size=len(working)
    )
    per_member, _ = problem.data
    data = (per_member, working[positions])
    return dataclasses.replace(problem, per_scenario=PerScenario((data, problem.weights)))


def as_two_stages(
    aggregative: AggregativeProblem, working_size: int
) -> tuple[Problem, Float[Array, " n"]]:
    """The traced game of two stages, and its start as a flat vector.

    Its working set is the first `working_size` scenarios. The price starts at zero, and the mean
    and every member at the user's start.
    """
    num_members, start = aggregative.num_members, aggregative.start
    all_members = np.arange(num_members, dtype=np.int32)
    dealt_scenarios = dealt_positions(
        all_members, num_members=num_members, working_size=working_size
    )
    zero_price = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), start)
    problem, flat_start = prepare(
        game=_two_stage_game(aggregative),
        scenarios=(aggregative.per_member, dealt_scenarios),
        x=(zero_price, start, None),
        y=(None, None, start),
        scenarios_name="members",
    )

    # Each array of a block's shared constraints has the turn as its first axis.
    shared = jax.eval_shape(lambda: aggregative.shared_constraints(start, dealt_scenarios[0]))
    turn_of_constraint = tuple(
        index[0] for leaf in jax.tree.leaves(shared) for index in np.ndindex(leaf.shape)
    )
    members = Members(
        num_members=num_members,
        decision_size=aggregative.decision_size,
        price_taking=aggregative.game.price_taking,
        num_scenarios=working_size,
        scenario_of_constraint=turn_of_constraint,
    )
    structure = problem.model.structure._replace(names=_FUNCTION_NAMES, members=members)
    model = dataclasses.replace(problem.model, structure=structure)
    return dataclasses.replace(problem, model=model), flat_start


def _two_stage_game(aggregative: AggregativeProblem) -> TwoStageGame:
    """The game of PRICE, MEAN and MEMBER, in which x is (p, m, None) and y is (None, None, y_i)."""

    def total(x: PyTree) -> PyTree:
        return jax.tree.map(lambda mean: aggregative.num_members * mean, x[MEAN])

    def cost_of_price(x: PyTree, y: PyTree, _: _Block) -> Scalar:
        return inner_product(x[PRICE], jax.tree.map(jnp.subtract, x[MEAN], y[MEMBER]))

    def cost_of_mean(x: PyTree, y: PyTree, _: _Block) -> Scalar:
        return -inner_product(x[PRICE], x[MEAN])

    def cost_of_member(x: PyTree, y: PyTree, block: _Block) -> Scalar:
        (member, _, _), _ = block
        cost = aggregative.mean_cost(y[MEMBER], total(x), member)
        return cost + inner_product(x[PRICE], y[MEMBER])

    def constraints(x: PyTree, y: PyTree, block: _Block) -> tuple[PyTree, ...]:
        """A solution holds its multipliers in this tuple, so the layout must stay as it is."""
        member_and_bounds, dealt_scenarios = block
        shared = aggregative.shared_constraints(total(x), dealt_scenarios)
        of_member, lower, upper = aggregative.member_constraints(y[MEMBER], member_and_bounds)
        return shared, of_member, lower, upper

    common_lower, common_upper = aggregative.common_bounds
    return TwoStageGame(
        costs=[cost_of_price, cost_of_mean, cost_of_member],
        constraints=constraints,
        recourse_lower=(None, None, common_lower),
        recourse_upper=(None, None, common_upper),
    )
