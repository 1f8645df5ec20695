"""Passes over scenarios: what the KKT residual and the screening need from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import max_along_axis
from .._runtime.control import cond, select
from .._runtime.reductions import maxima_and_sums
from .problem import Problem
from .scenarios import Scenarios

NO_FAULT = np.int32(np.iinfo(np.int32).max)

# The first scenario with a NaN or an infinity, or `NO_FAULT`; and what it came from. That counts
# the model's functions, and then their derivatives.
Fault = Int[Array, "2"]


class FullPass(NamedTuple):
    """Sums and extremes over all scenarios at one point.

    Attributes:
        gradient: The mean pseudogradient.
        gradient_size: The mean absolute pseudogradient.
        worst: Each row's largest violation, negative if it is slack in every scenario.
    """

    costs: Float[Array, " players"]
    gradient: Float[Array, " n"]
    gradient_size: Float[Array, " n"]
    worst: Float[Array, " m"]
    fault: Fault


class Ranking(NamedTuple):
    """Where the violations are.

    Attributes:
        leaders: For each of this device's chunks and each row, the scenario in which it is worst.
        peaks: The row's violation there.
        mean: Each row's mean violation.
        violation: Each scenario's largest weighted violation.
    """

    leaders: Int[Array, "chunks m"]
    peaks: Float[Array, "chunks m"]
    mean: Float[Array, " m"]
    violation: Float[Array, " S"]


def run_full_pass(
    problem: Problem, x: Float[Array, " n"], row_weight: Float[Array, " m"]
) -> tuple[FullPass, Ranking]:
    """Evaluate every scenario. `row_weight` makes rows comparable; zero leaves one unranked."""
    model, scenarios, n = problem.model, problem.scenarios, problem.num_variables
    players, functions = model.num_players, len(model.structure.names)
    source = np.concatenate(
        [
            np.arange(players),
            players + model.outputs.part_of_entry,
            functions + model.player_of_variable,
        ]
    ).astype(np.int32)
    unranked = jnp.where(row_weight > 0, 0, -1e30).astype(x.dtype)

    def visit(chunk: Scenarios) -> tuple[tuple[Array, ...], Array]:
        # XLA would hoist each player's work on x out of the loop over chunks, and could then no
        # longer see what the players' functions have in common.
        z, _ = jax.lax.optimization_barrier((x, chunk.weights))
        costs, gradient = chunk.map(lambda theta: model.costs_and_gradient(z, theta))
        rows = chunk.map(lambda theta: model.violations(z, theta))
        sums = jnp.concatenate(
            [chunk.weights @ a for a in (gradient, jnp.abs(gradient), costs, rows)]
        )
        index, worst = chunk.original_index, max_along_axis(rows, 0, -np.inf)
        where = max_along_axis(jnp.where(rows == worst[None, :], index[:, None], 0), 0)

        def locate() -> Array:
            finite = jnp.isfinite(jnp.hstack([costs, rows, gradient]))
            return first_faulty(finite, index)

        # Sums reveal a NaN for free, and only then is it worth a search.
        suspect = ~jnp.isfinite(sums.sum())
        faults = cond(suspect, locate, lambda: jnp.full(len(source), NO_FAULT))
        scores = (rows * row_weight[None, :] + unranked[None, :]).astype(jnp.float32)
        return (sums, worst, where, faults), max_along_axis(scores, 1, -1e30)

    (sums, worst, where, faults), score = scenarios.sweep(visit, width=problem.outputs_per_scenario)
    gradient, gradient_size, costs, mean = jnp.split(
        scenarios.sum(sums), [n, 2 * n, 2 * n + players]
    )
    fault = first_fault(scenarios.min(faults), source)
    seen = FullPass(costs, gradient, gradient_size, scenarios.max(worst), fault)
    return seen, Ranking(where, worst, mean, score)


def multiplier_terms(
    problem: Problem, x: Float[Array, " n"], multipliers: Any
) -> tuple[Array, Array, Array]:
    """What the multipliers of all scenarios contribute.

    That is their force, the sum of its terms' sizes, and each row's largest distance from zero in
    a scenario where it has a multiplier.
    """
    model, scenarios = problem.model, problem.scenarios

    def visit(chunk: Scenarios, multipliers: Array) -> tuple[tuple[Array, ...], None]:
        held = (multipliers != 0) & chunk.is_real[:, None]
        rows, force = chunk.map(
            lambda theta, mu: model.constraints_and_multiplier_term(x, theta, mu), multipliers
        )
        force = jnp.where(held.any(1)[:, None], force, 0)
        sums = jnp.hstack([force, jnp.abs(force)]).sum(0)
        return (sums, jnp.where(held, jnp.abs(rows), 0).max(0)), None

    (sums, gap), _ = scenarios.sweep(visit, multipliers, width=problem.outputs_per_scenario)
    force, force_size = jnp.split(scenarios.sum(sums), 2)
    return force, force_size, scenarios.max(gap)


def first_faulty(finite: Bool[Array, "S k"], index: Int[Array, " S"]) -> Int[Array, " k"]:
    """For each source, the first scenario in which it is not finite."""
    return -maxima_and_sums(
        [jnp.where(finite, -NO_FAULT, -index[:, None])], axis=0, least=-NO_FAULT
    )[0]


def first_fault(scenario: Int[Array, " k"], source: Int[Array, " k"] | np.ndarray) -> Fault:
    """The earliest of several sources' first faulty scenarios."""

    def earlier(a: list[Array], b: list[Array]) -> list[Array]:
        return select((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

    return jnp.stack(jax.lax.reduce([scenario, jnp.asarray(source)], [NO_FAULT] * 2, earlier, (0,)))
