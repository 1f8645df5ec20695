"""Check any point by solving each player's best response."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile import compiled, is_eager
from .._control import irregular, largest
from .._game import Game
from .._inputs import Inputs, prepare
from .._model import Model
from .._problem import Problem
from .._residual import Precision
from .._scalars import positive_scalar
from .._solve import solve
from .._status import SolveWarning, Status
from .._summary import Summary, numbers
from .margins import cost_slopes, examine_all, examine_bounds

# Starts beside x, in lengths, from which a player at a maximum or a saddle rolls away.
_NUDGES = (0.0, 0.01, -0.01)


class Verification(Summary):
    """The result of `verify`.

    Attributes:
        success: Whether `x` is feasible and no player gains by deviating, within tolerance.
        regret: What each player gains by its best response. It is infinite if that diverged,
            and NaN if it could not be solved and no gain was found.
        violation: The largest violation of a constraint or a bound, in any scenario.
        best_responses: Each player's answer to the others' decisions in `x`.
    """

    success: Bool[Array, ""]
    regret: Float[Array, " players"]
    violation: Float[Array, ""]
    best_responses: tuple[Any, ...]

    def _key(self) -> Array:
        return self.success

    def _lines(self) -> list[str]:
        return [
            f"Verification: {'an equilibrium' if self.success else 'no equilibrium confirmed'}",
            f"  regret     {numbers(self.regret, 3)}",
            f"  violation  {float(self.violation):.3g}",
        ]


def verify(
    game: Game, scenarios: Any, x: Any, *, weights: Any = None, tol: Any = None, radius: Any = None
) -> Verification:
    """Measure each player's regret at `x`, and the worst violation.

    Each best response starts from `x` and from two points beside it. It is global if the
    player's problem is convex, and local otherwise.

    Args:
        game: As for `solve`.
        scenarios: Likewise.
        x: The point to check.
        weights: As for `solve`.
        tol: For `success`, relative to the size of each cost and row: 1e-6 in float64 and 1e-3
            in float32 by default.
        radius: Let no variable move further than this, to confirm a local equilibrium.
    """
    inputs = prepare(game, scenarios, x, weights, name="x")
    default = 100 * Precision.of(inputs.dtype).tol
    tol = positive_scalar(default if tol is None else tol, "tol", inputs.dtype)
    reach = np.array(np.inf, inputs.dtype)
    if radius is not None:
        reach = positive_scalar(radius, "radius", inputs.dtype)
    players, nudges = (
        a.ravel() for a in np.meshgrid(range(len(game.costs)), _NUDGES, indexing="ij")
    )
    tasks = (players.astype(np.int32), nudges.astype(inputs.dtype))

    def respond(task: tuple[Any, Any]) -> _Response:
        return _respond(inputs, reach, *map(jnp.asarray, task))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        if is_eager((inputs, reach)):  # Eager solves compile faster.
            each = [respond(task) for task in zip(*tasks, strict=True)]
            responses = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        else:
            responses = jax.lax.map(respond, tasks)
    return _conclude(inputs, responses, tol)


class _Response(NamedTuple):
    x: Float[Array, " n"]
    status: Int[Array, ""]


class _Deviation(eqx.Module):
    """One player's problem, on all variables, so that one program serves every player."""

    inputs: Inputs
    player: Int[Array, ""]

    def _model(self, theta: Any) -> Model:
        return Model(self.inputs.game, self.inputs.x, theta)

    def cost(self, z: tuple[Array], theta: Any) -> Array:
        model = self._model(theta)
        x = model.decisions.unflatten(z[0])
        return jax.lax.switch(self.player, [lambda f=f: f(x, theta) for f in model.cost_functions])

    def _rows(self, z: tuple[Array], theta: Any) -> tuple[Model, Array]:
        """The rows, less their error at `x`: the player cannot be asked to mend that."""
        model = self._model(theta)
        given = model.rows(model.flatten(self.inputs.x), theta)
        return model, model.rows(z[0], theta) - jnp.where(model.is_equality | (given > 0), given, 0)

    def constraints(self, z: tuple[Array], theta: Any) -> Array:
        model, rows = self._rows(z, theta)
        applies = (model.owner_of_row < 0) | (model.owner_of_row == self.player)
        return jnp.where(applies, rows, -1)[np.flatnonzero(~model.is_equality)]

    def equalities(self, z: tuple[Array], theta: Any) -> Array:
        model, rows = self._rows(z, theta)
        return rows[np.flatnonzero(model.is_equality)]


def _respond(inputs: Inputs, radius: Any, player: Array, nudge: Array) -> _Response:
    lower, upper, start = _region(inputs, radius, player, nudge)
    deviation = _Deviation(inputs._replace(scenarios=None, weights=None), player)
    game = Game(
        [deviation.cost], deviation.constraints, deviation.equalities, None, (lower,), (upper,)
    )
    solution = solve(game, inputs.scenarios, (start,), weights=inputs.weights, max_iterations=200)
    return _Response(solution.x[0], solution.status)


@compiled
def _region(inputs: Inputs, radius: Array, player: Array, nudge: Array) -> tuple[Array, ...]:
    """Bounds that hold the rivals still, and a start."""
    model = Problem(inputs).model
    x, own = model.flatten(inputs.x), model.player_of_variable == player
    inside = jnp.clip(x, model.lower, model.upper)
    lower = jnp.where(own, jnp.maximum(model.lower, inside - radius), x)
    upper = jnp.where(own, jnp.minimum(model.upper, inside + radius), x)
    return lower, upper, jnp.clip(x + nudge * irregular(x) * _length(model, x), lower, upper)


def _length(model: Model, x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), jnp.minimum(model.upper - model.lower, 1))


@compiled
def _conclude(inputs: Inputs, responses: _Response, tol: Array) -> Verification:
    problem = Problem(inputs)
    model, x = problem.model, problem.model.flatten(inputs.x)
    players, precision = len(model.cost_functions), Precision.of(x.dtype)
    slack = tol / precision.tol
    rows, bounds = examine_all(inputs), examine_bounds(model, x)
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (rows, bounds)]).all()
    costs = problem.mean_costs(x)

    def gain(task: tuple[Array, _Response]) -> Array:
        player, (z, status) = task
        there = examine_all(inputs._replace(x=model.decisions.unflatten(z)))
        allowed = there.violation <= jnp.maximum(rows.violation, 0) + slack * there.margin
        foreign = (model.owner_of_row >= 0) & (model.owner_of_row != player)
        counts = (status == Status.SOLVED) | (allowed | foreign[None, :]).all()
        saved = (costs - problem.mean_costs(z))[player]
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
    model, length = problem.model, _length(problem.model, x)
    own = (model.player_of_variable[None, :] == np.arange(len(costs))[:, None]).astype(x.dtype)

    gradient, bend = cost_slopes(problem, x, length)
    size = jnp.maximum(1, jnp.abs(costs) + own @ (gradient * jnp.abs(x)))
    return jnp.minimum(size, own @ ((gradient + bend) * length))
