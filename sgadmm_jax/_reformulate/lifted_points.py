"""Map points between the user's variables and those of the lifted game.

These are the traced halves of the reformulation in `lifting`: `lifted_start` completes a start with
the variables that lifting adds, and `values_of` takes them out of an answer again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.tiles import ByStage, map_stages
from .._problem.formulation import Answer, Values
from .._problem.layout import Layout, flatten
from .._problem.scenarios import Scenarios
from .._problem.start import Start, WarmStart, multipliers_of
from .._runtime.arrays import positive_or
from .._runtime.mesh import PerScenario, from_first_device
from .lifted import TwoStageProblem, widened
from .stages import join_stages, stage_indices, take_entries


def indices_in_stages(problem: TwoStageProblem, original: bool) -> ByStage[np.ndarray]:
    """Where in each stage the user's own variables lie, or else those that lifting added."""
    chosen = problem.lifted.roles.is_original == original
    return map_stages(lambda at: np.flatnonzero(chosen[at]), stage_indices(problem))


def lifted_start(problem: TwoStageProblem, x0: Float[Array, " n"], warm: WarmStart | None) -> Start:
    """The start of a lifted game. Whatever a warm start lacks comes from x0, which includes y0."""
    lifted, count = problem.lifted, problem.scenarios.padded_count
    x, y = _users_start(problem, x0, warm)
    multipliers = None if warm is None else multipliers_of(problem, warm)

    if warm is not None and warm.added is not None and multipliers is not None:
        added_x, (added_y, added_multipliers) = warm.added[0], warm.added[1].arrays
        added, written = indices_in_stages(problem, original=False), lifted.base.outputs.size
        x = x.at[added.x].set(jnp.where(warm.is_solved, added_x, x[added.x]))
        y = y.at[:, added.y].set(jnp.where(warm.is_solved, added_y, y[:, added.y]))
        multipliers = multipliers.at[:, written:].set(warm.is_solved * added_multipliers)
    elif any(lifted.is_risk_averse):
        x = with_thresholds(problem, x, y)
    elif lifted.norms or (lifted.num_subgradients and multipliers is not None):
        if multipliers is None:
            multipliers = jnp.zeros((count, problem.num_constraints), x.dtype)
        x, y, multipliers = _with_true_slopes(problem, x, y, multipliers)
    return Start.of(x=x, y=y, multipliers=multipliers)


def _users_start(
    problem: TwoStageProblem, x0: Array, warm: WarmStart | None
) -> tuple[Array, Array]:
    """x and y within their bounds, with fixed defaults for the variables that lifting adds."""
    lifted, count, stages = problem.lifted, problem.scenarios.padded_count, stage_indices(problem)
    z = jnp.asarray(widened(x0, lifted.roles, lifted.added[2].astype(problem.dtype)))
    x = take_entries(z, stages.x)
    y = jnp.broadcast_to(take_entries(z, stages.y)[None], (count, len(stages.y)))

    original = indices_in_stages(problem, original=True)
    if warm is not None:
        given = flatten(warm.x, z.dtype)
        x = x.at[original.x].set(jnp.where(jnp.isfinite(given).all(), given, x[original.x]))
    if warm is not None and warm.recourse is not None:
        given = flatten(warm.recourse.arrays, z.dtype, (count,))
        y = y.at[:, original.y].set(jnp.where(jnp.isfinite(given), given, y[:, original.y]))

    lower, upper = jnp.asarray(problem.model.lower), jnp.asarray(problem.model.upper)
    x = jnp.clip(x, lower[stages.x], upper[stages.x])
    return x, jnp.clip(y, lower[stages.y][None], upper[stages.y][None])


def start_at_lifted(answer: Answer, multipliers: Float[Array, "S m"]) -> Start:
    """The start at an answer to this same lifted game, given the user's own `multipliers` there."""
    assert answer.values.lifted is not None
    x, per_scenario = answer.values.lifted
    if answer.added is not None:
        _, added_multipliers = answer.added[1].arrays
        multipliers = jnp.hstack([multipliers, added_multipliers])
    return Start.of(x=x, y=per_scenario.arrays[0], multipliers=multipliers)


def with_thresholds(problem: TwoStageProblem, x: Array, y: Float[Array, "S k"]) -> Array:
    """x, with each risk-averse player's threshold at its mean cost."""
    roles, averse = problem.lifted.roles, np.array(problem.lifted.is_risk_averse)
    if not averse.any():
        return x
    thresholds = np.flatnonzero(~(roles.is_original | roles.is_subgradient)[~roles.is_recourse])
    return x.at[thresholds].set(mean_costs(problem, x, y)[averse])


def _with_true_slopes(
    problem: TwoStageProblem, x: Array, y: Array, multipliers: Array
) -> tuple[Array, ...]:
    """The slopes of the side that each kink's gap is on, and the multipliers of the balls."""
    model, lifted, (first, later) = problem.model, problem.lifted, stage_indices(problem)
    balls, own = lifted.balls.astype(x.dtype), problem.num_variables - lifted.num_subgradients

    def one(theta: Any, above: Any, y: Array) -> tuple[Array, Array]:
        z = join_stages(problem, x if above is None else above, y)
        gaps = -jax.tree.leaves(model.costs_and_gradients(z, theta)[1])[-1]
        norms = jnp.sqrt(balls @ gaps**2)
        on_ball = gaps / positive_or(norms @ balls, 1)
        slopes = jnp.where(lifted.balls.any(0), on_ball, (1 + jnp.sign(gaps)) / 2)
        return jnp.concatenate([z[:own], slopes]), norms

    _, (z, norms) = problem.scenarios.sweep(
        lambda chunk, *own: (None, chunk.map(one, *own)),
        problem.parent_decisions(x, y),
        y,
        width=problem.outputs_per_scenario,
    )
    prices = norms if problem.links else norms * problem.scenarios.weights[:, None]
    x, start = from_first_device(z[0, first], problem.axes), lifted.base.outputs.size
    return x, z[:, later], multipliers.at[:, start : start + lifted.norms].set(prices)


def mean_costs(
    problem: TwoStageProblem, x: Array, y: Float[Array, "S k"]
) -> Float[Array, " players"]:
    """Those that the user wrote, at the lifted game's variables."""

    def costs(theta: Any, above: Any, y: Array) -> Array:
        return problem.original_costs(join_stages(problem, x if above is None else above, y), theta)

    def visit(chunk: Scenarios, *own: Any) -> Array:
        return chunk.weights @ chunk.map(costs, *own)

    return problem.scenarios.total(
        visit, problem.parent_decisions(x, y), y, width=problem.outputs_per_scenario
    )


def stage_layouts(problem: TwoStageProblem) -> ByStage[Layout]:
    """Those of the user's own x and y."""
    base = problem.lifted.base
    blank = base.decisions.specs
    stages = zip(*blank, strict=True) if base.has_two_stages else (blank, ())
    return ByStage(*map(Layout.of, stages))


class WithBounds(NamedTuple):
    """One stage's variables, and the multipliers of their lower and their upper bounds."""

    variables: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, variables: Array, *, net_duals: Array) -> "WithBounds":
        """From one multiplier for each variable, which is positive at a lower bound."""
        lower, upper = jnp.maximum(net_duals, 0), jnp.maximum(-net_duals, 0)
        return cls(variables=variables, lower=lower, upper=upper)


class LiftedMultipliers(NamedTuple):
    """The multipliers of a lifted game's constraints, with a row for each scenario.

    Attributes:
        for_users: Those of the game with mean costs.
        scaled: The same over each scenario's share, as the solver has them.
        alone: Those of the second stages that were solved by themselves, if any can be.
    """

    for_users: Float[Array, "S m"]
    scaled: Float[Array, "S m"]
    alone: Float[Array, "S m"] | None


def values_of(
    problem: TwoStageProblem,
    *,
    costs: Array,
    x: WithBounds,
    y: WithBounds,
    multipliers: LiftedMultipliers,
) -> Values:
    """The values that the user wrote, from those of the lifted game."""
    base, layouts = problem.lifted.base, stage_layouts(problem)
    original = indices_in_stages(problem, original=True)

    def unflatten(layout: Layout, table: Float[Array, "S d"]) -> Any:
        return layout.unflatten(table[0] if problem.data is None else table)

    constraints = unflatten(base.outputs, multipliers.for_users[:, : base.outputs.size])
    recourse: Any = tuple(unflatten(layouts.y, take_entries(part, original.y)) for part in y)
    if problem.data is not None:
        constraints, recourse = PerScenario(constraints), PerScenario(recourse)
    return Values(
        x=layouts.x.unflatten(take_entries(x.variables, original.x)),
        costs=costs,
        lower=layouts.x.unflatten(take_entries(x.lower, original.x)),
        upper=layouts.x.unflatten(take_entries(x.upper, original.x)),
        constraints=constraints,
        recourse=recourse if base.has_two_stages else None,
        lifted=(x.variables, PerScenario((y.variables, multipliers.scaled, multipliers.alone))),
    )
