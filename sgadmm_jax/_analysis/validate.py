"""Test a decision on scenarios that had no part in choosing it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy import special

from .._model.aggregative import AggregativeGame
from .._model.game import Game, TwoStageGame
from .._model.scalars import probability
from .._problem.margins import bound_margins, constraint_margins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.aggregative_problem import AggregativeProblem, one_of, total_of
from .._results.status import Status
from .._runtime.compile import compiled
from .._runtime.summary import Summary, format_vector
from .._solve.options import Options
from .._solve.solution import Solution, warn_on_failure
from .._solve.solve import solve_problem, stages_of, with_first_stage_held
from .members import over_members, own_violations
from .objectives import objectives
from .point import Point, joined


class Rates(NamedTuple):
    """Each row's violation rate, shaped like the output of the function it belongs to."""

    constraints: PyTree
    equalities: PyTree
    player_constraints: tuple[PyTree, ...]


class Validation(Summary):
    """The result of `validate`.

    Attributes:
        violations: The number of scenarios with a violation or a NaN.
        rates: See `Rates`.
        costs: Each player's mean cost.
        cost_errors: Their standard errors.
        count: The number of scenarios.
        beta: One minus the confidence of `upper_bound`.
        objectives: What each player minimises: its mean cost, or its risk measure.
    """

    violations: Int[Array, ""]
    rates: Rates
    costs: Float[Array, " players"]
    cost_errors: Float[Array, " players"]
    count: int = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    objectives: Float[Array, " players"]
    _weighted_rate: Float[Array, ""] | None = None

    @property
    def violation_rate(self) -> Float[Array, ""]:
        """The share of scenarios, or of their weight, in which any constraint is violated."""
        if self._weighted_rate is not None:
            return self._weighted_rate
        return self.violations.astype(self.costs.dtype) / self.count

    @property
    def upper_bound(self) -> Any:
        """The one-sided Clopper-Pearson bound on the true rate. Not for use inside `jit`.

        It is NaN if `weights` were given, since it needs equally likely scenarios.
        """
        k = np.asarray(self.violations, float)
        if self._weighted_rate is not None:
            return np.full_like(k, np.nan)[()]
        bound = special.betainccinv(k + 1, np.maximum(self.count - k, 1), self.beta)
        return np.where(k < self.count, bound, 1.0)[()]

    def _key(self) -> Array:
        return self.violations

    def _lines(self) -> list[str]:
        bound = f"at most {self.upper_bound:.3g} with confidence 1 - {self.beta:g}"
        if self._weighted_rate is not None:
            bound = "by weight; a bound needs equally likely scenarios"
        return [
            f"Validation: {self.violations} of {self.count} scenarios violated",
            f"  violation rate  {float(self.violation_rate):.3g}, {bound}",
            f"  costs           {format_vector(self.costs)}",
            f"  standard errors {format_vector(self.cost_errors, 2)}",
        ]


def validate(
    game: Game | TwoStageGame | AggregativeGame,
    fresh_scenarios: Any,
    x: Any,
    *,
    y0: Any = None,
    beta: float = 1e-6,
    weights: Any = None,
) -> Validation:
    """Estimate the risk and the costs of `x` on independent scenarios, a chunk at a time.

    A row counts as violated once it passes zero by more than the default tolerance of `solve`.
    A NaN in a row or a cost counts as a violation, and so does an `x` outside the bounds.

    In a `TwoStageGame` it solves each second stage from `y0`. A scenario with no feasible reaction
    is a violation, and is left out of the costs. If `x` is a `Solution`, it also supplies `y0`.

    With `weights`, as for `solve`, rates and costs are weighted, the standard errors are those of
    importance sampling, and there is no `upper_bound`.
    """
    x, y0 = stages_of(x, y0)
    beta, name = probability(beta, "beta"), "fresh_scenarios"
    if isinstance(game, AggregativeGame):
        x, first = one_of(game, x)
        return _validate_crowd(
            AggregativeProblem.of(game, fresh_scenarios, first, weights, name), x, beta
        )
    problem, z = prepare(game, fresh_scenarios, x, weights, name="x", scenarios_name=name, y=y0)
    if not problem.model.structure.has_two_stages:
        return _validate(problem, z, None, beta)
    reaction = reactions(problem, z)
    warn_on_failure(reaction, expected=Status.INFEASIBLE)
    return validate_reaction(problem, z, reaction, beta)


def reactions(problem: Problem, z: Array) -> Solution:
    """The second stages, with the first held where `z` has it."""
    return solve_problem(with_first_stage_held(problem, z), z, Options(is_held=True))


def validate_reaction(problem: Problem, z: Array, reaction: Solution, beta: float) -> Validation:
    points = Point.of(problem, z, reaction.y, "y0").y
    return _validate(problem, z, (points, reaction.binding, reaction.status), beta)


def _validate_crowd(crowd: AggregativeProblem, x: PyTree, beta: float) -> Validation:
    problem, z = prepare(crowd.on_total(), crowd.scenarios, (total_of(x),), crowd.weights, "x")
    found, shares = _validate(problem, z, None, beta), problem.scenarios.weights
    means, errors = over_members(crowd, x, lambda costs: _estimates(costs[:, None], shares))
    broken = ~(own_violations(crowd, x) <= 1).all() | jnp.isnan(means).any()
    rate = None if crowd.weights is None else jnp.where(broken, 1, found.violation_rate)
    count = jnp.where(broken, crowd.num_scenarios, found.violations)
    rates = found.rates._replace(player_constraints=())
    return Validation(
        count, rates, means[:, 0], errors[:, 0], crowd.num_scenarios, beta, means[:, 0], rate
    )


def _estimates(costs: Float[Array, "S players"], shares: Float[Array, " S"]) -> tuple[Array, Array]:
    """The means, and their standard errors."""
    size, means = (shares != 0).sum().astype(costs.dtype), (shares[:, None] * costs).sum(0)
    return means, jnp.sqrt(shares**2 @ (costs - means[None, :]) ** 2 * size / (size - 1))


@compiled
def _validate(problem: Problem, x: Float[Array, " n"], reaction: Any, beta: float) -> Validation:
    model, count, even = problem.model, problem.num_scenarios, problem.weights is None
    outside = (bound_margins(model, x).is_violated & ~model.structure.is_recourse).any()
    points, doubted, counted = None, jnp.ones(count, bool), jnp.ones(count, x.dtype)
    if reaction is not None:
        points, binding, status = reaction
        stranded = binding & (status == Status.INFEASIBLE)
        known = (status == Status.SOLVED) | (status == Status.INFEASIBLE)
        doubted, counted = stranded | ~known, jnp.where(known, ~stranded, jnp.nan).astype(x.dtype)

    def visit(chunk: Scenarios, points: Array | None, doubted: Array) -> tuple[Any, Any]:
        def one(theta: Any, y: Array | None) -> tuple[Array, Array]:
            z = x if y is None else joined(model, x[~model.structure.is_recourse], y)
            return constraint_margins(model, z, theta).is_violated, model.costs(z, theta)

        violated, costs = chunk.map(one, points)
        violated &= (chunk.is_real & doubted)[:, None]
        mass = violated.sum(0) if even else chunk.weights @ violated.astype(x.dtype)
        return mass, (violated.any(1), costs)

    each, (joint, costs) = problem.scenarios.sweep(
        visit, points, doubted, width=3 * problem.outputs_per_scenario
    )
    joint |= jnp.isnan(costs).any(1) | outside | (counted == 0)
    each = each.sum(0).astype(x.dtype) / (count if even else 1)
    shared, equalities, *own = model.outputs.unflatten(each)
    weights = problem.scenarios.weights
    shares = counted * weights
    shares /= shares.sum()
    costs = jnp.where((counted * weights == 0)[:, None], 0, costs)
    means, errors = _estimates(costs, shares)
    rates, aims = Rates(shared, equalities, tuple(own)), objectives(model, costs, shares)
    rate = None if even else weights @ joint.astype(x.dtype)
    return Validation(joint.sum(), rates, means, errors, count, beta, aims, rate)
