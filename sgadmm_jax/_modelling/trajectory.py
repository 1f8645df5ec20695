"""Build an ordinary `Game` from dynamics, stage costs and a horizon."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .arguments import check
from .data import as_seen
from .dynamics import Condensed, LinearDynamics, roll_out
from .game import Game
from .scalars import whole_number


class Player(eqx.Module):
    """One player of a `TrajectoryGame`.

    `states` and `controls` are tuples with one entry per player, `t` is the time step, and
    `theta` is the scenario, from which disturbances and parameters come.

    Args:
        initial_state: `initial_state(theta)`, or a fixed array.
        dynamics: `dynamics(state, control, t, theta)`, this player's next state, or
            `LinearDynamics`.
        stage_cost: `stage_cost(states, controls, t, theta)`, summed over t = 0..T-1.
        terminal_cost: `terminal_cost(states, theta)`, at time T.
        lower: A bound on each step's control.
        upper: Likewise.
    """

    initial_state: Any
    dynamics: Any
    stage_cost: Callable[..., Array]
    terminal_cost: Callable[..., Array] | None = None
    lower: Any = None
    upper: Any = None


class TrajectoryGame(eqx.Module):
    """An open-loop dynamic game. A decision is an array of controls with a leading axis of T.

    Args:
        players: One `Player` each.
        horizon: The number of steps, T.
        constraints: `constraints(states, controls, t, theta) <= 0`, shared, for t = 0..T-1.
            Its `states` are those that the controls of step t lead to.
    """

    _players: tuple[Player, ...]
    horizon: int = eqx.field(static=True)
    constraints: Callable[..., PyTree] | None

    def __init__(
        self,
        players: Sequence[Player],
        horizon: int,
        constraints: Callable[..., PyTree] | None = None,
    ) -> None:
        if not isinstance(players, Sequence) or not all(isinstance(p, Player) for p in players):
            raise TypeError(f"players: expected a tuple of Player, got {players!r}")
        self.horizon = whole_number(horizon, "horizon")
        self._players = tuple(
            dataclasses.replace(p, dynamics=Condensed(p.dynamics, self.horizon))
            if isinstance(p.dynamics, LinearDynamics)
            else p
            for p in players
        )
        self.constraints = constraints

    @property
    def game(self) -> Game:
        """The game to pass to `solve`."""
        return Game(
            costs=[_Cost(self, i) for i in range(len(self._players))],
            constraints=None if self.constraints is None else _Constraints(self),
            lower=tuple(player.lower for player in self._players),
            upper=tuple(player.upper for player in self._players),
        )

    def rollout(self, x: Any, scenarios: Any = None) -> tuple[PyTree, ...]:
        """Each player's states, with leading axes of S and T + 1, or of T + 1 without scenarios."""
        given = check(self.game, scenarios, x, name="x")
        with jax.default_matmul_precision("highest"):
            if scenarios is None:
                return self._states(given.x, None)
            return jax.vmap(lambda theta: self._states(given.x, as_seen(theta)))(given.scenarios)

    def _states(self, x: tuple[PyTree, ...], theta: Any) -> tuple[PyTree, ...]:
        states = []
        for i, (player, controls) in enumerate(zip(self._players, x, strict=True)):
            if any(leaf.shape[:1] != (self.horizon,) for leaf in jax.tree.leaves(controls)):
                raise ValueError(
                    f"x0[{i}]: expected controls with a leading axis of {self.horizon}, the "
                    f"horizon, got {jax.tree.map(jnp.shape, controls)}"
                )
            start = player.initial_state
            start = start(theta) if callable(start) else start
            states.append(roll_out(player.dynamics, start, controls, theta, f"players[{i}]"))
        return tuple(states)

    def _stages(self, function: Callable[..., PyTree], states: Any, x: Any, theta: Any) -> PyTree:
        return jax.vmap(lambda *now: function(*now, theta))(states, x, jnp.arange(self.horizon))


class _Cost(eqx.Module):
    source: TrajectoryGame
    index: int = eqx.field(static=True)

    def __call__(self, x: tuple[PyTree, ...], theta: Any) -> Array:
        player, states = self.source._players[self.index], self.source._states(x, theta)
        stages = self.source._stages(
            player.stage_cost, jax.tree.map(lambda a: a[:-1], states), x, theta
        )
        if jnp.ndim(stages) != 1:
            raise ValueError(
                f"players[{self.index}].stage_cost: expected it to return a scalar, "
                f"got shape {jnp.shape(stages)[1:]}"
            )
        if player.terminal_cost is None:
            return stages.sum()
        return stages.sum() + player.terminal_cost(jax.tree.map(lambda a: a[-1], states), theta)


class _Constraints(eqx.Module):
    source: TrajectoryGame

    def __call__(self, x: tuple[PyTree, ...], theta: Any) -> PyTree:
        assert self.source.constraints is not None
        states = jax.tree.map(lambda a: a[1:], self.source._states(x, theta))
        return self.source._stages(self.source.constraints, states, x, theta)
