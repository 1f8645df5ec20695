"""Evaluate a game of one stage in every scenario, and keep only sums and extremes.

Screening solves a game with a few of the scenarios. To judge the answer, and to choose the next few
scenarios, it needs one *full pass* over all of them. A table of every constraint in every scenario
could be far too large. So the pass goes chunk by chunk, and reduces each chunk at once.

The pass also finds the first NaN or infinity, so that a message can name the scenario and the
function that gave it.

In shapes, n counts the variables, m the constraints of one scenario, and S this device's scenarios.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.arrays import max_along_axis
from .._runtime.control import cond, select
from .._runtime.reductions import maxima_and_sums
from .model import Model
from .problem import Problem
from .scenarios import Scenarios

# A pair: the first scenario with a NaN or an infinity, and the *source* of that value. With F
# functions in the game, source i < F is function i, and source F + i is that function's derivative.
Fault = Int[Array, "2"]
# It stands for the scenario if all is finite. Any real scenario is lower, so a minimum finds one.
NO_FAULT = np.int32(np.iinfo(np.int32).max)

# The score of a constraint that is left out of the ranking. It is finite even in float32.
_LOWEST_SCORE = -1e30


class FullPass(NamedTuple):
    """Sums and extremes over all scenarios at one point.

    Attributes:
        costs: Each player's mean cost.
        gradient: The mean pseudogradient.
        gradient_size: The mean of the pseudogradient's absolute value.
        worst_violation: Each constraint's largest violation. It is negative if it is slack in every
            scenario.
        fault: Where a value was first not finite, if anywhere.
    """

    costs: Float[Array, " players"]
    gradient: Float[Array, " n"]
    gradient_size: Float[Array, " n"]
    worst_violation: Float[Array, " m"]
    fault: Fault


class Ranking(NamedTuple):
    """Where the violations are, so that screening can choose the scenarios that matter.

    Attributes:
        worst_scenario_by_chunk: For each of this device's chunks and each constraint, the scenario
            of that chunk in which the constraint's violation is largest.
        worst_violation_by_chunk: The constraint's violation in that scenario.
        mean_violation: Each constraint's mean violation, over all scenarios.
        scenario_score: For each scenario, the largest of its violations times their constraints'
            weights. It is in float32, since it is only sorted.
    """

    worst_scenario_by_chunk: Int[Array, "chunks m"]
    worst_violation_by_chunk: Float[Array, "chunks m"]
    mean_violation: Float[Array, " m"]
    scenario_score: Float[Array, " S"]


class _ChunkSummary(NamedTuple):
    """What is kept of one chunk of scenarios.

    Attributes:
        sums: The weighted sums of the pseudogradient, its absolute value, the costs and the
            violations, end to end. As one vector, they are reduced together.
        worst_violation: Each constraint's largest violation.
        worst_scenario: The scenario in which it has that violation.
        first_faulty: For each cost, each constraint and each entry of the pseudogradient, the first
            scenario in which it is not finite.
    """

    sums: Array
    worst_violation: Float[Array, " m"]
    worst_scenario: Int[Array, " m"]
    first_faulty: Array


def run_full_pass(
    problem: Problem, x: Float[Array, " n"], constraint_weight: Float[Array, " m"]
) -> tuple[FullPass, Ranking]:
    """Evaluate the costs, the pseudogradient and the constraints at x, in every scenario.

    To rank the scenarios, each violation is multiplied by its `constraint_weight`, which makes
    different constraints comparable. A constraint whose weight is zero is left out of that.
    """
    model, scenarios = problem.model, problem.scenarios
    sources = _fault_sources(model)
    score_offset = jnp.where(constraint_weight > 0, 0, _LOWEST_SCORE).astype(x.dtype)

    def summarise(chunk: Scenarios) -> tuple[_ChunkSummary, Array]:
        # The barrier ties x to the chunk. Otherwise XLA would hoist each player's work on x out of
        # the loop over chunks, and could then no longer see what their functions have in common.
        tied_x, _ = jax.lax.optimization_barrier((x, chunk.weights))
        costs, gradient = chunk.map(lambda theta: model.costs_and_pseudogradient(tied_x, theta))
        violations = chunk.map(lambda theta: model.violations(tied_x, theta))
        summands = (gradient, jnp.abs(gradient), costs, violations)
        sums = jnp.concatenate([chunk.weights @ summand for summand in summands])

        index = chunk.original_index
        worst = max_along_axis(violations, axis=0, least=-np.inf)
        is_worst = violations == worst[None, :]
        worst_scenario = max_along_axis(jnp.where(is_worst, index[:, None], 0), axis=0)

        def locate_faults() -> Array:
            return first_nonfinite_scenario(
                jnp.isfinite(jnp.hstack([costs, violations, gradient])), index
            )

        # The sums reveal a NaN or an infinity for free, so the search runs only if there is one.
        has_fault = ~jnp.isfinite(sums.sum())
        faults = cond(has_fault, locate_faults, lambda: jnp.full(len(sources), NO_FAULT))

        scores = violations * constraint_weight[None, :] + score_offset[None, :]
        summary = _ChunkSummary(
            sums=sums, worst_violation=worst, worst_scenario=worst_scenario, first_faulty=faults
        )
        return summary, max_along_axis(scores.astype(jnp.float32), axis=1, least=_LOWEST_SCORE)

    by_chunk, scores = scenarios.sweep(summarise, width=problem.outputs_per_scenario)
    n = problem.num_variables
    gradient, gradient_size, costs, mean_violation = jnp.split(
        scenarios.sum(by_chunk.sums), [n, 2 * n, 2 * n + model.num_players]
    )
    full_pass = FullPass(
        costs=costs,
        gradient=gradient,
        gradient_size=gradient_size,
        worst_violation=scenarios.max(by_chunk.worst_violation),
        fault=first_fault(scenarios.min(by_chunk.first_faulty), sources),
    )
    ranking = Ranking(
        worst_scenario_by_chunk=by_chunk.worst_scenario,
        worst_violation_by_chunk=by_chunk.worst_violation,
        mean_violation=mean_violation,
        scenario_score=scores,
    )
    return full_pass, ranking


def _fault_sources(model: Model) -> np.ndarray:
    """The source, as in a `Fault`, of each cost, each constraint and each pseudogradient entry."""
    of_costs = np.arange(model.num_players)
    of_constraints = model.num_players + model.constraint_layout.part_of_entry
    of_gradient = len(model.structure.names) + model.player_of_variable
    return np.concatenate([of_costs, of_constraints, of_gradient]).astype(np.int32)


class MultiplierTerms(NamedTuple):
    """What the multipliers of all scenarios add to the KKT conditions.

    Attributes:
        total: The constraints' gradients times their multipliers, summed over the scenarios.
        size: The same sum, of the absolute value of each scenario's part.
        largest_gap: For each constraint, its largest distance from zero in a scenario where it has
            a multiplier. Complementarity asks for that to be zero.
    """

    total: Float[Array, " n"]
    size: Float[Array, " n"]
    largest_gap: Float[Array, " m"]


def multiplier_terms(
    problem: Problem, x: Float[Array, " n"], multipliers: PyTree
) -> MultiplierTerms:
    """Add up the multipliers' effect over all scenarios, given a table of S by m multipliers."""
    model, scenarios = problem.model, problem.scenarios

    def summarise(chunk: Scenarios, multipliers: Array) -> tuple[tuple[Array, Array], None]:
        has_multiplier = (multipliers != 0) & chunk.is_real[:, None]
        constraints, terms = chunk.map(
            lambda theta, mu: model.constraints_and_multiplier_term(x, theta, mu), multipliers
        )
        # A scenario that only pads a chunk adds nothing. Nor does one with no multiplier, even if a
        # gradient is NaN.
        terms = jnp.where(has_multiplier.any(1)[:, None], terms, 0)
        sums = jnp.hstack([terms, jnp.abs(terms)]).sum(0)
        gaps = jnp.where(has_multiplier, jnp.abs(constraints), 0).max(0)
        return (sums, gaps), None

    (sums, gaps), _ = scenarios.sweep(summarise, multipliers, width=problem.outputs_per_scenario)
    total, size = jnp.split(scenarios.sum(sums), 2)
    return MultiplierTerms(total=total, size=size, largest_gap=scenarios.max(gaps))


def first_nonfinite_scenario(
    is_finite: Bool[Array, "S k"], index: Int[Array, " S"]
) -> Int[Array, " k"]:
    """For each of k values, the lowest `index` of a scenario in which it is not finite.

    It is `NO_FAULT` for a value that is finite in all of them.
    """
    # The minimum is taken as minus a maximum, for which there is a reduction of one kernel.
    negated = jnp.where(is_finite, -NO_FAULT, -index[:, None])
    (highest,) = maxima_and_sums([negated], axis=0, least=-NO_FAULT)
    return -highest


def first_fault(scenario: Int[Array, " k"], source: Int[Array, " k"] | np.ndarray) -> Fault:
    """Of k faults, the one with the lowest scenario. Among those, it has the lowest source."""

    def earlier(a: list[Array], b: list[Array]) -> list[Array]:
        a_scenario, a_source = a
        b_scenario, b_source = b
        wins_tie = (a_scenario == b_scenario) & (a_source < b_source)
        return select((a_scenario < b_scenario) | wins_tie, a, b)

    faults = [scenario, jnp.asarray(source)]
    return jnp.stack(jax.lax.reduce(faults, [NO_FAULT, NO_FAULT], earlier, dimensions=(0,)))
