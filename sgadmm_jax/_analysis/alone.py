"""Write down the deviating game of one player, in stages or on a tree.

It is the player's own problem with its rivals held, under the `rules` of a deviation, as a game
that `solve` can take. `players` asks for it, and `deviation` solves it. The game has all players'
variables, and the player is a traced number, so that one compiled program serves them all. Bounds
hold the rivals' first stage still. Their second stage comes with each scenario.

A risk-averse player who takes prices needs a second player, the *cashier*. What a player pays for
shared constraints counts by its mean, and stays outside its CVaR. So the cashier has one variable
in each scenario, minimises its mean, and shares the constraint that it covers the payment. That
constraint's multiplier is the scenario's probability, so the player faces the mean payment.
"""

import copy
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.risk import CVaR
from .._model.tree import ScenarioTree
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.nodes import prepare_nodes
from .._reformulate.stages import take_entries
from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.compile import compiled, is_eager, package_settings
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .deviation import DeviatingGame
from .point import Point, in_each, joined
from .prices import Prices, price_error_slopes
from .rules import (
    PlayerIndex,
    Scalar,
    applies_to,
    may_bind,
    radius_bounds,
    radius_constraints,
    share_of_prices,
    with_proximal_term,
    without_error_at_point,
)
from .verification import length_of

_MOST_ROUNDS = 200  # For a game of one stage with no risk, in which a round is a whole search.


class Judged(NamedTuple):
    """A point of a game, and the terms on which a player may deviate from it.

    Attributes:
        problem: The game.
        point: The point.
        tol: The gain that counts as none, relative to the size of a cost.
        radius: How far each variable may move, or `None`.
        tree: The tree, if the problem's scenarios are its nodes.
        prices: What the shared constraints cost, or `None` if they bind instead.
    """

    problem: Problem
    point: Point
    tol: Scalar
    radius: Scalar | None = None
    tree: ScenarioTree | None = None
    prices: Prices | None = None


class Task(NamedTuple):
    """One best response to find.

    Attributes:
        player: Whose it is.
        nudge: How many lengths beside the point the solve starts. A tree ignores it.
        risk: The tail and the weight of the player's CVaR, or `None`.
    """

    player: Int[Array | np.ndarray, "1"]
    nudge: Float[Array | np.ndarray, ""]
    risk: tuple[Array, Array] | None


class Tariff(NamedTuple):
    """What a price taker pays in one scenario or in each, given that the scenario occurs.

    Attributes:
        prices: The prices, times the player's share and over the scenario's probability.
        stiffness: That of the proximal term. See `proximal`.
    """

    prices: Prices
    stiffness: Float[Array, "*S n+k"]


class Situation(NamedTuple):
    """The data of the deviating game, in one scenario or in each.

    Attributes:
        x: On a tree, all players' decisions at the parent node. Otherwise it is `None`.
        y: All players' second stage at the point, or on a tree their decisions at the node.
        tariff: It is `None` unless the player takes prices.
        theta: The leaves of the user's scenario.
    """

    x: Float[Array, "*S n"] | None
    y: Float[Array, "*S k"]
    tariff: Tariff | None
    theta: tuple[Array, ...]


def game_in_stages(
    judged: Judged, task: Task, start: Point, tariff: Tariff | None
) -> DeviatingGame:
    """The deviating game of a player in a `Game` or a `TwoStageGame`."""
    problem = judged.problem
    is_recourse = problem.model.structure.is_recourse
    xp = array_module((judged, task, start))
    x, y = map(xp.asarray, judged.point)
    lower, upper = xp.asarray(problem.model.lower), xp.asarray(problem.model.upper)
    alone = _Alone.of(judged, task, x)

    x_lower, x_upper = radius_bounds(x, lower[~is_recourse], upper[~is_recourse], judged.radius, xp)
    x_lower = xp.where(alone.owns_x, x_lower, x)
    x_upper = xp.where(alone.owns_x, x_upper, x)
    nudge = task.nudge * generic_direction(x) * length_of(x, (upper - lower)[~is_recourse], xp)
    x0 = alone.by_player(xp.clip(xp.asarray(start.x) + nudge, x_lower, x_upper))

    arguments = alone.common_arguments()
    arguments.update(lower=alone.by_player(x_lower), upper=alone.by_player(x_upper))
    game: Game | TwoStageGame
    if is_recourse.any() or alone.has_cashier:
        game = TwoStageGame(
            recourse_lower=alone.by_player(xp.where(alone.owns_y, lower[is_recourse], 0)),
            recourse_upper=alone.by_player(xp.where(alone.owns_y, upper[is_recourse], 0)),
            **arguments,
        )
        recourse = alone.recourse_start(xp.asarray(start.y))
        y0 = tuple(per_scenario[0] for per_scenario in recourse)
    else:
        game, recourse, y0 = Game(**arguments), None, None

    data = Situation(x=None, y=y, tariff=tariff, theta=tuple(jax.tree.leaves(problem.data)))
    keeps_weights = tariff is None or problem.weights is None
    weights = problem.weights if keeps_weights else _positive_weights(problem)
    with package_settings():
        deviating_problem, flat_start = prepare(game, data, x0, weights, y=y0)

    def read_response(solution: Solution) -> Point:
        moved_y = xp.where(alone.owns_y[None], solution.y[0], y) if is_recourse.any() else y
        return Point(x=solution.x[0], y=moved_y)

    is_plain_game = recourse is None and task.risk is None
    return DeviatingGame(
        problem=deviating_problem,
        start=flat_start,
        read_response=read_response,
        recourse=recourse,
        max_iterations=_MOST_ROUNDS if is_plain_game else None,
    )


def game_on_tree(judged: Judged, task: Task, start: Point, tariff: Tariff | None) -> DeviatingGame:
    """The deviating game of a player in a `MultistageGame`."""
    problem, point, tree = judged.problem, judged.point, judged.tree
    assert tree is not None
    model, initial = problem.model, point.x[0]
    alone = _Alone.of(judged, task, None)
    is_own, is_at_node = alone.owns_y, model.structure.is_recourse
    game = MultistageGame(
        initial=alone.by_player(initial),
        lower=alone.by_player(jnp.where(is_own, jnp.asarray(model.lower)[is_at_node], 0)),
        upper=alone.by_player(jnp.where(is_own, jnp.asarray(model.upper)[is_at_node], 0)),
        **alone.common_arguments(),
    )

    deviating_tree = copy.copy(tree)
    theta = tuple(jax.tree.leaves(problem.data))
    deviating_tree.data = Situation(x=point.x, y=point.y, tariff=tariff, theta=theta)
    recourse = alone.recourse_start(start.y)
    at_root = [per_node[0] for per_node in recourse]
    with package_settings():
        deviating_problem, flat_start = prepare_nodes(game, deviating_tree, at_root, None)

    def read_response(solution: Solution) -> Point:
        return Point.on(tree, initial, jnp.where(is_own[None], solution.x[0], point.y))

    return DeviatingGame(
        problem=deviating_problem,
        start=flat_start,
        read_response=read_response,
        recourse=recourse,
        tree=deviating_tree,
    )


@compiled
def conditional_prices(judged: Judged, player: PlayerIndex) -> tuple[Prices, Float[Array, "S n+k"]]:
    """The prices of a `Tariff` for this player, and the slopes that `proximal` describes."""
    problem, model = judged.problem, judged.problem.model
    assert judged.prices is not None
    if judged.tree is None:
        probabilities = _positive_weights(problem)
    else:  # The multipliers of a node that cannot be reached are zero.
        probabilities = positive_or(jnp.asarray(problem.weights), 1)
    share = share_of_prices(model, player)
    prices = judged.prices.times(share / probabilities)

    def slopes(z: Array, theta: PyTree, prices: Prices) -> Array:
        of_cost = share * model.gradient(z, theta)  # The model's gradient is divided by the share.
        of_payment = jax.grad(prices.payment, argnums=1)(model, z, z, theta)
        size = finite_part(jnp.abs(of_cost) + jnp.abs(of_payment))
        size += share * price_error_slopes(model, z, theta)
        return jnp.where(model.player_of_variable == player, size, 0)

    return prices, in_each(problem, judged.point, slopes, prices)


def array_module(values: PyTree) -> ModuleType:
    """NumPy for concrete values, which spares a plain call many small programs, or else JAX's."""
    return np if is_eager(values) else jnp


def _positive_weights(problem: Problem) -> Float[Array, " S"]:
    """The scenarios' probabilities, with a negligible one in place of zero.

    A scenario of probability zero still has a price if it binds, and a cost must carry that.
    """
    negligible = Precision.of(problem.dtype).tol / problem.num_scenarios
    return positive_or(problem.scenarios.weights, negligible)


class _Alone(NamedTuple):
    """The costs and constraints of the deviating game.

    Like a user's functions, they take `(x, situation)` in a game of one stage, and otherwise
    `(x, y, situation)`. Here x and y have an entry for the player, and one for any cashier.

    Attributes:
        model: The user's game.
        x: The first stage of the point that is judged, or `None` on a tree.
        task: Who deviates, and with what risk measure.
        radius: How far each variable may move, or `None`.
        takes_prices: Whether the player pays for the shared constraints, and is not bound by them.
    """

    model: Model
    x: Float[Array, " n"] | None
    task: Task
    radius: Scalar | None
    takes_prices: bool

    @classmethod
    def of(cls, judged: Judged, task: Task, x: Float[Array, " n"] | None) -> "_Alone":
        """The functions for this task, with `x` as the first stage of the point."""
        return cls(
            model=judged.problem.model,
            x=x,
            task=task,
            radius=judged.radius,
            takes_prices=judged.prices is not None,
        )

    @property
    def has_cashier(self) -> bool:
        """Whether a second player carries the payment, to keep it outside the first one's CVaR."""
        return self.takes_prices and self.task.risk is not None

    @property
    def owns_x(self) -> Bool[Array | np.ndarray, " n"]:
        """Which variables of the first stage, or of a node's parent, are the player's."""
        return self.model.player_of_variable[~self.model.structure.is_recourse] == self.task.player

    @property
    def owns_y(self) -> Bool[Array | np.ndarray, " k"]:
        """Which variables of the second stage, or of a node, are the player's."""
        return self.model.player_of_variable[self.model.structure.is_recourse] == self.task.player

    def by_player(self, of_player: PyTree, of_cashier: PyTree = None) -> tuple[PyTree, ...]:
        """An argument of the deviating game that has one entry for each of its players."""
        return (of_player, of_cashier) if self.has_cashier else (of_player,)

    def recourse_start(self, y: Float[Array, "S k"]) -> tuple[Array, ...]:
        """The start of the second stage: `y` for the player, and zero for any cashier."""
        return self.by_player(y, np.zeros(len(y), y.dtype))

    def common_arguments(self) -> dict[str, Any]:
        """The arguments that `Game`, `TwoStageGame` and `MultistageGame` all take alike."""
        risk = self.task.risk
        return {
            "costs": self.by_player(self._cost, _cashier_cost),
            "constraints": self._inequalities,
            "equalities": self._equalities,
            "risk": self.by_player(None if risk is None else CVaR(*risk)),
        }

    def _variables(self, x: tuple[Array, ...], *rest: PyTree) -> tuple[Array, Array]:
        """All players' variables after the deviation, and at the point."""
        *y, situation = rest
        second = jnp.where(self.owns_y, y[0][0], situation.y) if y else situation.y
        first, first_at_point = x[0], self.x
        if first_at_point is None:
            first_at_point = situation.x
            first = jnp.where(self.owns_x, first, first_at_point)
        return joined(self.model, first, second), joined(self.model, first_at_point, situation.y)

    def _cost(self, *arguments: PyTree) -> Scalar:
        """The player's cost, with what it is charged unless a cashier carries that."""
        model, situation = self.model, arguments[-1]
        z, origin = self._variables(*arguments)
        decisions = model.decisions.unflatten(z)
        costs = [
            lambda i=i: model.call(i, decisions, situation.theta) for i in range(model.num_players)
        ]
        cost = jax.lax.switch(jnp.asarray(self.task.player)[0], costs)
        if not self.takes_prices or self.has_cashier:
            return cost
        return cost + self._charge(z, origin, situation)

    def _charge(self, z: Array, origin: Array, situation: Situation) -> Scalar:
        """What a price taker is charged in one scenario for moving from `origin` to `z`."""
        assert situation.tariff is not None
        prices, stiffness = situation.tariff
        payment = prices.payment(self.model, z, origin, situation.theta)
        return with_proximal_term(payment, stiffness=stiffness, move=z - origin)

    def _constraint_values(self, *arguments: PyTree) -> Float[Array, " m"]:
        """All the user's constraints after the deviation, less their error at the point."""
        model, theta = self.model, arguments[-1].theta
        z, origin = self._variables(*arguments)
        values, at_point = model.constraints(z, theta), model.constraints(origin, theta)
        return without_error_at_point(values, at_point, model.is_equality)

    def _inequalities(self, *arguments: PyTree) -> list[Array]:
        """The user's inequalities that bind the player, then the radius, then the cashier's."""
        model, situation = self.model, arguments[-1]
        values = self._constraint_values(*arguments)
        if (model.owner_of_constraint >= 0).any():
            # The player is traced, so its rivals' constraints cannot be left out. They are slack.
            values = jnp.where(applies_to(model, self.task.player), values, -1)
        is_kept = may_bind(model, takes_prices=self.takes_prices) & ~model.is_equality
        inequalities = [take_entries(values, np.flatnonzero(is_kept))]

        has_second_stage = len(arguments) == 3
        if self.radius is not None and has_second_stage:
            move = jnp.where(self.owns_y, arguments[1][0] - situation.y, 0)
            inequalities += radius_constraints(move, self.radius)
        if self.has_cashier:
            charge = self._charge(*self._variables(*arguments), situation)
            inequalities.append(charge - _cashier_cost(*arguments))
        return inequalities

    def _equalities(self, *arguments: PyTree) -> Array:
        """The equalities that bind the player. All are shared, so a price taker has none."""
        is_kept = may_bind(self.model, takes_prices=self.takes_prices) & self.model.is_equality
        return take_entries(self._constraint_values(*arguments), np.flatnonzero(is_kept))


def _cashier_cost(x: tuple[Array, ...], y: tuple[Array, ...], situation: Situation) -> Scalar:
    """The cashier's cost in a scenario, which is its one variable there."""
    return y[1]
