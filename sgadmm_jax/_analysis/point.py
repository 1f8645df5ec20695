"""A point of a sampled game in all its stages, and how to evaluate a function at it.

`verify`, `validate` and the calls beyond the sample all judge such a point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.tree import ScenarioTree
from .._problem.layout import flatten
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.stages import take_entries
from .._runtime.arrays import generic_direction
from .._runtime.compile import compiled
from .verification import FOREIGN


class Point(NamedTuple):
    """The first stage, and the second in each scenario. That may have no variables.

    On a tree they are each node's parent's decisions, and its own.
    """

    x: Float[Array, "*S n"]
    y: Float[Array, "S k"]

    @classmethod
    def of(cls, problem: Problem, z: Array, y: PyTree, name: str) -> "Point":
        """From the first stage of `z`, and a second like the user's `y`."""
        later, leaves = problem.model.structure.is_recourse, jax.tree.leaves(y)
        leading = () if problem.data is None else (problem.num_scenarios,)
        if any(np.shape(leaf)[: len(leading)] != leading for leaf in leaves):
            raise ValueError(
                f"{name}: expected a leading axis of {problem.num_scenarios} scenarios, "
                f"got {jax.tree.map(np.shape, y)}. {FOREIGN}"
            )
        return cls(
            z[np.flatnonzero(~later)], flatten(leaves, problem.dtype, (problem.num_scenarios,))
        )

    @classmethod
    def on(cls, tree: ScenarioTree, initial: Array, y: Float[Array, "nodes k"]) -> "Point":
        return cls(jnp.vstack([initial[None], y[tree.parents[1:]]]), y)


def joined(model: Model, x: Array, y: Array) -> Float[Array, " n+k"]:
    """One scenario's variables, in the model's order."""
    return take_entries(
        jnp.concatenate([x, y]), np.argsort(np.argsort(model.structure.is_recourse, stable=True))
    )


def in_each(problem: Problem, point: Point, function: Any, *per_scenario: PyTree) -> Any:
    """`function(z, theta, *per_scenario)` in every scenario, with z the variables of both stages.

    Each further argument has a leading axis of scenarios, and the function gets one slice of it.
    """

    def one(theta: Any, x: Any, y: Array, *others: PyTree) -> Any:
        return function(joined(problem.model, point.x if x is None else x, y), theta, *others)

    def visit(chunk: Scenarios, *own: Any) -> tuple[None, Any]:
        return None, chunk.map(one, *own)

    above = point.x if point.x.ndim > 1 else None
    return problem.scenarios.sweep(
        visit, above, point.y, *per_scenario, width=3 * problem.outputs_per_scenario
    )[1]


@compiled
def variables_in_each(problem: Problem, point: Point) -> Float[Array, "S n+k"]:
    """Every scenario's variables of both stages, in the model's order."""
    return in_each(problem, point, lambda z, _: z)


@compiled
def moves_with_recourse(problem: Problem, point: Point) -> Bool[Array, " m"]:
    """Whether each constraint changes with the second stage, in any scenario."""
    model = problem.model

    def has_slope(z: Array, theta: Any) -> Array:
        step = generic_direction(z) * model.structure.is_recourse
        return jax.jvp(lambda z: model.constraints(z, theta), (z,), (step,))[1] != 0

    return in_each(problem, point, has_slope).any(0)
