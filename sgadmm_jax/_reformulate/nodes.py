"""A game on a tree is one of two stages, whose x is held at `initial` and only the root sees."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.links import BlockTable, Links
from .._model.game import MultistageGame
from .._model.tree import ScenarioTree
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import cast
from .._runtime.mesh import PerScenario
from .._runtime.placement import unsharded
from .._runtime.precision import Precision
from .levels import Levels, paths_of
from .lifted import TwoStageProblem, lift
from .nested import Nested

_nested: Any = functools.lru_cache(64)(Nested)


def prepare_nodes(
    game: MultistageGame, tree: Any, x: Any, weights: Any, name: str = "x0"
) -> tuple[Problem, Float[Array, " n"]]:
    """With the nodes as its scenarios, in the tree's own order."""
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
    if problem.data is not None and problem.num_scenarios != len(tree.parents):
        raise ValueError(
            f"tree.data: expected {len(tree.parents)} rows, got {problem.num_scenarios}"
        )
    each = PerScenario((problem.data, cast(tree.weights, problem.dtype)))
    return dataclasses.replace(problem, per_scenario=each, num_scenarios=len(tree.parents)), start


def lifted_node(problem: Problem) -> Nested:
    """The lifted game of one node."""
    return _nested(problem.model.structure, tuple(own is not None for own in problem.model.risk))


def reordered(rows: Any, order: np.ndarray) -> Any:
    """These rows of each array."""

    def take(a: Any) -> Any:
        return a if len(a) == len(order) and same else unsharded(a)[order]

    same = (order == np.arange(len(order))).all()
    return jax.tree.map(take, rows)


def on_levels(
    problem: Problem, tree: ScenarioTree, levels: Levels, axes: tuple[str, ...], with_paths: bool
) -> TwoStageProblem:
    """The lifted problem, with a scenario for each slot.

    A node's equations are conditional on reaching it, so one of tiny or zero probability is solved
    as exactly as any. Its link keeps a little weight, or its rows could not hold its parent back.
    """
    lifted, dtype = lifted_node(problem), problem.dtype
    given = (problem.data, problem.weights, cast(tree.probabilities, dtype))
    data, weights, chance = reordered(given, levels.node)
    lack = (dtype.type(Precision.of(dtype).least_probability) - jax.lax.stop_gradient(chance)).clip(
        0
    )
    weight = (chance + lack) * levels.real.astype(dtype)
    weights = weights * (levels.real / levels.copies).astype(dtype)
    slots = BlockTable._make((levels.parent, weight, levels.opens, levels.real))
    paths = levels.slot[paths_of(tree._branching)] if with_paths else None
    links = Links(
        PerScenario(slots), paths, lifted.linked, levels.width, levels.windows, levels.top, axes
    )
    each = PerScenario(((data, levels.node == 0), weights))
    flat = dataclasses.replace(
        problem, per_scenario=each, num_scenarios=len(levels.node), axes=axes
    )
    return dataclasses.replace(lift(flat, lifted), links=links)


def unconditional(rows: Any, weights: Any) -> Any:
    """Each node's multipliers, times the probability of reaching it."""
    return jax.tree.map(lambda a: a * jnp.expand_dims(weights, range(1, a.ndim)), rows)
