"""Cases that time the wait for an answer, by public names alone: any commit can run them."""

import re
import time
import warnings

import equinox as eqx
import jax
import numpy as np

import sgadmm_jax as sg

from . import reference
from .harness import medians, timed
from .peers import cone, nonlinear


def readme(count):
    rng = np.random.default_rng(0)
    scenarios = {"price": rng.normal(10, 1, count), "capacity": rng.uniform(4, 6, count)}

    def firm(i, unit_cost):
        return lambda x, theta: x[i] * (unit_cost + x[0] + x[1] - theta["price"])

    def line(x, theta):
        return x[0] + x[1] - theta["capacity"]

    return sg.Game((firm(0, 1.0), firm(1, 2.0)), line, lower=0.0), scenarios, (0.0, 0.0)


def _example(game, count):
    """The game, the scenarios, x0 and y0."""
    return (*(readme if game == "readme" else getattr(sg.games, game))(count), None)[:4]


def plain(game, count):
    """What someone does while writing a model, in one process and in this order."""
    name, (game, scenarios, x0, y0) = game, _example(game, count)

    def edited(factor):
        costs = (lambda *given: factor * game.costs[0](*given), *game.costs[1:])
        return eqx.tree_at(lambda game: game.costs, game, costs)

    def solved(factor, scenarios=scenarios):
        solution, seconds = timed(lambda: sg.solve(edited(factor), scenarios, x0, y0=y0))
        if not solution.success:
            raise RuntimeError(solution.message)
        return solution, seconds

    solution, first = solved(1.0)
    return {
        "outcome": "ok",
        "first": first,
        "edit": solved(1.1)[1],
        "slowest": max(solved(1.0)[1] for _ in range(10)),
        "verify": timed(lambda: sg.verify(edited(1.0), scenarios, solution))[1],
        "count_changed": solved(1.0, _example(name, count + count // 4)[1])[1],
    }


def transformed(game, count, kind):
    """The first call, its program's fused kernels, and a warm call."""
    game, scenarios, x0, y0 = _example(game, count)

    def total(scenarios):
        return sum(part.sum() for part in sg.solve(game, scenarios, x0, y0=y0).x)

    function = {"jit": total, "vmap": jax.vmap(total), "jit_grad": jax.grad(total)}[kind]
    if kind == "vmap":
        scenarios = jax.tree.map(lambda a: np.stack([a, a]), scenarios)
    scenarios, start = jax.device_put(scenarios), time.perf_counter()
    program = jax.jit(function).lower(scenarios).compile()
    result, seconds = jax.block_until_ready(program(scenarios)), time.perf_counter() - start
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise RuntimeError("The solve failed.")
    kernels, (warm,) = (
        re.findall(r" fusion\(", program.as_text()),
        medians(lambda: program(scenarios)),
    )
    return {"outcome": "ok", kind: seconds, f"{kind}_kernels": len(kernels), f"{kind}_warm": warm}


def peer(solver, count):
    """From the raw scenarios of the rendezvous game, with all set-up."""
    scenarios, start = sg.games.rendezvous(count).scenarios, time.perf_counter()
    if solver == "generation":
        x = timed(cone.generated(scenarios, 0.1, 5, 1e-8))[0]
    else:
        prepare = cone.plain if solver == "clarabel" else nonlinear.ipopt
        x = timed(
            prepare(reference.Rendezvous(scenarios), 1e-6 if solver == "clarabel" else 1e-10)
        )[0]
    seconds = time.perf_counter() - start
    accurate = (
        reference.error(x, reference.answer(reference.Rendezvous(scenarios))) <= reference.TARGET
    )
    return {"outcome": "ok" if accurate else "inaccurate", "first": seconds}


def iteration(game, count, rho, subgame, iterations):
    """An iteration of `ADMM.paper`, as the mean of the first few with all that `solve` adds."""
    warnings.simplefilter("ignore", sg.SolveWarning)
    game, scenarios, x0, _ = _example(game, count)
    scenarios, method = jax.device_put(scenarios), sg.ADMM.paper(rho, getattr(sg, subgame)())

    def run(most=iterations):
        return sg.solve(game, scenarios, x0, method=method, max_iterations=most)

    timed(lambda: run(2))
    solution, seconds = timed(run)
    if seconds < 3:
        (seconds,) = medians(run)
    x = np.concatenate([np.ravel(part) for part in solution.x])
    return {"outcome": "ok", "seconds": seconds / int(solution.iterations), "x": x}
