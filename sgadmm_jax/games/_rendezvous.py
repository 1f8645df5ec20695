"""The paper's running example: two spacecraft meet without touching."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.dynamics import LinearDynamics
from .._model.scalars import positive_scalar, whole_number
from .._model.trajectory import Player, TrajectoryGame
from ._example import Example


@dataclasses.dataclass(frozen=True)
class _Craft:
    """A planar double integrator with state (px, vx, py, vy)."""

    index: int
    horizon: int

    def position(self, state: Array) -> Array:
        return state[::2]

    def start(self, theta: Any) -> Array:
        px, py = theta["position"][self.index]
        return jnp.stack([px, 0, py, 0])

    def dynamics(self, dt: Any) -> Any:
        drift = np.eye(4) + dt * np.kron(np.eye(2), [[0, 1], [0, 0]])
        thrust = dt**2 / 2 * np.kron(np.eye(2), [[1], [0]]) + dt * np.kron(np.eye(2), [[0], [1]])
        return LinearDynamics(drift, thrust)

    def terminal_cost(self, states: tuple[Array, ...], theta: Any) -> Array:
        state, weight = jnp.unstack(states[self.index]), theta["Q"][self.index]
        # Written out, because a batch of 4 by 4 matrix products is three times slower on a CPU.
        rows = [sum(weight[a, b] * state[b] for b in range(4)) for a in range(4)]
        return jnp.asarray(sum(state[a] * rows[a] for a in range(4))) / (2 * self.horizon)

    def stage_cost(self, states: Any, controls: Any, t: Array, theta: Any) -> Array:
        return self.terminal_cost(states, theta) + (controls[self.index] ** 2).sum() / (
            2 * self.horizon
        )

    def constraints(self, states: Any, controls: Any, t: Array, theta: Any) -> Any:
        gap = self.position(states[0]) - self.position(states[1])
        return {"clearance": gap - theta["b"], "range": gap[0] ** 2 + gap[1] ** 2 - 1}


class _Unicycle(_Craft):
    """State (px, py, speed, heading), controls (acceleration, turn rate), forward Euler.

    Both start at rest, heading along the diagonal that joins their starting squares.
    """

    def position(self, state: Array) -> Array:
        return state[:2]

    def start(self, theta: Any) -> Array:
        px, py = theta["position"][self.index]
        return jnp.stack([px, py, 0.0, math.pi / 4])

    def dynamics(self, dt: Any) -> Any:
        return eqx.Partial(_euler_step, dt)


def _euler_step(dt: Array, state: Array, control: Array, t: Array, theta: Any) -> Array:
    _, _, speed, heading = state
    return state + dt * jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])


@functools.cache
def _craft(kind: Callable[[int, int], _Craft], index: int, horizon: int) -> _Craft:
    """The same object each time: `jit` tells methods apart by the identity of their owner."""
    return kind(index, horizon)


def _model(kind: Callable[[int, int], _Craft], dt: Any, horizon: int) -> TrajectoryGame:
    horizon, dt = whole_number(horizon, "horizon"), positive_scalar(dt, "dt", np.dtype(float))
    crafts = [_craft(kind, i, horizon) for i in range(2)]
    players = [
        Player(c.start, c.dynamics(dt), c.stage_cost, c.terminal_cost, -1.0, 1.0) for c in crafts
    ]
    return TrajectoryGame(players, horizon, crafts[0].constraints)


def _example(model: TrajectoryGame, scenarios: int, seed: int) -> Example:
    count, uniform = whole_number(scenarios, "scenarios"), np.random.default_rng(seed).uniform
    root = uniform(0, 1, (count, 2, 4, 4))
    weight = np.matmul(root.swapaxes(2, 3), root)
    weight += np.eye(4)
    position = np.stack([uniform(-0.15, 0, (count, 2)), uniform(0, 0.15, (count, 2))], axis=1)
    data = {"Q": weight, "position": position, "b": uniform(0, 0.01, (count, 2))}
    return Example(model.game, data, (np.zeros((model.horizon, 2)), np.zeros((model.horizon, 2))))


def rendezvous_model(dt: float = 0.1, horizon: int = 5) -> TrajectoryGame:
    """The dynamic game behind `rendezvous`, for rolling a solution out."""
    return _model(_Craft, dt, horizon)


def rendezvous(scenarios: int = 1000, seed: int = 1, dt: float = 0.1, horizon: int = 5) -> Example:
    """Two planar double integrators with uncertain starts, costs and clearances."""
    return _example(rendezvous_model(dt, horizon), scenarios, seed)


def unicycle_model(dt: float = 0.1, horizon: int = 5) -> TrajectoryGame:
    """The dynamic game behind `unicycle`, for rolling a solution out."""
    return _model(_Unicycle, dt, horizon)


def unicycle(scenarios: int = 1000, seed: int = 1, dt: float = 0.1, horizon: int = 5) -> Example:
    """The rendezvous with unicycles, which is not convex: an answer is a local equilibrium."""
    return _example(unicycle_model(dt, horizon), scenarios, seed)
