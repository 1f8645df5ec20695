"""The cases that compare `ScenarioADMM` with the default method, in speed and in what it solves."""

import collections
import time

import numpy as np

import sgadmm_jax as sg
from tests.campaign import trials

from . import reference
from .first import example
from .harness import jitted, medians, timed
from .peers import cone

_FIRST_SEED = 4 * 10**9  # The tests use other seeds.
_METHODS = {"newton": lambda: sg.Newton(fallback=False), "admm": sg.ScenarioADMM}
_TURNS = 7  # How often our solver and Clarabel are each timed, for a median.


def speed(game, count, method):
    """Time one method's first call under `jit`, and a warm call.

    On the rendezvous game the answer is checked too, and Clarabel takes turns with the warm calls.
    """
    name = game
    game, scenarios, x0, y0 = example(name, count)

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
    clarabel = cone.plain(model, tol=1e-6)
    turns = [(medians(run, budget=0.3)[0], timed(clarabel)[1]) for _ in range(_TURNS)]
    seconds, clarabel_seconds = np.median(turns, 0)
    outcome = record["outcome"] if error <= reference.TARGET else "inaccurate"
    return record | {"outcome": outcome, "seconds": seconds, "clarabel": clarabel_seconds}


def family(name, problems, seconds):
    """Give both methods the same cold starts, from one family of the campaign.

    It counts ADMM's false verdicts, the feasible problems that the default method solves, and those
    among them that ADMM solves too. It stops early once so many seconds have passed.
    """
    by_admm = trials.solver(name, _METHODS["admm"]())
    by_default = trials.solver(name, _METHODS["newton"]())
    counts = collections.Counter()
    iterations = []
    failed = []
    start = None
    for seed in range(_FIRST_SEED, _FIRST_SEED + problems):
        case = trials.FAMILIES[name].draw(np.random.default_rng(seed))
        outcome, solution = by_admm(case)
        default_outcome, _ = by_default(case)
        counts["false"] += outcome in trials.FALSE_VERDICTS
        counts["problems"] += 1
        if default_outcome == trials.RIGHT and case.answer is not None:
            counts["by_default"] += 1
            counts["by_both"] += outcome == trials.RIGHT
            if outcome == trials.RIGHT:
                iterations.append(int(solution.iterations))
            else:
                failed.append((seed, outcome, case.traits))
        if start is None:  # The first problem compiles, so the clock starts after it.
            start = time.perf_counter()
        if time.perf_counter() - start > seconds:
            break
    median = np.median(iterations) if iterations else np.nan
    return {"outcome": "ok", **counts, "iterations": median, "failed": failed}
