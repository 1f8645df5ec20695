"""Two cars change lanes, after the example of MixedComplementarityProblems.jl."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

from .harness import timed

_DT, _CLEARANCE = 0.1, 2.0
_LOW, _HIGH = np.array([0, 0, -10, 0.0]), np.array([4, 50, 10, 10.0])  # px, py, vx, vy


def model(horizon):
    state = np.eye(4) + _DT * np.eye(4, k=2)
    dynamics = sg.LinearDynamics(state, np.vstack([_DT**2 / 2 * np.eye(2), _DT * np.eye(2)]))

    def car(i):
        def stage_cost(states, controls, t, theta):
            px, _, vx, vy = states[i]
            speed = vx**2 + (vy - 2) ** 2
            return (px - theta["lane"][i]) ** 2 + 0.5 * speed + 0.1 * controls[i] @ controls[i]

        return sg.Player(lambda theta: theta["start"][i], dynamics, stage_cost, None, -5.0, 3.0)

    def limits(states, controls, t, theta):
        gap = states[0][:2] - states[1][:2]
        boxes = [jnp.concatenate([_LOW - own, own - _HIGH]) for own in states]
        return _CLEARANCE**2 - gap @ gap, boxes

    return sg.TrajectoryGame([car(0), car(1)], horizon, limits)


def situation(seed):
    """Both at rest and clear of each other, so standing still is feasible. Half start close."""
    rng = np.random.default_rng(seed)
    while True:
        places = rng.uniform(0, [4, 5 if seed % 2 else 50], (2, 2))
        if np.linalg.norm(places[0] - places[1]) > _CLEARANCE:
            start = np.hstack([places, np.zeros((2, 2))])
            return {"start": start[None], "lane": rng.choice([1.0, 3.0], (1, 2))}


def changes(horizon, games, checks):
    warnings.simplefilter("ignore", sg.SolveWarning)
    road = model(horizon)
    game, x0 = road.game, (np.zeros((horizon, 2)),) * 2
    cold = jax.jit(lambda now: sg.solve(game, now, x0))
    warm = jax.jit(lambda now, last: sg.solve(game, now, x0, warm_start=road.shift(last)))
    solution, first = timed(lambda: cold(situation(0)))
    timed(lambda: warm(situation(0), solution))
    times, replans, solved, verified = [], [], 0, 0
    for seed in range(games):
        now = situation(seed)
        solution, seconds = timed(functools.partial(cold, now))
        times.append(seconds)
        solved += bool(solution.success)
        if seed < 100:  # Once the first controls have been applied.
            paths = road.rollout(solution.x, now)
            later = now | {"start": np.stack([path[:, 1] for path in paths], 1)}
            afresh, cold_time = timed(functools.partial(cold, later))
            warm_time = timed(functools.partial(warm, later, solution))[1]
            replans.append([cold_time / warm_time, afresh.binding.any()])
    gain, meeting = np.array(replans, float).reshape(-1, 2).T
    for seed in range(checks):
        now = situation(2 * seed + 1)
        verified += bool(sg.verify(game, now, sg.solve(game, now, x0).x, radius=0.1).success)
    return {
        "outcome": "ok",
        "first_call": first,
        "seconds": np.median(times),
        "slowest_tenth": np.quantile(times, 0.9),
        "replan": np.median(gain) if replans else None,
        "replan_meeting": np.median(gain[meeting > 0]) if meeting.any() else None,
        "solved": solved,
        "verified": verified,
    }
