"""Map points between the user's variables and those of the lifted game.

The *lifted game* has variables that the user did not write: a subgradient for each kink, and a
threshold for each CVaR. It also has constraints that keep the subgradients of a norm in a ball,
which come after the user's. `lifted_functions` states its mathematics.

These are the traced halves of the reformulation in `lifting`, which the solver's loop calls.
`lifted_start` completes a start with the added variables, and `values_of` takes them out of an
answer again.

In shapes, n counts the variables of the first stage x, and S the scenarios. Each scenario has k
variables in its second stage y, and m constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.tiles import ByStage
from .._problem.formulation import Answer, Values
from .._problem.layout import Layout, flatten
from .._problem.scenarios import Scenarios
from .._problem.start import Start, WarmStart, multipliers_of
from .._runtime.arrays import positive_or
from .._runtime.mesh import PerScenario, from_first_device
from .lifted import TwoStageProblem, with_added_variables
from .stages import join_stages, stage_indices, take_entries


def indices_in_stages(problem: TwoStageProblem, original: bool) -> ByStage[np.ndarray]:
    """The indices in x and in y of the user's variables if `original`, or else of the added."""
    is_chosen = problem.lifted.roles.is_original == original
    stages = stage_indices(problem)
    return ByStage(x=np.flatnonzero(is_chosen[stages.x]), y=np.flatnonzero(is_chosen[stages.y]))


def stage_layouts(problem: TwoStageProblem) -> ByStage[Layout]:
    """The layouts of the user's x and of one scenario's y. With one stage, the latter is empty."""
    base = problem.lifted.base
    decisions = base.decisions.specs
    if not base.has_two_stages:
        return ByStage(x=Layout.of(decisions), y=Layout.of(()))
    first_stages, second_stages = zip(*decisions, strict=True)
    return ByStage(x=Layout.of(first_stages), y=Layout.of(second_stages))


# From the user's variables to the lifted game's.


def lifted_start(problem: TwoStageProblem, x0: Float[Array, " n"], warm: WarmStart | None) -> Start:
    """The start of a lifted game. Whatever a warm start lacks comes from x0, which includes y0.

    The added variables are set by the first of these rules that applies, or else keep their
    defaults.

    1. If the warm start has them, they come from there.
    2. If players have a CVaR over the scenarios, each one's threshold is its mean cost.
    3. If the game has a norm, or kinks and warm multipliers, the subgradients are the true ones.
    """
    lifted = problem.lifted
    x, y = _start_with_defaults(problem, x0, warm)
    multipliers = None if warm is None else multipliers_of(problem, warm)
    start = Start.of(x=x, y=y, multipliers=multipliers)

    has_warm_additions = warm is not None and warm.added is not None
    if has_warm_additions and multipliers is not None:
        assert warm is not None
        return _with_warm_added(problem, start, warm)
    if any(lifted.is_risk_averse):
        return start._replace(x=with_thresholds(problem, x, y))
    has_kinks_and_multipliers = lifted.num_subgradients and multipliers is not None
    if lifted.num_balls or has_kinks_and_multipliers:
        return _with_true_subgradients(problem, start)
    return start


def _start_with_defaults(
    problem: TwoStageProblem, x0: Array, warm: WarmStart | None
) -> tuple[Float[Array, " n"], Float[Array, "S k"]]:
    """x and y within their bounds, with the added variables at their defaults.

    A warm x is used only if all of it is finite, and a warm y in each entry that is finite.
    """
    lifted, stages = problem.lifted, stage_indices(problem)
    count = problem.scenarios.padded_count
    defaults = lifted.added_defaults().start.astype(problem.dtype)
    z = jnp.asarray(with_added_variables(x0, lifted.roles, defaults))
    x = take_entries(z, stages.x)
    y = jnp.broadcast_to(take_entries(z, stages.y)[None], (count, len(stages.y)))

    original = indices_in_stages(problem, original=True)
    if warm is not None:
        warm_x = flatten(warm.x, z.dtype)
        x = x.at[original.x].set(jnp.where(jnp.isfinite(warm_x).all(), warm_x, x[original.x]))
    if warm is not None and warm.recourse is not None:
        warm_y = flatten(warm.recourse.arrays, z.dtype, (count,))
        y = y.at[:, original.y].set(jnp.where(jnp.isfinite(warm_y), warm_y, y[:, original.y]))

    lower = jnp.asarray(problem.model.lower)
    upper = jnp.asarray(problem.model.upper)
    x = jnp.clip(x, lower[stages.x], upper[stages.x])
    y = jnp.clip(y, lower[stages.y][None], upper[stages.y][None])
    return x, y


def _with_warm_added(problem: TwoStageProblem, start: Start, warm: WarmStart) -> Start:
    """The start with the added variables and multipliers of a warm start, if that was solved."""
    assert warm.added is not None
    warm_x, per_scenario = warm.added
    warm_y, warm_multipliers = per_scenario.arrays
    added = indices_in_stages(problem, original=False)
    first_added = problem.lifted.base.constraint_layout.size  # Among the constraints.
    x, y = start.x, start.y
    return Start.of(
        x=x.at[added.x].set(jnp.where(warm.is_solved, warm_x, x[added.x])),
        y=y.at[:, added.y].set(jnp.where(warm.is_solved, warm_y, y[:, added.y])),
        multipliers=start.multipliers.at[:, first_added:].set(warm.is_solved * warm_multipliers),
    )


def with_thresholds(
    problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, "S k"]
) -> Float[Array, " n"]:
    """x, with the threshold of each risk-averse player's CVaR at that player's mean cost."""
    roles = problem.lifted.roles
    is_risk_averse = np.array(problem.lifted.is_risk_averse)
    if not is_risk_averse.any():
        return x
    is_threshold = ~roles.is_original & ~roles.is_subgradient
    thresholds_in_x = np.flatnonzero(is_threshold[~roles.is_recourse])
    return x.at[thresholds_in_x].set(mean_costs(problem, x, y)[is_risk_averse])


def _with_true_subgradients(problem: TwoStageProblem, start: Start) -> Start:
    """The start with the best subgradients for its decisions, and the balls' multipliers to match.

    The player that lifting adds chooses each subgradient g to maximise g . u. Here u is the *gap*
    of the kink, such as a - b for max(a, b). For a g in [0, 1], the best is 1 if u > 0 and 0 if
    u < 0, and we take 1/2 at the kink. For a g in a ball, the best is u / |u|, and the multiplier
    of that ball is |u|.
    """
    lifted, stages = problem.lifted, stage_indices(problem)
    x, y, multipliers = start.x, start.y, start.multipliers
    if multipliers is None:
        multipliers = jnp.zeros((problem.scenarios.padded_count, problem.num_constraints), x.dtype)
    balls = lifted.balls.astype(x.dtype)
    first_subgradient = problem.num_variables - lifted.num_subgradients

    def of_scenario(theta: PyTree, parent: Array | None, y: Array) -> tuple[Array, Array]:
        z = join_stages(problem, x if parent is None else parent, y)
        # The added player's cost is minus g . u, and the g are the last leaf of its decision.
        _, gradients = problem.model.costs_and_gradients(z, theta)
        gaps = -jax.tree.leaves(gradients)[-1]
        norms = jnp.sqrt(balls @ gaps**2)
        best_in_ball = gaps / positive_or(norms @ balls, 1)
        best_in_interval = (1 + jnp.sign(gaps)) / 2
        subgradients = jnp.where(lifted.balls.any(0), best_in_ball, best_in_interval)
        return jnp.concatenate([z[:first_subgradient], subgradients]), norms

    def of_chunk(chunk: Scenarios, parents: Array | None, y: Array) -> tuple[None, PyTree]:
        return None, chunk.map(of_scenario, parents, y)

    _, (z, norms) = problem.scenarios.sweep(
        of_chunk, problem.parent_decisions(x, y), y, width=problem.outputs_per_scenario
    )
    # A multiplier includes its scenario's weight, except on a tree, where it is conditional.
    is_tree = problem.links is not None
    ball_multipliers = norms if is_tree else norms * problem.scenarios.weights[:, None]
    first_ball = lifted.base.constraint_layout.size
    return Start.of(
        x=from_first_device(z[0, stages.x], problem.axes),
        y=z[:, stages.y],
        multipliers=multipliers.at[:, first_ball : first_ball + lifted.num_balls].set(
            ball_multipliers
        ),
    )


def start_at_lifted_answer(answer: Answer, multipliers: Float[Array, "S m"]) -> Start:
    """A start at an answer to this same lifted game.

    `multipliers` has those of the user's constraints. The answer supplies those of the added ones.
    """
    assert answer.values.lifted is not None
    x, per_scenario = answer.values.lifted
    y, _, _ = per_scenario.arrays
    if answer.added is not None:
        _, added_per_scenario = answer.added
        _, added_multipliers = added_per_scenario.arrays
        multipliers = jnp.hstack([multipliers, added_multipliers])
    return Start.of(x=x, y=y, multipliers=multipliers)


# From the lifted game's variables to the user's.


def mean_costs(
    problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, "S k"]
) -> Float[Array, " players"]:
    """The mean of each cost that the user wrote, with no risk measure, at a lifted point."""

    def of_scenario(theta: PyTree, parent: Array | None, y: Array) -> Array:
        z = join_stages(problem, x if parent is None else parent, y)
        return problem.original_costs(z, theta)

    def of_chunk(chunk: Scenarios, parents: Array | None, y: Array) -> Array:
        return chunk.weights @ chunk.map(of_scenario, parents, y)

    return problem.scenarios.sum_over_chunks(
        of_chunk, problem.parent_decisions(x, y), y, width=problem.outputs_per_scenario
    )


class WithBounds(NamedTuple):
    """One stage's variables, with the multipliers of their bounds.

    Attributes:
        variables: x, or each scenario's y.
        lower: The multiplier of each variable's lower bound.
        upper: The multiplier of each variable's upper bound.
    """

    variables: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, variables: Array, *, net_duals: Array) -> "WithBounds":
        """Split one multiplier for each variable, which is positive at a lower bound, into two."""
        lower = jnp.maximum(net_duals, 0)
        upper = jnp.maximum(-net_duals, 0)
        return cls(variables=variables, lower=lower, upper=upper)


class LiftedMultipliers(NamedTuple):
    """The multipliers of a lifted game's constraints in each scenario, in three forms.

    Attributes:
        for_users: The multipliers of the game with mean costs.
        scaled: Those divided by the weight that the solver gives each scenario, as it stores them.
        alone: The multipliers of the second stages that were solved by themselves, because their
            scenarios are of negligible weight. It is `None` if the game can have no such scenario.
    """

    for_users: Float[Array, "S m"]
    scaled: Float[Array, "S m"]
    alone: Float[Array, "S m"] | None


def values_of(
    problem: TwoStageProblem,
    *,
    costs: Float[Array, " players"],
    x: WithBounds,
    y: WithBounds,
    multipliers: LiftedMultipliers,
) -> Values:
    """Pick the user's variables and multipliers out of the lifted game's, in the user's shapes.

    It only selects entries, so it serves for the derivatives of an answer too.
    """
    base, layouts = problem.lifted.base, stage_layouts(problem)
    original = indices_in_stages(problem, original=True)
    has_scenarios = problem.data is not None  # A deterministic game's results have no such axis.

    def unflatten_by_scenario(layout: Layout, table: Float[Array, "S size"]) -> PyTree:
        return layout.unflatten(table if has_scenarios else table[0])

    def user_x(entries: Float[Array, " n"]) -> PyTree:
        return layouts.x.unflatten(take_entries(entries, original.x))

    def user_y(entries: Float[Array, "S k"]) -> PyTree:
        return unflatten_by_scenario(layouts.y, take_entries(entries, original.y))

    constraints = unflatten_by_scenario(
        base.constraint_layout, multipliers.for_users[:, : base.constraint_layout.size]
    )
    recourse: PyTree = (user_y(y.variables), user_y(y.lower), user_y(y.upper))
    if has_scenarios:
        constraints = PerScenario(constraints)
        recourse = PerScenario(recourse)
    return Values(
        x=user_x(x.variables),
        costs=costs,
        lower=user_x(x.lower),
        upper=user_x(x.upper),
        constraints=constraints,
        recourse=recourse if base.has_two_stages else None,
        lifted=(x.variables, PerScenario((y.variables, multipliers.scaled, multipliers.alone))),
    )
