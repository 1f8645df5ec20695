"""An `AggregativeGame` with its arguments checked, and its functions over all scenarios.

An aggregative game has many *members* with one cost function. They differ in their data, and meet
only through the *total* of their decisions. The user's functions each take a single scenario. This
module evaluates them over the whole sample, for one member at a time.

`member_blocks` builds the game that is solved from these functions. The analyses, such as `verify`
and `validate`, use them to judge an answer. In shapes, S counts the scenarios.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import check_arguments, count_scenarios
from .._model.arrays import AnyArray, UserData
from .._model.data import Reader
from .._model.fields import is_float
from .._model.game import Game
from .._model.labels import Labels
from .._model.unreadable import guard_unreadable, refuse_unreadable
from .._runtime.arrays import cast, take_rows
from .._runtime.scalars import Scalar
from .member_bounds import read_bounds

# A member's data, and those of its lower and of its upper bounds that differ among the members. A
# bound has the structure of a decision, with `None` for each leaf that is common to all.
MemberAndBounds: TypeAlias = tuple[PyTree, PyTree, PyTree]

# A member's cost is evaluated in so many scenarios at once. That bounds the memory, since the
# solver also evaluates many members at once.
SCENARIOS_AT_ONCE = 256


@dataclasses.dataclass(frozen=True)
class AggregativeProblem:
    """An aggregative game with its scenarios. All floating-point arrays have one precision.

    Attributes:
        game: The user's game.
        scenarios: A pytree of arrays with a leading axis of S, or `None` for a deterministic game.
        weights: The scenarios' weights, which need not sum to one, or `None` for equal ones.
        start: One member's decision. It gives the shapes of every member's, and of the total.
        common_bounds: The lower and the upper bounds that are the same for all members.
        per_member: The members' data, and the lower and the upper bounds that differ among them.
            Each array has a leading axis of members.
    """

    game: AggregativeGame
    scenarios: PyTree
    weights: Float[Array, " S"] | None
    start: PyTree
    common_bounds: tuple[PyTree, PyTree]
    per_member: MemberAndBounds

    @classmethod
    def of(
        cls,
        game: AggregativeGame,
        scenarios: UserData,
        x0: PyTree,
        weights: UserData,
        name: str = "scenarios",
    ) -> "AggregativeProblem":
        """Read and check the arguments of a user's call. Messages call the scenarios `name`."""
        arguments = check_arguments(
            _first_member_alone(game),
            scenarios,
            (x0,),
            weights,
            scenarios_name=name,
            other_dimensions=game._labels.dimensions,
        )
        (start,) = arguments.x
        dtype = arguments.lower.dtype
        members = jax.tree.map(
            lambda leaf: cast(leaf, dtype) if is_float(leaf) else leaf, game.members
        )
        lower, upper = read_bounds(game, start, arguments.dimensions)
        return cls(
            game=game,
            scenarios=arguments.scenarios,
            weights=arguments.weights,
            start=start,
            common_bounds=(lower.common, upper.common),
            per_member=(members, lower.by_member, upper.by_member),
        )

    @property
    def num_members(self) -> int:
        return count_scenarios(self.game.members)

    @property
    def num_scenarios(self) -> int:
        return count_scenarios(self.scenarios)

    @property
    def decision_size(self) -> int:
        """The number of entries in one member's decision, and so in the total."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.start))

    @property
    def dtype(self) -> jnp.dtype:
        """The floating-point type in which the game is solved."""
        return jax.tree.leaves(self.start)[0].dtype

    def costs(self, decision: PyTree, total: PyTree, member: PyTree) -> Float[Array, " S"]:
        """The cost in each scenario of the member who has this decision and the data `member`."""

        def cost_in(theta: PyTree) -> Scalar:
            cost = self.game.cost(
                decision, total, guard_unreadable(member), guard_unreadable(theta)
            )
            is_leaf = cost is not None and jax.tree_util.all_leaves([cost])
            if not is_leaf or jnp.shape(cost):
                got = getattr(cost, "shape", type(cost).__name__)
                raise ValueError(f"cost: expected it to return a scalar, got {got}")
            return jnp.asarray(cost, self.dtype)

        return self._map_scenarios(cost_in, self.scenarios)

    def mean_cost(self, decision: PyTree, total: PyTree, member: PyTree) -> Scalar:
        """One member's cost, averaged over the scenarios with their weights."""
        costs = self.costs(decision, total, member)
        if self.weights is None:
            return costs.mean()
        return self.weights @ costs / self.weights.sum()

    def payment(self, total: PyTree, multipliers: PyTree) -> Scalar:
        """The sum over all scenarios of the shared constraints at `total` times their multipliers.

        It is what the shared constraints add to each member's Lagrangian.
        """
        constraints = self.game.constraints
        if constraints is None:
            return jnp.zeros((), self.dtype)

        def weighted_sum(values: Array, multipliers: Array) -> Scalar:
            # A constraint with no multiplier may be infinite, and zero times that would be NaN.
            return (multipliers * jnp.where(multipliers == 0, 0, values)).sum()

        def payment_in(scenario: tuple[PyTree, PyTree]) -> Scalar:
            theta, multipliers = scenario
            terms = jax.tree.map(
                weighted_sum, constraints(total, guard_unreadable(theta)), multipliers
            )
            return sum(jax.tree.leaves(terms), jnp.zeros((), self.dtype))

        return self._map_scenarios(payment_in, (self.scenarios, multipliers)).sum()

    def _map_scenarios(
        self, function: Callable[[PyTree], Scalar], per_scenario: PyTree
    ) -> Float[Array, " S"]:
        """Apply a function to each scenario's slice of these arrays."""
        if self.num_scenarios <= SCENARIOS_AT_ONCE:
            return jax.vmap(function, axis_size=self.num_scenarios)(per_scenario)
        return jax.lax.map(function, per_scenario, batch_size=SCENARIOS_AT_ONCE)

    def shared_constraints(self, total: PyTree, indices: Int[AnyArray, " k"]) -> PyTree:
        """The shared constraints of these k scenarios along a first axis, or `None` for none."""
        constraints = self.game.constraints
        if constraints is None:
            return None

        def constraints_in(theta: PyTree) -> PyTree:
            return constraints(total, guard_unreadable(theta))

        return jax.vmap(constraints_in, axis_size=len(indices))(take_rows(self.scenarios, indices))

    def member_constraints(
        self, decision: PyTree, member_and_bounds: MemberAndBounds
    ) -> tuple[PyTree, PyTree, PyTree]:
        """The three kinds of constraint of one member, each of which must be at most zero.

        They are the game's `member_constraints`, then lower - decision and decision - upper for the
        bounds that differ among the members. Any that the game does not have are `None`.
        """
        member, lower, upper = member_and_bounds
        constraints = self.game.member_constraints
        values = None if constraints is None else constraints(decision, guard_unreadable(member))
        below_lower = _bound_violations(decision, lower, sign=-1)
        above_upper = _bound_violations(decision, upper, sign=1)
        return values, below_lower, above_upper

    def game_on_total(self) -> Game:
        """The shared constraints, as a game of one player who picks the total and has no cost."""
        return _one_player_game(self.game, cost=_zero_cost)


def total_of(x: PyTree) -> PyTree:
    """The sum of the members' decisions, which lie along the first axis of each leaf."""
    return jax.tree.map(lambda leaf: leaf.sum(0), x)


def read_members_decisions(game: AggregativeGame, x: UserData) -> tuple[PyTree, PyTree]:
    """Read all members' decisions from the user. Return them as arrays, and the first member's.

    If they are labelled by member, they are put in the order of the game's members.
    """
    x = Reader(Labels(rows=game._labels.rows)).read(x, "x")
    refuse_unreadable(x)
    num_members = count_scenarios(game.members)
    if any(leaf.shape[:1] != (num_members,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {num_members} members, got {jax.tree.map(np.shape, x)}"
        )
    return x, jax.tree.map(lambda leaf: leaf[0], x)


def _bound_violations(decision: PyTree, bound: PyTree, *, sign: int) -> PyTree:
    """sign * (decision - bound) for each leaf, or `None` where the bound is `None`."""

    def violation(limit: Array | None, leaf: Array) -> Array | None:
        return None if limit is None else sign * (leaf - limit)

    return jax.tree.map(violation, bound, decision, is_leaf=lambda node: node is None)


def _zero_cost(x: PyTree, theta: PyTree) -> Scalar:
    return jnp.zeros(())


def _first_member_alone(game: AggregativeGame) -> Game:
    """The game of the first member by itself, whose decision is then also the total.

    It reads the same fields of the scenarios as the aggregative game. So it can stand in for that
    in `check_arguments`, which knows only games of a few players.
    """

    def cost(x: PyTree, theta: PyTree) -> Scalar:
        member = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), game.members)
        return game.cost(x[0], x[0], guard_unreadable(member), theta)

    return _one_player_game(game, cost=cost)


def _one_player_game(game: AggregativeGame, *, cost: Callable[[PyTree, PyTree], Scalar]) -> Game:
    """A game of one player with this cost, who picks the total within the shared constraints."""
    shared = game.constraints
    if shared is None:
        return Game(costs=[cost])
    return Game(costs=[cost], constraints=lambda x, theta: shared(x[0], theta))
