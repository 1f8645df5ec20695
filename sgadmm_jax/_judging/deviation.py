"""Best responses in games with a second stage, or with players who are averse to risk."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._modelling.game import TwoStageGame
from .._modelling.risk import CVaR
from .._problem.layout import Layout, flatten
from .._problem.model import Model
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.units import Precision
from .._runtime.arrays import finite_part, irregular, largest
from .._runtime.compile import compiled, own_settings
from .._solve.options import Options
from .._solve.route import solve_problem
from .._solve.status import Status
from .margins import examine, examine_bounds
from .objectives import objectives
from .verification import FOREIGN, Verification, length_of


def with_recourse(problem: Problem, z: Array, y: PyTree, name: str) -> Float[Array, "S n"]:
    """Each scenario's variables: the first stage of `z`, and its own row of `y`."""
    whole = jnp.broadcast_to(jnp.asarray(z)[None], (problem.count, len(z)))
    later = np.flatnonzero(problem.model.structure.later)
    if not later.size:
        return whole
    leading = () if problem.data is None else (problem.count,)
    leaves = jax.tree.leaves(y)
    if any(np.shape(leaf)[: len(leading)] != leading for leaf in leaves):
        raise ValueError(
            f"{name}: expected a leading axis of {problem.count} scenarios, "
            f"got {jax.tree.map(np.shape, y)}. {FOREIGN}"
        )
    return whole.at[:, later].set(flatten(leaves, problem.dtype, (problem.count,)))


class _Alone(NamedTuple):
    """One player's problem. A scenario is the user's, behind the point and its rows."""

    model: Model
    player: int
    radius: Any

    @property
    def places(self) -> list[np.ndarray]:
        own, later = self.model.player_of_variable == self.player, self.model.structure.later
        return [np.flatnonzero(own & ~later), np.flatnonzero(own & later)]

    def moved(self, x: Array, y: Array, z: Array) -> PyTree:
        """The decisions at `z`, with the player's replaced."""
        decisions = list(self.model.decisions.unflatten(z))
        own = decisions[self.player]
        if self.model.structure.two_stage:
            decisions[self.player] = (
                Layout.of(own[0]).unflatten(x),
                Layout.of(own[1]).unflatten(y),
            )
        else:
            decisions[self.player] = Layout.of(own).unflatten(x)
        return tuple(decisions)

    def cost(self, x: tuple[Array], y: tuple[Array], theta: Any) -> Array:
        return self.model.call(self.player, self.moved(x[0], y[0], theta[0][0]), theta[1:])

    def _rows(self, x: tuple[Array], y: tuple[Array], theta: Any) -> Array:
        """The rows, less their error at the point: the player cannot be asked to mend that."""
        model, (_, given, noise) = self.model, theta[0]
        rows = model.rows_at(self.moved(x[0], y[0], theta[0][0]), theta[1:])
        rows -= jnp.where(model.is_equality | (given > 0), given, 0)
        # A rival's row that the player cannot move must not be violated by rounding.
        return rows - jax.lax.stop_gradient(jnp.where(jnp.abs(rows) <= noise, rows, 0))

    def constraints(self, x: tuple[Array], y: tuple[Array], theta: Any) -> list[Array]:
        owner = self.model.owner_of_row
        counts = ~self.model.is_equality & ((owner < 0) | (owner == self.player))
        rows = [self._rows(x, y, theta)[np.flatnonzero(counts)]]
        if self.radius is not None:
            change = y[0] - theta[0][0][self.places[1]]
            rows += [change - self.radius, -change - self.radius]
        return rows

    def equalities(self, x: tuple[Array], y: tuple[Array], theta: Any) -> Array:
        return self._rows(x, y, theta)[np.flatnonzero(self.model.is_equality)]


@compiled
def _rows_and_noise(problem: Problem, points: Array) -> tuple[Array, Array]:
    def one(theta: Any, z: Array) -> tuple[Array, Array]:
        return problem.model.rows(z, theta), 1e-3 * examine(problem.model, z, theta).margin

    return problem.scenarios.map(one, points)


def best_responses(
    problem: Problem, points: Float[Array, "S n"], radius: Any
) -> list[tuple[Float[Array, "S n"], Array]]:
    """The points after each player's best response in both stages, and the status of its solve."""
    data = ((points, *_rows_and_noise(problem, points)), *jax.tree.leaves(problem.data))
    return [_respond(problem, points, data, i, radius) for i in range(problem.model.players)]


def _respond(
    problem: Problem, points: Array, data: Any, player: int, radius: Any
) -> tuple[Array, Array]:
    model, alone = problem.model, _Alone(problem.model, player, radius)
    (first, later), risk = alone.places, model.risk[player]
    lower, upper, x = jnp.asarray(model.lower), jnp.asarray(model.upper), points[0, first]
    low, high = lower[first], upper[first]
    if radius is not None:
        inside = jnp.clip(x, low, high)
        low, high = jnp.maximum(low, inside - radius), jnp.minimum(high, inside + radius)
    game = TwoStageGame(
        [alone.cost], alone.constraints, alone.equalities, None, (low,), (high,), (lower[later],),
        (upper[later],), risk=(risk and CVaR(*risk),),
    )  # fmt: skip
    with own_settings():
        own, start = prepare(game, data, (x,), problem.weights, y=(points[0, later],))
    solution = solve_problem(own, start, Options(recourse=points[:, later]))
    moved = points.at[:, first].set(solution.x[0][None]).at[:, later].set(solution.y[0])
    return moved, solution.status


@compiled
def conclude(problem: Problem, points: Array, moved: Any, tol: Array, claimed: Any) -> Verification:
    """From the players' `best_responses`. `claimed` has a solution's success and mean costs."""
    model, scenarios, precision = problem.model, problem.scenarios, Precision.of(points.dtype)

    def aims(points: Array) -> Array:
        costs = scenarios.map(lambda theta, z: model.costs(z, theta), points)
        return objectives(model, costs, scenarios.weights)

    def reach(theta: Any, z: Array) -> Array:
        """How much each cost can change over a length: a tiny cost must not pass."""
        length = length_of(z, model.upper - model.lower)
        both = jax.jvp(lambda z: model.gradient(z, theta), (z,), (length * irregular(z),))
        own = model.player_of_variable[None, :] == np.arange(model.players)[:, None]
        return own.astype(z.dtype) @ (sum(jnp.abs(finite_part(a)) for a in both) * length)

    rows = scenarios.map(lambda theta, z: examine(model, z, theta), points)
    bounds = jax.vmap(lambda z: examine_bounds(model, z))(points)
    slack, now = tol / precision.tol, aims(points)
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (rows, bounds)]).all()
    gains = jnp.stack([now[i] - aims(z)[i] for i, (z, _) in enumerate(moved)])
    status = jnp.stack([status for _, status in moved])
    regret = jnp.where(status == Status.SOLVED, jnp.maximum(gains, 0), jnp.nan)
    regret = jnp.where(status == Status.DIVERGED, jnp.inf, regret)
    size = jnp.minimum(
        jnp.maximum(1, jnp.abs(now)), scenarios.weights @ scenarios.map(reach, points)
    )

    def response(i: int, z: Array) -> Any:
        first = model.decisions.unflatten(z[0])[i]
        if not model.structure.two_stage:
            return first
        return first[0], model.decisions.unflatten(z[0] if problem.data is None else z)[i][1]

    allowance, foreign = tol * size + 30 * precision.eps * jnp.abs(now), None
    success = feasible & (regret <= allowance).all()
    if claimed is not None:
        means = scenarios.weights @ scenarios.map(lambda theta, z: model.costs(z, theta), points)
        same = feasible & (jnp.abs(means - claimed[1]) <= allowance).all()
        foreign = claimed[0] & ~success & ~same
    return Verification(
        success,
        regret,
        largest(rows.violation, bounds.violation),
        tuple(response(i, z) for i, (z, _) in enumerate(moved)),
        foreign,
    )
