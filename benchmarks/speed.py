"""Cases that time one solver on one game, to the accuracy `reference.TARGET`."""

import time
import warnings

import jax
import numpy as np

import sgadmm_jax as sg

from . import reference
from .harness import jitted, medians, settle, timed
from .peers import cone, nonlinear

_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)


def example(game, count, variables=20):
    if game == "rendezvous":
        return sg.games.rendezvous(count, dt=2 / variables, horizon=variables // 4)
    if game == "market":
        return sg.games.market(count, markets=variables // 5)
    return getattr(sg.games, game)(count)


def _model(game, scenarios, variables=20):
    if game == "market":
        return reference.Market(scenarios)
    return reference.Rendezvous(scenarios, 2 / variables, variables // 4)


def _flat(x):
    return np.concatenate([np.ravel(part) for part in x])


def answer(game, count, variables):
    """From NumPy for the convex games. The others have only our own solve, held tighter."""
    made = example(game, count, variables)
    if game in ("rendezvous", "market"):
        return {"x": reference.answer(_model(game, made.scenarios, variables))}
    return {"x": _flat(sg.solve(*made, tol=1e-11).x)}


def _outcome(error, seconds, limit):
    if seconds > limit:
        return "time-out"
    return "ok" if error <= reference.TARGET else "inaccurate"


def ours(case, answer, limit, method=None):
    """`solve` at default settings under `jit`, or plainly with the `ADMM` arguments in `method`."""
    game, scenarios, x0 = example(**case)
    scenarios, method = jax.device_put(scenarios), dict(method or {})
    if "subgame" in method:
        method["subgame"] = getattr(sg, method["subgame"])()
    options = {"method": sg.ADMM(**method)}
    if method and "polish" in method and not method["polish"]:
        options |= {"max_iterations": 10**6, "time_limit": limit}
    warnings.simplefilter("ignore", sg.SolveWarning)

    def run():
        return sg.solve(game, scenarios, x0, **options)

    solution, first = timed(run)
    second = seconds = timed(run)[1] if solution.success else first
    if not method:
        run, _ = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
        solution, seconds = timed(run)
    if seconds < 3:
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
    """A peer, at the loosest of its tolerances that reaches the target."""
    made, variables = example(**case), case["variables"]
    model = _model(case["game"], made.scenarios, variables)

    def centralised(tol):
        from .peers import iterative

        problem, x = iterative.flattened(made)
        return lambda: iterative.centralised(problem, x, np.float64(tol))

    prepare = {
        "centralised": centralised,
        "clarabel": lambda tol: cone.plain(model, tol),
        "generation": lambda tol: cone.generated(
            made.scenarios, 2 / variables, variables // 4, tol
        ),
        "ipopt": lambda tol: nonlinear.ipopt(model, tol),
        "nashopt": lambda tol: nonlinear.nashopt(model, tol),
    }[solver]
    compiles, compile_seconds = solver in ("centralised", "nashopt"), 0.0
    for tol in _TOLERANCES:
        run = prepare(tol)
        x, seconds = timed(run)
        error = reference.error(x, np.array(answer))
        if seconds < 3 or (compiles and seconds < limit + 15):
            first, (seconds,) = seconds, medians(run)
            compile_seconds = max(compile_seconds, compiles * (first - seconds))
        if error <= reference.TARGET or seconds > limit:
            break
    outcome = _outcome(error, seconds, limit)
    return {"outcome": outcome, "seconds": seconds, "compile": compile_seconds, "error": error}


def _follow(iterates, answer, limit):
    """The seconds and the error after each iteration, until the target or the limit."""
    trace, seconds, error = [], 0.0, np.inf
    while error > reference.TARGET and seconds < limit:
        start = time.perf_counter()
        if (x := next(iterates, None)) is None:
            break
        x = np.asarray(x)
        seconds += time.perf_counter() - start
        error = reference.error(x, answer)
        trace.append((seconds, error))
    return trace


def stepwise(case, answer, limit, solver, settings):
    """An iterative baseline, stopped by its true error. Of several `settings`, the best counts."""
    from .peers import iterative

    problem, x = iterative.flattened(example(**case))
    method = getattr(iterative, solver)
    compile_seconds = timed(lambda: next(method(problem, x, **settings[0])))[1]
    best, chosen = [(limit, np.inf)], settings[0]
    for setting in settings:
        reached = best[-1][1] <= reference.TARGET
        allowed = min(best[-1][0], limit / len(settings)) if reached else limit / len(settings)
        trace = _follow(method(problem, x, **setting), np.array(answer), allowed)
        if trace[-1][1] <= reference.TARGET or trace[-1][1] < best[-1][1]:
            best, chosen = trace, setting
    seconds, error = best[-1]
    kept = np.unique(np.geomspace(1, len(best), 200).round().astype(int)) - 1
    return {
        "outcome": "ok" if error <= reference.TARGET else "time-out",
        "seconds": seconds,
        "compile": compile_seconds,
        "error": error,
        "iterations": len(best),
        "setting": chosen,
        "trace": np.array(best)[kept],
    }


def beside_clarabel(count):
    """The two take turns in one process, so that both meet the same machine noise."""
    game, scenarios, x0 = example("rendezvous", count)
    model, scenarios = _model("rendezvous", scenarios), jax.device_put(scenarios)
    solution, first = timed(lambda: sg.solve(game, scenarios, x0))
    (plain,) = medians(lambda: sg.solve(game, scenarios, x0))
    run, first_jit = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
    generation = cone.generated(jax.device_get(scenarios), 0.1, 5, _TOLERANCES[1])
    clarabel, turns = cone.plain(model, _TOLERANCES[0]), []
    for _ in range(9 if count <= 1000 else 3):
        x, seconds = timed(clarabel)
        ours = medians(run, budget=0.5)
        turns.append([*ours, seconds, *medians(generation, budget=0.2)])
    errors = [
        reference.error(point, reference.answer(model))
        for point in (_flat(solution.x), _flat(run().x), x, generation())
    ]
    seconds, theirs, generated = np.median(turns, 0)
    outcome = _outcome(max(errors), 0, 0)
    return {
        "outcome": outcome,
        "seconds": seconds,
        "clarabel": theirs,
        "generation": generated,
        "first_jit": first_jit,
        "first_call": first,
        "plain": plain,
    }


def passes(case):
    """A solve in units of one plain pass: the vmapped mean pseudogradient, and all rows."""
    game, scenarios, x0 = example(**case)
    scenarios, x0 = jax.device_put((scenarios, x0))

    @jax.jit
    def one_pass(x, scenarios):
        def each(theta):
            gradients = [jax.grad(cost)(x, theta)[i] for i, cost in enumerate(game.costs)]
            return gradients, game.constraints(x, theta)

        gradients, rows = jax.vmap(each)(scenarios)
        return [gradient.mean(0) for gradient in gradients], rows

    solve, _ = jitted(lambda scenarios: sg.solve(game, scenarios, x0), scenarios)
    runs = (lambda: one_pass(x0, scenarios), solve)
    solution = timed(runs[1])[0]
    settle(*runs)
    one, whole = medians(*runs, budget=5 if case["count"] > 10**5 else 1.5)
    return {"outcome": "ok", "pass": one, "seconds": whole, "sweeps": solution.work.passes}
