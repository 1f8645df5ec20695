"""Judge the members of an `AggregativeGame`: their costs, and their best responses all at once.

A member's best response depends on the others only through their total, which is held. So the
members' problems are independent, and they are written down as the scenarios of one deviating game,
which has a single player and no first stage. `deviation` solves it, and `judgement` gives the
regrets. `verify` and `gains` call this module, and `validate` uses it for costs and violations.

In the shapes here, k is the size of one member's decision, and so of the total.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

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
from .._runtime.arrays import finite_part, largest_entry
from .._runtime.compile import cached_jit
from .._runtime.scalars import Scalar
from .._screening.ranking import tightest
from .._solve.solution import Solution
from .deviation import DeviatingGame, Response, best_response
from .judgement import (
    CostScales,
    Regrets,
    ResponseValues,
    cost_changes,
    has_no_regret,
    is_satisfied,
    regrets_of,
)
from .point import Point, map_scenarios
from .proximal import Proximal, Stiffness
from .rules import radius_constraints, with_proximal_term, without_error_at_point
from .verification import Verification

T = TypeVar("T")

# Both limit members times scenarios times entries of the total, and so the memory that is needed.
_MOST_CONSTRAINTS = 2**17  # For the shared constraints in the deviating game.
_COSTS_AT_ONCE = 2**20  # For costs alone.


class _MemberData(NamedTuple):
    """One scenario of the deviating game, which is one member, or all of them stacked.

    Attributes:
        data_and_bounds: Its slice of `AggregativeProblem.per_member`: the user's data for it, and
            the lower and the upper bounds that differ among the members.
        at_point: Its decision at the point that is judged.
        stiffness: That of its proximal term, or `None` if it has none.
    """

    data_and_bounds: PyTree
    at_point: PyTree
    stiffness: Float[Array, "*members k"] | None


def summarise_member_costs(
    aggregative: AggregativeProblem, x: PyTree, summary: Callable[[Float[Array, " S"]], T]
) -> T:
    """The `summary` of each member's costs in all scenarios, with a leading axis of members."""
    total = total_of(x)
    batch_size = max(1, _COSTS_AT_ONCE // (aggregative.num_scenarios * aggregative.decision_size))

    def summarise(member: tuple[PyTree, PyTree]) -> T:
        decision, data = member
        return summary(aggregative.costs(decision, total, data))

    return jax.lax.map(
        summarise,
        (x, aggregative.per_member[0]),
        batch_size=min(batch_size, aggregative.num_members),
    )


def private_violations(aggregative: AggregativeProblem, x: PyTree) -> Float[Array, "members m"]:
    """Each member's private constraints and bounds over their margins. Above 1 is a violation."""
    _, constraints = _evaluate(*_members_problem(aggregative, x))
    return constraints.violation / constraints.margin


def shared_multipliers(aggregative: AggregativeProblem, solution: Solution) -> PyTree:
    """The multipliers of the shared constraints in a solution, with a leading axis of scenarios."""
    if len(solution.binding) != aggregative.num_scenarios:
        raise ValueError(
            f"x: expected a solution for {aggregative.num_scenarios} scenarios, since "
            f"price_taking takes the prices from it, got one for {len(solution.binding)}"
        )
    multipliers = solution.multipliers.constraints
    if aggregative.scenarios is None:
        multipliers = jax.tree.map(lambda a: a[None], multipliers)
    return multipliers


def verify_members(
    aggregative: AggregativeProblem,
    x: PyTree,
    *,
    tol: Scalar,
    radius: Scalar | None = None,
    for_constraints: AggregativeProblem | None = None,
    multipliers: PyTree = None,
) -> Verification:
    """`verify` for an aggregative game.

    Args:
        aggregative: The game, with the scenarios of the costs.
        x: All members' decisions.
        tol: The gain that counts as none, relative to the size of a cost.
        radius: How far each variable may move, or `None`.
        for_constraints: The game with the scenarios of the shared constraints, if they differ.
        multipliers: Those of the shared constraints. If they are given, a member who deviates
            pays them as prices, and is not bound by the constraints.
    """
    for_constraints = for_constraints or aggregative
    total = total_of(x)
    shared = all_constraint_margins(
        *prepare(for_constraints.game_on_total(), for_constraints.scenarios, (total,), name="x")
    )
    as_written, point = _members_problem(aggregative, x)
    _, private = _evaluate(as_written, point)

    terms = _Terms(for_constraints=for_constraints, radius=radius, multipliers=multipliers)
    deviating, _ = _members_problem(aggregative, x, terms)

    def write_game(start: Point, stiffness: Stiffness | None) -> DeviatingGame:
        problem = deviating
        if stiffness is not None:
            problem, _ = _members_problem(aggregative, x, terms, stiffness)
        return DeviatingGame(
            problem=problem,
            start=start.y[0],
            read_response=lambda solution: Point.of(problem, start.x, solution.y, "x"),
            recourse=start.y,
        )

    proximal = None
    prices = None
    price_of_total = None
    if multipliers is not None:
        prices = flatten(multipliers, aggregative.dtype, (for_constraints.num_scenarios,))
        payment_gradient = jax.grad(for_constraints.payment)(total, multipliers)
        price_of_total = flatten(payment_gradient, aggregative.dtype)
        gradient_sizes = _gradient_sizes(as_written, point, price_of_total)
        proximal = Proximal(
            problem=as_written, gradient_sizes=gradient_sizes, tol=tol, is_one_player=False
        )
    response = best_response(write_game, point, proximal)

    regrets = _regrets(deviating, point, response, price_of_total, tol)
    is_feasible = is_satisfied(shared, tol).all() & is_satisfied(private, tol).all()
    return Verification(
        success=is_feasible & has_no_regret(regrets, shared, prices, tol),
        regret=regrets.regret,
        violation=largest_entry(shared.violation, private.violation),
        best_responses=Layout.of(aggregative.start).unflatten(response.point.y),
    )


class _Terms(NamedTuple):
    """The terms on which a member may deviate.

    Attributes:
        for_constraints: The game with the scenarios of the shared constraints.
        radius: How far each variable may move, or `None`.
        multipliers: The prices of the shared constraints, or `None` if those bind instead.
    """

    for_constraints: AggregativeProblem
    radius: Scalar | None
    multipliers: PyTree


def _members_problem(
    aggregative: AggregativeProblem,
    x: PyTree,
    terms: _Terms | None = None,
    stiffness: Stiffness | None = None,
) -> tuple[Problem, Point]:
    """The game whose scenarios are the members' own problems, and `x` as a point of it.

    With `terms` it is the deviating game, and with a `stiffness` it has a proximal term. Without
    them it has only the members' costs and private constraints, as the user wrote them.
    """
    total = total_of(x)
    binding_scenarios = None if terms is None else _binding_scenarios(aggregative, terms, total)

    def total_after(decision: PyTree, at_point: PyTree) -> PyTree:
        return jax.tree.map(lambda whole, new, old: whole + (new - old), total, decision, at_point)

    def cost(_: PyTree, y: tuple[PyTree], data: _MemberData) -> Scalar:
        (decision,) = y
        member, _, _ = data.data_and_bounds
        new_total = total_after(decision, data.at_point)
        # In a game that is itself `price_taking`, a member ignores its own effect on the total.
        total_in_cost = total if aggregative.game.price_taking else new_total
        value = aggregative.mean_cost(decision, total_in_cost, member)
        if terms is None or terms.multipliers is None:
            return value
        payment = terms.for_constraints.payment(new_total, terms.multipliers)
        if data.stiffness is None:
            return value + payment
        move = flatten(decision, aggregative.dtype) - flatten(data.at_point, aggregative.dtype)
        return value + with_proximal_term(payment, stiffness=data.stiffness, move=move)

    def constraint_values(decision: PyTree, data: _MemberData) -> PyTree:
        shared = None
        if terms is not None and binding_scenarios is not None:
            new_total = total_after(decision, data.at_point)
            shared = terms.for_constraints.shared_constraints(new_total, binding_scenarios)
        return shared, aggregative.member_constraints(decision, data.data_and_bounds)

    def constraints(_: PyTree, y: tuple[PyTree], data: _MemberData) -> PyTree:
        (decision,) = y
        values = constraint_values(decision, data)
        if terms is None:
            return values
        values_at_point = constraint_values(data.at_point, data)
        values = jax.tree.map(without_error_at_point, values, values_at_point)
        if terms.radius is None:
            return values
        moves = jax.tree.leaves(jax.tree.map(jnp.subtract, decision, data.at_point))
        return values, [radius_constraints(move, terms.radius) for move in moves]

    lower, upper = aggregative.common_bounds
    game = TwoStageGame([cost], constraints, recourse_lower=(lower,), recourse_upper=(upper,))
    data = _MemberData(data_and_bounds=aggregative.per_member, at_point=x, stiffness=stiffness)
    problem, z = prepare(game, data, (None,), y=(aggregative.start,), scenarios_name="members")
    return problem, Point.of(problem, z, x, "x")


def _binding_scenarios(
    aggregative: AggregativeProblem, terms: _Terms, total: PyTree
) -> Int[Array, " chosen"] | None:
    """The scenarios whose shared constraints bind a member who deviates, or `None` if none do.

    Every member has its own copy of these constraints. If all scenarios would be too many, the
    tightest are kept. Leaving out the others can only make a regret larger.
    """
    if aggregative.game.constraints is None or terms.multipliers is not None:
        return None
    affordable = _MOST_CONSTRAINTS // (aggregative.num_members * aggregative.decision_size)
    fewest = 2 * aggregative.decision_size + 2
    count = min(max(fewest, affordable), terms.for_constraints.num_scenarios)
    all_constraints = SharedConstraints.of(terms.for_constraints).problem
    return cached_jit(tightest)(all_constraints, flatten(total, aggregative.dtype), count)


@cached_jit
def _gradient_sizes(
    problem: Problem, point: Point, price_of_total: Float[Array, " k"]
) -> Float[Array, "members k"]:
    """The size of each member's gradient plus that of the price, which `proximal` needs."""
    gradients = map_scenarios(problem, point, problem.model.gradient)
    return finite_part(jnp.abs(gradients) + jnp.abs(price_of_total)[None, :])


@cached_jit
def _evaluate(problem: Problem, point: Point) -> tuple[Float[Array, " members"], ConstraintMargins]:
    """Each member's cost, and its constraints followed by its bounds."""
    model = problem.model

    def of_member(z: Array, data: _MemberData) -> tuple[Scalar, ConstraintMargins]:
        constraints = jax.tree.map(
            jnp.append, constraint_margins(model, z, data), bound_margins(model, z)
        )
        return model.costs(z, data)[0], constraints

    return map_scenarios(problem, point, of_member)


@cached_jit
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
    changes = map_scenarios(deviating, point, functools.partial(cost_changes, deviating.model))
    over_decision, over_scale = changes[:, :, 0].T
    scales = CostScales(cost=cost, change_over_decision=over_decision, change_over_scale=over_scale)

    def from_one_start(values: Array) -> Array:
        return jnp.broadcast_to(values, cost.shape)[:, None]

    # All members share one solve, so a status of `DIVERGED` does not say which is unbounded.
    values = ResponseValues(
        saving=from_one_start(cost - new_cost),
        is_solved=from_one_start(response.status == Status.SOLVED),
        is_allowed=from_one_start(is_satisfied(constraints, tol).all(1)),
        is_unbounded=from_one_start(jnp.asarray(response.is_unbounded)),
    )
    regrets = regrets_of(values, scales, tol)
    if price_of_total is None:
        return regrets
    # Here a payment is part of the cost, and may cancel all of it. So its size is allowed for too.
    payments = jnp.abs(point.y) @ jnp.abs(price_of_total)
    return regrets._replace(allowance=regrets.allowance + tol * payments)
