"""The cases that time the wait for a first answer, and an iteration of the paper's algorithm.

They use only the package's public names, so that `--against` can run them on any commit.
"""

import time
import warnings

import equinox as eqx
import jax
import numpy as np

import sgadmm_jax as sg

from . import kernels, reference
from .harness import LONG_CALL_SECONDS, medians, timed
from .peers import cone, nonlinear


def readme(count):
    """The README's game, in which two firms sell over one line, with its scenarios and x0."""
    rng = np.random.default_rng(0)
    scenarios = {"price": rng.normal(10, 1, count), "capacity": rng.uniform(4, 6, count)}

    def firm(i, unit_cost):
        return lambda x, theta: x[i] * (unit_cost + x[0] + x[1] - theta["price"])

    def line(x, theta):
        return x[0] + x[1] - theta["capacity"]

    return sg.Game((firm(0, 1.0), firm(1, 2.0)), line, lower=0.0), scenarios, (0.0, 0.0)


def example(name, count):
    """The game, the scenarios, x0 and y0, of "readme" or of a ready-made game."""
    make = readme if name == "readme" else getattr(sg.games, name)
    game, scenarios, x0, *rest = make(count)
    return game, scenarios, x0, rest[0] if rest else None


def plain(game, count):
    """Time the plain calls that someone makes while writing a model, one after another.

    They are a first solve, one with a number edited, ten more, `verify`, and a solve with a quarter
    more scenarios.
    """
    name = game
    game, scenarios, x0, y0 = example(name, count)

    def edited(factor):
        """The game with a new function for the first player's cost, which is scaled."""
        costs = (lambda *arguments: factor * game.costs[0](*arguments), *game.costs[1:])
        return eqx.tree_at(lambda game: game.costs, game, costs)

    def timed_solve(factor, scenarios=scenarios):
        solution, seconds = timed(lambda: sg.solve(edited(factor), scenarios, x0, y0=y0))
        if not solution.success:
            raise RuntimeError(solution.message)
        return solution, seconds

    solution, first = timed_solve(1.0)
    _, after_edit = timed_solve(1.1)
    slowest = max(timed_solve(1.0)[1] for _ in range(10))
    _, verify = timed(lambda: sg.verify(edited(1.0), scenarios, solution))
    _, more_scenarios, _, _ = example(name, count + count // 4)
    _, count_changed = timed_solve(1.0, more_scenarios)
    return {
        "outcome": "ok",
        "first": first,
        "edit": after_edit,
        "slowest": slowest,
        "verify": verify,
        "count_changed": count_changed,
    }


def transformed(game, count, kind):
    """Time the first and a warm call under `jit`, and count the program's fused kernels.

    The `kind` is "jit" for the solve alone, "vmap" for two solves, or "jit_grad" for a gradient.
    """
    game, scenarios, x0, y0 = example(game, count)

    def total(scenarios):
        return sum(part.sum() for part in sg.solve(game, scenarios, x0, y0=y0).x)

    function = {"jit": total, "vmap": jax.vmap(total), "jit_grad": jax.grad(total)}[kind]
    if kind == "vmap":
        scenarios = jax.tree.map(lambda a: np.stack([a, a]), scenarios)
    scenarios = jax.device_put(scenarios)

    start = time.perf_counter()
    program = jax.jit(function).lower(scenarios).compile()
    result = jax.block_until_ready(program(scenarios))
    seconds = time.perf_counter() - start
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise RuntimeError("The solve failed.")

    by_part = kernels.count_by_part(program.as_text())
    (warm,) = medians(lambda: program(scenarios))
    return {
        "outcome": "ok",
        kind: seconds,
        f"{kind}_kernels": by_part.total(),
        f"{kind}_kernels_by_part": by_part,
        f"{kind}_warm": warm,
    }


def peer(solver, count):
    """Time a peer's first answer to the rendezvous game, from raw scenarios and with all set-up."""
    scenarios = sg.games.rendezvous(count).scenarios
    start = time.perf_counter()
    if solver == "generation":
        run = cone.generated(scenarios, dt=0.1, horizon=5, tol=1e-8)
    elif solver == "clarabel":
        run = cone.plain(reference.Rendezvous(scenarios), tol=1e-6)
    else:
        run = nonlinear.ipopt(reference.Rendezvous(scenarios), tol=1e-10)
    x, _ = timed(run)
    seconds = time.perf_counter() - start
    error = reference.error(x, reference.answer(reference.Rendezvous(scenarios)))
    return {"outcome": "ok" if error <= reference.TARGET else "inaccurate", "first": seconds}


def iteration(game, count, rho, subgame, iterations):
    """Time an iteration of `ADMM.paper`, as the mean of the first few with all that `solve` adds.

    The record also has the last iterate, so that two commits can be checked against each other.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    game, scenarios, x0, _ = example(game, count)
    scenarios = jax.device_put(scenarios)
    method = sg.ADMM.paper(rho, getattr(sg, subgame)())

    def run(max_iterations=iterations):
        return sg.solve(game, scenarios, x0, method=method, max_iterations=max_iterations)

    timed(lambda: run(2))  # This compiles.
    solution, seconds = timed(run)
    if seconds < LONG_CALL_SECONDS:
        (seconds,) = medians(run)
    x = np.concatenate([np.ravel(part) for part in solution.x])
    return {"outcome": "ok", "seconds": seconds / int(solution.iterations), "x": x}
