"""The paper's running example: two spacecraft meet without touching."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._dynamics import LinearDynamics
from .._scalars import positive_scalar, whole_number
from .._trajectory import Player, TrajectoryGame
from ._example import Example


class _Craft(eqx.Module):
    """A planar double integrator with state (px, vx, py, vy)."""

    index: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    dt: Any

    def position(self, state: Array) -> Array:
        return state[::2]

    def start(self, theta: Any) -> Array:
        px, py = theta["position"][self.index]
        return jnp.stack([px, 0, py, 0])

    def dynamics(self) -> Any:
        dt, plane = self.dt, np.eye(2)
        drift = np.eye(4) + dt * np.kron(plane, [[0, 1], [0, 0]])
        thrust = dt**2 / 2 * np.kron(plane, [[1], [0]]) + dt * np.kron(plane, [[0], [1]])
        return LinearDynamics(drift, thrust)

    def terminal_cost(self, states: tuple[Array, ...], theta: Any) -> Array:
        state = states[self.index]
        # Written out, because a batch of 4 by 4 matrix products is slow on a CPU.
        return (state[:, None] * theta["Q"][self.index] * state[None, :]).sum() / (2 * self.horizon)

    def stage_cost(self, states: Any, controls: Any, t: Array, theta: Any) -> Array:
        return self.terminal_cost(states, theta) + (controls[self.index] ** 2).sum() / (
            2 * self.horizon
        )

    def constraints(self, states: Any, controls: Any, t: Array, theta: Any) -> Array:
        gap = self.position(states[0]) - self.position(states[1])
        return jnp.append(gap - theta["b"], (gap**2).sum() - 1)


class _Unicycle(_Craft):
    """State (px, py, speed, heading), controls (acceleration, turn rate), forward Euler.

    Both start at rest, heading along the diagonal that joins their starting squares.
    """

    def position(self, state: Array) -> Array:
        return state[:2]

    def start(self, theta: Any) -> Array:
        px, py = theta["position"][self.index]
        return jnp.stack([px, py, 0.0, math.pi / 4])

    def dynamics(self) -> Any:
        return self.step

    def step(self, state: Array, control: Array, t: Array, theta: Any) -> Array:
        _, _, speed, heading = state
        rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])
        return state + self.dt * rates


def _model(kind: type[_Craft], dt: Any, horizon: int) -> TrajectoryGame:
    horizon = whole_number(horizon, "horizon")
    crafts = [kind(i, horizon, positive_scalar(dt, "dt", np.dtype(float))) for i in range(2)]
    players = [
        Player(c.start, c.dynamics(), c.stage_cost, c.terminal_cost, -1.0, 1.0) for c in crafts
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
