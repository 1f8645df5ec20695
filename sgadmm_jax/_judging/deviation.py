"""A player's best response, in all its stages and in its own risk measure."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._modelling.game import Game, MultistageGame, TwoStageGame
from .._modelling.risk import CVaR
from .._modelling.tree import ScenarioTree
from .._problem.layout import flatten
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import irregular
from .._runtime.compile import compiled, is_eager, own_settings
from .._solve.options import Options
from .._solve.route import solve_problem
from .._solve.trees import solve_on_tree
from .._stages.terms import pick
from .._trees.problem import prepare_nodes
from .verification import FOREIGN, length_of

_MOST_ROUNDS = 200


class Point(NamedTuple):
    """The first stage, and the second in each scenario. That may have no variables.

    On a tree they are each node's parent's decisions, and its own.
    """

    x: Float[Array, "*S n"]
    y: Float[Array, "S k"]

    @classmethod
    def of(cls, problem: Problem, z: Array, y: PyTree, name: str) -> "Point":
        """From the first stage of `z`, and a second like the user's `y`."""
        later, leaves = problem.model.structure.later, jax.tree.leaves(y)
        leading = () if problem.data is None else (problem.count,)
        if any(np.shape(leaf)[: len(leading)] != leading for leaf in leaves):
            raise ValueError(
                f"{name}: expected a leading axis of {problem.count} scenarios, "
                f"got {jax.tree.map(np.shape, y)}. {FOREIGN}"
            )
        return cls(z[np.flatnonzero(~later)], flatten(leaves, problem.dtype, (problem.count,)))

    @classmethod
    def on(cls, tree: ScenarioTree, initial: Array, y: Float[Array, "nodes k"]) -> "Point":
        return cls(jnp.vstack([initial[None], y[tree.parents[1:]]]), y)


def joined(model: Model, x: Array, y: Array) -> Float[Array, " n+k"]:
    """One scenario's variables, in the model's order."""
    return pick(jnp.concatenate([x, y]), np.argsort(np.argsort(model.structure.later, stable=True)))


def in_each(problem: Problem, point: Point, function: Any) -> Any:
    """`function(z, theta)` in every scenario."""

    def one(theta: Any, x: Any, y: Array) -> Any:
        return function(joined(problem.model, point.x if x is None else x, y), theta)

    def visit(chunk: Scenarios, *own: Any) -> tuple[None, Any]:
        return None, chunk.map(one, *own)

    above = point.x if point.x.ndim > 1 else None
    return problem.scenarios.sweep(visit, above, point.y, width=3 * problem.width)[1]


class _Alone(NamedTuple):
    """One player's problem, on all variables, so that one program serves every player.

    Bounds hold the rivals' x still. Their y comes with the scenario, in front of the user's data.
    On a tree there is no one `x`, and the rivals' comes next.
    """

    model: Model
    x: Float[Array, " n"] | None
    player: Int[Array, "1"]
    radius: Any

    def owns(self, later: bool) -> Any:
        return self.model.player_of_variable[self.model.structure.later == later] == self.player

    def _moved(self, x: tuple[Array], *rest: Any) -> tuple[Array, Array, Any]:
        """The variables, those at the point, and the scenario."""
        *y, (given, *theta) = rest
        own = jnp.where(self.owns(True), y[0][0], given) if y else given
        first, before = x[0], self.x
        if before is None:
            before, *theta = theta
            first = jnp.where(self.owns(False), first, before)
        return joined(self.model, first, own), joined(self.model, before, given), theta

    def cost(self, *arguments: Any) -> Array:
        (z, _, theta), model = self._moved(*arguments), self.model
        decisions = model.decisions.unflatten(z)
        costs = [lambda i=i: model.call(i, decisions, theta) for i in range(model.players)]
        return jax.lax.switch(jnp.asarray(self.player)[0], costs)

    def _rows(self, *arguments: Any) -> Array:
        """The rows, less their error at the point: the player cannot be asked to mend that."""
        z, point, theta = self._moved(*arguments)
        rows, given = self.model.rows(z, theta), self.model.rows(point, theta)
        return rows - jnp.where(self.model.is_equality | (given > 0), given, 0)

    def constraints(self, *arguments: Any) -> list[Array]:
        owner, rows = self.model.owner_of_row, self._rows(*arguments)
        if (owner >= 0).any():
            rows = jnp.where((owner < 0) | (owner == self.player), rows, -1)
        found = [pick(rows, np.flatnonzero(~self.model.is_equality))]
        if self.radius is not None and len(arguments) == 3:
            change = jnp.where(self.owns(True), arguments[1][0] - arguments[2][0], 0)
            found += [change - self.radius, -change - self.radius]
        return found

    def equalities(self, *arguments: Any) -> Array:
        return pick(self._rows(*arguments), np.flatnonzero(self.model.is_equality))


def best_responses(
    problem: Problem,
    point: Point,
    radius: Any,
    nudges: tuple[float, ...],
    tree: ScenarioTree | None,
) -> tuple[Point, Int[Array, "players nudges"]]:
    """Each player's, from each start that lies so many lengths beside the point; and the status."""
    model, found = problem.model, {}
    for averse in (False, True):
        players = [i for i, risk in enumerate(model.risk) if (risk is not None) == averse]
        tasks = [
            (np.array([i], np.int32), np.array(nudge, problem.dtype), model.risk[i])
            for i in players
            for nudge in nudges
        ]
        if is_eager((problem, point, radius)):
            own = [_respond(problem, point, radius, tree, *task) for task in tasks]
        elif tasks:
            stacked = _respond_all(problem, point, radius, tree, _stack(tasks))
            own = [jax.tree.map(lambda a, k=k: a[k], stacked) for k in range(len(tasks))]
        for k, player in enumerate(players):
            found[player] = _stack(own[k * len(nudges) : (k + 1) * len(nudges)])
    return _stack([found[player] for player in range(model.players)])


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: _module(leaves).stack(leaves), *trees)


def _module(values: Any) -> Any:
    """NumPy spares a plain call many small programs."""
    return np if is_eager(values) else jnp


@compiled
def _respond_all(problem: Problem, point: Point, radius: Any, tree: Any, tasks: Any) -> Any:
    return jax.lax.map(lambda task: _respond(problem, point, radius, tree, *task), tasks)


def _respond(
    problem: Problem, point: Point, radius: Any, tree: Any, player: Any, nudge: Any, risk: Any
) -> tuple[Point, Array]:
    """One best response, as the solution of a game with one player."""
    if tree is not None:
        return _respond_on(tree, problem, point, _Alone(problem.model, None, player, radius), risk)
    model, later = problem.model, problem.model.structure.later
    xp = _module((problem, point, player))
    (x, y), lower, upper = map(xp.asarray, point), xp.asarray(model.lower), xp.asarray(model.upper)
    alone, reach = _Alone(model, x, player, radius), np.inf if radius is None else radius
    inside = xp.clip(x, lower[~later], upper[~later])
    low = xp.where(alone.owns(False), xp.maximum(lower[~later], inside - reach), x)
    high = xp.where(alone.owns(False), xp.minimum(upper[~later], inside + reach), x)
    length = length_of(x, (upper - lower)[~later], xp)
    start = xp.clip(x + nudge * irregular(x) * length, low, high)
    functions = ([alone.cost], alone.constraints, alone.equalities, None, (low,), (high,))
    data, risks = (y, *jax.tree.leaves(problem.data)), (risk and CVaR(*risk),)
    game: Any = Game(*functions, risk=risks)
    options, y0 = Options(max_iterations=2000 if risk else _MOST_ROUNDS), None
    if later.any():
        bounds = [(xp.where(alone.owns(True), a[later], 0),) for a in (lower, upper)]
        game, y0 = TwoStageGame(*functions, *bounds, risk=risks), (y[0],)
        options = Options(recourse=y)
    with own_settings():
        own, start = prepare(game, data, (start,), problem.weights, y=y0)
    solution = solve_problem(own, start, options)
    moved = xp.where(alone.owns(True)[None], solution.y[0], y) if later.any() else y
    return Point(solution.x[0], moved), solution.status


def _respond_on(
    tree: ScenarioTree, problem: Problem, point: Point, alone: _Alone, risk: Any
) -> tuple[Point, Array]:
    model, mine, later = problem.model, alone.owns(True), problem.model.structure.later
    bounds = [(jnp.where(mine, jnp.asarray(a)[later], 0),) for a in (model.lower, model.upper)]
    functions = (alone.constraints, alone.equalities, None)
    game = MultistageGame(
        [alone.cost], (point.x[0],), *functions, bounds[0], bounds[1], (risk and CVaR(*risk),)
    )
    given = copy.copy(tree)
    given.data = (point.y, point.x, *jax.tree.leaves(problem.data))
    with own_settings():
        own, start = prepare_nodes(game, given, (point.y[0],), None)
    solution = solve_on_tree(own, given, start, Options(recourse=point.y), tuple)
    return Point.on(
        tree, point.x[0], jnp.where(mine[None], solution.x[0], point.y)
    ), solution.status
