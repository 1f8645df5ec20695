"""One pass over all scenarios: what the KKT residual and the screening need from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._model import Model
from ._problem import Problem
from ._scenarios import Scenarios


class Fault(NamedTuple):
    """The first scenario with a NaN or an infinity, or -1, and what it came from.

    `source` counts the model's functions, then each cost's derivative, then the constraints'.
    """

    scenario: Int[Array, ""]
    source: Int[Array, ""]


class Survey(NamedTuple):
    """Sums and extremes over all scenarios at one point.

    Attributes:
        gradient: The mean pseudogradient.
        force: What the multipliers add to it.
        gradient_size: The mean absolute pseudogradient.
        force_size: The sum of each scenario's absolute force.
        worst: Each row's largest error: its violation, or its distance from zero if it is an
            equality or has a multiplier.
        worst_scenario: Where that occurs.
        priority: Each scenario's claim to a place in the working set.
    """

    costs: Float[Array, " players"]
    gradient: Float[Array, " n"]
    force: Float[Array, " n"]
    gradient_size: Float[Array, " n"]
    force_size: Float[Array, " n"]
    worst: Float[Array, " m"]
    worst_scenario: Int[Array, " m"]
    priority: Float[Array, " S"]
    fault: Fault


def row_errors(model: Model, rows: Array, multipliers: Array) -> Array:
    """How far each row is from feasible and complementary. Negative where it is slack."""
    return jnp.where((multipliers != 0) | model.is_equality[None, :], jnp.abs(rows), rows)


def survey(
    problem: Problem,
    x: Float[Array, " n"],
    multipliers: Float[Array, "S m"],
    row_weight: Float[Array, " m"],
) -> Survey:
    """Evaluate every scenario. `row_weight` makes rows comparable; zero leaves one unranked."""
    model, n = problem.model, problem.variables

    def visit(chunk: Scenarios, multipliers: Array) -> tuple[tuple[Array, ...], Array]:
        costs, gradient = chunk.map(lambda theta: model.costs_and_gradient(x, theta))
        rows, force = chunk.map(lambda theta, mu: model.rows_and_force(x, theta, mu), multipliers)
        weights, real = chunk.weights, (chunk.index >= 0).astype(x.dtype)
        sums = [weights @ gradient, real @ force, weights @ jnp.abs(gradient), real @ jnp.abs(force)]
        errors = row_errors(model, rows, multipliers)
        # Padding repeats the last scenario, so it may stand in for it.
        index = jnp.where(chunk.index >= 0, chunk.index, chunk.count - 1)
        values = jnp.concatenate([costs, rows, gradient, force], axis=1)
        first = jnp.argmin(jnp.isfinite(values).all(1))
        return (
            jnp.concatenate([*sums, weights @ costs]),
            errors.max(0),
            index[errors.argmax(0)],
            index[first],
            jnp.isfinite(values[first]),
        ), _priority(model, errors, multipliers, row_weight)

    (sums, worst, where, suspect, finite), priority = problem.scenarios.sweep(
        visit, multipliers, width=problem.width
    )
    *vectors, costs = jnp.split(sums.sum(0), [n, 2 * n, 3 * n, 4 * n])
    gradient, force, gradient_size, force_size = vectors
    # Reductions rather than indexing, so that no more than their results crosses devices.
    worst_scenario = jnp.where(worst == worst.max(0)[None, :], where, 0).max(0)
    return Survey(
        costs, gradient, force, gradient_size, force_size, worst.max(0), worst_scenario, priority,
        _first_fault(model, suspect, finite),
    )  # fmt: skip


def _priority(model: Model, errors: Array, multipliers: Array, row_weight: Array) -> Array:
    """Scenarios with a multiplier score from 2 to 3, and the others from -1 to 1 by violation."""
    weight = row_weight[None, :]
    score = jnp.where(weight > 0, errors * weight, -1e30).max(1, initial=-1e30)
    mass = jnp.abs(multipliers) @ jnp.where(row_weight > 0, 1 / row_weight, 1e-9)
    # The logarithm keeps masses of any size apart in single precision.
    held = 2.5 + jnp.clip(jnp.log(mass) / 200, -0.4, 0.4)
    return jnp.where(mass > 0, held, score / (1 + jnp.abs(score)))


def _first_fault(model: Model, suspect: Array, finite: Array) -> Fault:
    players, functions = len(model.cost_functions), len(model.names)
    source = jnp.concatenate(
        [
            jnp.arange(players),
            players + model.function_of_row,
            functions + model.player_of_variable,
            jnp.full(model.decisions.size, functions + players),
        ]
    )
    none = jnp.iinfo(jnp.int32).max
    sources = jnp.where(finite, none, source[None, :]).min(1)
    scenario = jnp.where(sources < none, suspect, none).min()
    first = jnp.where(suspect == scenario, sources, none).min()
    return Fault(jnp.where(scenario < none, scenario, -1).astype(jnp.int32), first.astype(jnp.int32))
