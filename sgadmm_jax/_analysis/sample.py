"""A solution beside the scenarios that it claims to solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.aggregative import AggregativeGame
from .._model.arguments import check_arguments, count_scenarios
from .._model.game import MultistageGame
from .._problem.margins import ConstraintMargins, constraint_margins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem, one_of, total_of
from .._results.status import Status
from .._runtime.arrays import concrete_or_none
from .._runtime.compile import compiled
from .._runtime.precision import Precision
from .._solve.solution import Solution
from .._solve.solve import stages_of
from .members import over_members
from .point import Point, in_each

_BATCH = 2**22  # Numbers in the samples that are solved at once.


def refuse_trees(game: Any, call: str) -> None:
    if isinstance(game, MultistageGame):
        raise TypeError(
            f"game: expected one of one or two stages, got a MultistageGame. {call} needs "
            "independent scenarios, and a plan on a tree says nothing of other ones. Compare the "
            "root's decisions over several trees from ScenarioTree.from_paths."
        )


def read(game: Any, scenarios: Any, x0: Any, y0: Any, name: str) -> PyTree:
    """The scenarios as `solve` would hold them."""
    if isinstance(game, AggregativeGame):
        return AggregativeProblem.of(game, scenarios, x0, None, name).scenarios
    return check_arguments(game, scenarios, x0, scenarios_name=name, y=y0).scenarios


def at_least(least: int, data: PyTree, name: str) -> int:
    """The number of scenarios."""
    if (count := 0 if data is None else count_scenarios(data)) < least:
        raise ValueError(f"{name}: expected at least {least} scenarios, got {count}")
    return count


def batch_size(samples: int, data: PyTree, count: int | None = None) -> int:
    """A divisor of `samples`: how many to solve at once, with `count` scenarios like these."""
    numbers = sum(a.size // len(a) for a in jax.tree.leaves(data)) * (
        count or count_scenarios(data)
    )
    return max(k for k in range(1, min(max(_BATCH // numbers, 1), samples) + 1) if samples % k == 0)


class Solved(NamedTuple):
    """A checked solution.

    Attributes:
        x0: A start at the solution, like `y0`.
        problem: The game; for a crowd, its shared rows on the total.
        rows: Those of `problem`, in each scenario.
    """

    data: PyTree
    x0: Any
    y0: Any
    problem: Problem
    point: Point
    rows: ConstraintMargins

    @classmethod
    def of(cls, game: Any, scenarios: Any, solution: Solution, least: int) -> "Solved":
        if not isinstance(solution, Solution):
            raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
        if (status := concrete_or_none(solution.status)) is not None and status.ndim:
            raise ValueError(f"solution: expected one, got a batch of shape {status.shape}")
        if status is not None and status != Status.SOLVED:
            raise ValueError(f"solution: expected a successful one, got {solution.message}")
        x0, y0 = stages_of(solution, None)
        if isinstance(game, AggregativeGame):
            x0 = one_of(game, x0)[1]
        data = read(game, scenarios, x0, y0, "scenarios")
        if (count := at_least(least, data, "scenarios")) != len(solution.binding):
            raise ValueError(
                f"scenarios: expected the {len(solution.binding)} that the solution was found for, "
                f"got {count}"
            )
        means = None
        if isinstance(game, AggregativeGame):
            crowd = AggregativeProblem.of(game, data, x0, None)
            problem, z = prepare(crowd.on_total(), data, (total_of(solution.x),))
            means = over_members(crowd, solution.x, lambda a: (a.mean(), jnp.abs(a).mean()))
        else:
            problem, z = prepare(game, data, x0, name="solution.x", y=y0)
        point = Point.of(problem, z, solution.y, "solution.y")
        costs, rows = outcomes(problem, point)
        _check_fit(solution, rows, *(means or (costs.mean(0), jnp.abs(costs).mean(0))))
        return cls(data, x0, y0, problem, point, rows)


@compiled
def outcomes(problem: Problem, point: Point) -> tuple[Float[Array, "S players"], ConstraintMargins]:
    model = problem.model
    return in_each(
        problem, point, lambda z, t: (model.costs(z, t), constraint_margins(model, z, t))
    )


def _check_fit(solution: Solution, rows: ConstraintMargins, means: Array, sizes: Array) -> None:
    known = jax.tree.map(concrete_or_none, (solution.costs, solution.residual, rows, means, sizes))
    if len(jax.tree.leaves(known)) < 7:
        return
    claimed, residual, rows, means, sizes = known
    tol = Precision.of(means.dtype).tol
    slack = 100 * max(residual / tol, 1)
    same = (
        claimed.shape == means.shape
        and (np.abs(claimed - means) <= slack * tol * sizes + tol**2).all()
    )
    if not same or not (rows.violation <= slack * (rows.margin + rows.margin.max(0))).all():
        raise ValueError(
            "solution: expected one for this game and these scenarios, equally likely, got one "
            + ("that violates them" if same else "whose costs differ from theirs")
        )
