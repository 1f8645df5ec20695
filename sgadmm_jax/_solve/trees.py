"""Solve a game on a tree, and give the answer by node."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.tree import ScenarioTree
from .._problem.problem import Problem
from .._problem.survey import NOWHERE
from .._reformulate.levels import Levels, levels_of
from .._reformulate.nodes import lifted_node, on_levels, reordered, unconditional
from .._runtime.arrays import finite_part
from .._runtime.compile import compiled
from .options import Options
from .route import solve_lifted
from .size import check_tree_size
from .solution import Multipliers, Solution, assembled


def solve_on_tree(
    problem: Problem, tree: ScenarioTree, x0: Float[Array, " n"], options: Options, container: type
) -> Solution:
    """`solve` for what `prepare_nodes` gave, and with no warning."""
    options = options.checked(problem.dtype)
    method, mesh = options.method, options.mesh
    by_admm = bool(method.fallback or not (method.screening and method.polish))
    _check(problem, tree, options, by_admm)
    levels = levels_of(tree._branching, None if mesh is None else mesh.size)
    staged = on_levels(problem, tree, levels, () if mesh is None else mesh.axis_names, by_admm)
    warm_start, recourse = options.warm_start, reordered(options.recourse, levels.node)
    if warm_start is not None:
        warm_start = _by_slot(warm_start, problem, levels)
    options = options._replace(warm_start=warm_start, recourse=recourse, fallback=by_admm)
    return _by_node(solve_lifted(staged, x0, options, mesh, container), problem, levels)


def _check(problem: Problem, tree: ScenarioTree, options: Options, by_admm: bool) -> None:
    if options.reference is not None:
        raise ValueError(
            "reference: expected None, since the Lyapunov function is not recorded on a tree"
        )
    if by_admm and options.mesh is not None:
        raise ValueError(
            "mesh: expected None with ADMM on a tree, since a mesh shares out subtrees and ADMM "
            "works on paths. Use the default method."
        )
    node = lifted_node(problem).structure
    check_tree_size(node, tree._branching, limit=options.size_limit, by_admm=by_admm)


def _by_node(found: Solution, problem: Problem, levels: Levels) -> Solution:
    own = found.multipliers
    rows = (own.constraints, own.equalities, own.player_constraints)
    each = (found.y, found.binding, (*rows, own.recourse_lower, own.recourse_upper))
    x, binding, multipliers = reordered(each, levels.slot)
    costs, multipliers, fault = _weighted(
        found.costs, multipliers, found._fault, problem.weights, levels.node
    )
    return dataclasses.replace(
        found, x=x, y=None, binding=binding, costs=costs, multipliers=Multipliers(*multipliers),
        _fault=fault, _row="node",
    )  # fmt: skip


@compiled
def _weighted(costs: Array, multipliers: Any, fault: Array, weights: Array, node: Array) -> Any:
    """The loop's costs are a mean over the nodes, and its multipliers are conditional."""
    where = jnp.where(fault[0] == NOWHERE, NOWHERE, jnp.take(node, fault[0], mode="clip"))
    return costs * weights.sum(), unconditional(multipliers, weights), fault.at[0].set(where)


def _by_slot(earlier: Solution, problem: Problem, levels: Levels) -> Solution:
    """As the loop gave it. Of another tree's solution, only the root's decisions are of use."""
    if earlier._row != "node":
        raise ValueError("warm_start: expected the solution of a MultistageGame, got another")
    own, root = earlier.multipliers, jax.tree.map(lambda a: a[0], earlier.x)
    rows = (own.constraints, own.equalities, own.player_constraints)
    if len(earlier.binding) == problem.count:
        y, rows = reordered((earlier.x, _conditional(rows, problem.weights)), levels.node)
    else:
        y, rows = reordered((earlier.x, rows), np.zeros_like(levels.node))
        rows = jax.tree.map(jnp.zeros_like, rows)
    given: Any = {"multipliers": assembled(Multipliers, *rows, *[None] * 4), "binding": levels.real}
    return dataclasses.replace(earlier, x=root, y=y, **given)


@compiled
def _conditional(rows: Any, weights: Array) -> Any:
    return jax.tree.map(finite_part, unconditional(rows, 1 / weights))
