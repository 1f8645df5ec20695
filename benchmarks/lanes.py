"""Two cars change lanes, after the example of MixedComplementarityProblems.jl.

A car's state is (px, py, vx, vy), with x across the road, and its controls are its accelerations.
Each car wants to be in its lane and to drive at a speed of 2, and the two must keep clear of each
other. The game has one scenario, and is not convex. The suite `lanes` runs `changes`.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from .harness import timed

_DT = 0.1
_CLEARANCE = 2.0
_LEAST_STATE = np.array([0, 0, -10, 0.0])
_MOST_STATE = np.array([4, 50, 10, 10.0])
_LANES = [1.0, 3.0]  # The px of each.
_MOST_REPLANS = 100  # How many of the games are also solved again one step later.


def model(horizon):
    """The `TrajectoryGame` over so many steps."""
    state_matrix = np.eye(4) + _DT * np.eye(4, k=2)
    control_matrix = np.vstack([_DT**2 / 2 * np.eye(2), _DT * np.eye(2)])
    dynamics = sg.LinearDynamics(state_matrix, control_matrix)

    def car(i):
        def stage_cost(states, controls, t, theta):
            px, _, vx, vy = states[i]
            speed = vx**2 + (vy - 2) ** 2
            return (px - theta["lane"][i]) ** 2 + 0.5 * speed + 0.1 * controls[i] @ controls[i]

        return sg.Player(
            lambda theta: theta["start"][i], dynamics, stage_cost, lower=-5.0, upper=3.0
        )

    def limits(states, controls, t, theta):
        gap = states[0][:2] - states[1][:2]
        boxes = [jnp.concatenate([_LEAST_STATE - state, state - _MOST_STATE]) for state in states]
        return _CLEARANCE**2 - gap @ gap, boxes

    return sg.TrajectoryGame([car(0), car(1)], horizon, limits)


def situation(seed):
    """One scenario, with a random start and lane for each car. With an odd seed they start close.

    Both are at rest and clear of each other, so standing still is feasible.
    """
    rng = np.random.default_rng(seed)
    length_of_road = 5 if seed % 2 else 50
    while True:
        places = rng.uniform(0, [4, length_of_road], (2, 2))
        if np.linalg.norm(places[0] - places[1]) > _CLEARANCE:
            start = np.hstack([places, np.zeros((2, 2))])
            return {"start": start[None], "lane": rng.choice(_LANES, (1, 2))}


def changes(horizon, games, checks):
    """Time and count the solves of so many situations, and `verify` the answers of `checks`.

    It also solves again once the first controls have been applied. "replan" is the median factor by
    which a warm start speeds that up, and "replan_meeting" is the same where a constraint binds.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    road = model(horizon)
    game = road.game
    x0 = (np.zeros((horizon, 2)),) * 2
    cold = jax.jit(lambda now: sg.solve(game, now, x0))
    warm = jax.jit(lambda now, last: sg.solve(game, now, x0, warm_start=road.shift(last)))
    solution, first = timed(lambda: cold(situation(0)))
    timed(lambda: warm(situation(0), solution))

    times = []
    speed_ups = []
    speed_ups_if_binding = []
    solved = 0
    for seed in range(games):
        now = situation(seed)
        solution, seconds = timed(functools.partial(cold, now))
        times.append(seconds)
        solved += bool(solution.success)
        if seed < _MOST_REPLANS:
            paths = road.rollout(solution.x, now)
            one_step_on = now | {"start": np.stack([path[:, 1] for path in paths], 1)}
            replanned, cold_seconds = timed(functools.partial(cold, one_step_on))
            _, warm_seconds = timed(functools.partial(warm, one_step_on, solution))
            speed_ups.append(cold_seconds / warm_seconds)
            if replanned.binding.any():
                speed_ups_if_binding.append(speed_ups[-1])

    verified = 0
    for seed in range(1, 2 * checks, 2):  # The cars start close.
        now = situation(seed)
        verified += bool(sg.verify(game, now, sg.solve(game, now, x0).x, radius=0.1).success)
    return {
        "outcome": "ok",
        "first_call": first,
        "seconds": np.median(times),
        "slowest_tenth": np.quantile(times, 0.9),
        "replan": np.median(speed_ups) if speed_ups else None,
        "replan_meeting": np.median(speed_ups_if_binding) if speed_ups_if_binding else None,
        "solved": solved,
        "verified": verified,
    }
