"""Judge the members of an `AggregativeGame`: their costs, and their best responses all at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._model.game import TwoStageGame
from .._problem.layout import Layout, flatten
from .._problem.margins import examine, examine_all, examine_bounds
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.crowd import Crowd, total_of
from .._runtime.arrays import finite_part, largest
from .._runtime.compile import compiled
from .._runtime.precision import Precision
from .._solve.crowds import tightness
from .._solve.options import Options
from .._solve.route import solve_problem
from .._solve.solution import Solution
from .._solve.status import Status
from .point import Point, in_each
from .proximal import Response, Stiffness, proximal_response, proximal_term, response_tol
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
    problem, point = _alone(crowd, x)
    rows = _looked(problem, point)[1]
    return rows.violation / rows.margin


def shared_multipliers(crowd: Crowd, solution: Solution) -> PyTree:
    """Those of the shared constraints in a solution, with a leading axis of scenarios."""
    if len(solution.binding) != crowd.count:
        raise ValueError(
            f"x: expected a solution for {crowd.count} scenarios, since price_taking takes the "
            f"prices from it, got one for {len(solution.binding)}"
        )
    multipliers = solution.multipliers.constraints
    if crowd.scenarios is None:
        multipliers = jax.tree.map(lambda a: a[None], multipliers)
    return multipliers


def verify_members(
    crowd: Crowd,
    x: PyTree,
    tol: Array,
    radius: Any,
    limits: Crowd | None = None,
    multipliers: PyTree = None,
) -> Verification:
    """`verify` for a crowd.

    Args:
        crowd: The game, with the scenarios of the costs.
        x: All members' decisions.
        tol: As for `verify`.
        radius: Likewise.
        limits: The game with the scenarios of the shared constraints, if those are other ones.
        multipliers: Those of the shared constraints. If they are given, a member who deviates
            pays them as prices, and is not bound by the constraints.
    """
    limits = limits or crowd
    shared = examine_all(*prepare(limits.on_total(), limits.scenarios, (total_of(x),), name="x"))
    own = _looked(*_alone(crowd, x))[1]
    slack = tol / Precision.of(crowd.dtype).tol
    feasible = jnp.stack([(r.violation <= slack * r.margin).all() for r in (shared, own)]).all()

    rules = _Rules(limits=limits, radius=radius, multipliers=multipliers)
    problem, point = _alone(crowd, x, rules)
    if multipliers is None:
        moved, status = _respond(problem, point)
        is_unbounded, payments = jnp.zeros(crowd.size, bool), jnp.zeros(crowd.size, crowd.dtype)
    else:
        price = flatten(jax.grad(limits.payment)(total_of(x), multipliers), crowd.dtype)
        payments = jnp.abs(point.y) @ jnp.abs(price)
        response = _respond_to_prices(crowd, x, rules, price, tol)
        moved, status, is_unbounded = response.point, response.status, response.is_unbounded
    regret, allowance = _regrets(problem, point, moved, status == Status.SOLVED, tol)
    allowance += tol * payments  # In `problem`, they may cancel a member's whole cost.
    regret = jnp.where(is_unbounded, jnp.inf, regret)
    success = feasible & (regret <= allowance).all()
    if multipliers is not None:
        # Prices support an equilibrium only if no constraint that has one is slack.
        slackness = jnp.maximum(-shared.violation - slack * shared.margin, 0)
        prices = flatten(multipliers, crowd.dtype, (limits.count,))
        success &= (prices * slackness).sum() <= allowance.sum()
    return Verification(
        success=success,
        regret=regret,
        violation=largest(shared.violation, own.violation),
        best_responses=Layout.of(crowd.start).unflatten(moved.y),
    )


class _Rules(NamedTuple):
    """How a member may deviate. The fields are the arguments of `verify_members`."""

    limits: Crowd
    radius: Any
    multipliers: PyTree


def _respond(problem: Problem, start: Point, tol: Array | None = None) -> tuple[Point, Array]:
    """All members' best responses in a game from `_alone`, and the status of their solve."""
    found = solve_problem(problem, start.y[0], Options(recourse=start.y, tol=tol))
    return Point.of(problem, start.x, found.y, "x"), found.status


def _respond_to_prices(
    crowd: Crowd, x: PyTree, rules: _Rules, price: Float[Array, " k"], tol: Array
) -> Response:
    """All members' best responses, when the shared constraints put this price on the total."""
    problem, point = _alone(crowd, x)
    slopes = jnp.abs(_gradients(problem, point)) + jnp.abs(price)[None, :]

    def solve(start: Point, stiffness: Stiffness) -> tuple[Point, Array]:
        return _respond(_alone(crowd, x, rules, stiffness)[0], start, response_tol(tol))

    slopes = finite_part(slopes)
    return proximal_response(solve, problem, point, slopes=slopes, tol=tol, is_one_player=False)


def _alone(
    crowd: Crowd, x: PyTree, rules: _Rules | None = None, stiffness: Stiffness | None = None
) -> tuple[Problem, Point]:
    """A game of one player and no first stage, whose scenarios are the members' own problems.

    Without `rules` it has only the members' costs and their own constraints, as they are written.
    With a `stiffness`, the costs have the term that `proximal` describes.
    """
    total, tightest = total_of(x), None
    takes_prices = rules is not None and rules.multipliers is not None
    if rules is not None and crowd.game.constraints is not None and not takes_prices:
        most = max(2 * crowd.dimension + 2, _MOST_ROWS // (crowd.size * crowd.dimension))
        tightest = jax.lax.top_k(tightness(rules.limits, total), min(most, rules.limits.count))[1]

    def total_with(own: PyTree, given: PyTree) -> PyTree:
        return jax.tree.map(lambda all_, new, old: all_ + (new - old), total, own, given)

    def cost(_: Any, y: Any, block: Any) -> Array:
        (member, _, _), given, own_stiffness = block
        new_total = total_with(y[0], given)
        value = crowd.mean_cost(y[0], total if crowd.game.price_taking else new_total, member)
        if rules is not None and takes_prices:
            value += rules.limits.payment(new_total, rules.multipliers)
        if own_stiffness is not None:
            own, origin = flatten(y[0], crowd.dtype), flatten(given, crowd.dtype)
            value += proximal_term(own_stiffness, own, origin)
        return value

    def rows_at(own: PyTree, block: Any) -> Any:
        each, given, _ = block
        shared = None
        if rules is not None and tightest is not None:
            shared = rules.limits.shared_rows(total_with(own, given), tightest)
        return shared, crowd.own_rows(own, each)

    def rows(_: Any, y: Any, block: Any) -> Any:
        found, given = rows_at(y[0], block), block[1]
        if rules is None:
            return found
        # A member cannot be asked to mend an error at the point.
        found = jax.tree.map(lambda a, b: a - jnp.maximum(b, 0), found, rows_at(given, block))
        if (radius := rules.radius) is None:
            return found
        return found, jax.tree.map(lambda a, b: (a - b - radius, b - a - radius), y[0], given)

    lower, upper = ((own,) for own in crowd.common)
    game = TwoStageGame([cost], rows, recourse_lower=lower, recourse_upper=upper)
    blocks = (crowd.each, x, stiffness)
    problem, z = prepare(game, blocks, (None,), y=(crowd.start,), scenarios_name="members")
    return problem, Point.of(problem, z, x, "x")


@compiled
def _gradients(problem: Problem, point: Point) -> Float[Array, "members k"]:
    return in_each(problem, point, problem.model.gradient)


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
) -> tuple[Float[Array, " members"], Float[Array, " members"]]:
    """Each member's gain, and the gain that counts as none. A failed solve can still show one."""
    (now, _), (then, rows) = _looked(problem, point), _looked(problem, moved)
    precision, changes = Precision.of(tol.dtype), jax.tree_util.Partial(cost_changes, problem.model)
    here, over = in_each(problem, point, changes)[:, :, 0].T
    size = jnp.minimum(jnp.maximum(1, jnp.abs(now) + here), over)
    allowance = tol * size + 30 * precision.eps * jnp.abs(now)
    allowed = (rows.violation <= tol / precision.tol * rows.margin).all(1)
    gain = jnp.maximum(now - then, 0)
    regret = jnp.where((solved & jnp.isfinite(now)) | (allowed & (gain > allowance)), gain, np.nan)
    return regret, allowance
