"""Judge the members of an `AggregativeGame`: their costs, and their best responses all at once.

A member's best response depends on the others only through their total, which is held. So the
members' problems are independent, and they are written down as the scenarios of one deviating game,
which has a single player and no first stage. `deviation` solves it, and `judgement` gives the
regrets. `verify` and `gains` call this module, and `validate` uses it for costs and violations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._model.game import TwoStageGame
from .._problem.layout import Layout, flatten
from .._problem.margins import (
    ConstraintMargins,
    all_constraint_margins,
    bound_margins,
    constraint_margins,
)
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem, total_of
from .._reformulate.member_blocks import SharedConstraints
from .._results.status import Status
from .._runtime.arrays import finite_part, largest
from .._runtime.compile import compiled
from .._screening.ranking import tightest
from .._solve.solution import Solution
from .deviation import DeviatingGame, Response, best_response
from .judgement import (
    Attempts,
    Regrets,
    Stakes,
    cost_changes,
    has_no_regret,
    is_satisfied,
    regrets_of,
)
from .point import Point, in_each
from .proximal import Proximal, Stiffness
from .rules import Scalar, radius_constraints, with_proximal_term, without_error_at_point
from .verification import Verification

# Both limit members times scenarios times entries of the total, and so the memory that is needed.
_MOST_CONSTRAINTS = 2**17  # For the shared constraints in the deviating game.
_COSTS_AT_ONCE = 2**20  # For costs alone.

# One scenario of the deviating game: a member's slice of `AggregativeProblem.per_member`, its
# decision at the point,
# and the stiffness of its proximal term if it has one.
_MemberData = tuple[PyTree, PyTree, Float[Array, " k"] | None]


def over_members(
    crowd: AggregativeProblem, x: PyTree, summary: Callable[[Float[Array, " S"]], PyTree]
) -> PyTree:
    """The `summary` of each member's costs in all scenarios, with a leading axis of members."""
    total = total_of(x)
    batch_size = max(1, _COSTS_AT_ONCE // (crowd.num_scenarios * crowd.dimension))

    def summarise(member: tuple[PyTree, PyTree]) -> PyTree:
        decision, data = member
        return summary(crowd.costs(decision, total, data))

    return jax.lax.map(
        summarise, (x, crowd.per_member[0]), batch_size=min(batch_size, crowd.num_members)
    )


def own_violations(crowd: AggregativeProblem, x: PyTree) -> Float[Array, "members k"]:
    """The violations of each member's private constraints and bounds, in default tolerances."""
    _, constraints = _evaluate(*_members_problem(crowd, x))
    return constraints.violation / constraints.margin


def shared_multipliers(crowd: AggregativeProblem, solution: Solution) -> PyTree:
    """The multipliers of the shared constraints in a solution, with a leading axis of scenarios."""
    if len(solution.binding) != crowd.num_scenarios:
        raise ValueError(
            f"x: expected a solution for {crowd.num_scenarios} scenarios, since price_taking "
            "takes the "
            f"prices from it, got one for {len(solution.binding)}"
        )
    multipliers = solution.multipliers.constraints
    if crowd.scenarios is None:
        multipliers = jax.tree.map(lambda a: a[None], multipliers)
    return multipliers


def verify_members(
    crowd: AggregativeProblem,
    x: PyTree,
    *,
    tol: Scalar,
    radius: Scalar | None = None,
    limits: AggregativeProblem | None = None,
    multipliers: PyTree = None,
) -> Verification:
    """`verify` for an aggregative game.

    Args:
        crowd: The game, with the scenarios of the costs.
        x: All members' decisions.
        tol: The gain that counts as none, relative to the size of a cost.
        radius: How far each variable may move, or `None`.
        limits: The game with the scenarios of the shared constraints, if those are other ones.
        multipliers: Those of the shared constraints. If they are given, a member who deviates
            pays them as prices, and is not bound by the constraints.
    """
    limits, total = limits or crowd, total_of(x)
    shared = all_constraint_margins(
        *prepare(limits.on_total(), limits.scenarios, (total,), name="x")
    )
    as_written, point = _members_problem(crowd, x)
    _, private = _evaluate(as_written, point)

    terms = _Terms(limits=limits, radius=radius, multipliers=multipliers)
    deviating, _ = _members_problem(crowd, x, terms)

    def write_game(start: Point, stiffness: Stiffness | None) -> DeviatingGame:
        problem = deviating
        if stiffness is not None:
            problem, _ = _members_problem(crowd, x, terms, stiffness)
        return DeviatingGame(
            problem=problem,
            start=start.y[0],
            read_response=lambda solution: Point.of(problem, start.x, solution.y, "x"),
            recourse=start.y,
        )

    proximal, prices, price_of_total = None, None, None
    if multipliers is not None:
        prices = flatten(multipliers, crowd.dtype, (limits.num_scenarios,))
        price_of_total = flatten(jax.grad(limits.payment)(total, multipliers), crowd.dtype)
        slopes = _slopes(as_written, point, price_of_total)
        proximal = Proximal(problem=as_written, slopes=slopes, tol=tol, is_one_player=False)
    response = best_response(write_game, point, proximal)

    regrets = _regrets(deviating, point, response, price_of_total, tol)
    is_feasible = is_satisfied(shared, tol).all() & is_satisfied(private, tol).all()
    return Verification(
        success=is_feasible & has_no_regret(regrets, shared, prices, tol),
        regret=regrets.regret,
        violation=largest(shared.violation, private.violation),
        best_responses=Layout.of(crowd.start).unflatten(response.point.y),
    )


class _Terms(NamedTuple):
    """The terms on which a member may deviate.

    Attributes:
        limits: The game with the scenarios of the shared constraints.
        radius: How far each variable may move, or `None`.
        multipliers: The prices of the shared constraints, or `None` if those bind instead.
    """

    limits: AggregativeProblem
    radius: Scalar | None
    multipliers: PyTree


def _members_problem(
    crowd: AggregativeProblem,
    x: PyTree,
    terms: _Terms | None = None,
    stiffness: Stiffness | None = None,
) -> tuple[Problem, Point]:
    """The game whose scenarios are the members' own problems, and `x` as a point of it.

    With `terms` it is the deviating game, and with a `stiffness` it has a proximal term. Without
    them it has only the members' costs and private constraints, as the user wrote them.
    """
    total = total_of(x)
    binding_scenarios = None if terms is None else _binding_scenarios(crowd, terms, total)

    def total_after(decision: PyTree, at_point: PyTree) -> PyTree:
        return jax.tree.map(lambda all_, new, old: all_ + (new - old), total, decision, at_point)

    def cost(_: PyTree, y: tuple[PyTree], data: _MemberData) -> Scalar:
        (decision,), ((member, _, _), at_point, member_stiffness) = y, data
        new_total = total_after(decision, at_point)
        value = crowd.mean_cost(decision, total if crowd.game.price_taking else new_total, member)
        if terms is None or terms.multipliers is None:
            return value
        payment = terms.limits.payment(new_total, terms.multipliers)
        if member_stiffness is None:
            return value + payment
        move = flatten(decision, crowd.dtype) - flatten(at_point, crowd.dtype)
        return value + with_proximal_term(payment, stiffness=member_stiffness, move=move)

    def constraint_values(decision: PyTree, data: _MemberData) -> PyTree:
        member_and_bounds, at_point, _ = data
        shared = None
        if terms is not None and binding_scenarios is not None:
            shared = terms.limits.shared_constraints(
                total_after(decision, at_point), binding_scenarios
            )
        return shared, crowd.member_constraints(decision, member_and_bounds)

    def constraints(_: PyTree, y: tuple[PyTree], data: _MemberData) -> PyTree:
        (decision,), (_, at_point, _) = y, data
        values = constraint_values(decision, data)
        if terms is None:
            return values
        values = jax.tree.map(without_error_at_point, values, constraint_values(at_point, data))
        if terms.radius is None:
            return values
        moves = jax.tree.leaves(jax.tree.map(jnp.subtract, decision, at_point))
        return values, [radius_constraints(move, terms.radius) for move in moves]

    lower, upper = crowd.common_bounds
    game = TwoStageGame([cost], constraints, recourse_lower=(lower,), recourse_upper=(upper,))
    data = (crowd.per_member, x, stiffness)
    problem, z = prepare(game, data, (None,), y=(crowd.start,), scenarios_name="members")
    return problem, Point.of(problem, z, x, "x")


def _binding_scenarios(
    crowd: AggregativeProblem, terms: _Terms, total: PyTree
) -> Int[Array, " kept"] | None:
    """The scenarios whose shared constraints bind a member who deviates, or `None` if none do.

    Every member has its own copy of these constraints. If all scenarios would be too many, the
    tightest are kept. Leaving out the others can only make a regret larger.
    """
    if crowd.game.constraints is None or terms.multipliers is not None:
        return None
    affordable = _MOST_CONSTRAINTS // (crowd.num_members * crowd.dimension)
    count = min(max(2 * crowd.dimension + 2, affordable), terms.limits.num_scenarios)
    all_constraints = SharedConstraints.of(terms.limits).problem
    return compiled(tightest)(all_constraints, flatten(total, crowd.dtype), count)


@compiled
def _slopes(
    problem: Problem, point: Point, price_of_total: Float[Array, " k"]
) -> Float[Array, "members k"]:
    """The size of each member's gradient plus that of the price, which `proximal` needs."""
    gradients = in_each(problem, point, problem.model.gradient)
    return finite_part(jnp.abs(gradients) + jnp.abs(price_of_total)[None, :])


@compiled
def _evaluate(problem: Problem, point: Point) -> tuple[Float[Array, " members"], ConstraintMargins]:
    """Each member's cost, and its constraints followed by its bounds."""
    model = problem.model

    def of_member(z: Array, data: _MemberData) -> tuple[Scalar, ConstraintMargins]:
        constraints = jax.tree.map(
            jnp.append, constraint_margins(model, z, data), bound_margins(model, z)
        )
        return model.costs(z, data)[0], constraints

    return in_each(problem, point, of_member)


@compiled
def _regrets(
    deviating: Problem,
    point: Point,
    response: Response,
    price_of_total: Float[Array, " k"] | None,
    tol: Scalar,
) -> Regrets:
    """Value the members' responses in the deviating game, which here has no proximal term."""
    cost, _ = _evaluate(deviating, point)
    new_cost, constraints = _evaluate(deviating, response.point)
    changes = in_each(deviating, point, functools.partial(cost_changes, deviating.model))
    over_decision, over_length = changes[:, :, 0].T
    stakes = Stakes(cost=cost, change_over_decision=over_decision, change_over_length=over_length)

    def from_one_start(values: Array) -> Array:
        return jnp.broadcast_to(values, cost.shape)[:, None]

    # All members share one solve, so a status of `DIVERGED` does not say which is unbounded.
    attempts = Attempts(
        saving=from_one_start(cost - new_cost),
        is_solved=from_one_start(response.status == Status.SOLVED),
        is_allowed=from_one_start(is_satisfied(constraints, tol).all(1)),
        is_unbounded=from_one_start(jnp.asarray(response.is_unbounded)),
    )
    regrets = regrets_of(attempts, stakes, tol)
    if price_of_total is None:
        return regrets
    # Here a payment is part of the cost, and may cancel all of it. So its size is allowed for too.
    payments = jnp.abs(point.y) @ jnp.abs(price_of_total)
    return regrets._replace(allowance=regrets.allowance + tol * payments)
