"""Check any point by solving each player's best response."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.crowd import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.scalars import positive_scalar
from .._problem.layout import flatten
from .._problem.margins import examine, examine_bounds
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.crowd import Crowd, one_of
from .._reformulate.nodes import prepare_nodes
from .._runtime.arrays import concrete, finite_part, largest
from .._runtime.compile import compiled
from .._runtime.placement import unsharded
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .._solve.status import Status
from .deviation import Judged, best_responses
from .members import shared_multipliers, verify_members
from .objectives import nested_objectives, objectives
from .pinning import warn_if_pinned
from .point import Point, in_each, joined, variables_in_each
from .prices import Prices, check_price_taking, price_error_slopes, prices_of
from .verification import FOREIGN, Verification, cost_changes, length_of

# Starts beside x, in lengths, from which a player at a maximum or a saddle rolls away.
_NUDGES = (0.0, 0.01, -0.01)


def verify(
    game: Game | TwoStageGame | MultistageGame | AggregativeGame,
    scenarios: Any,
    x: Any,
    *,
    y: Any = None,
    weights: Any = None,
    tol: Any = None,
    radius: Any = None,
    price_taking: bool = False,
) -> Verification:
    """Measure each player's regret at `x`, and the worst violation.

    A player may change all its stages, and its gain is in its own risk measure. A best response
    is global if the player's problem is convex, and local otherwise. It starts from `x`, and in a
    `Game` without risk also from two points beside it.

    Args:
        game: As for `solve`.
        scenarios: Likewise.
        x: The point to check, or a `Solution`. It has a leading axis of any nodes or members.
        y: For a `TwoStageGame`, its second stage, with a leading axis of scenarios.
        weights: As for `solve`.
        tol: For `success`, relative to the size of each cost and row: 1e-6 in float64 and 1e-3
            in float32 by default.
        radius: Let no variable move further than this, to confirm a local equilibrium.
        price_taking: Let the shared constraints and equalities not bind a player who deviates.
            It pays their multipliers as prices instead, so `x` must be a `Solution`. Use this for
            a market that an equality clears, where no player could otherwise move. The regret is
            infinite if a player could profit without limit.
    """
    solution = x if isinstance(x, Solution) else None
    if check_price_taking(price_taking) and solution is None:
        raise TypeError(
            "x: expected a Solution, since price_taking takes the prices from its multipliers, "
            f"got {type(x).__name__}. For a first stage of your own, pass what respond returns."
        )
    priced_by = solution if price_taking else None
    claimed = None
    if solution is not None:
        if y is None and solution.y is not None:
            claimed = (solution.success, solution.costs)
        x, y = solution.x, solution.y if y is None else y
    if isinstance(game, AggregativeGame):
        x, first = one_of(game, x)
        crowd = Crowd.of(game, scenarios, first, weights)
        multipliers = None if priced_by is None else shared_multipliers(crowd, priced_by)
        return verify_members(
            crowd, x, *_checked(tol, radius, crowd.dtype), multipliers=multipliers
        )
    tree = scenarios if isinstance(game, MultistageGame) else None
    if isinstance(game, MultistageGame):
        problem, point = _on_tree(game, tree, x, y, weights)
    else:
        one = y if scenarios is None else jax.tree.map(lambda a: a[0] if np.ndim(a) else a, y)
        problem, x = prepare(game, scenarios, x, weights, name="x", y=one, y_name="y")
        point = Point.of(problem, x, y, "y")
    tol, radius = _checked(tol, radius, problem.dtype)
    if not price_taking:
        warn_if_pinned(problem, on_tree=tree is not None)
    prices = None if priced_by is None else prices_of(problem, priced_by)
    judged = Judged(problem=problem, point=point, tol=tol, radius=radius, tree=tree, prices=prices)
    model = problem.model
    is_plain_game = not model.structure.two_stage and all(risk is None for risk in model.risk)
    found = verify_point(judged, with_nudges=is_plain_game, claimed=claimed)
    if claimed is not None and concrete(found._foreign):
        warnings.warn(FOREIGN, stacklevel=2)
    return found


def verify_point(judged: Judged, *, with_nudges: bool = False, claimed: Any = None) -> Verification:
    """`verify`, for arguments that have been checked. See `_conclude` for what is `claimed`."""
    moved, status = best_responses(judged, _NUDGES if with_nudges else _NUDGES[:1])
    return _conclude(judged, moved, status, claimed)


def _checked(tol: Any, radius: Any, dtype: Any) -> tuple[Array, Array | None]:
    tol = positive_scalar(100 * Precision.of(dtype).tol if tol is None else tol, "tol", dtype)
    return tol, None if radius is None else positive_scalar(radius, "radius", dtype)


def _on_tree(
    game: MultistageGame, tree: Any, x: Any, y: Any, weights: Any
) -> tuple[Problem, Point]:
    if y is not None:
        raise TypeError("y: expected None, since on a tree x has every node's decisions")
    root = jax.tree.map(lambda a: a[0] if np.ndim(a) else a, x)
    problem, _ = prepare_nodes(game, tree, root, weights, "x")
    if any(np.shape(leaf)[:1] != (problem.count,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {problem.count} nodes, got {jax.tree.map(np.shape, x)}"
        )
    model, later = problem.model, problem.model.structure.later
    rows = flatten(unsharded(x), problem.dtype, (problem.count,))
    point = Point.on(tree, jnp.asarray(model.lower)[~later], rows)
    # A parent's decisions are checked at its own node.
    lower, upper = jnp.where(later, model.lower, -np.inf), jnp.where(later, model.upper, np.inf)
    model = dataclasses.replace(model, lower=lower, upper=upper)
    return dataclasses.replace(problem, model=model), point


@compiled
def _conclude(judged: Judged, moved: Point, status: Array, claimed: Any) -> Verification:
    """Value the players' best responses, and decide whether the point is an equilibrium.

    `claimed` has the success and the mean costs of the solution that the point came from, if any.
    """
    problem, point, tol, tree = judged.problem, judged.point, judged.tol, judged.tree
    model, weights, precision = problem.model, problem.scenarios.weights, Precision.of(tol.dtype)
    (players, starts), slack = status.shape, tol / precision.tol

    def look(z: Array, theta: Any) -> tuple[Any, ...]:
        return model.costs(z, theta), examine(model, z, theta), examine_bounds(model, z)

    def valued(costs: Array) -> Array:
        return nested_objectives(model, costs, tree) if tree else objectives(model, costs, weights)

    costs, rows, bounds = in_each(problem, point, look)
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (rows, bounds)]).all()
    now = valued(costs)

    def gain(task: tuple[Array, Point, Array]) -> Array:
        """A solve that failed still shows a gain, if it ended at a point that is allowed."""
        (player, there, status), owner = task, model.owner_of_row
        costs, own, _ = in_each(problem, there, look)
        allowed = own.violation <= jnp.maximum(rows.violation, 0) + slack * own.margin
        binds = (owner == player) | ((owner < 0) & (judged.prices is None))
        allowed |= ~binds[None, :]
        saved = (now - valued(costs))[player] - _payment(judged, there, player)
        counts = ((status == Status.SOLVED) | allowed.all()) & (saved > 0)
        return jnp.where(status == Status.DIVERGED, jnp.inf, jnp.where(counts, saved, 0))

    tasks = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), (moved, status))
    gains = jax.lax.map(gain, (jnp.repeat(jnp.arange(players), starts), *tasks)).reshape(
        players, -1
    )
    solved = (status == Status.SOLVED).any(1) & jnp.isfinite(now)
    allowance = tol * _cost_sizes(problem, point, now) + 30 * precision.eps * jnp.abs(now)
    allowance += tol * _payment_sizes(judged)
    regret = jnp.where(solved | (gains.max(1) > allowance), gains.max(1), jnp.nan)
    success, foreign = feasible & (regret <= allowance).all(), None
    if judged.prices is not None:
        # Prices support an equilibrium only if no constraint that has one is slack.
        slackness = jnp.maximum(-rows.violation - slack * rows.margin, 0)
        success &= (jnp.abs(judged.prices.constraints) * slackness).sum() <= allowance.sum()
    if claimed is not None:
        same = feasible & (jnp.abs(weights @ costs - claimed[1]) <= allowance).all()
        foreign = claimed[0] & ~success & ~same

    def response(i: int) -> Any:
        x, y = (stage[i, gains[i].argmax()] for stage in moved)
        if tree:
            return model.decisions.unflatten(jax.vmap(lambda *z: joined(model, *z))(x, y))[i][1]
        first = model.decisions.unflatten(joined(model, x, y[0]))[i]
        if not model.structure.two_stage or problem.data is None:
            return first
        return first[0], model.decisions.unflatten(jax.vmap(lambda y: joined(model, x, y))(y))[i][1]

    violation = largest(rows.violation, bounds.violation)
    return Verification(success, regret, violation, tuple(map(response, range(players))), foreign)


def _payment(judged: Judged, there: Point, player: Array) -> Array | float:
    """What the player pays for moving `there`, in all scenarios together."""
    if judged.prices is None:
        return 0.0
    problem, model = judged.problem, judged.problem.model

    def paid(z: Array, theta: Any, prices: Prices, origin: Array) -> Array:
        return prices.payment(model, z, origin, theta)

    origins = variables_in_each(problem, judged.point)
    share = 1 if model.shares is None else jnp.asarray(model.shares)[player]
    return share * in_each(problem, there, paid, judged.prices, origins).sum()


def _payment_sizes(judged: Judged) -> Array | float:
    """The size of what each player pays or earns. A player with no costs has no other scale."""
    if judged.prices is None:
        return 0.0
    problem, model = judged.problem, judged.problem.model
    owners = (model.player_of_variable[:, None] == np.arange(model.players)).astype(problem.dtype)

    def sizes(z: Array, theta: Any, prices: Prices, probability: Array) -> Array:
        slopes = finite_part(jax.grad(prices.payment, argnums=1)(model, z, z, theta))
        errors = price_error_slopes(model, z, theta) * length_of(z, model.upper - model.lower)
        return (jnp.abs(slopes * z) + probability * errors) @ owners

    return in_each(problem, judged.point, sizes, judged.prices, problem.scenarios.weights).sum(0)


def _cost_sizes(problem: Problem, point: Point, costs: Array) -> Float[Array, " players"]:
    """Each cost's size, or its change over a length if less: a tiny cost must not pass."""
    changes = functools.partial(cost_changes, problem.model)
    here, over = jnp.tensordot(problem.scenarios.weights, in_each(problem, point, changes), 1)
    return jnp.minimum(jnp.maximum(1, jnp.abs(costs) + here), over)
