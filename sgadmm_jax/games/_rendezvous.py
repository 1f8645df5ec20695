"""Two spacecraft meet without touching, as an example of a `TrajectoryGame`.

This is the running example of Li et al.'s paper on Scenario-Game ADMM. It comes with linear
dynamics, as `rendezvous`, and with nonlinear ones, as `unicycle`. The docstrings of those two
functions state the models.
"""

import abc
import dataclasses
import functools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.dynamics import LinearDynamics, StepFunction
from .._model.scalars import positive_scalar, whole_number
from .._model.trajectory import Player, TrajectoryGame
from ._example import Example, Scenario

State = Float[Array, " 4"]
Control = Float[Array, " 2"]
Step = Int[Array, ""]
Scalar = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Craft(abc.ABC):
    """The costs and the constraints of one craft. A subclass says how it moves.

    Attributes:
        index: Which of the two players it is.
        horizon: The number of steps, T.
    """

    index: int
    horizon: int

    @abc.abstractmethod
    def position(self, state: State) -> Float[Array, " 2"]:
        """The entries (px, py) of a state."""

    @abc.abstractmethod
    def initial_state(self, theta: Scenario) -> State:
        """The craft at rest, at its position in this scenario."""

    @abc.abstractmethod
    def dynamics(self, dt: Scalar) -> LinearDynamics | StepFunction:
        """The `dynamics` of a `Player`, for time steps of this length."""

    def terminal_cost(self, states: tuple[State, ...], theta: Scenario) -> Scalar:
        """The cost of this craft's state: state' Q state / 2T."""
        state = jnp.unstack(states[self.index])
        q = theta["Q"][self.index]
        # Written out, because a batch of 4 by 4 matrix products is three times slower on a CPU.
        q_times_state = [sum(q[a, b] * state[b] for b in range(4)) for a in range(4)]
        quadratic_form = sum(state[a] * q_times_state[a] for a in range(4))
        return jnp.asarray(quadratic_form) / (2 * self.horizon)

    def stage_cost(
        self, states: tuple[State, ...], controls: tuple[Control, ...], t: Step, theta: Scenario
    ) -> Scalar:
        """The cost of this craft's state and control: (state' Q state + |control|^2) / 2T."""
        state_cost = self.terminal_cost(states, theta)
        control_cost = (controls[self.index] ** 2).sum() / (2 * self.horizon)
        return state_cost + control_cost

    def constraints(
        self, states: tuple[State, ...], controls: tuple[Control, ...], t: Step, theta: Scenario
    ) -> dict[str, Array]:
        """Craft 0 passes craft 1 by at most b in each coordinate, and stays within 1 of it."""
        gap = self.position(states[0]) - self.position(states[1])
        return {"clearance": gap - theta["b"], "range": gap[0] ** 2 + gap[1] ** 2 - 1}


class _DoubleIntegrator(_Craft):
    """A craft with the state (px, vx, py, vy), whose controls are its two accelerations."""

    def position(self, state: State) -> Float[Array, " 2"]:
        return state[::2]

    def initial_state(self, theta: Scenario) -> State:
        px, py = theta["position"][self.index]
        return jnp.stack([px, 0, py, 0])

    def dynamics(self, dt: Scalar) -> LinearDynamics:
        """Along each axis, p += dt v + dt^2 / 2 u and v += dt u."""
        velocity_to_position = np.kron(np.eye(2), [[0, 1], [0, 0]])
        control_to_position = np.kron(np.eye(2), [[1], [0]])
        control_to_velocity = np.kron(np.eye(2), [[0], [1]])
        return LinearDynamics(
            state_matrix=np.eye(4) + dt * velocity_to_position,
            control_matrix=dt**2 / 2 * control_to_position + dt * control_to_velocity,
        )


class _Unicycle(_Craft):
    """A craft with the state (px, py, speed, heading), controlled by acceleration and turn rate."""

    def position(self, state: State) -> Float[Array, " 2"]:
        return state[:2]

    def initial_state(self, theta: Scenario) -> State:
        """The craft at rest, heading along the diagonal that joins the two starting squares."""
        px, py = theta["position"][self.index]
        return jnp.stack([px, py, 0.0, math.pi / 4])

    def dynamics(self, dt: Scalar) -> StepFunction:
        return eqx.Partial(_unicycle_step, dt)


def _unicycle_step(dt: Scalar, state: State, control: Control, t: Step, theta: Scenario) -> State:
    """One forward Euler step of a unicycle."""
    _, _, speed, heading = state
    rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), *control])
    return state + dt * rates


@functools.cache
def _cached_craft(kind: type[_Craft], index: int, horizon: int) -> _Craft:
    """The same object for the same arguments, so that `jit` takes two builds of a game as equal.

    The game's functions are this object's methods, and `jit` tells methods apart by the identity
    of their owner.
    """
    return kind(index=index, horizon=horizon)


def _build_model(kind: type[_Craft], dt: float, horizon: int) -> TrajectoryGame:
    """The dynamic game of two crafts of this kind."""
    horizon = whole_number(horizon, "horizon")
    time_step = positive_scalar(dt, "dt", np.dtype(float))
    crafts = [_cached_craft(kind, index, horizon) for index in range(2)]
    players = [
        Player(
            initial_state=craft.initial_state,
            dynamics=craft.dynamics(time_step),
            stage_cost=craft.stage_cost,
            terminal_cost=craft.terminal_cost,
            lower=-1.0,
            upper=1.0,
        )
        for craft in crafts
    ]
    return TrajectoryGame(players, horizon=horizon, constraints=crafts[0].constraints)


def _sample_example(model: TrajectoryGame, scenarios: int, seed: int) -> Example:
    """The model's game, with sampled scenarios and a start of zero controls."""
    num_scenarios = whole_number(scenarios, "scenarios")
    rng = np.random.default_rng(seed)

    p = rng.uniform(0, 1, (num_scenarios, 2, 4, 4))
    q = np.matmul(p.swapaxes(2, 3), p)
    q += np.eye(4)
    first_position = rng.uniform(-0.15, 0, (num_scenarios, 2))
    second_position = rng.uniform(0, 0.15, (num_scenarios, 2))
    data = {
        "Q": q,
        "position": np.stack([first_position, second_position], axis=1),
        "b": rng.uniform(0, 0.01, (num_scenarios, 2)),
    }
    x0 = (np.zeros((model.horizon, 2)), np.zeros((model.horizon, 2)))
    return Example(game=model.game, scenarios=data, x0=x0)


def rendezvous_model(dt: float = 0.1, horizon: int = 5) -> TrajectoryGame:
    """The `TrajectoryGame` behind `rendezvous`. Its `rollout` gives the states of a solution.

    Args:
        dt: The length of a time step.
        horizon: The number of steps.
    """
    return _build_model(_DoubleIntegrator, dt, horizon)


def rendezvous(scenarios: int = 1000, seed: int = 1, dt: float = 0.1, horizon: int = 5) -> Example:
    """Two spacecraft approach the origin, with uncertain starts, costs and clearances.

    This is the running example of the paper on Scenario-Game ADMM. Each craft is a planar double
    integrator with the state s = (px, vx, py, vy). Its controls u are its two accelerations, which
    lie in [-1, 1]. With T steps, and gap = position of craft 0 - position of craft 1,

        cost of i = (sum over t = 0..T of s[t]' Q[i] s[t] + sum over t = 0..T-1 of |u[t]|^2) / 2T

        gap <= b      in both coordinates, for t = 1..T    ("clearance")
        |gap|^2 <= 1  for t = 1..T                         ("range")

    Both start at rest. The `position` of craft 0 is uniform in [-0.15, 0]^2, and that of craft 1 in
    [0, 0.15]^2. Each `Q` is I + P'P, where the entries of P are uniform in [0, 1]. The clearance
    `b` is uniform in [0, 0.01]^2.

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.
        dt: The length of a time step.
        horizon: The number of steps, T.

    Returns:
        `(game, scenarios, x0)`. A craft's decision is its controls, with the shape (T, 2).
    """
    return _sample_example(rendezvous_model(dt, horizon), scenarios, seed)


def unicycle_model(dt: float = 0.1, horizon: int = 5) -> TrajectoryGame:
    """The `TrajectoryGame` behind `unicycle`. Its `rollout` gives the states of a solution.

    Args:
        dt: The length of a time step.
        horizon: The number of steps.
    """
    return _build_model(_Unicycle, dt, horizon)


def unicycle(scenarios: int = 1000, seed: int = 1, dt: float = 0.1, horizon: int = 5) -> Example:
    """The game of `rendezvous`, with the same costs, constraints and data, played by unicycles.

    A craft has the state (px, py, speed, heading). Its controls u, an acceleration and a turn rate,
    lie in [-1, 1]. It starts at rest with a heading of 45 degrees, and takes forward Euler steps:

        (px, py)         += dt speed (cos heading, sin heading)
        (speed, heading) += dt u

    The game is not convex, so an answer is a local equilibrium.

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.
        dt: The length of a time step.
        horizon: The number of steps, T.

    Returns:
        `(game, scenarios, x0)`. A craft's decision is its controls, with the shape (T, 2).
    """
    return _sample_example(unicycle_model(dt, horizon), scenarios, seed)
