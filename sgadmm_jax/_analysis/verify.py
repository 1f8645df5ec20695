"""`verify`: check any point by solving each player's best response.

This module reads the arguments. The work is done by `members` for an aggregative game, and by
`players` for every other kind. Both follow the same steps. They write down the game of a player who
deviates, under the `rules` of a deviation. `deviation` solves that game, and `judgement` turns the
response into a regret.
"""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.scalars import positive_scalar
from .._model.tree import ScenarioTree
from .._problem.layout import flatten
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem, read_members_decisions
from .._reformulate.nodes import prepare_nodes
from .._runtime.arrays import concrete_or_none
from .._runtime.placement import replicate_shards
from .._runtime.scalars import Scalar
from .._solve.solution import Solution
from .candidate import Candidate
from .judgement import default_tol
from .members import shared_multipliers, verify_members
from .pinning import warn_if_pinned
from .players import Claim, verify_players
from .point import Point
from .prices import check_price_taking, prices_of
from .verification import OTHER_SCENARIOS_HINT, Verification


def verify(
    game: Game | TwoStageGame | MultistageGame | AggregativeGame,
    scenarios: PyTree,
    x: PyTree,
    *,
    y: PyTree = None,
    weights: PyTree = None,
    tol: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    price_taking: bool = False,
) -> Verification:
    """Check whether `x` is an equilibrium, by measuring each player's regret and any violation.

    With J_i for player i's mean cost, or for its risk measure if it has one,

        regret_i = J_i(x) - J_i(its best response, with its rivals held at x).

    A player may change all its stages. A best response is global if the player's problem is convex,
    and local otherwise. Its search starts from `x`, and in a `Game` without risk also from two
    points beside it.

    Args:
        game: The game.
        scenarios: The scenarios or the tree, as for `solve`.
        x: The point to check, or a `Solution`. It has a leading axis of any nodes or members.
        y: For a `TwoStageGame`, its second stage, with a leading axis of scenarios. A `Solution`
            supplies a default.
        weights: The scenarios' probabilities, as for `solve`.
        tol: The regret and the violation that `success` allows, relative to the size of each cost
            and constraint: 1e-6 in float64 and 1e-3 in float32 by default.
        radius: Let no variable move further than this, to confirm a local equilibrium.
        price_taking: Let the shared constraints and equalities not bind a player who deviates.
            It pays their multipliers as prices instead, so `x` must be a `Solution`. Use this for
            a market that an equality clears, where no player could otherwise move. The regret is
            infinite if a player could profit without limit.

    Returns:
        The verdict `success`, with the `regret`, the `violation` and the `best_responses`.
    """
    solution = x if isinstance(x, Solution) else None
    if check_price_taking(price_taking) and solution is None:
        raise TypeError(
            "x: expected a Solution, since price_taking takes the prices from its multipliers, "
            f"got {type(x).__name__}. For a first stage of your own, pass what respond returns."
        )
    price_source = solution if price_taking else None
    claim = None
    if solution is not None:
        x = solution.x
        if y is None and solution.y is not None:
            y = solution.y
            claim = Claim(success=solution.success, costs=solution.costs)

    if isinstance(game, AggregativeGame):
        x, first_member = read_members_decisions(game, x)
        aggregative = AggregativeProblem.of(game, scenarios, first_member, weights)
        multipliers = None
        if price_source is not None:
            multipliers = shared_multipliers(aggregative, price_source)
        tol, radius = _checked_tol_and_radius(tol, radius, aggregative.dtype)
        return verify_members(aggregative, x, tol=tol, radius=radius, multipliers=multipliers)

    if isinstance(game, MultistageGame):
        tree = scenarios
        problem, point = _read_point_on_tree(game, tree, x, y, weights)
    else:
        tree = None
        problem, point = _read_point_in_stages(game, scenarios, x, y, weights)
    tol, radius = _checked_tol_and_radius(tol, radius, problem.dtype)
    if not price_taking:
        warn_if_pinned(problem, on_tree=tree is not None)
    candidate = Candidate(
        problem=problem,
        point=point,
        tol=tol,
        radius=radius,
        tree=tree,
        prices=None if price_source is None else prices_of(problem, price_source),
    )

    has_one_stage = not problem.model.structure.has_two_stages
    is_risk_neutral = all(risk is None for risk in problem.model.risk)
    result = verify_players(
        candidate, with_nearby_starts=has_one_stage and is_risk_neutral, claim=claim
    )
    if claim is not None and concrete_or_none(result._foreign):
        warnings.warn(OTHER_SCENARIOS_HINT, stacklevel=2)
    return result


def _checked_tol_and_radius(
    tol: ArrayLike | None, radius: ArrayLike | None, dtype: np.dtype
) -> tuple[Scalar, Scalar | None]:
    """The tolerance and the radius as positive scalars of this type, with the default tolerance."""
    checked_tol = positive_scalar(default_tol(dtype) if tol is None else tol, "tol", dtype)
    checked_radius = None if radius is None else positive_scalar(radius, "radius", dtype)
    return checked_tol, checked_radius


def _read_point_in_stages(
    game: Game | TwoStageGame, scenarios: PyTree, x: PyTree, y: PyTree, weights: PyTree
) -> tuple[Problem, Point]:
    """The traced game, and the user's `x` and `y` as a point of it."""
    one_scenario_y = y if scenarios is None else _first_slice(y)
    problem, z = prepare(game, scenarios, x, weights, name="x", y=one_scenario_y, y_name="y")
    return problem, Point.of(problem, z, y, "y")


def _read_point_on_tree(
    game: MultistageGame, tree: ScenarioTree, x: PyTree, y: PyTree, weights: PyTree
) -> tuple[Problem, Point]:
    """The game with the tree's nodes as its scenarios, and the decisions `x` as a point of it.

    In that game, a node's first stage is its parent's decisions, and its second stage is its own.
    """
    if y is not None:
        raise TypeError("y: expected None, since on a tree x has every node's decisions")
    problem, _ = prepare_nodes(game, tree, _first_slice(x), weights, "x")
    num_nodes = problem.num_scenarios
    if any(np.shape(leaf)[:1] != (num_nodes,) for leaf in jax.tree.leaves(x)):
        raise ValueError(
            f"x: expected a leading axis of {num_nodes} nodes, got {jax.tree.map(np.shape, x)}"
        )
    model = problem.model
    is_at_node = model.structure.is_recourse

    # `prepare_nodes` holds the first stage at the game's `initial`, by setting both bounds to it.
    initial = jnp.asarray(model.lower)[~is_at_node]
    per_node = flatten(replicate_shards(x), problem.dtype, (num_nodes,))
    point = Point.on_tree(tree, initial, per_node)

    # Those bounds must not be checked. A parent's decisions are checked at its own node.
    model = dataclasses.replace(
        model,
        lower=jnp.where(is_at_node, model.lower, -np.inf),
        upper=jnp.where(is_at_node, model.upper, np.inf),
    )
    return dataclasses.replace(problem, model=model), point


def _first_slice(decisions: PyTree) -> PyTree:
    """The decisions of the first scenario or node. A scalar is left for a later check to refuse."""
    return jax.tree.map(lambda a: a[0] if np.ndim(a) else a, decisions)
