"""A point of a sampled game in all its stages, and how to evaluate a function at it.

Every analysis that judges an answer works on such a point. Here a point has the variables alone,
and no multipliers. It has n variables in the first stage, and k in each scenario's second stage.
The model's functions take those of one scenario as a single vector z, in which they are ordered by
player, so that the two stages are interleaved.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._model.tree import ScenarioTree
from .._problem.layout import flatten
from .._problem.margins import ConstraintMargins, constraint_margins
from .._problem.model import Model
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.stages import take_entries
from .._runtime.arrays import generic_direction
from .._runtime.compile import cached_jit
from .verification import OTHER_SCENARIOS_HINT

T = TypeVar("T")


class Point(NamedTuple):
    """The variables of a game in all scenarios.

    Attributes:
        x: The first stage. On a tree it has a leading axis, with each node's parent's decisions.
        y: The second stage in each scenario, which is empty in a game of one stage. On a tree it
            has each node's own decisions.
    """

    x: Float[Array, "*S n"]
    y: Float[Array, "S k"]

    @classmethod
    def of(cls, problem: Problem, z: Float[Array, " n+k"], y: PyTree, name: str) -> "Point":
        """The point with the first stage of `z`, and the user's `y`, which messages call `name`."""
        leaves = jax.tree.leaves(y)
        leading = () if problem.data is None else (problem.num_scenarios,)
        if any(np.shape(leaf)[: len(leading)] != leading for leaf in leaves):
            raise ValueError(
                f"{name}: expected a leading axis of {problem.num_scenarios} scenarios, "
                f"got {jax.tree.map(np.shape, y)}. {OTHER_SCENARIOS_HINT}"
            )
        first_stage = np.flatnonzero(~problem.model.structure.is_recourse)
        return cls(x=z[first_stage], y=flatten(leaves, problem.dtype, (problem.num_scenarios,)))

    @classmethod
    def on_tree(
        cls, tree: ScenarioTree, initial: Float[Array, " k"], y: Float[Array, "nodes k"]
    ) -> "Point":
        """The point with the nodes' decisions `y`. At the root, `initial` stands for a parent's."""
        return cls(x=jnp.vstack([initial[None], y[tree.parents[1:]]]), y=y)


def join_stages(model: Model, x: Float[Array, " n"], y: Float[Array, " k"]) -> Float[Array, " n+k"]:
    """One scenario's variables of both stages, as a vector in the model's order."""
    by_stage = np.argsort(model.structure.is_recourse, stable=True)
    return take_entries(jnp.concatenate([x, y]), np.argsort(by_stage))


def primal_scales(z: Array, width: Array, xp: ModuleType = jnp) -> Array:
    """A typical size for each variable, and so for how far a deviation moves it.

    It is max(|z|, min(width, 1)), where `width` is the distance between the variable's bounds.
    `xp` is NumPy or `jax.numpy`.
    """
    return xp.maximum(xp.abs(z), xp.minimum(width, 1))


def evaluation_width(problem: Problem) -> int:
    """About how many numbers it takes to evaluate one scenario, which sets the size of a chunk.

    The margins of a constraint take three numbers, so the outputs are counted three times.
    """
    return 3 * problem.outputs_per_scenario


def map_scenarios(
    problem: Problem, point: Point, function: Callable[..., T], *per_scenario: PyTree
) -> T:
    """`function(z, theta, *per_scenario)` in every scenario, with z the variables of both stages.

    Each further argument has a leading axis of scenarios, and the function gets one slice of it.
    The results are stacked. They are computed a chunk at a time, to limit the memory.
    """

    def in_scenario(theta: PyTree, parent_x: Array | None, y: Array, *others: PyTree) -> T:
        x = point.x if parent_x is None else parent_x
        return function(join_stages(problem.model, x, y), theta, *others)

    def in_chunk(chunk: Scenarios, *slices: PyTree) -> tuple[None, T]:
        return None, chunk.map(in_scenario, *slices)

    parents_x = point.x if point.x.ndim > 1 else None  # Only on a tree does x differ by scenario.
    _, results = problem.scenarios.sweep(
        in_chunk, parents_x, point.y, *per_scenario, width=evaluation_width(problem)
    )
    return results


@cached_jit
def variables_per_scenario(problem: Problem, point: Point) -> Float[Array, "S n+k"]:
    """Every scenario's variables of both stages, in the model's order."""
    return map_scenarios(problem, point, lambda z, _: z)


@cached_jit
def costs_and_constraints(
    problem: Problem, point: Point
) -> tuple[Float[Array, "S players"], ConstraintMargins]:
    """Each player's cost, and each constraint with its margin, in every scenario."""
    model = problem.model

    def in_scenario(z: Array, theta: PyTree) -> tuple[Array, ConstraintMargins]:
        return model.costs(z, theta), constraint_margins(model, z, theta)

    return map_scenarios(problem, point, in_scenario)


@cached_jit
def moves_with_recourse(problem: Problem, point: Point) -> Bool[Array, " m"]:
    """Whether each constraint has a derivative in the second stage, in any scenario."""
    model = problem.model

    def has_derivative(z: Array, theta: PyTree) -> Bool[Array, " m"]:
        direction = generic_direction(z) * model.structure.is_recourse
        _, derivatives = jax.jvp(lambda z: model.constraints(z, theta), (z,), (direction,))
        return derivatives != 0

    return map_scenarios(problem, point, has_derivative).any(0)


def varies_by_scenario(constraints: ConstraintMargins) -> Bool[Array, " m"]:
    """Whether each constraint differs among the scenarios, in its value or in a derivative."""
    has_other_value = constraints.violation != constraints.violation[:1]
    has_other_derivative = constraints.derivative != constraints.derivative[:1]
    return (has_other_value | has_other_derivative).any(0)
