"""Time games with a second stage, kinks or risk, beside peers that solve the equivalent programme.

The suites `recourse`, `million` and `kinks` run `race`. The cases of `trees` and `large` use
`beside_peers`. A peer's *error* is the largest difference between its first variables and ours,
relative to ours if those exceed one. Our answer counts as false if it is far from every peer's.
"""

from typing import NamedTuple

import jax
import numpy as np

import sgadmm_jax as sg

from . import recourse
from .harness import LONG_CALL_SECONDS, jitted, medians, timed
from .peers.hedging import by_mpi_sppy
from .peers.programmes import SOLVERS

_ACCURACY = 1e-6  # The error that a peer should reach.
_FALSE_ERROR = 100 * _ACCURACY
_PEER_TOLERANCES = (1e-8, 1e-10, 1e-12)
_SLOW_PEER_SECONDS = 30  # A peer that takes longer is not tried at a tighter tolerance.
_QUICK_PEER_SECONDS = 1  # A peer that takes less is timed by a median.


class PeerResult(NamedTuple):
    """A peer's time, and its error, which is infinite if it has failed."""

    seconds: float
    error: float


def best_peer(name, programme, x):
    """The `PeerResult` of a peer's quickest setting, among those that agree with x if any do.

    Each setting runs at the loosest tolerance at which its first variables agree with x.
    """

    def try_setting(solve):
        for tol in _PEER_TOLERANCES:
            z, seconds = solve(programme, tol)
            # A failed solve gives NaN, which `initial` passes on even if x is empty.
            difference = np.abs(z[: len(x)] - x).max(initial=0 * z[0])
            error = difference / np.abs(x).max(initial=1)
            if error <= _ACCURACY or seconds > _SLOW_PEER_SECONDS:
                break
        if seconds < _QUICK_PEER_SECONDS:
            (seconds,) = medians(lambda: solve(programme, tol))
        return PeerResult(seconds=seconds, error=np.nan_to_num(error, nan=np.inf))

    results = [try_setting(solve) for solve in SOLVERS[name]]
    return min(results, key=lambda result: (result.error > _ACCURACY, result.seconds))


def beside_peers(*, solve, data, leading_variables, make_programme, peers):
    """The record of `solve(data)` under `jit`, and of each peer on the equivalent programme.

    Args:
        solve: Gives a `Solution`.
        data: Its argument.
        leading_variables: Gives the programme's first few variables, from that solution.
        make_programme: Gives the `Programme`. It is called only if there are peers.
        peers: Names from `SOLVERS`.
    """
    run, first = jitted(solve, data)
    solution, seconds = timed(run)
    results = {
        name: best_peer(name, make_programme(), leading_variables(solution)) for name in peers
    }
    if seconds <= LONG_CALL_SECONDS:
        (seconds,) = medians(run, budget=3)
    least_error = min((result.error for result in results.values()), default=0)
    return {
        "outcome": _outcome(solution),
        "hedging": False,
        "first_call": first,
        "seconds": seconds,
        "iterations": int(solution.iterations),
        "value": float(solution.costs.ravel()[0]),
        **_peer_fields(results),
        "false": bool(_FALSE_ERROR < least_error < np.inf),
    }


def race(problem, count, peers, gradient=False, hedging=False):
    """Time our solver on one of the problems of `recourse`, and each peer on its programme.

    With `gradient`, it also times the value and its gradient in the scenarios. With `hedging`, it
    times plain calls of ADMM alone, to compare with progressive hedging. A million scenarios are
    solved only once.
    """
    game, scenarios, x0, y0, make_programme = _example(problem, count)
    scenarios = jax.device_put(scenarios)
    method = sg.ScenarioADMM() if hedging else None

    def solve(scenarios=scenarios):
        return sg.solve(game, scenarios, x0, y0=y0, method=method)

    solution, first = timed(solve)
    record = {
        "outcome": _outcome(solution),
        "hedging": hedging,
        "first_call": first,
        "iterations": int(solution.iterations),
        "value": float(solution.costs[0]),
        "seconds": first,
    }
    x = np.concatenate(solution.x)
    del solution  # Free its memory before the calls below.
    if count < 10**6:
        run = solve if hedging else jitted(solve, scenarios)[0]
        (record["seconds"],) = medians(run, budget=3)
    if gradient:
        with_gradient, _ = jitted(jax.value_and_grad(lambda data: solve(data).costs[0]), scenarios)
        record["seconds"], record["gradient"] = medians(run, with_gradient, budget=6)

    results = {name: best_peer(name, make_programme(), x) for name in peers if name in SOLVERS}
    least_error = min((result.error for result in results.values()), default=0)
    if "mpi-sppy" in peers:  # It may stop far from the answer, so it does not judge ours.
        their_x, seconds = by_mpi_sppy(np.asarray(scenarios))
        error = np.abs(their_x - x).max() / np.abs(x).max()
        results["mpi-sppy"] = PeerResult(seconds=seconds, error=error)
    return record | _peer_fields(results) | {"false": bool(least_error > _FALSE_ERROR)}


def _example(problem, count):
    """The game, the scenarios, x0, y0, and a function that makes the programme."""
    if problem == "lands":
        game, x0, y0 = recourse.lands()
        demand = recourse.lands_demand(count)
        return game, demand, x0, y0, lambda: recourse.lands_programme(demand)
    if problem == "capacity":
        game, scenarios, x0, y0 = sg.games.capacity(count)
        return game, scenarios, x0, y0, lambda: recourse.capacity_programme(scenarios)
    make = {"portfolio": recourse.portfolio, "newsvendor": recourse.newsvendor}[problem]
    game, scenarios, x0, programme = make(count)
    return game, scenarios, x0, None, lambda: programme


def _outcome(solution):
    return "ok" if solution.success else sg.Status(int(solution.status)).name


def _peer_fields(results):
    return {
        "peers": {name: result.seconds for name, result in results.items()},
        "errors": {name: result.error for name, result in results.items()},
    }
