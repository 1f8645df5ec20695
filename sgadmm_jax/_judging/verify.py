"""Check any point by solving each player's best response."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from .._modelling.game import Game, TwoStageGame
from .._modelling.scalars import positive_scalar
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.units import Precision
from .._runtime.arrays import concrete, irregular, largest
from .._runtime.compile import compiled, is_eager, own_settings
from .._solve.options import Options
from .._solve.route import solve_problem
from .._solve.solution import Solution
from .._solve.status import Status
from .deviation import best_responses, conclude, with_recourse
from .margins import cost_slopes, examine_all, examine_bounds
from .verification import FOREIGN, Verification, length_of

# Starts beside x, in lengths, from which a player at a maximum or a saddle rolls away.
_NUDGES = (0.0, 0.01, -0.01)
_QUICK_ITERATIONS = 20


def verify(
    game: Game | TwoStageGame,
    scenarios: Any,
    x: Any,
    *,
    y: Any = None,
    weights: Any = None,
    tol: Any = None,
    radius: Any = None,
) -> Verification:
    """Measure each player's regret at `x`, and the worst violation.

    A player may change both its stages, and its gain is in its own risk measure. A best response
    is global if the player's problem is convex, and local otherwise. It starts from `x`, and in a
    `Game` without risk also from two points beside it.

    Args:
        game: As for `solve`.
        scenarios: Likewise.
        x: The point to check, or a `Solution`.
        y: For a `TwoStageGame`, its second stage, with a leading axis of scenarios.
        weights: As for `solve`.
        tol: For `success`, relative to the size of each cost and row: 1e-6 in float64 and 1e-3
            in float32 by default.
        radius: Let no variable move further than this, to confirm a local equilibrium.
    """
    claimed = None
    if isinstance(x, Solution):
        if y is None and x.y is not None:
            claimed = (x.success, x.costs)
        x, y = x.x, x.y if y is None else y
    one = y if scenarios is None else jax.tree.map(lambda a: a[0] if np.ndim(a) else a, y)
    problem, x = prepare(game, scenarios, x, weights, name="x", y=one, y_name="y")
    default = 100 * Precision.of(problem.dtype).tol
    tol = positive_scalar(default if tol is None else tol, "tol", problem.dtype)
    reach = np.array(np.inf, problem.dtype)
    if radius is not None:
        reach = positive_scalar(radius, "radius", problem.dtype)
    model = problem.model
    if model.structure.two_stage or any(risk is not None for risk in model.risk):
        points, limit = with_recourse(problem, x, y, "y"), None if radius is None else reach
        moved = best_responses(problem, points, limit)
        found = conclude(problem, points, moved, tol, claimed, light=True)
        if claimed is not None and concrete(found._foreign):
            warnings.warn(FOREIGN, stacklevel=2)
        return found
    players = np.repeat(np.arange(model.players, dtype=np.int32), len(_NUDGES))[:, None]
    tasks = (players, np.tile(np.array(_NUDGES, problem.dtype), model.players))
    if is_eager((problem, x, reach)):
        responses = _respond_plainly(problem, np.asarray(x), np.asarray(reach), tasks)
    else:
        responses = _respond_all(problem, x, reach, tasks)
    return _conclude(problem, x, responses, tol, light=True)


class _Response(NamedTuple):
    x: Float[Array, " n"] | np.ndarray
    status: Int[Array, ""]


class _Deviation(NamedTuple):
    """One player's problem, on all variables, so that one program serves every player."""

    model: Model
    x: Float[Array, " n"]
    player: Int[Array, "1"]

    def cost(self, z: tuple[Array], theta: Any) -> Array:
        model, x = self.model, self.model.decisions.unflatten(z[0])
        costs = [lambda i=i: model.call(i, x, theta) for i in range(model.players)]
        return jax.lax.switch(jnp.asarray(self.player)[0], costs)

    def _rows(self, z: tuple[Array], theta: Any) -> Array:
        """The rows, less their error at `x`: the player cannot be asked to mend that."""
        given = self.model.rows(self.x, theta)
        return self.model.rows(z[0], theta) - jnp.where(
            self.model.is_equality | (given > 0), given, 0
        )

    def constraints(self, z: tuple[Array], theta: Any) -> Array:
        owner, rows = self.model.owner_of_row, self._rows(z, theta)
        if (owner >= 0).any():
            rows = jnp.where((owner < 0) | (owner == jnp.asarray(self.player)), rows, -1)
        is_equality = self.model.is_equality
        return rows[np.flatnonzero(~is_equality)] if is_equality.any() else rows

    def equalities(self, z: tuple[Array], theta: Any) -> Array:
        return self._rows(z, theta)[np.flatnonzero(self.model.is_equality)]


def _region(model: Model, x: Any, radius: Any, player: Any, nudge: Any) -> tuple[Any, Any, Any]:
    """Bounds that hold the rivals still, and a start."""
    xp: Any = jnp if isinstance(player, Tracer) else np
    own, low, high = (
        player == model.player_of_variable,
        xp.asarray(model.lower),
        xp.asarray(model.upper),
    )
    inside = xp.clip(x, low, high)
    lower = xp.where(own, xp.maximum(low, inside - radius), x)
    upper = xp.where(own, xp.minimum(high, inside + radius), x)
    return (
        lower,
        upper,
        xp.clip(x + nudge * irregular(x) * length_of(x, high - low, xp), lower, upper),
    )


def _respond_plainly(problem: Problem, x: np.ndarray, radius: Any, tasks: Any) -> _Response:
    """Where it can, this solves the game itself within narrower bounds, which needs no compile.

    That gives a best response if `x` is feasible, and no rival's own constraint comes to bind.
    """

    def within(lower: Any, upper: Any, start: Any, iterations: int) -> Solution:
        model = dataclasses.replace(problem.model, lower=lower, upper=upper)
        options = Options(max_iterations=iterations)
        return jax.device_get(
            solve_problem(dataclasses.replace(problem, model=model), start, options)
        )

    def respond(player: np.ndarray, nudge: Any) -> _Response:
        if feasible:
            solution = within(*_region(problem.model, x, radius, player, nudge), _QUICK_ITERATIONS)
            own = solution.multipliers.player_constraints
            rivals = jax.tree.leaves(own[: player[0]] + own[player[0] + 1 :])
            if solution.success and not any(map(np.any, rivals)):
                return _Response(
                    np.concatenate(jax.tree.leaves(solution.x), axis=None), solution.status
                )
        return jax.device_get(_respond(problem, x, radius, player, nudge))

    feasible = within(x, x, x, 0).success
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(respond, *tasks))


def _respond(problem: Problem, x: Any, radius: Any, player: Any, nudge: Any) -> _Response:
    """One best response, as the solution of a game with one player."""
    model = problem.model
    lower, upper, start = _region(model, x, radius, player, nudge)
    deviation = _Deviation(model, x, player)
    equalities = deviation.equalities if model.is_equality.any() else None
    game = Game([deviation.cost], deviation.constraints, equalities, None, (lower,), (upper,))
    data = None if problem.data is None else tuple(jax.tree.leaves(problem.data))
    with own_settings():
        alone, start = prepare(game, data, (start,), problem.weights)
    solution = solve_problem(alone, start, Options(max_iterations=200))
    return _Response(solution.x[0], solution.status)


@compiled
def _respond_all(problem: Problem, x: Array, radius: Array, tasks: Any) -> _Response:
    return jax.lax.map(lambda task: _respond(problem, x, radius, *task), tasks)


@compiled
def _conclude(problem: Problem, x: Array, responses: _Response, tol: Array) -> Verification:
    model = problem.model
    players, precision = model.players, Precision.of(x.dtype)
    slack = tol / precision.tol
    rows, bounds = examine_all(problem, x), examine_bounds(model, x)
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (rows, bounds)]).all()
    costs = problem.mean_costs(x)

    def gain(task: tuple[Array, _Response]) -> Array:
        player, (z, status) = task
        there = examine_all(problem, z)
        allowed = there.violation <= jnp.maximum(rows.violation, 0) + slack * there.margin
        foreign = (model.owner_of_row >= 0) & (model.owner_of_row != player)
        counts = (status == Status.SOLVED) | (allowed | foreign[None, :]).all()
        saved = (costs - problem.mean_costs(jnp.asarray(z)))[player]
        return jnp.where(
            status == Status.DIVERGED, jnp.inf, jnp.where(counts & (saved > 0), saved, 0)
        )

    gains = jax.lax.map(gain, (jnp.repeat(jnp.arange(players), len(_NUDGES)), responses))
    gains, status = gains.reshape(players, -1), responses.status.reshape(players, -1)
    solved = (status == Status.SOLVED).any(1) & jnp.isfinite(costs)
    allowance = tol * _cost_sizes(problem, x, costs) + 30 * precision.eps * jnp.abs(costs)
    regret = jnp.where(solved | (gains.max(1) > allowance), gains.max(1), jnp.nan)
    best = responses.x.reshape(players, -1, len(x))[jnp.arange(players), gains.argmax(1)]
    return Verification(
        feasible & (regret <= allowance).all(),
        regret,
        largest(rows.violation, bounds.violation),
        tuple(model.decisions.unflatten(best[i])[i] for i in range(players)),
    )


def _cost_sizes(problem: Problem, x: Array, costs: Array) -> Float[Array, " players"]:
    """Each cost's size, or its change over a length if less: a tiny cost must not pass."""
    model, length = problem.model, length_of(x, problem.model.upper - problem.model.lower)
    own = (model.player_of_variable[None, :] == np.arange(len(costs))[:, None]).astype(x.dtype)

    gradient, bend = cost_slopes(problem, x, length)
    size = jnp.maximum(1, jnp.abs(costs) + own @ (gradient * jnp.abs(x)))
    return jnp.minimum(size, own @ ((gradient + bend) * length))
