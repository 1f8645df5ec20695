"""Three vehicles cross a junction, as an example of a `TrajectoryGame` that is not convex.

The docstring of `vehicles` states the model.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.scalars import whole_number
from .._model.trajectory import Player, TrajectoryGame
from ._example import Example, Scenario

_NUM_VEHICLES = 3
_HORIZON = 20
_TIME_STEP = 0.25
_START_BEARINGS = np.radians([90, 210, 330])  # By vehicle, as seen from the centre of the junction.
_START_DISTANCES = (2.3, 2.5, 2.7)  # By vehicle, from the centre.
_CRUISING_SPEED = 1
_CLEARANCE = 0.8  # The least distance between two vehicles.

State = Float[Array, " 4"]  # (px, py, speed, heading)
Control = Float[Array, " 2"]  # (acceleration, turn rate)
Step = Int[Array, ""]


class _Vehicle(eqx.Module):
    """The functions of one vehicle, which moves as a unicycle."""

    index: int = eqx.field(static=True)

    def _nominal_start(self) -> Float[np.ndarray, " 2"]:
        """Where the vehicle starts if it has no offset. Its goal is the opposite point."""
        bearing = _START_BEARINGS[self.index]
        return _START_DISTANCES[self.index] * np.array([np.cos(bearing), np.sin(bearing)])

    def initial_state(self, theta: Scenario) -> State:
        """The vehicle starts near its nominal start, and heads for the centre at cruising speed."""
        offset = theta["offset"][self.index]
        heading = _START_BEARINGS[self.index] + np.pi
        nominal = np.array([*self._nominal_start(), _CRUISING_SPEED, heading])
        return jnp.pad(offset, (0, 2)) + nominal.astype(offset.dtype)

    def dynamics(self, state: State, control: Control, t: Step, theta: Scenario) -> State:
        """One forward Euler step, in which a constant drift adds to the velocity."""
        _, _, speed, heading = state
        drift = theta["drift"][self.index]
        velocity = speed * jnp.stack([jnp.cos(heading), jnp.sin(heading)]) + drift
        return state + _TIME_STEP * jnp.concatenate([velocity, control])

    def stage_cost(
        self, states: tuple[State, ...], controls: tuple[Control, ...], t: Step, theta: Scenario
    ) -> Float[Array, ""]:
        """The cost of the controls, of leaving the cruising speed, and of being near the others."""
        state = states[self.index]
        others = [other for i, other in enumerate(states) if i != self.index]
        gaps = jnp.stack([state[:2] - other[:2] for other in others])
        proximity_cost = theta["caution"][self.index] * jnp.exp(-(gaps**2).sum(axis=1)).sum()
        control_cost = (controls[self.index] ** 2).sum()
        speed_cost = (state[2] - _CRUISING_SPEED) ** 2
        return _TIME_STEP * (control_cost + speed_cost + proximity_cost)

    def terminal_cost(self, states: tuple[State, ...], theta: Scenario) -> Float[Array, ""]:
        """The squared distance from the goal, which is minus the nominal start."""
        position = states[self.index][:2]
        return ((position + self._nominal_start().astype(position.dtype)) ** 2).sum()


def _clearance_constraints(
    states: tuple[State, ...], controls: tuple[Control, ...], t: Step, theta: Scenario
) -> Float[Array, " 3"]:
    """Each vehicle keeps clear of the one before it in a cycle. With three, those are all pairs."""
    positions = jnp.stack([state[:2] for state in states])
    gaps = positions - jnp.roll(positions, 1, axis=0)
    return _CLEARANCE**2 - (gaps**2).sum(axis=1)


def vehicles_model() -> TrajectoryGame:
    """The `TrajectoryGame` behind `vehicles`. Its `rollout` gives the states of a solution."""
    players = [
        Player(
            initial_state=vehicle.initial_state,
            dynamics=vehicle.dynamics,
            stage_cost=vehicle.stage_cost,
            terminal_cost=vehicle.terminal_cost,
            lower=-1.0,
            upper=1.0,
        )
        for vehicle in map(_Vehicle, range(_NUM_VEHICLES))
    ]
    return TrajectoryGame(players, horizon=_HORIZON, constraints=_clearance_constraints)


def vehicles(scenarios: int = 100, seed: int = 1) -> Example:
    """Three vehicles cross one junction and keep clear of each other, under uncertain drift.

    They start 2.3, 2.5 and 2.7 from the centre, at bearings of 90, 210 and 330 degrees, and head
    for it at a speed of 1. Each one's goal is the opposite point. A vehicle has a position p, a
    speed and a heading. Its controls u, an acceleration and a turn rate, lie in [-1, 1]. It takes
    20 forward Euler steps of dt = 0.25:

        p                += dt (speed (cos heading, sin heading) + drift)
        (speed, heading) += dt u

        cost = dt sum over steps of (|u|^2 + (speed - 1)^2 + caution nearness) + |final p - goal|^2
        nearness = sum over the other vehicles of exp(-|p - their p|^2)

        |p - their p| >= 0.8,  for each pair of vehicles after each step

    Each vehicle's data is uniform: the `offset` of its start within 0.05 and its `drift` within
    0.02 in each coordinate, and its `caution` in [0.05, 0.15].

    The game is not convex. The start x0 steers each vehicle a little to its right, which picks one
    of the local equilibria.

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.

    Returns:
        `(game, scenarios, x0)`. A vehicle's decision is its controls, with the shape (20, 2).
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    rng = np.random.default_rng(seed)
    data = {
        "offset": rng.uniform(-0.05, 0.05, (num_scenarios, _NUM_VEHICLES, 2)),
        "drift": rng.uniform(-0.02, 0.02, (num_scenarios, _NUM_VEHICLES, 2)),
        "caution": rng.uniform(0.05, 0.15, (num_scenarios, _NUM_VEHICLES)),
    }
    swerve = np.zeros((_HORIZON, 2))
    swerve[:4, 1] = -0.3  # A negative turn rate steers to the right.
    swerve[4:14, 1] = 0.2
    x0 = tuple(swerve.copy() for _ in range(_NUM_VEHICLES))
    return Example(game=vehicles_model().game, scenarios=data, x0=x0)
