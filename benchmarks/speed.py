"""The cases that time one solver on one ready-made game, to the accuracy `reference.TARGET`.

`ours`, `direct` and `stepwise` take the same first arguments. `case` has the arguments of
`example`, `answer` is the true equilibrium as a flat list, and `limit` is the seconds allowed.
"""

import time
import warnings

import jax
import numpy as np

import sgadmm_jax as sg

from . import reference
from .harness import LONG_CALL_SECONDS, jitted, medians, timed, warm_up
from .peers import cone, nonlinear

_PEER_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)
_COMPILING_PEERS = ("centralised", "nashopt")
_COMPILE_ALLOWANCE = 15  # The seconds by which such a peer's first call may exceed the limit.
_MOST_TRACE_POINTS = 200  # Of a curve of error against time.


def example(game, count, variables=20):
    """The game, the scenarios and x0. Only the convex games heed the number of `variables`."""
    if game == "rendezvous":
        return sg.games.rendezvous(count, **_rendezvous_steps(variables))
    if game == "market":
        return sg.games.market(count, markets=variables // reference.FIRMS)
    return getattr(sg.games, game)(count)


def _rendezvous_steps(variables):
    """Each step has four controls, and the steps together always take half a unit of time."""
    return {"dt": 2 / variables, "horizon": variables // 4}


def _numpy_model(game, scenarios, variables=20):
    if game == "market":
        return reference.Market(scenarios)
    return reference.Rendezvous(scenarios, **_rendezvous_steps(variables))


def _flat(x):
    return np.concatenate([np.ravel(part) for part in x])


def answer(game, count, variables):
    """The equilibrium: from NumPy for the convex games, and otherwise ours at a tight `tol`."""
    arguments = example(game, count, variables)
    if game in ("rendezvous", "market"):
        return {"x": reference.answer(_numpy_model(game, arguments.scenarios, variables))}
    return {"x": _flat(sg.solve(*arguments, tol=1e-11).x)}


def _outcome(error, seconds=0, limit=np.inf):
    if seconds > limit:
        return "time-out"
    return "ok" if error <= reference.TARGET else "inaccurate"


def ours(case, answer, limit, method=None):
    """Time our solver: its first two plain calls, and a warm call.

    The warm call is at default settings under `jit`. If `method` has arguments for `sg.ADMM`, it is
    a plain call with those instead.
    """
    game, scenarios, x0 = example(**case)
    scenarios = jax.device_put(scenarios)
    method = dict(method or {})
    if "subgame" in method:
        method["subgame"] = getattr(sg, method["subgame"])()
    options = {"method": sg.ADMM(**method)}
    if not method.get("polish", True):
        options |= {"max_iterations": 10**6, "time_limit": limit}
    warnings.simplefilter("ignore", sg.SolveWarning)

    def run():
        return sg.solve(game, scenarios, x0, **options)

    solution, first = timed(run)
    second = timed(run)[1] if solution.success else first
    seconds = second
    if not method:
        run, _ = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
        solution, seconds = timed(run)
    if seconds < LONG_CALL_SECONDS:
        (seconds,) = medians(run)
    error = reference.error(_flat(solution.x), np.array(answer))
    return {
        "outcome": _outcome(error, seconds, limit),
        "seconds": seconds,
        "first_call": first,
        "second_call": second,
        "compile": first - second,
        "error": error,
        "status": sg.Status(int(solution.status)).name,
        "work": vars(solution.work),
        "binding": solution.binding.sum(),
    }


def direct(case, answer, limit, solver):
    """Time a peer that stops by itself, at its loosest tolerance that reaches the target."""
    arguments = example(**case)
    model = _numpy_model(case["game"], arguments.scenarios, case["variables"])

    def centralised(tol):
        from .peers import iterative  # It uses private names, which another commit may lack.

        problem, x = iterative.flattened(arguments)
        return lambda: iterative.centralised(problem, x, np.float64(tol))

    def generation(tol):
        return cone.generated(arguments.scenarios, **_rendezvous_steps(case["variables"]), tol=tol)

    prepare = {
        "centralised": centralised,
        "clarabel": lambda tol: cone.plain(model, tol),
        "generation": generation,
        "ipopt": lambda tol: nonlinear.ipopt(model, tol),
        "nashopt": lambda tol: nonlinear.nashopt(model, tol),
    }[solver]
    compiles = solver in _COMPILING_PEERS
    compile_seconds = 0.0
    for tol in _PEER_TOLERANCES:
        run = prepare(tol)
        x, first = timed(run)
        error = reference.error(x, np.array(answer))
        seconds = first
        if first < LONG_CALL_SECONDS or (compiles and first < limit + _COMPILE_ALLOWANCE):
            (seconds,) = medians(run)
        if compiles:
            compile_seconds = max(compile_seconds, first - seconds)
        if error <= reference.TARGET or seconds > limit:
            break
    outcome = _outcome(error, seconds, limit)
    return {"outcome": outcome, "seconds": seconds, "compile": compile_seconds, "error": error}


def stepwise(case, answer, limit, solver, settings):
    """Time a baseline of `peers.iterative`, which is stopped by its true error.

    Of several `settings`, the quickest to reach the target counts, or else the one with the least
    error. They share the time limit equally. The "trace" has pairs of seconds and error.
    """
    from .peers import iterative  # It uses private names, which another commit may lack.

    problem, x = iterative.flattened(example(**case))
    iterates = getattr(iterative, solver)
    _, compile_seconds = timed(lambda: next(iterates(problem, x, **settings[0])))

    seconds, error = limit, np.inf  # Those of the best setting so far.
    best_trace = [(seconds, error)]
    best_setting = settings[0]
    for setting in settings:
        allowed = limit / len(settings)
        if error <= reference.TARGET:
            allowed = min(seconds, allowed)  # Only a quicker setting can win now.
        trace = _trace_errors(iterates(problem, x, **setting), np.array(answer), allowed)
        _, last_error = trace[-1]
        if last_error <= reference.TARGET or last_error < error:
            best_trace = trace
            best_setting = setting
            seconds, error = trace[-1]

    log_spaced = np.geomspace(1, len(best_trace), _MOST_TRACE_POINTS).round().astype(int)
    return {
        "outcome": "ok" if error <= reference.TARGET else "time-out",
        "seconds": seconds,
        "compile": compile_seconds,
        "error": error,
        "iterations": len(best_trace),
        "setting": best_setting,
        "trace": np.array(best_trace)[np.unique(log_spaced) - 1],
    }


def _trace_errors(iterates, answer, limit):
    """The seconds so far and the error after each iteration, until the target or the limit."""
    trace = []
    seconds = 0.0
    error = np.inf
    while error > reference.TARGET and seconds < limit:
        start = time.perf_counter()
        x = next(iterates, None)
        if x is None:
            break
        x = np.asarray(x)
        seconds += time.perf_counter() - start
        error = reference.error(x, answer)
        trace.append((seconds, error))
    return trace


def beside_clarabel(count):
    """Time our solver on the rendezvous game, beside Clarabel and constraint generation.

    The three take turns in one process, so that all meet the same machine noise.
    """
    game, scenarios, x0 = example("rendezvous", count)
    model = _numpy_model("rendezvous", scenarios)
    scenarios = jax.device_put(scenarios)
    solution, first = timed(lambda: sg.solve(game, scenarios, x0))
    (plain,) = medians(lambda: sg.solve(game, scenarios, x0))
    run, first_jit = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
    generation = cone.generated(jax.device_get(scenarios), dt=0.1, horizon=5, tol=1e-8)
    clarabel = cone.plain(model, tol=1e-6)

    turns = []
    for _ in range(9 if count <= 1000 else 3):
        clarabel_x, clarabel_seconds = timed(clarabel)
        (seconds,) = medians(run, budget=0.5)
        (generation_seconds,) = medians(generation, budget=0.2)
        turns.append([seconds, clarabel_seconds, generation_seconds])
    seconds, clarabel_seconds, generation_seconds = np.median(turns, 0)

    exact = reference.answer(model)
    answers = (_flat(solution.x), _flat(run().x), clarabel_x, generation())
    return {
        "outcome": _outcome(np.max([reference.error(x, exact) for x in answers])),
        "seconds": seconds,
        "clarabel": clarabel_seconds,
        "generation": generation_seconds,
        "first_jit": first_jit,
        "first_call": first,
        "plain": plain,
    }


def passes(case):
    """Time a solve, beside one full pass that is written with a bare `vmap`.

    That pass gives the mean pseudogradient and all constraints. "sweeps" is the number of full
    passes that the solver itself reports.
    """
    game, scenarios, x0 = example(**case)
    scenarios, x0 = jax.device_put((scenarios, x0))

    @jax.jit
    def full_pass(x, scenarios):
        def in_one_scenario(theta):
            gradients = [jax.grad(cost)(x, theta)[i] for i, cost in enumerate(game.costs)]
            return gradients, game.constraints(x, theta)

        gradients, constraints = jax.vmap(in_one_scenario)(scenarios)
        return [gradient.mean(0) for gradient in gradients], constraints

    def one_pass():
        return full_pass(x0, scenarios)

    solve, _ = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
    solution, _ = timed(solve)
    warm_up(one_pass, solve)
    budget = 5 if case["count"] > 10**5 else 1.5
    pass_seconds, seconds = medians(one_pass, solve, budget=budget)
    return {
        "outcome": "ok",
        "pass": pass_seconds,
        "seconds": seconds,
        "sweeps": solution.work.passes,
    }
