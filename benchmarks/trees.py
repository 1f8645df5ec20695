"""Games on trees, their equivalent programmes, and cases that time and count them."""

import collections
import warnings

import jax
import numpy as np
from scipy import sparse

import sgadmm_jax as sg
from tests.reformulate.lifting.forward import forward_market
from tests.reformulate.trees.planted import plant, uneven

from .recourse import Programme
from .staged import beside_peers


def hydro_programme(tree):
    """The duopoly's potential. A node has each firm's hydro, level and thermal in turn."""
    count, data, weights = len(tree.parents), tree.data, tree.weights
    output = np.kron(np.eye(2), [1, 0, 1])
    square = 0.3 * output.T @ (np.eye(2) + 1) @ output + np.diag([0, 0, 0.2] * 2)
    cost = np.array([0, 0, 40, 0, 0, 30]) - np.outer(data["demand"], output.sum(0))
    cost -= 10 * np.outer(data["last"], [0, 1, 0] * 2)
    nodes = np.arange(1, count)
    above = sparse.csr_matrix((np.ones(count - 1), (nodes, tree.parents[1:])), (count, count))
    water = sparse.kron(sparse.eye(count), np.kron(np.eye(2), [1, 1, 0]))
    water -= sparse.kron(above, np.kron(np.eye(2), [0, 1, 0]))
    limit = data["inflow"] + 100 * (tree.parents < 0)[:, None]
    # Any multiple has the same answer. This one keeps the leaves' costs above a peer's tolerance.
    weights = weights / np.median(weights)
    return Programme(
        sparse.csc_array(sparse.kron(sparse.diags(weights), square, "csc")),
        (weights[:, None] * cost).ravel(),
        sparse.csc_array(water),
        limit.ravel(),
        np.zeros(6 * count),
        6,
        upper=np.tile([90, 200, np.inf], 2 * count),
    )


def race(stages, branches, peers=()):
    game, tree, x0 = sg.games.hydro(stages, branches)

    def root(solution):
        return np.array([a[0] for a in jax.tree.leaves(solution.x)])

    record = {"problem": f"hydro, {stages:,} stages", "count": len(tree.parents)}
    given = (lambda tree: sg.solve(game, tree, x0), tree, root, lambda: hydro_programme(tree))
    return record | beside_peers(*given, peers)


def planted(precision, games, shapes):
    """A `SOLVED` is false if the NumPy residual is above 1,000 times the default tolerance."""
    warnings.simplefilter("ignore", sg.SolveWarning)
    jax.config.update("jax_enable_x64", precision == "float64")
    limit, statuses, errors = 1e-5 if precision == "float64" else 1e-2, collections.Counter(), [0.0]
    failed = []
    for k in range(games):
        game = plant(10**7 + k, uneven((12, 40, 150, 600)[k % shapes], k % shapes))
        solution = game.solve(np.dtype(precision))
        statuses[status := sg.Status(int(solution.status)).name] += 1
        errors += [error := game.kkt_error(solution)] * bool(solution.success)
        failed += [(10**7 + k, status, error)] * (not solution.success or not error <= limit)
    false = sum(not error <= limit for error in errors)
    found = {"statuses": statuses, "false": false, "worst": max(errors), "failed": failed}
    return {"outcome": "ok"} | found


def averse(tail, weight, seeds):
    """A `SOLVED` is false if a firm or the consumer gains by a best response."""
    warnings.simplefilter("ignore", sg.SolveWarning)
    statuses, steps, regrets = collections.Counter(), [], [0.0]
    for seed in range(seeds):
        game, scenarios, x0, y0 = forward_market(tail, weight, seed)
        solution = sg.solve(game, scenarios, x0, y0=y0, method=sg.Newton(fallback=False))
        statuses[sg.Status(int(solution.status)).name] += 1
        steps.append(int(solution.iterations))
        if solution.success:
            regrets.append(float(sg.verify(game, scenarios, solution, radius=10).regret[:3].max()))
    false = sum(regret > 1e-2 for regret in regrets)
    found = {"statuses": statuses, "steps": steps, "false": false, "worst": max(regrets)}
    return {"outcome": "ok"} | found
