"""Evaluate a game a tiny step away from an answer, to see what each player would gain there.

`sides` chooses the directions, and this module takes the steps. Every vector here is a `ByStage`:
its x is the first stage, and its y has one row for each scenario. A game of one stage has an empty
y. A direction is measured in primal scales, which are the variables' typical sizes. Stationarity is
multiplied by those scales, so that a direction times it is a change of cost.

A player's *Lagrangian* is its cost, plus the constraints that it faces times their multipliers. Its
gradient in the player's own variables is that player's part of stationarity.

A scenario has n variables in the first stage, k in the second and m constraints, and there are S
scenarios. A *lifted* game has more variables than the user wrote, for the subgradients at its kinks
and the thresholds of its CVaRs. On a tree, each node takes the place of a scenario.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kkt.tiles import ByStage, map_stages
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import take_entries
from .._runtime.arrays import finite_part
from .._runtime.precision import Precision
from .._runtime.scalars import Scalar

# The length of a step, in default tolerances. It is long enough to cross any switch, such as a
# `where`, that the answer lies on to within its accuracy.
_STEP = 10
# A change counts as a jump if it is so many times what a smooth function would give over a step.
_JUMP = 10
# The functions are evaluated at these fractions of a step.
_FRACTIONS = (0, 0.5, 1)
_START, _END = 0, 2  # Their positions there.
_NO_PLAYER = -1


class ScaledPoint(NamedTuple):
    """An answer, with the scaling that the solver had there.

    Attributes:
        variables: The decisions.
        multipliers: Those of each scenario's constraints.
        primal_scales: The typical size of each variable.
        equation_scales: The typical size of each variable's stationarity condition.
    """

    variables: ByStage[Array]
    multipliers: Float[Array, "S m"]
    primal_scales: ByStage[Array]
    equation_scales: ByStage[Array]


class StepEffect(NamedTuple):
    """What one step changes.

    Attributes:
        stationarity: Its value at the end of the step, times the primal scales.
        cost_change: That of each player, over the whole step.
        lagrangian_changes: Those of each player, over half of the step and over all of it.
        cost_size: The size of each player's cost at the answer, which sets its rounding.
        adds_violation: Whether a constraint that the player faces is violated more than before.
    """

    stationarity: ByStage[Array]
    cost_change: Float[Array, " players"]
    lagrangian_changes: Float[Array, "2 players"]
    cost_size: Float[Array, " players"]
    adds_violation: Bool[Array, " players"]


class _Summands(NamedTuple):
    """One scenario's part of a `StepEffect`. A violation counts as one, so that it can be added."""

    stationarity_in_x: Float[Array, " n"]
    cost_change: Float[Array, " players"]
    lagrangian_changes: Float[Array, "2 players"]
    cost_size: Float[Array, " players"]
    added_violations: Float[Array, " players"]


class _Local(NamedTuple):
    """The stationarity terms of one scenario that are not added up over all scenarios.

    Attributes:
        in_parent: On a tree, those in the parent's decisions. Otherwise it is `None`.
        in_y: Those in the scenario's second stage.
    """

    in_parent: Float[Array, " n"] | None
    in_y: Float[Array, " k"]


class Neighbourhood:
    """The points around one answer.

    In a lifted game, only the variables that the user wrote are moved. The subgradients and the
    thresholds of CVaR belong to no player here.

    Attributes:
        num_players: How many players the user wrote.
        is_original: For each of the model's variables, whether the user wrote it.
        player: The player to whom each variable belongs, or a negative number if to none.
        step_length: The length of a step, in primal scales.
        primal_scales: Those of the solver, but at least |x| and at most max(|x|, 1).
        jump_threshold: The least change of each variable's stationarity that counts as a jump.
        multipliers: Those of the game with expected costs, so on a tree not conditional ones.
    """

    def __init__(self, problem: Problem, point: ScaledPoint) -> None:
        model, scenarios = problem.model, problem.scenarios
        self.problem = problem
        self.scenarios = scenarios
        if isinstance(problem, TwoStageProblem):
            is_recourse = problem.lifted.roles.is_recourse
            self.is_original = problem.lifted.roles.is_original
            self.num_players = len(problem.lifted.is_risk_averse)
            self.links = problem.links
        else:
            is_recourse = np.zeros(problem.num_variables, bool)
            self.is_original = np.ones(problem.num_variables, bool)
            self.num_players = model.num_players
            self.links = None

        self.indices = ByStage(x=np.flatnonzero(~is_recourse), y=np.flatnonzero(is_recourse))
        player = np.where(self.is_original, model.player_of_variable, _NO_PLAYER)
        self.player = self.split_stages(player)
        self.lower = self.split_stages(jnp.asarray(model.lower))
        self.upper = self.split_stages(jnp.asarray(model.upper))
        self.variables = point.variables
        self.step_length = _STEP * Precision.of(problem.dtype).tol
        self.primal_scales = map_stages(
            lambda z, scale: jnp.clip(scale, jnp.abs(z), jnp.maximum(jnp.abs(z), 1)),
            point.variables,
            point.primal_scales,
        )

        # The solver divides each scenario's equations by a weight, which is put back here.
        if self.links is None:
            weights = jnp.maximum(scenarios.weights, 1 / problem.num_scenarios) * scenarios.is_real
            self.multipliers = point.multipliers
        else:
            weights = scenarios.weights
            self.multipliers = weights[:, None] * point.multipliers
        scales = point.equation_scales
        self.jump_threshold = map_stages(
            lambda primal, equation: _JUMP * self.step_length * primal * equation,
            self.primal_scales,
            ByStage(x=scales.x, y=weights[:, None] * scales.y),
        )

    def split_stages(self, values: Array | np.ndarray) -> ByStage:
        """A vector over the model's variables as x and y. One row of y serves all scenarios."""
        return ByStage(x=values[self.indices.x], y=values[self.indices.y][None])

    def sum(self, values: ByStage[Array]) -> Scalar:
        """The sum of all entries, in both stages and on all devices."""
        return values.x.sum() + self.scenarios.sum(values.y.sum(1))

    def dot(self, first: ByStage[Array], second: ByStage[Array]) -> Scalar:
        return self.sum(map_stages(jnp.multiply, first, second))

    def point_along(self, direction: ByStage[Array], distance: float) -> ByStage[Array]:
        """The point so many primal scales along a direction, clipped to the bounds."""

        def move(z: Array, entries: Array, scale: Array, lower: Array, upper: Array) -> Array:
            return jnp.clip(z + distance * scale * entries, lower, upper)

        return map_stages(
            move, self.variables, direction, self.primal_scales, self.lower, self.upper
        )

    def within_bounds(self, direction: ByStage[Array]) -> ByStage[Array]:
        """The direction without the entries that a bound would stop, scaled to a largest of one."""

        def if_free(entries: Array, end: Array, lower: Array, upper: Array) -> Array:
            is_free = jnp.where(entries > 0, end < upper, end > lower)
            return jnp.where(is_free, entries, 0)

        end = self.point_along(direction, self.step_length)
        free = map_stages(if_free, direction, end, self.lower, self.upper)
        largest_in_y = self.scenarios.max(jnp.abs(free.y).max(1, initial=0))
        largest = jnp.maximum(largest_in_y, jnp.abs(free.x).max(initial=0))
        return map_stages(lambda entries: finite_part(entries / largest), free)

    def take_step(self, direction: ByStage[Array]) -> StepEffect:
        """Evaluate every scenario at the start, the middle and the end of a step."""
        points = [self.point_along(direction, self.step_length * part) for part in _FRACTIONS]
        x = jnp.stack([point.x for point in points])
        y = jnp.stack([point.y for point in points], 1)
        parents = None
        if self.links is not None:
            parents = jnp.stack([self.links.parent_decisions(*point) for point in points], 1)

        def in_scenario(
            theta: PyTree, parent: Array | None, y: Array, multipliers: Array, weight: Scalar
        ) -> tuple[_Summands, _Local]:
            first_stage = x if parent is None else parent
            return self._step_in_scenario(theta, first_stage, y, multipliers, weight)

        def in_chunk(
            chunk: Scenarios, parents: Array | None, y: Array, multipliers: Array
        ) -> tuple[_Summands, _Local]:
            multipliers = jnp.where(chunk.is_real[:, None], multipliers, 0)
            summands, local = chunk.map(in_scenario, parents, y, multipliers, chunk.weights)
            return jax.tree.map(lambda values: values.sum(0), summands), local

        # A scenario is evaluated at each fraction, and once more for its gradients.
        width = (len(_FRACTIONS) + 1) * self.problem.outputs_per_scenario
        by_chunk, local = self.scenarios.sweep(in_chunk, parents, y, self.multipliers, width=width)
        sums: _Summands = jax.tree.map(self.scenarios.sum, by_chunk)

        in_x, in_y = sums.stationarity_in_x, local.in_y
        if self.links is not None:  # A node's x is its parent's y, and the root's x is fixed.
            weights = self.scenarios.weights[:, None]
            conditional = finite_part(local.in_parent / weights)
            in_x = 0 * in_x
            in_y = in_y + weights * self.links.sum_from_children(conditional, in_y.shape[1])
        return StepEffect(
            stationarity=map_stages(jnp.multiply, ByStage(x=in_x, y=in_y), self.primal_scales),
            cost_change=sums.cost_change,
            lagrangian_changes=sums.lagrangian_changes,
            cost_size=sums.cost_size,
            adds_violation=sums.added_violations > 0,
        )

    def _step_in_scenario(
        self,
        theta: PyTree,
        x: Float[Array, "fractions n"],
        y: Float[Array, "fractions k"],
        multipliers: Float[Array, " m"],
        weight: Scalar,
    ) -> tuple[_Summands, _Local]:
        """One scenario's part of a step, from its variables at each of the `_FRACTIONS`."""
        model, num_players = self.problem.model, self.num_players
        model_order = np.argsort(np.concatenate(self.indices))
        z = take_entries(jnp.concatenate([x, y], 1), model_order)

        def evaluate(z: Array) -> tuple[Array, Array]:
            return model.costs(z, theta), model.constraints(z, theta)

        costs, constraints = jax.vmap(evaluate)(z)
        # A player faces its share times each shared multiplier, so its cost is divided by that.
        shares = 1 if model.shares is None else model.shares[:num_players]
        costs = weight * costs[:, :num_players] / jnp.broadcast_to(shares, (num_players,))[None]
        cost_changes = costs[1:] - costs[:1]

        # A player faces the shared constraints, whose owner is negative, and those that it owns.
        owner = model.owner_of_constraint[None, :]
        is_faced = (owner < 0) | (owner == np.arange(num_players)[:, None])
        payment_changes = multipliers[None] * (constraints[1:] - constraints[:1])
        lagrangian_changes = cost_changes + payment_changes @ is_faced.T.astype(x.dtype)

        is_equality = model.is_equality[None]
        violations = jnp.where(is_equality, jnp.abs(constraints), jnp.maximum(constraints, 0))
        has_grown = violations[_END] > violations[_START]

        _, gradient = model.costs_and_pseudogradient(z[_END], theta)
        _, multiplier_term = model.constraints_and_multiplier_term(z[_END], theta, multipliers)
        stationarity = weight * gradient + multiplier_term
        in_x = take_entries(stationarity, self.indices.x)
        summands = _Summands(
            stationarity_in_x=in_x,
            cost_change=cost_changes[1],
            lagrangian_changes=lagrangian_changes,
            cost_size=jnp.abs(costs[_START]),
            added_violations=(is_faced & has_grown[None]).any(1).astype(x.dtype),
        )
        local = _Local(
            in_parent=None if self.links is None else in_x,
            in_y=take_entries(stationarity, self.indices.y),
        )
        return summands, local
