"""A game on a scenario tree, written as a game of two stages whose blocks are linked.

Let node j have the decisions y_j, the parent a(j) and the data theta_j. It is reached with the
probability P_j. Each player minimises

    the sum over the nodes j of  P_j f(y_a(j), y_j, theta_j),
    subject to                   h(y_a(j), y_j, theta_j) <= 0  at every node.

So each node is like one scenario of a game of two stages, whose first stage x is its parent's y.
The one true first stage lies above the root, and its bounds hold it at the game's `initial`.

Node j's equations are divided by P_j, so that a node of tiny or zero probability is solved as
exactly as any. With L_j = f + mu_j . h at node j, stationarity in y_j then reads

    dL_j / dy_j  +  sum over the children c of  p_c dL_c / dy_j  =  0,

where p_c is the probability of c given j. The user's multipliers are P_j mu_j.

`prepare_nodes` traces the game, and `link_blocks` makes the linked blocks of it for `trees`. Those
lie level by level, each in a *slot*: see `levels`. `nested` adds the kinks and the risk.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._kkt.links import BlockTable, Links
from .._model.game import MultistageGame
from .._model.tree import ScenarioTree
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import cast
from .._runtime.mesh import PerScenario
from .._runtime.placement import replicate_shards
from .._runtime.precision import Precision
from .levels import Levels, paths_of
from .lifted import MOST_CACHED_STRUCTURES, TwoStageProblem, lift
from .nested import NodeFunctions

_cached_functions: Callable[..., NodeFunctions] = functools.lru_cache(MOST_CACHED_STRUCTURES)(
    NodeFunctions
)


def prepare_nodes(
    game: MultistageGame, tree: object, x: PyTree, weights: PyTree, name: str = "x0"
) -> tuple[Problem, Float[Array, " n"]]:
    """Trace a game on a tree. Return it as a problem, and `x` as one node's flat variables.

    The problem's scenarios are the nodes, in the tree's own order and not yet linked. Their weights
    are the probabilities of reaching them.

    Args:
        game: The user's game.
        tree: What the user gave as the scenarios, which must be a `ScenarioTree`.
        x: Each player's decision at one node.
        weights: What the user gave as the weights, which must be `None`.
        name: What error messages call `x`.
    """
    if not isinstance(tree, ScenarioTree):
        raise TypeError(
            f"scenarios: expected a ScenarioTree for a MultistageGame, got {type(tree).__name__}"
        )
    if weights is not None:
        raise ValueError("weights: expected None, since a ScenarioTree has its own probabilities")
    problem, start = prepare(
        game,
        tree.data,
        x,
        name=name,
        scenarios_name="tree.data",
        nodes=True,
        other_dimensions=tree._dimensions,
    )
    num_nodes = len(tree.parents)
    if problem.data is not None and problem.num_scenarios != num_nodes:
        raise ValueError(f"tree.data: expected {num_nodes} rows, got {problem.num_scenarios}")
    per_node = PerScenario((problem.data, cast(tree.weights, problem.dtype)))
    return dataclasses.replace(problem, per_scenario=per_node, num_scenarios=num_nodes), start


def lifted_node(problem: Problem) -> NodeFunctions:
    """The lifted functions of one node, for a problem that `prepare_nodes` has made."""
    has_cvar = tuple(risk is not None for risk in problem.model.risk)
    return _cached_functions(problem.model.structure, has_cvar)


def link_blocks(
    nodes: Problem, tree: ScenarioTree, levels: Levels, *, axes: tuple[str, ...], lists_paths: bool
) -> TwoStageProblem:
    """The lifted game with a block for each slot, and with the links from blocks to their parents.

    Args:
        nodes: What `prepare_nodes` has made of the game.
        tree: The tree.
        levels: Which node lies in each slot.
        axes: The axes of the mesh over which the slots are divided, if there is one.
        lists_paths: Whether to list the paths from the root to the leaves, which ADMM needs.
    """
    lifted, dtype = lifted_node(nodes), nodes.dtype
    by_node = (nodes.data, nodes.weights, cast(tree.probabilities, dtype))
    data, reach_probability, branch_probability = reorder(by_node, levels.node)

    in_numpy: PyTree = levels  # Its arrays become JAX's only when they enter a program.
    table = BlockTable(
        parent=in_numpy.parent,
        weight=_at_least_tiny(branch_probability) * levels.is_real.astype(dtype),
        window_starts=in_numpy.window_starts,
        is_real=in_numpy.is_real,
    )
    links = Links(
        per_block=PerScenario(table),
        paths=levels.slot[paths_of(tree._branching)] if lists_paths else None,
        linked=lifted.linked,
        width=levels.width,
        windows=levels.windows,
        top=levels.top,
        axes=axes,
    )

    # In a mean over all slots, padding must not count, and a node with copies must count once.
    weights = reach_probability * (levels.is_real / levels.num_copies).astype(dtype)
    is_root = levels.node == 0
    slots = dataclasses.replace(
        nodes,
        per_scenario=PerScenario(((data, is_root), weights)),
        num_scenarios=len(levels.node),
        axes=axes,
    )
    return dataclasses.replace(lift(slots, lifted), links=links)


def _at_least_tiny(probability: PyTree) -> PyTree:
    """Raise each probability to the precision's `least_probability`, and keep its derivative.

    With a probability of exactly zero, a node's constraints could not hold its parent back.
    """
    dtype = probability.dtype
    least = dtype.type(Precision.of(dtype).least_probability)
    shortfall = (least - jax.lax.stop_gradient(probability)).clip(0)
    return probability + shortfall


def reorder(arrays: PyTree, order: Int[np.ndarray, " k"]) -> PyTree:
    """`array[order]` for each array. One that this would not change is returned as it is."""
    is_identity = (order == np.arange(len(order))).all()

    def take(array: Array) -> Array:
        is_unchanged = is_identity and len(array) == len(order)
        return array if is_unchanged else replicate_shards(array)[order]

    return jax.tree.map(take, arrays)
