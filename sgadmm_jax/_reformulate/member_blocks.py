"""A crowd as a game of two stages: each member is a scenario, and its decision the second stage.

The first stage has the members' mean, and the price at which the shared rows charge for it. One
player picks the price so that the mean is true, and another picks the mean within the shared rows.
Those are dealt out to the members' blocks, a few scenarios to each.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.game import TwoStageGame
from .._problem.model import Members, Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import pytree, static
from .._runtime.mesh import PerScenario
from .aggregative_problem import AggregativeProblem

P = TypeVar("P", bound=Problem)

# The players, as `Structure.members` expects them.
PRICE, MEAN, MEMBER = range(3)


@pytree
class SharedConstraints:
    """The shared constraints in all scenarios, as a game of one player who picks the total.

    It has the parts of a `Problem`, but without the mark that would split them over a mesh. The
    devices of a mesh share out the members, and each needs all scenarios.
    """

    model: Model
    data: PyTree
    count: int = static()

    @classmethod
    def of(cls, crowd: AggregativeProblem) -> "SharedConstraints":
        problem, _ = prepare(crowd.on_total(), crowd.scenarios, (crowd.start,), name="x")
        return cls(model=problem.model, data=problem.data, count=problem.num_scenarios)

    @property
    def problem(self) -> Problem:
        return Problem(
            model=self.model, per_scenario=PerScenario((self.data, None)), num_scenarios=self.count
        )


def dot(a: PyTree, b: PyTree) -> Array:
    return jnp.stack(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b))).sum()


def slots_of(members: Any, *, crowd_size: int, working_size: int) -> Int[Array, "members turns"]:
    """The places in the working set whose constraints are dealt to each of these members.

    All members get equally many. If there are too few to go round, they repeat.
    """
    turns = -(-working_size // crowd_size)
    return (members[:, None] * turns + np.arange(turns, dtype=np.int32)[None, :]) % working_size


def with_working_scenarios(problem: P, working: Int[Array, " k"] | None) -> P:
    """The same blocks, with the shared constraints of other scenarios unless those are `None`."""
    if working is None:
        return problem
    members = problem.scenarios.original_index
    slots = slots_of(members, crowd_size=problem.num_scenarios, working_size=len(working))
    member_data, _ = problem.data
    return dataclasses.replace(
        problem, per_scenario=PerScenario(((member_data, working[slots]), problem.weights))
    )


def as_two_stages(
    crowd: AggregativeProblem, working_size: int
) -> tuple[Problem, Float[Array, " n"]]:
    """The game of two stages and its start, with the shared constraints of the first scenarios."""
    everyone = np.arange(crowd.num_members, dtype=np.int32)
    dealt = slots_of(everyone, crowd_size=crowd.num_members, working_size=working_size)

    def total(x: Any) -> PyTree:
        return jax.tree.map(lambda a: crowd.num_members * a, x[MEAN])

    def of_price(x: Any, y: Any, _: Any) -> Array:
        return dot(x[PRICE], jax.tree.map(jnp.subtract, x[MEAN], y[MEMBER]))

    def of_mean(x: Any, y: Any, _: Any) -> Array:
        return -dot(x[PRICE], x[MEAN])

    def of_member(x: Any, y: Any, block: Any) -> Array:
        return crowd.mean_cost(y[MEMBER], total(x), block[0][0]) + dot(x[PRICE], y[MEMBER])

    def rows(x: Any, y: Any, block: Any) -> Any:
        return crowd.shared_constraints(total(x), block[1]), *crowd.member_constraints(
            y[MEMBER], block[0]
        )

    lower, upper = ((None, None, own) for own in crowd.common_bounds)
    costs = [of_price, of_mean, of_member]
    game = TwoStageGame(costs, rows, recourse_lower=lower, recourse_upper=upper)
    free = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), crowd.start)
    x0, y0 = (free, crowd.start, None), (None, None, crowd.start)
    data = (crowd.per_member, dealt)
    problem, start = prepare(game, data, x0, y=y0, scenarios_name="members")
    names = ("the price", "the total", "cost", "a constraint", *[""] * 4)
    shared = jax.eval_shape(lambda: crowd.shared_constraints(crowd.start, dealt[0]))
    members = Members(
        num_members=crowd.num_members,
        decision_size=crowd.dimension,
        price_taking=crowd.game.price_taking,
        num_scenarios=working_size,
        turn_of_constraint=tuple(
            index[0] for rows in jax.tree.leaves(shared) for index in np.ndindex(rows.shape)
        ),
    )
    structure = problem.model.structure._replace(names=names, members=members)
    model = dataclasses.replace(problem.model, structure=structure)
    return dataclasses.replace(problem, model=model), start
