"""Three vehicles cross one junction. The game is not convex, and every cost involves all three."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.scalars import whole_number
from .._model.trajectory import Player, TrajectoryGame
from ._example import Example

_HORIZON, _DT = 20, 0.25
_BEARINGS = np.radians([90, 210, 330])
_DISTANCES = (2.3, 2.5, 2.7)
_CLEARANCE = 0.8


class _Vehicle(eqx.Module):
    """State (px, py, speed, heading), controls (acceleration, turn rate), forward Euler."""

    index: int = eqx.field(static=True)

    def _home(self) -> np.ndarray:
        bearing = _BEARINGS[self.index]
        return _DISTANCES[self.index] * np.array([np.cos(bearing), np.sin(bearing)])

    def start(self, theta: Any) -> Array:
        offset = theta["offset"][self.index]
        nominal = np.array([*self._home(), 1, _BEARINGS[self.index] + np.pi])
        return jnp.pad(offset, (0, 2)) + nominal.astype(offset.dtype)

    def dynamics(self, state: Array, control: Array, t: Array, theta: Any) -> Array:
        _, _, speed, heading = state
        drift = theta["drift"][self.index]
        velocity = speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)]) + drift
        return state + _DT * jnp.concatenate([velocity, control])

    def stage_cost(self, states: Any, controls: Any, t: Array, theta: Any) -> Array:
        own = states[self.index]
        gaps = jnp.stack([own[:2] - other[:2] for i, other in enumerate(states) if i != self.index])
        unease = theta["caution"][self.index] * jnp.exp(-(gaps**2).sum(1)).sum()
        return _DT * ((controls[self.index] ** 2).sum() + (own[2] - 1) ** 2 + unease)

    def terminal_cost(self, states: Any, theta: Any) -> Array:
        position = states[self.index][:2]
        return ((position + self._home().astype(position.dtype)) ** 2).sum()


def _apart(states: Any, controls: Any, t: Array, theta: Any) -> Array:
    positions = jnp.stack([state[:2] for state in states])
    return _CLEARANCE**2 - ((positions - jnp.roll(positions, 1, axis=0)) ** 2).sum(1)


def vehicles_model() -> TrajectoryGame:
    """The dynamic game behind `vehicles`, for rolling a solution out."""
    cars = [_Vehicle(i) for i in range(3)]
    players = [Player(c.start, c.dynamics, c.stage_cost, c.terminal_cost, -1.0, 1.0) for c in cars]
    return TrajectoryGame(players, _HORIZON, _apart)


def vehicles(scenarios: int = 100, seed: int = 1) -> Example:
    """Three unicycles keep clear of each other, with uncertain starts, drift and caution.

    The start steers each a little to its right, which picks one of the local equilibria.
    """
    count, uniform = whole_number(scenarios, "scenarios"), np.random.default_rng(seed).uniform
    data = {
        "offset": uniform(-0.05, 0.05, (count, 3, 2)),
        "drift": uniform(-0.02, 0.02, (count, 3, 2)),
        "caution": uniform(0.05, 0.15, (count, 3)),
    }
    steer = np.zeros((_HORIZON, 2))
    steer[:4, 1], steer[4:14, 1] = -0.3, 0.2
    return Example(vehicles_model().game, data, (steer, steer.copy(), steer.copy()))
