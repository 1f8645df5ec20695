"""Passes over scenarios: what the KKT residual and the screening need from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._control import in_any_lane
from ._model import Model
from ._problem import Problem
from ._scenarios import Scenarios

_NOWHERE = np.int32(np.iinfo(np.int32).max)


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
        gradient_size: The mean absolute pseudogradient.
        worst: Each row's largest violation, negative if it is slack in every scenario.
        worst_scenario: Where that occurs.
        violation: Each scenario's largest weighted violation, for ranking.
    """

    costs: Float[Array, " players"]
    gradient: Float[Array, " n"]
    gradient_size: Float[Array, " n"]
    worst: Float[Array, " m"]
    worst_scenario: Int[Array, " m"]
    violation: Float[Array, " S"]
    fault: Fault


class Load(NamedTuple):
    """What the multipliers contribute at one point.

    Attributes:
        force: Their part of the stationarity condition.
        force_size: The sum of each scenario's absolute force.
        gap: Each row's largest distance from zero where it has a multiplier.
    """

    force: Float[Array, " n"]
    force_size: Float[Array, " n"]
    gap: Float[Array, " m"]
    fault: Fault


def violations(model: Model, rows: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """How far each row is from feasible. Negative where it is slack."""
    if not model.is_equality.any():
        return rows
    return jnp.where(model.is_equality[None, :], jnp.abs(rows), rows)


def survey(problem: Problem, x: Float[Array, " n"], row_weight: Float[Array, " m"]) -> Survey:
    """Evaluate every scenario. `row_weight` makes rows comparable; zero leaves one unranked."""
    model, scenarios, n = problem.model, problem.scenarios, problem.variables
    players, functions = len(model.cost_functions), len(model.names)
    source = np.concatenate(
        [np.arange(players), players + model.function_of_row, functions + model.player_of_variable]
    ).astype(np.int32)
    unranked = jnp.where(row_weight > 0, 0, -1e30).astype(x.dtype)

    def visit(chunk: Scenarios) -> tuple[tuple[Array, ...], Array]:
        # XLA would hoist each player's work on x out of the loop over chunks, and could then no
        # longer see what the players' functions have in common.
        z, _ = jax.lax.optimization_barrier((x, chunk.weights))
        costs, gradient = chunk.map(lambda theta: model.costs_and_gradient(z, theta))
        rows = violations(model, chunk.map(lambda theta: model.rows(z, theta)))
        sums = jnp.concatenate([chunk.weights @ a for a in (gradient, jnp.abs(gradient), costs)])
        index, worst = chunk.original, rows.max(0)
        where = jnp.where(rows == worst[None, :], index[:, None], 0).max(0)

        def locate() -> Array:
            finite = jnp.isfinite(jnp.hstack([costs, rows, gradient]))
            return jnp.where(finite, _NOWHERE, index[:, None]).min(0)

        # Sums reveal a NaN for free, and only then is it worth a search.
        suspect = in_any_lane(~jnp.isfinite(sums.sum() + (chunk.weights @ rows).sum()))
        faults = jax.lax.cond(suspect, locate, lambda: jnp.full(len(source), _NOWHERE))
        score = (rows * row_weight[None, :] + unranked[None, :]).max(1, initial=-1e30)
        return (sums, worst, where, faults), score.astype(jnp.float32)

    (sums, worst, where, faults), score = scenarios.sweep(visit, width=problem.width)
    gradient, gradient_size, costs = jnp.split(scenarios.sum(sums), [n, 2 * n])
    overall = scenarios.max(worst)
    where = scenarios.max(jnp.where(worst == overall[None, :], where, 0))
    fault = _first(scenarios.min(faults), source)
    return Survey(costs, gradient, gradient_size, overall, where, score, fault)


def load(
    model: Model, scenarios: Scenarios, x: Float[Array, " n"], multipliers: Float[Array, "k m"]
) -> Load:
    """Evaluate the scenarios that may have multipliers."""

    def visit(chunk: Scenarios, multipliers: Array) -> tuple[tuple[Array, ...], None]:
        multipliers = jnp.where(chunk.index[:, None] >= 0, multipliers, 0)
        rows, force = chunk.map(lambda theta, mu: model.rows_and_force(x, theta, mu), multipliers)
        # Multipliers that overflowed are no fault of the user's derivatives.
        sane = (jnp.abs(multipliers) < jnp.finfo(x.dtype).max ** 0.5).all(1)
        broken = ~jnp.isfinite(force.sum(1)) & sane & (chunk.index >= 0)
        return (
            jnp.hstack([force, jnp.abs(force)]).sum(0),
            jnp.where(multipliers != 0, jnp.abs(rows), 0).max(0),
            jnp.where(broken, chunk.index, _NOWHERE).min(),
        ), None

    (sums, gap, faults), _ = scenarios.sweep(visit, multipliers, width=len(x) + model.outputs.size)
    source = np.array([len(model.names) + len(model.cost_functions)], np.int32)
    force, force_size = jnp.split(scenarios.sum(sums), 2)
    return Load(force, force_size, scenarios.max(gap), _first(scenarios.min(faults)[None], source))


def _first(scenario_by_source: Int[Array, " k"], source: np.ndarray) -> Fault:
    scenario = scenario_by_source.min()
    first = jnp.where(scenario_by_source == scenario, source, _NOWHERE).min()
    return Fault(jnp.where(scenario < _NOWHERE, scenario, -1), first)
