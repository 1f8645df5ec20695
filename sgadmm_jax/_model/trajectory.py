"""The public classes `Player` and `TrajectoryGame`, which build a game from dynamics and costs.

The method is single shooting. A player's decision is its sequence of controls, and the states are
no variables: every cost and constraint rolls them out from the controls, by `dynamics.roll_out`.
The result is an ordinary `Game` or `TwoStageGame`, so the solver knows nothing of time.

T is the horizon, and S the number of scenarios.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._runtime.scalars import Count, Scalar
from .arguments import check_arguments
from .arrays import UserData
from .controls import (
    PerPlayer,
    Plan,
    join_controls,
    shift_plan,
    spans_horizon,
    split_bounds,
    split_controls,
)
from .dynamics import CondensedDynamics, LinearDynamics, StepFunction, roll_out
from .game import Function, Game, TwoStageGame
from .scalars import whole_number
from .unreadable import guard_unreadable

# This stands for `Solution`, which cannot be imported here because its package imports this one.
SolutionT = TypeVar("SolutionT")


class Player(eqx.Module):
    """One player of a `TrajectoryGame`: how it moves, and what it pays.

    Over a horizon of T steps, and in the scenario `theta`, its states and its cost are

        state[0]     = initial_state(theta)
        state[t + 1] = dynamics(state[t], control[t], t, theta)
        cost         = the sum over t = 0..T-1 of stage_cost(states[t], controls[t], t, theta),
                       plus terminal_cost(states[T], theta).

    The dynamics see this player's `state` and `control`. The costs see `states` and `controls`,
    which are tuples with one entry per player. The step `t` is a traced integer. Disturbances and
    uncertain parameters come from `theta`.

    Args:
        initial_state: A function `initial_state(theta)`, or a fixed array. A state may be a pytree.
        dynamics: A function `dynamics(state, control, t, theta)` that returns this player's next
            state, or a `LinearDynamics`.
        stage_cost: `stage_cost(states, controls, t, theta)` returns the cost of step t, a scalar.
        terminal_cost: `terminal_cost(states, theta)` returns the cost of the states at time T. By
            default there is none.
        lower: A lower bound on the controls, or `None` for no bound. It may be a scalar, an array
            like one step's control, or an array with a row for each step.
        upper: An upper bound on the controls, in the same form as `lower`.
        branch_time: The step at which the player learns the scenario. Its controls before then, the
            trunk, are the same in all scenarios. From then on each scenario has its own controls,
            its branch. By default the player never learns the scenario.
    """

    initial_state: Callable[..., PyTree] | PyTree
    dynamics: StepFunction | LinearDynamics
    stage_cost: Callable[..., Array]
    terminal_cost: Callable[..., Array] | None = None
    lower: PyTree = None
    upper: PyTree = None
    branch_time: int | None = eqx.field(static=True, default=None)


class TrajectoryGame(eqx.Module):
    """An open-loop dynamic game, in which each player chooses its controls for all steps at once.

    Pass its `game` to `solve`. A player's decision is its controls, with a leading axis of T steps.
    `rollout` gives the states that a solution leads to, and `shift` turns a solution into a warm
    start for a receding horizon.

    If any player has a `branch_time`, the game has two stages. Then x is the trunks, the controls
    that come before a player learns the scenario, and y is the branches, those that come after.
    `split` cuts a start into those two.

    Args:
        players: A `Player` for each player.
        horizon: The number of steps, T.
        constraints: The shared constraints, `constraints(states, controls, t, theta) <= 0` for
            t = 0..T-1. Its `states` are those that the controls of step t lead to, at time t + 1.
    """

    _players: tuple[Player, ...]  # Any `LinearDynamics` in them have been condensed.
    horizon: int = eqx.field(static=True)
    constraints: Function | None

    def __init__(
        self, players: Sequence[Player], horizon: int, constraints: Function | None = None
    ) -> None:
        if not isinstance(players, Sequence) or not all(isinstance(p, Player) for p in players):
            raise TypeError(f"players: expected a tuple of Player, got {players!r}")
        self.horizon = whole_number(horizon, "horizon")
        for i, player in enumerate(players):
            branch_time = player.branch_time
            if branch_time is None:
                continue
            name = f"players[{i}].branch_time"
            if whole_number(branch_time, name, least=0) > self.horizon:
                raise ValueError(
                    f"{name}: expected at most the horizon, {horizon}, got {branch_time}"
                )
        self._players = tuple(_condense_if_linear(player, self.horizon) for player in players)
        self.constraints = constraints

    @property
    def game(self) -> Game | TwoStageGame:
        """The game to pass to `solve`. It is a `TwoStageGame` if any player has a `branch_time`."""
        costs = [_TotalCost(model=self, player_index=i) for i in range(len(self._players))]
        constraints = None if self.constraints is None else _AllConstraints(model=self)
        lower = tuple(player.lower for player in self._players)
        upper = tuple(player.upper for player in self._players)
        if all(player.branch_time is None for player in self._players):
            return Game(costs=costs, constraints=constraints, lower=lower, upper=upper)

        trunk_lower, branch_lower = split_bounds(lower, self._branch_times(), self.horizon)
        trunk_upper, branch_upper = split_bounds(upper, self._branch_times(), self.horizon)
        return TwoStageGame(
            costs=[_TwoStageFunction(cost) for cost in costs],
            constraints=None if constraints is None else _TwoStageFunction(constraints),
            lower=trunk_lower,
            upper=trunk_upper,
            recourse_lower=branch_lower,
            recourse_upper=branch_upper,
        )

    def split(self, controls: Sequence[PyTree]) -> tuple[PerPlayer, PerPlayer]:
        """Cut each player's controls at its `branch_time`, to give the `x0` and `y0` of `solve`.

        Args:
            controls: For each player, its controls over the whole horizon.

        Returns:
            The trunks and the branches, as two tuples with one entry per player. An entry with no
            steps is `None`.
        """
        if len(controls) != len(self._players):
            raise ValueError(
                f"controls: expected {len(self._players)} entries, one per player, "
                f"got {len(controls)}"
            )
        return split_controls(controls, self._branch_times(), self.horizon)

    def shift(self, solution: SolutionT) -> SolutionT:
        """Turn a solution into a warm start for the same game one step later.

        The controls and the constraints' multipliers of step t + 1 move to step t, and those of the
        last step are repeated. A trunk takes its new last control from the unweighted mean of its
        branches. The solution's other fields stay as they are.
        """
        old: Any = solution
        if not hasattr(old, "multipliers"):
            raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
        plan = Plan(trunks=tuple(old.x), branches=old.y, multipliers=old.multipliers.constraints)
        plan = shift_plan(plan, has_scenario_axis=old._sampled, horizon=self.horizon)
        container = type(old.x)
        return dataclasses.replace(
            old,
            x=container(plan.trunks),
            y=None if plan.branches is None else container(plan.branches),
            multipliers=dataclasses.replace(old.multipliers, constraints=plan.multipliers),
        )

    def rollout(self, x: PyTree, scenarios: UserData = None, y: PyTree = None) -> PerPlayer:
        """The states that some controls lead to, in each scenario.

        Args:
            x: Each player's controls, such as `solution.x`. With branches, these are the trunks.
            scenarios: The scenarios, as for `solve`, or `None` for a deterministic game.
            y: With branches, the `solution.y` of a solve on these same scenarios.

        Returns:
            A tuple with each player's states, from the initial one on. They have leading axes of S
            scenarios and T + 1 times, or only of T + 1 times if `scenarios` is `None`.
        """
        y_of_one_scenario = y if scenarios is None else jax.tree.map(lambda a: a[0], y)
        checked = check_arguments(
            self.game, scenarios, x, name="x", y=y_of_one_scenario, y_name="y"
        )

        def states_in(theta: PyTree, branches: PerPlayer | None) -> PerPlayer:
            controls = checked.x
            if branches is not None:
                controls = join_controls([trunk for trunk, _ in checked.x], branches)
            return self._states(controls, guard_unreadable(theta))

        # By default, an accelerator may multiply float32 matrices at a lower precision.
        with jax.default_matmul_precision("highest"):
            if scenarios is None:
                return states_in(None, y)
            return jax.vmap(states_in)(checked.scenarios, y)

    def _branch_times(self) -> list[int]:
        """Each player's branch time, which is the horizon if it never learns the scenario."""
        return [
            self.horizon if player.branch_time is None else int(player.branch_time)
            for player in self._players
        ]

    def _states(self, controls: PerPlayer, theta: PyTree) -> PerPlayer:
        """Each player's states at the times 0..T in one scenario, from its controls for T steps."""
        states = []
        for i, (player, its_controls) in enumerate(zip(self._players, controls, strict=True)):
            if not spans_horizon(its_controls, self.horizon):
                raise ValueError(
                    f"x0[{i}]: expected controls with a leading axis of {self.horizon}, the "
                    f"horizon, got {jax.tree.map(jnp.shape, its_controls)}"
                )
            start = player.initial_state
            if callable(start):
                start = start(theta)
            dynamics: Any = player.dynamics  # By now it is a function or `CondensedDynamics`.
            states.append(roll_out(dynamics, start, its_controls, theta, f"players[{i}]"))
        return tuple(states)

    def _evaluate_at_each_step(
        self, function: Function, states: PerPlayer, controls: PerPlayer, theta: PyTree
    ) -> PyTree:
        """The values of `function(states[t], controls[t], t, theta)`, stacked for t = 0..T-1."""

        def at_step(states_now: PerPlayer, controls_now: PerPlayer, t: Count) -> PyTree:
            return function(states_now, controls_now, t, theta)

        return jax.vmap(at_step)(states, controls, jnp.arange(self.horizon))


def _condense_if_linear(player: Player, horizon: int) -> Player:
    """The player, with `CondensedDynamics` for this horizon in place of any `LinearDynamics`."""
    if not isinstance(player.dynamics, LinearDynamics):
        return player
    condensed: Any = CondensedDynamics(player.dynamics, horizon)
    return dataclasses.replace(player, dynamics=condensed)


# The game's functions are modules and not closures, so that the arrays of the `TrajectoryGame` are
# leaves of the game, which a JAX transformation can trace.


class _TotalCost(eqx.Module):
    """One player's cost as a `Game` takes it: its stage costs and its terminal cost, summed.

    Attributes:
        model: The dynamic game.
        player_index: Whose cost this is.
    """

    model: TrajectoryGame
    player_index: int = eqx.field(static=True)

    def __call__(self, controls: PerPlayer, theta: PyTree) -> Scalar:
        player = self.model._players[self.player_index]
        states = self.model._states(controls, theta)
        states_before = jax.tree.map(lambda a: a[:-1], states)
        stage_costs = self.model._evaluate_at_each_step(
            player.stage_cost, states_before, controls, theta
        )
        if jnp.ndim(stage_costs) != 1:
            raise ValueError(
                f"players[{self.player_index}].stage_cost: expected it to return a scalar, "
                f"got shape {jnp.shape(stage_costs)[1:]}"
            )
        running_cost = stage_costs.sum()
        if player.terminal_cost is None:
            return running_cost
        final_states = jax.tree.map(lambda a: a[-1], states)
        return running_cost + player.terminal_cost(final_states, theta)


class _AllConstraints(eqx.Module):
    """The shared constraints as a `Game` takes them: those of all steps, with a leading axis of T.

    Attributes:
        model: The dynamic game, which must have constraints.
    """

    model: TrajectoryGame

    def __call__(self, controls: PerPlayer, theta: PyTree) -> PyTree:
        constraints = self.model.constraints
        assert constraints is not None
        states_after = jax.tree.map(lambda a: a[1:], self.model._states(controls, theta))
        return self.model._evaluate_at_each_step(constraints, states_after, controls, theta)


class _TwoStageFunction(eqx.Module):
    """A cost or the constraints as a `TwoStageGame` takes them, with trunks x and branches y.

    Attributes:
        function: The function of `(controls, theta)`, with the controls of the whole horizon.
    """

    function: Function

    def __call__(self, trunks: PerPlayer, branches: PerPlayer, theta: PyTree) -> PyTree:
        return self.function(join_controls(trunks, branches), theta)
