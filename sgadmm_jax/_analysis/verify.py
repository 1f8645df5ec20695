"""Check any point by solving each player's best response.

This module reads the arguments of `verify`. The work is done by `members` for an aggregative game,
and by `players` for every other kind. Both follow the same steps: write down the deviating game by
the `rules`, solve it in `deviation`, and turn the response into a regret in `judgement`.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.aggregative import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.scalars import positive_scalar
from .._problem.layout import flatten
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem, one_of
from .._reformulate.nodes import prepare_nodes
from .._runtime.arrays import concrete_or_none
from .._runtime.placement import unsharded
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .alone import Judged
from .members import shared_multipliers, verify_members
from .pinning import warn_if_pinned
from .players import Claim, verify_players
from .point import Point
from .prices import check_price_taking, prices_of
from .verification import FOREIGN, Verification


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
    claim = None
    if solution is not None:
        if y is None and solution.y is not None:
            claim = Claim(success=solution.success, costs=solution.costs)
        x, y = solution.x, solution.y if y is None else y
    if isinstance(game, AggregativeGame):
        x, first = one_of(game, x)
        crowd = AggregativeProblem.of(game, scenarios, first, weights)
        multipliers = None if priced_by is None else shared_multipliers(crowd, priced_by)
        tol, radius = _checked(tol, radius, crowd.dtype)
        return verify_members(crowd, x, tol=tol, radius=radius, multipliers=multipliers)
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
    is_plain_game = not model.structure.has_two_stages and all(risk is None for risk in model.risk)
    found = verify_players(judged, with_nudges=is_plain_game, claim=claim)
    if claim is not None and concrete_or_none(found._foreign):
        warnings.warn(FOREIGN, stacklevel=2)
    return found


def _checked(tol: Any, radius: Any, dtype: Any) -> tuple[Array, Array | None]:
    """The tolerance and the radius as positive scalars of this type, with the default tolerance."""
    tol = positive_scalar(100 * Precision.of(dtype).tol if tol is None else tol, "tol", dtype)
    return tol, None if radius is None else positive_scalar(radius, "radius", dtype)


def _on_tree(
    game: MultistageGame, tree: Any, x: Any, y: Any, weights: Any
) -> tuple[Problem, Point]:
    """The game with the tree's nodes as its scenarios, and the decisions `x` as a point of it."""
    if y is not None:
        raise TypeError("y: expected None, since on a tree x has every node's decisions")
    root = jax.tree.map(lambda a: a[0] if np.ndim(a) else a, x)
    problem, _ = prepare_nodes(game, tree, root, weights, "x")
    if any(np.shape(leaf)[:1] != (problem.num_scenarios,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {problem.num_scenarios} nodes, got "
            f"{jax.tree.map(np.shape, x)}"
        )
    model, later = problem.model, problem.model.structure.is_recourse
    rows = flatten(unsharded(x), problem.dtype, (problem.num_scenarios,))
    point = Point.on(tree, jnp.asarray(model.lower)[~later], rows)
    # A parent's decisions are checked at its own node.
    lower, upper = jnp.where(later, model.lower, -np.inf), jnp.where(later, model.upper, np.inf)
    model = dataclasses.replace(model, lower=lower, upper=upper)
    return dataclasses.replace(problem, model=model), point
