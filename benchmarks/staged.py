"""Time games with a second stage, kinks or risk, beside solvers of the equivalent programme."""

import jax
import numpy as np

import sgadmm_jax as sg

from . import recourse
from .harness import jitted, medians, timed
from .peers.hedging import by_mpi_sppy
from .peers.programmes import SOLVERS

_ACCURACY = 1e-6


def _case(problem, count):
    """The game, the scenarios, x0, y0, and a function that makes the programme."""
    if problem == "lands":
        (game, x0, y0), demand = recourse.lands(), recourse.lands_demand(count)
        return game, demand, x0, y0, lambda: recourse.lands_programme(demand)
    if problem == "capacity":
        example = sg.games.capacity(count)
        return *example, lambda: recourse.capacity_programme(example.scenarios)
    *example, programme = getattr(recourse, problem)(count)
    return *example, None, lambda: programme


def best_peer(name, programme, x):
    """Its best setting's time, at the loosest tolerance at which its first stage is like ours."""

    def attempt(solve):
        for tol in (1e-8, 1e-10, 1e-12):
            found, seconds = solve(programme, tol)
            error = np.abs(found[: len(x)] - x).max(initial=0 * found[0]) / np.abs(x).max(initial=1)
            if error <= _ACCURACY or seconds > 30:
                break
        if seconds < 1:
            (seconds,) = medians(lambda: solve(programme, tol))
        return seconds, np.nan_to_num(error, nan=np.inf)

    return min(map(attempt, SOLVERS[name]), key=lambda own: (own[1] > _ACCURACY, own[0]))


def beside_peers(solve, data, leading, programme, peers):
    """`solve(data)` under `jit`. `leading(solution)` gives the programme's first variables."""
    run, first = jitted(solve, data)
    solution, seconds = timed(run)
    results = {name: best_peer(name, programme(), leading(solution)) for name in peers}
    errors = {name: error for name, (_, error) in results.items()}
    return {
        "outcome": "ok" if solution.success else sg.Status(int(solution.status)).name,
        "hedging": False,
        "first_call": first,
        "seconds": seconds if seconds > 3 else medians(run, budget=3)[0],
        "iterations": int(solution.iterations),
        "value": float(solution.costs.ravel()[0]),
        "peers": {name: seconds for name, (seconds, _) in results.items()},
        "errors": errors,
        "false": bool(100 * _ACCURACY < min(errors.values(), default=0) < np.inf),
    }


def race(problem, count, peers, gradient=False, hedging=False):
    game, scenarios, x0, y0, programme = _case(problem, count)
    scenarios = jax.device_put(scenarios)
    method = sg.ScenarioADMM() if hedging else None

    def solve(scenarios=scenarios):
        return sg.solve(game, scenarios, x0, y0=y0, method=method)

    solution, first = timed(solve)
    record = {
        "outcome": "ok" if solution.success else sg.Status(int(solution.status)).name,
        "hedging": hedging,
        "first_call": first,
        "iterations": int(solution.iterations),
        "value": float(solution.costs[0]),
    }
    x = np.concatenate(solution.x)
    del solution
    record["seconds"] = first
    if count < 10**6:
        run = solve if hedging else jitted(solve, scenarios)[0]
        (record["seconds"],) = medians(run, budget=3)
    if gradient:
        both, _ = jitted(jax.value_and_grad(lambda data: solve(data).costs[0]), scenarios)
        record["seconds"], record["gradient"] = medians(run, both, budget=6)
    results = {name: best_peer(name, programme(), x) for name in peers if name in SOLVERS}
    false = bool(results) and min(error for _, error in results.values()) > 100 * _ACCURACY
    if "mpi-sppy" in peers:
        found, seconds = by_mpi_sppy(np.asarray(scenarios))
        results["mpi-sppy"] = seconds, np.abs(found - x).max() / np.abs(x).max()
    errors = {name: error for name, (_, error) in results.items()}
    record["peers"] = {name: seconds for name, (seconds, _) in results.items()}
    return record | {"errors": errors, "false": bool(false)}
