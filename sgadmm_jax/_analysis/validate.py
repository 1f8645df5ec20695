"""`validate`: test a decision on scenarios that had no part in choosing it.

It counts the scenarios that the decision violates, and averages the costs. The decision is fixed,
so that count is binomial, and the bound that follows needs no assumption about the game.

In a game of two stages, the players first *react*: each scenario's second stage is solved with the
first stage held. `regret` and `study` use the same reactions.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import special

from .._model.aggregative import AggregativeGame
from .._model.game import Game, TwoStageGame
from .._model.scalars import probability
from .._problem.margins import bound_margins, constraint_margins
from .._problem.prepare import prepare
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.aggregative_problem import AggregativeProblem, read_members_decisions, total_of
from .._results.status import Status
from .._runtime.compile import cached_jit
from .._runtime.scalars import Code
from .._runtime.summary import Summary, format_vector
from .._solve.options import Options
from .._solve.solution import Solution, warn_on_failure
from .._solve.solve import solve_problem, stages_of, with_first_stage_held
from .members import private_violations, summarise_member_costs
from .objectives import objectives
from .point import Point, evaluation_width, join_stages


class Rates(NamedTuple):
    """Each constraint's violation rate, shaped like the output of the function it belongs to.

    Attributes:
        constraints: The rates of the shared inequalities.
        equalities: The rates of the equalities.
        player_constraints: For each player, the rates of its own constraints.
    """

    constraints: PyTree
    equalities: PyTree
    player_constraints: tuple[PyTree, ...]


class Validation(Summary):
    """The result of `validate`, whose `violation_rate` and `upper_bound` are properties.

    Attributes:
        violations: The number of scenarios with a violation or a NaN.
        rates: How often each constraint is violated, as `.constraints`, `.equalities` and
            `.player_constraints`. Each is shaped like the output of that function.
        costs: Each player's mean cost.
        cost_errors: The standard errors of those means.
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
    _weighted_rate: Float[Array, ""] | None = None  # The violation rate, if there were weights.

    @property
    def violation_rate(self) -> Float[Array, ""]:
        """The fraction of the scenarios, or of their weight, in which a constraint is violated."""
        if self._weighted_rate is not None:
            return self._weighted_rate
        return self.violations.astype(self.costs.dtype) / self.count

    @property
    def upper_bound(self) -> Float[np.ndarray, ""]:
        """A bound on the true probability of a violation, with confidence `1 - beta`.

        It is the one-sided Clopper-Pearson bound. For k violations in S scenarios, that is the p
        at which

            sum over i = 0..k of  C(S, i) p^i (1 - p)^(S - i)  =  beta,

        or 1 if k = S. C is the binomial coefficient. The bound is NaN if `weights` were given,
        since it needs equally likely scenarios. Not for use inside `jit`.
        """
        # Indexing by () turns an array with no axes into a scalar, and leaves a batch as it is.
        k = np.asarray(self.violations, float)
        if self._weighted_rate is not None:
            return np.full_like(k, np.nan)[()]
        bound = special.betainccinv(k + 1, np.maximum(self.count - k, 1), self.beta)
        return np.where(k < self.count, bound, 1.0)[()]

    def _representative_leaf(self) -> Array:
        return self.violations

    def _lines(self) -> list[str]:
        if self._weighted_rate is None:
            bound = f"at most {self.upper_bound:.3g} with confidence 1 - {self.beta:g}"
        else:
            bound = "by weight; a bound needs equally likely scenarios"
        return [
            f"Validation: {self.violations} of {self.count} scenarios violated",
            f"  violation rate  {float(self.violation_rate):.3g}, {bound}",
            f"  costs           {format_vector(self.costs)}",
            f"  standard errors {format_vector(self.cost_errors, 2)}",
        ]


def validate(
    game: Game | TwoStageGame | AggregativeGame,
    fresh_scenarios: PyTree,
    x: PyTree,
    *,
    y0: PyTree = None,
    beta: float = 1e-6,
    weights: PyTree = None,
) -> Validation:
    """Estimate how often `x` is violated, and what it costs, on independent scenarios.

    A constraint counts as violated once it passes zero by more than `solve` allows by default,
    which depends on the size of its terms. A NaN in a constraint or a cost counts as a violation,
    and so does an `x` outside the bounds. The scenarios are evaluated a chunk at a time, so there
    may be very many.

    In a `TwoStageGame` it first solves each scenario's second stage, with `x` held. A scenario with
    no feasible reaction is a violation, and is left out of the costs.

    For the S scenarios whose probabilities p_j are not zero, a player whose costs in them are f_j
    gets

        cost       = sum_j p_j f_j,
        cost_error = sqrt( S / (S - 1)  sum_j p_j^2 (f_j - cost)^2 ).

    Args:
        game: The game.
        fresh_scenarios: Scenarios that had no part in choosing `x`, in any form that `solve` takes.
        x: The decision to test, or a `Solution`. In an `AggregativeGame` it has every member's.
        y0: For a `TwoStageGame`, the start of each second stage. A `Solution` supplies a default.
        beta: The chance that `upper_bound` is wrong.
        weights: The scenarios' probabilities, as for `solve`. With them, the rates and the costs
            are weighted, the standard errors are those of importance sampling, and there is no
            `upper_bound`.

    Returns:
        The `violation_rate` with its `upper_bound`, each constraint's rate, and the costs.
    """
    x, y0 = stages_of(x, y0)
    beta = probability(beta, "beta")
    if isinstance(game, AggregativeGame):
        x, first_member = read_members_decisions(game, x)
        aggregative = AggregativeProblem.of(
            game, fresh_scenarios, first_member, weights, "fresh_scenarios"
        )
        return _validate_members(aggregative, x, beta)

    problem, z = prepare(
        game, fresh_scenarios, x, weights, name="x", scenarios_name="fresh_scenarios", y=y0
    )
    if not problem.model.structure.has_two_stages:
        return _validate(problem, z, None, beta)
    reactions = solve_reactions(problem, z)
    warn_on_failure(reactions, expected=Status.INFEASIBLE)
    return validate_reactions(problem, z, reactions, beta)


def solve_reactions(problem: Problem, z: Float[Array, " n+k"]) -> Solution:
    """Solve every second stage. `z` has the first stage to hold, and a start for the second."""
    return solve_problem(with_first_stage_held(problem, z), z, Options(is_held=True))


def validate_reactions(
    problem: Problem, z: Float[Array, " n+k"], reactions: Solution, beta: float
) -> Validation:
    """`validate` for a game of two stages, given the result of `solve_reactions`."""
    y = Point.of(problem, z, reactions.y, "y0").y
    flat_reactions = _Reactions(y=y, is_binding=reactions.binding, status=reactions.status)
    return _validate(problem, z, flat_reactions, beta)


class _Reactions(NamedTuple):
    """The parts of the result of `solve_reactions` that a validation reads.

    Attributes:
        y: The second stage in each scenario.
        is_binding: Which scenarios have a multiplier. If the status is `INFEASIBLE`, they are the
            ones that have no feasible reaction.
        status: That of the solve, which covers all scenarios at once.
    """

    y: Float[Array, "S k"]
    is_binding: Bool[Array, " S"]
    status: Code


@cached_jit
def _validate(
    problem: Problem, z: Float[Array, " n+k"], reactions: _Reactions | None, beta: float
) -> Validation:
    """Count the violations and average the costs at `z`, with any second stage from `reactions`."""
    model = problem.model
    weights = problem.scenarios.weights
    has_weights = problem.weights is not None

    may_be_violated, cost_factors = _treatment_of_scenarios(problem, reactions)
    y = None if reactions is None else reactions.y
    evaluation = _evaluate(problem, z, y, may_be_violated)

    is_out_of_bounds = (bound_margins(model, z).is_violated & ~model.structure.is_recourse).any()
    has_nan_cost = jnp.isnan(evaluation.costs).any(1)
    has_no_reaction = cost_factors == 0
    is_violated = evaluation.is_violated | (has_nan_cost | is_out_of_bounds | has_no_reaction)
    shared_rates, equality_rates, *player_rates = model.constraint_layout.unflatten(
        evaluation.rates
    )

    cost_weights = cost_factors * weights
    probabilities = cost_weights / cost_weights.sum()
    costs = jnp.where((cost_weights == 0)[:, None], 0, evaluation.costs)  # Zero times NaN is NaN.
    mean_costs, cost_errors = _means_and_errors(costs, probabilities)
    return Validation(
        violations=is_violated.sum(),
        rates=Rates(
            constraints=shared_rates,
            equalities=equality_rates,
            player_constraints=tuple(player_rates),
        ),
        costs=mean_costs,
        cost_errors=cost_errors,
        count=problem.num_scenarios,
        beta=beta,
        objectives=objectives(model, costs, probabilities),
        _weighted_rate=weights @ is_violated.astype(z.dtype) if has_weights else None,
    )


def _treatment_of_scenarios(
    problem: Problem, reactions: _Reactions | None
) -> tuple[Bool[Array, " S"], Float[Array, " S"]]:
    """Whether to check each scenario's constraints, and a factor for its weight in the costs.

    Both follow from what the solve of the reactions has shown.

        The scenario has                            Check?   Factor
        no second stage                             yes      1
        a reaction, which the solver has checked    no       1
        provably no feasible reaction               yes      0
        an unknown one, since the solve failed      yes      NaN
    """
    if reactions is None:
        return jnp.ones(problem.num_scenarios, bool), jnp.ones(problem.num_scenarios, problem.dtype)
    is_infeasible = reactions.status == Status.INFEASIBLE
    has_no_reaction = reactions.is_binding & is_infeasible
    is_known = (reactions.status == Status.SOLVED) | is_infeasible
    factors = jnp.where(is_known, ~has_no_reaction, jnp.nan).astype(problem.dtype)
    return has_no_reaction | ~is_known, factors


class _Evaluation(NamedTuple):
    """The result of a pass over all scenarios.

    Attributes:
        rates: For each constraint, the probability of the scenarios that violate it.
        is_violated: Whether each scenario violates any constraint.
        costs: Each player's cost in each scenario.
    """

    rates: Float[Array, " m"]
    is_violated: Bool[Array, " S"]
    costs: Float[Array, "S players"]


def _evaluate(
    problem: Problem,
    z: Float[Array, " n+k"],
    y: Float[Array, "S k"] | None,
    may_be_violated: Bool[Array, " S"],
) -> _Evaluation:
    """Evaluate the game at `z`, with the second stages `y` if there are any.

    Only the scenarios that `may_be_violated` can count as violated. The constraints are summed
    within each chunk, so their values in all scenarios are never held at once.
    """
    model = problem.model
    has_weights = problem.weights is not None

    def in_scenario(
        theta: PyTree, y: Float[Array, " k"] | None
    ) -> tuple[Bool[Array, " m"], Float[Array, " players"]]:
        variables = z if y is None else join_stages(model, z[~model.structure.is_recourse], y)
        is_violated = constraint_margins(model, variables, theta).is_violated
        return is_violated, model.costs(variables, theta)

    def in_chunk(
        chunk: Scenarios, y: Float[Array, "chunk k"] | None, may_be_violated: Bool[Array, " chunk"]
    ) -> tuple[Array, tuple[Array, Array]]:
        is_violated, costs = chunk.map(in_scenario, y)
        is_violated &= (chunk.is_real & may_be_violated)[:, None]
        totals = chunk.weights @ is_violated.astype(z.dtype) if has_weights else is_violated.sum(0)
        return totals, (is_violated.any(1), costs)

    chunk_totals, (is_violated, costs) = problem.scenarios.sweep(
        in_chunk, y, may_be_violated, width=evaluation_width(problem)
    )
    total_weight = 1 if has_weights else problem.num_scenarios
    rates = chunk_totals.sum(0).astype(z.dtype) / total_weight
    return _Evaluation(rates=rates, is_violated=is_violated, costs=costs)


def _means_and_errors(
    costs: Float[Array, "S players"], probabilities: Float[Array, " S"]
) -> tuple[Float[Array, " players"], Float[Array, " players"]]:
    """The mean of each player's costs f_j, and its standard error.

    With the probabilities p_j, of which N are not zero, the error is the root of
    N / (N - 1) sum_j p_j^2 (f_j - mean)^2. If they are equal, that is the usual s / sqrt(N).
    """
    count = (probabilities != 0).sum().astype(costs.dtype)
    means = (probabilities[:, None] * costs).sum(0)
    biased_variances = probabilities**2 @ (costs - means[None, :]) ** 2
    return means, jnp.sqrt(biased_variances * count / (count - 1))


def _validate_members(aggregative: AggregativeProblem, x: PyTree, beta: float) -> Validation:
    """`validate` for an aggregative game, where `x` has every member's decision.

    The shared constraints are validated as a game of the total. A member's private constraints and
    bounds do not depend on the scenario, so if one is violated, every scenario counts as violated.
    The same holds if a member's mean cost is NaN.
    """
    problem, total = prepare(
        aggregative.game_on_total(), aggregative.scenarios, (total_of(x),), aggregative.weights, "x"
    )
    shared = _validate(problem, total, None, beta)

    probabilities = problem.scenarios.weights
    means, errors = summarise_member_costs(
        aggregative, x, lambda costs: _means_and_errors(costs[:, None], probabilities)
    )
    # These violations are in multiples of what the tolerance allows.
    violates_all = ~(private_violations(aggregative, x) <= 1).all() | jnp.isnan(means).any()

    weighted_rate = None
    if aggregative.weights is not None:
        weighted_rate = jnp.where(violates_all, 1, shared.violation_rate)
    return Validation(
        violations=jnp.where(violates_all, aggregative.num_scenarios, shared.violations),
        rates=shared.rates._replace(player_constraints=()),
        costs=means[:, 0],
        cost_errors=errors[:, 0],
        count=aggregative.num_scenarios,
        beta=beta,
        objectives=means[:, 0],
        _weighted_rate=weighted_rate,
    )
