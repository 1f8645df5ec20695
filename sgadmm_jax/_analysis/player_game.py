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
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.nodes import prepare_nodes
from .._reformulate.stages import take_entries
from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.compile import cached_jit, is_eager, package_settings
from .._runtime.precision import Precision
from .._runtime.scalars import Scalar
from .._solve.solution import Solution
from .candidate import Candidate
from .deviation import DeviatingGame
from .objectives import RiskMeasure
from .point import Point, join_stages, map_scenarios, primal_scales
from .prices import Prices, price_error_gradient
from .rules import (
    PlayerIndex,
    applies_to,
    may_bind,
    radius_bounds,
    radius_constraints,
    share_of_prices,
    with_proximal_term,
    without_error_at_point,
)

# The limit on iterations in a game of one stage with no risk. There an iteration is a round, which
# is a whole Newton search. Any other game has the default limit of `solve`.
_MOST_ROUNDS = 200


class Task(NamedTuple):
    """One best response to find.

    Attributes:
        player: Whose it is.
        offset: How far from the point the solve starts, in primal scales. A tree ignores it.
        risk: The tail and the weight of the player's CVaR, or `None`.
    """

    player: Int[Array | np.ndarray, "1"]
    offset: Float[Array | np.ndarray, ""]
    risk: RiskMeasure


class Tariff(NamedTuple):
    """What a price taker pays in one scenario or in each, given that the scenario occurs.

    Attributes:
        prices: The prices, times the player's share and over the scenario's probability.
        stiffness: For each variable, the curvature of the term that `proximal` adds to the cost.
    """

    prices: Prices
    stiffness: Float[Array, "*S n+k"]


class ScenarioData(NamedTuple):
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
    candidate: Candidate, task: Task, start: Point, tariff: Tariff | None
) -> DeviatingGame:
    """The deviating game of a player in a `Game` or a `TwoStageGame`.

    Its solve sets out from `start`, moved by the task's offset. The `tariff` is `None` unless the
    player takes prices.
    """
    problem = candidate.problem
    is_recourse = problem.model.structure.is_recourse
    xp = array_module((candidate, task, start))
    x, y = xp.asarray(candidate.point.x), xp.asarray(candidate.point.y)
    lower, upper = xp.asarray(problem.model.lower), xp.asarray(problem.model.upper)
    functions = _PlayerFunctions.of(candidate, task, x)

    x_lower, x_upper = radius_bounds(
        x, lower[~is_recourse], upper[~is_recourse], candidate.radius, xp
    )
    # Both bounds of a rival's variable are its value at the point.
    x_lower = xp.where(functions.owns_x, x_lower, x)
    x_upper = xp.where(functions.owns_x, x_upper, x)
    scales = primal_scales(x, (upper - lower)[~is_recourse], xp)
    offset = task.offset * generic_direction(x) * scales
    x0 = functions.by_player(xp.clip(xp.asarray(start.x) + offset, x_lower, x_upper))

    arguments = functions.common_arguments()
    arguments.update(lower=functions.by_player(x_lower), upper=functions.by_player(x_upper))
    game: Game | TwoStageGame
    if is_recourse.any() or functions.has_cashier:
        # A rival's y is held at zero and never read. The functions take it from the data instead.
        game = TwoStageGame(
            recourse_lower=functions.by_player(xp.where(functions.owns_y, lower[is_recourse], 0)),
            recourse_upper=functions.by_player(xp.where(functions.owns_y, upper[is_recourse], 0)),
            **arguments,
        )
        recourse = functions.recourse_start(xp.asarray(start.y))
        y0 = tuple(per_scenario[0] for per_scenario in recourse)
    else:
        game = Game(**arguments)
        recourse = None
        y0 = None

    data = ScenarioData(x=None, y=y, tariff=tariff, theta=tuple(jax.tree.leaves(problem.data)))
    keeps_weights = tariff is None or problem.weights is None
    weights = problem.weights if keeps_weights else _positive_weights(problem)
    with package_settings():
        deviating_problem, flat_start = prepare(game, data, x0, weights, y=y0)

    def read_response(solution: Solution) -> Point:
        moved_y = xp.where(functions.owns_y[None], solution.y[0], y) if is_recourse.any() else y
        return Point(x=solution.x[0], y=moved_y)

    is_solved_in_rounds = recourse is None and task.risk is None
    return DeviatingGame(
        problem=deviating_problem,
        start=flat_start,
        read_response=read_response,
        recourse=recourse,
        max_iterations=_MOST_ROUNDS if is_solved_in_rounds else None,
    )


def game_on_tree(
    candidate: Candidate, task: Task, start: Point, tariff: Tariff | None
) -> DeviatingGame:
    """The deviating game of a player in a `MultistageGame`.

    Its solve sets out from `start`. The `tariff` is `None` unless the player takes prices.
    """
    problem, point, tree = candidate.problem, candidate.point, candidate.tree
    assert tree is not None
    model = problem.model
    initial = point.x[0]
    functions = _PlayerFunctions.of(candidate, task, None)
    is_at_node = model.structure.is_recourse
    # A rival's decisions are held at zero and never read. The functions take them from the data.
    lower = jnp.where(functions.owns_y, jnp.asarray(model.lower)[is_at_node], 0)
    upper = jnp.where(functions.owns_y, jnp.asarray(model.upper)[is_at_node], 0)
    game = MultistageGame(
        initial=functions.by_player(initial),
        lower=functions.by_player(lower),
        upper=functions.by_player(upper),
        **functions.common_arguments(),
    )

    deviating_tree = copy.copy(tree)  # The same nodes, with other data.
    theta = tuple(jax.tree.leaves(problem.data))
    deviating_tree.data = ScenarioData(x=point.x, y=point.y, tariff=tariff, theta=theta)
    recourse = functions.recourse_start(start.y)
    at_root = [per_node[0] for per_node in recourse]
    with package_settings():
        deviating_problem, flat_start = prepare_nodes(game, deviating_tree, at_root, None)

    def read_response(solution: Solution) -> Point:
        per_node = jnp.where(functions.owns_y[None], solution.x[0], point.y)
        return Point.on_tree(tree, initial, per_node)

    return DeviatingGame(
        problem=deviating_problem,
        start=flat_start,
        read_response=read_response,
        recourse=recourse,
        tree=deviating_tree,
    )


@cached_jit
def conditional_prices(
    candidate: Candidate, player: PlayerIndex
) -> tuple[Prices, Float[Array, "S n+k"]]:
    """The prices of a `Tariff` for this player, and the gradient sizes for its proximal term.

    A gradient size is |the cost's gradient| + |the payment's gradient|, plus the part of the latter
    that errors in the prices may cause. It is zero for a rival's variable.
    """
    problem, model = candidate.problem, candidate.problem.model
    assert candidate.prices is not None
    if candidate.tree is None:
        probabilities = _positive_weights(problem)
    else:  # The multipliers of a node that cannot be reached are zero.
        probabilities = positive_or(jnp.asarray(problem.weights), 1)
    share = share_of_prices(model, player)
    prices = candidate.prices.times(share / probabilities)

    def gradient_sizes(z: Array, theta: PyTree, prices: Prices) -> Array:
        of_cost = share * model.gradient(z, theta)  # The model's gradient is divided by the share.
        of_payment = jax.grad(prices.payment, argnums=1)(model, z, z, theta)
        size = finite_part(jnp.abs(of_cost) + jnp.abs(of_payment))
        size += share * price_error_gradient(model, z, theta)
        return jnp.where(model.player_of_variable == player, size, 0)

    return prices, map_scenarios(problem, candidate.point, gradient_sizes, prices)


def array_module(values: PyTree) -> ModuleType:
    """NumPy for concrete values, which spares a plain call many small programs, or else JAX's."""
    return np if is_eager(values) else jnp


def _positive_weights(problem: Problem) -> Float[Array, " S"]:
    """The scenarios' probabilities, with a negligible one in place of zero.

    A scenario of probability zero still has a price if it binds, and a cost must carry that.
    """
    negligible = Precision.of(problem.dtype).tol / problem.num_scenarios
    return positive_or(problem.scenarios.weights, negligible)


class _PlayerFunctions(NamedTuple):
    """The costs and constraints of the deviating game.

    Like a user's functions, they take `(x, data)` in a game of one stage, and otherwise
    `(x, y, data)`. Here x and y have an entry for the player, and one for any cashier.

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
    def of(
        cls, candidate: Candidate, task: Task, x: Float[Array, " n"] | None
    ) -> "_PlayerFunctions":
        """The functions for this task, with `x` as the first stage of the point."""
        return cls(
            model=candidate.problem.model,
            x=x,
            task=task,
            radius=candidate.radius,
            takes_prices=candidate.prices is not None,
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
        """All players' variables after the deviation, and at the point.

        The `rest` is y and the scenario's data, or in a game of one stage just the data.
        """
        data = rest[-1]
        second = data.y
        has_second_stage = len(rest) == 2
        if has_second_stage:
            y = rest[0]
            second = jnp.where(self.owns_y, y[0], data.y)
        first = x[0]
        first_at_point = self.x
        if first_at_point is None:  # On a tree, each node has its own first stage.
            first_at_point = data.x
            first = jnp.where(self.owns_x, first, first_at_point)
        z = join_stages(self.model, first, second)
        origin = join_stages(self.model, first_at_point, data.y)
        return z, origin

    def _cost(self, *arguments: PyTree) -> Scalar:
        """The player's cost, with what it is charged unless a cashier carries that."""
        model, data = self.model, arguments[-1]
        z, origin = self._variables(*arguments)
        decisions = model.decisions.unflatten(z)
        costs = [lambda i=i: model.call(i, decisions, data.theta) for i in range(model.num_players)]
        cost = jax.lax.switch(jnp.asarray(self.task.player)[0], costs)
        if not self.takes_prices or self.has_cashier:
            return cost
        return cost + self._charge(z, origin, data)

    def _charge(self, z: Array, origin: Array, data: ScenarioData) -> Scalar:
        """What a price taker is charged in one scenario for moving from `origin` to `z`."""
        assert data.tariff is not None
        payment = data.tariff.prices.payment(self.model, z, origin, data.theta)
        return with_proximal_term(payment, stiffness=data.tariff.stiffness, move=z - origin)

    def _constraint_values(self, *arguments: PyTree) -> Float[Array, " m"]:
        """All the user's constraints after the deviation, less their error at the point."""
        model, theta = self.model, arguments[-1].theta
        z, origin = self._variables(*arguments)
        values, at_point = model.constraints(z, theta), model.constraints(origin, theta)
        return without_error_at_point(values, at_point, model.is_equality)

    def _inequalities(self, *arguments: PyTree) -> list[Array]:
        """The user's inequalities that bind the player, then the radius, then the cashier's."""
        model, data = self.model, arguments[-1]
        values = self._constraint_values(*arguments)
        if (model.owner_of_constraint >= 0).any():
            # The player is traced, so its rivals' constraints cannot be left out. They are slack.
            values = jnp.where(applies_to(model, self.task.player), values, -1)
        is_imposed = may_bind(model, takes_prices=self.takes_prices) & ~model.is_equality
        inequalities = [take_entries(values, np.flatnonzero(is_imposed))]

        has_second_stage = len(arguments) == 3
        if self.radius is not None and has_second_stage:
            y = arguments[1]
            move = jnp.where(self.owns_y, y[0] - data.y, 0)
            inequalities += radius_constraints(move, self.radius)
        if self.has_cashier:
            charge = self._charge(*self._variables(*arguments), data)
            inequalities.append(charge - _cashier_cost(*arguments))
        return inequalities

    def _equalities(self, *arguments: PyTree) -> Array:
        """The equalities that bind the player. All are shared, so a price taker has none."""
        is_imposed = may_bind(self.model, takes_prices=self.takes_prices) & self.model.is_equality
        return take_entries(self._constraint_values(*arguments), np.flatnonzero(is_imposed))


def _cashier_cost(x: tuple[Array, ...], y: tuple[Array, ...], data: ScenarioData) -> Scalar:
    """The cashier's cost in a scenario, which is its one variable there."""
    return y[1]
