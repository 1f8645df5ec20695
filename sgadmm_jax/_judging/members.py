"""Judge the members of an `AggregativeGame`: their costs, and their best responses all at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._crowds.crowd import Crowd, total_of
from .._modelling.game import TwoStageGame
from .._problem.margins import examine, examine_all, examine_bounds
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._runtime.arrays import largest
from .._runtime.compile import compiled
from .._runtime.precision import Precision
from .._solve.crowds import tightness
from .._solve.options import Options
from .._solve.route import solve_problem
from .deviation import Point, in_each
from .verification import Verification, cost_changes

_MOST_ROWS = 2**17  # Members times scenarios times entries of the total.
_AT_ONCE = 2**20  # Likewise, for costs alone.


def over_members(crowd: Crowd, x: PyTree, summary: Callable[[Array], Any]) -> Any:
    """`summary` of each member's costs in all scenarios."""
    total, size = total_of(x), max(1, _AT_ONCE // (crowd.count * crowd.dimension))

    def one(own: Any) -> Any:
        return summary(crowd.costs(own[0], total, own[1]))

    return jax.lax.map(one, (x, crowd.each[0]), batch_size=min(size, crowd.size))


def own_violations(crowd: Crowd, x: PyTree) -> Float[Array, "members k"]:
    """Those of each member's rows and bounds, in default tolerances."""
    problem, point = _alone(crowd, None, x, None, forgiving=False)
    rows = _looked(problem, point)[1]
    return rows.violation / rows.margin


def verify_members(
    crowd: Crowd, x: PyTree, tol: Array, radius: Any, limits: Crowd | None = None
) -> Verification:
    """`limits` has the scenarios whose rows a deviation obeys, if not those of the costs."""
    limits = limits or crowd
    shared = examine_all(*prepare(limits.on_total(), limits.scenarios, (total_of(x),), name="x"))
    own = _looked(*_alone(crowd, None, x, None, forgiving=False))[1]
    slack = tol / Precision.of(crowd.dtype).tol
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (shared, own)]).all()
    problem, point = _alone(crowd, limits, x, radius, forgiving=True)
    found = solve_problem(problem, point.y[0], Options(recourse=point.y))
    moved = Point.of(problem, point.x, found.y, "x")
    regret, content = _regrets(problem, point, moved, found.success, tol)
    violation = largest(shared.violation, own.violation)
    return Verification(feasible & content, regret, violation, found.y[0])


def _alone(
    crowd: Crowd, limits: Crowd | None, x: PyTree, radius: Any, forgiving: bool
) -> tuple[Problem, Point]:
    """A game of one player and no first stage, whose scenarios are the members' own problems."""
    total, index = total_of(x), None
    if limits is not None and limits.game.constraints is not None:
        most = max(2 * crowd.dimension + 2, _MOST_ROWS // (crowd.size * crowd.dimension))
        index = jax.lax.top_k(tightness(limits, total), min(most, limits.count))[1]

    def with_own(own: PyTree, given: PyTree) -> PyTree:
        return jax.tree.map(lambda all_, new, old: all_ + (new - old), total, own, given)

    def cost(_: Any, y: Any, block: Any) -> Array:
        seen = total if crowd.game.price_taking else with_own(y[0], block[1])
        return crowd.mean_cost(y[0], seen, block[0][0])

    def rows_at(own: PyTree, block: Any) -> Any:
        shared = (
            None
            if index is None or not limits
            else limits.shared_rows(with_own(own, block[1]), index)
        )
        return shared, crowd.own_rows(own, block[0])

    def rows(_: Any, y: Any, block: Any) -> Any:
        """A member cannot be asked to mend an error at the point."""
        found = rows_at(y[0], block)
        if forgiving:
            found = jax.tree.map(
                lambda a, b: a - jnp.maximum(b, 0), found, rows_at(block[1], block)
            )
        if radius is None:
            return found
        return found, jax.tree.map(lambda a, b: (a - b - radius, b - a - radius), y[0], block[1])

    lower, upper = ((own,) for own in crowd.common)
    game = TwoStageGame([cost], rows, recourse_lower=lower, recourse_upper=upper)
    problem, z = prepare(game, (crowd.each, x), (None,), y=(crowd.start,), scenarios_name="members")
    return problem, Point.of(problem, z, x, "x")


@compiled
def _looked(problem: Problem, point: Point) -> tuple[Array, Any]:
    """Each member's cost, and its rows and bounds."""
    model = problem.model

    def look(z: Array, block: Any) -> tuple[Array, Any]:
        both = (examine(model, z, block), examine_bounds(model, z))
        return model.costs(z, block)[0], jax.tree.map(jnp.append, *both)

    return in_each(problem, point, look)


@compiled
def _regrets(
    problem: Problem, point: Point, moved: Point, solved: Array, tol: Array
) -> tuple[Float[Array, " members"], Bool[Array, ""]]:
    """And whether all are within tolerance. A solve that failed can still show a gain."""
    (now, _), (then, rows) = _looked(problem, point), _looked(problem, moved)
    precision, changes = Precision.of(tol.dtype), jax.tree_util.Partial(cost_changes, problem.model)
    here, over = in_each(problem, point, changes)[:, :, 0].T
    size = jnp.minimum(jnp.maximum(1, jnp.abs(now) + here), over)
    allowance = tol * size + 30 * precision.eps * jnp.abs(now)
    allowed = (rows.violation <= tol / precision.tol * rows.margin).all(1)
    gain = jnp.maximum(now - then, 0)
    regret = jnp.where(solved | (allowed & (gain > allowance)), gain, np.nan)
    return regret, (regret <= allowance).all()
