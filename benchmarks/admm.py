"""ScenarioADMM beside the default method: its first call, its warm time, and what it solves."""

import collections
import time

import numpy as np

import sgadmm_jax as sg
from tests.campaign import trials

from . import reference
from .first import _example
from .harness import jitted, medians, timed
from .peers import cone

_FIRST_SEED = 4 * 10**9  # The tests use other seeds.
_METHODS = {"newton": lambda: sg.Newton(fallback=False), "admm": sg.ScenarioADMM}


def speed(game, count, method):
    """The first call under `jit`, and a warm one. On rendezvous, Clarabel takes turns with it."""
    name, (game, scenarios, x0, y0) = game, _example(game, count)

    def solve(scenarios):
        solution = sg.solve(game, scenarios, x0, y0=y0, method=_METHODS[method]())
        return solution.x, solution.success, solution.iterations

    run, first = jitted(solve, scenarios)
    x, success, iterations = run()
    record = {"outcome": "ok" if success else "failed", "first": first, "iterations": iterations}
    if name != "rendezvous":
        return record | {"seconds": medians(run)[0]}
    model = reference.Rendezvous(scenarios)
    error = reference.error(np.concatenate(x, axis=None), reference.answer(model))
    clarabel = cone.plain(model, 1e-6)
    turns = [(medians(run, budget=0.3)[0], timed(clarabel)[1]) for _ in range(7)]
    seconds, theirs = np.median(turns, 0)
    outcome = record["outcome"] if error <= reference.TARGET else "inaccurate"
    return record | {"outcome": outcome, "seconds": seconds, "clarabel": theirs}


def family(name, problems, seconds):
    """Both methods on the same cold starts of one family, for at most about so many seconds."""
    solvers = {key: trials.solver(name, make()) for key, make in _METHODS.items()}
    counts, iterations, failed, start = collections.Counter(), [], [], None
    for seed in range(_FIRST_SEED, _FIRST_SEED + problems):
        case = trials.FAMILIES[name].draw(np.random.default_rng(seed))
        outcome, solution = solvers["admm"](case)
        counts["false"] += outcome in trials.FALSE_VERDICTS
        counts["problems"] += 1
        if solvers["newton"](case)[0] == trials.RIGHT and case.answer is not None:
            counts["by_default"] += 1
            counts["by_both"] += outcome == trials.RIGHT
            if outcome == trials.RIGHT:
                iterations.append(int(solution.iterations))
            else:
                failed.append((seed, outcome, case.traits))
        start = start or time.perf_counter()  # The first problem compiles.
        if time.perf_counter() - start > seconds:
            break
    median = np.median(iterations) if iterations else np.nan
    return {"outcome": "ok", **counts, "iterations": median, "failed": failed}
