"""The cases that time and check games on trees, and the one that checks a risk-averse market.

The suites `trees`, `planted_trees` and `averse` run `race`, `planted` and `averse`.
"""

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
from .verdicts import Check, tally_checks

_FIRST_SEED = 10**7  # The tests use seeds from zero.
_TREE_SIZES = (12, 40, 150, 600)  # In nodes.
_LARGEST_KKT_ERROR = {"float64": 1e-5, "float32": 1e-2}  # 1,000 times the default tolerance.
_LARGEST_REGRET = 1e-2


def hydro_programme(tree):
    """The programme that minimises the potential of `sg.games.hydro`, with that game's numbers.

    A node has six variables: each firm's hydro output, level and thermal output in turn. It has a
    constraint on each firm's water.
    """
    count = len(tree.parents)

    def for_each_firm(coefficients):
        return np.kron(np.eye(2), coefficients)

    output = for_each_firm([1, 0, 1])
    node_hessian = 0.3 * output.T @ (np.eye(2) + 1) @ output + np.diag([0, 0, 0.2] * 2)
    fuel = np.array([0, 0, 40, 0, 0, 30])
    cost = fuel - np.outer(tree.data["demand"], output.sum(0))
    cost -= 10 * np.outer(tree.data["last"], [0, 1, 0] * 2)  # The water that is left at the end.
    # Any multiple has the same answer. This one keeps the leaves' costs above a peer's tolerance.
    weights = tree.weights / np.median(tree.weights)

    # hydro + level - the parent's level <= inflow. Before the root, both levels are 100.
    edges = (np.arange(1, count), tree.parents[1:])
    parent_of = sparse.csr_matrix((np.ones(count - 1), edges), (count, count))
    water = sparse.kron(sparse.eye(count), for_each_firm([1, 1, 0]))
    water -= sparse.kron(parent_of, for_each_firm([0, 1, 0]))
    limit = tree.data["inflow"] + 100 * (tree.parents < 0)[:, None]
    return Programme(
        curvature=sparse.csc_array(sparse.kron(sparse.diags(weights), node_hessian, "csc")),
        cost=(weights[:, None] * cost).ravel(),
        matrix=sparse.csc_array(water),
        limit=limit.ravel(),
        lower=np.zeros(6 * count),
        upper=np.tile([90, 200, np.inf], 2 * count),
    )


def race(stages, branches, peers=()):
    """Time the hydro game on a tree of this shape, beside peers that must agree at the root."""
    game, tree, x0 = sg.games.hydro(stages, branches)
    record = beside_peers(
        solve=lambda tree: sg.solve(game, tree, x0),
        data=tree,
        leading_variables=lambda solution: np.array([a[0] for a in jax.tree.leaves(solution.x)]),
        make_programme=lambda: hydro_programme(tree),
        peers=peers,
    )
    return {"problem": f"hydro, {stages:,} stages", "count": len(tree.parents)} | record


def planted(precision, games, shapes):
    """Solve random games with a planted equilibrium, on so many `shapes` of tree in turn.

    It counts the statuses. A `SOLVED` is false if the KKT error in NumPy is too large.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    jax.config.update("jax_enable_x64", precision == "float64")
    limit = _LARGEST_KKT_ERROR[precision]
    checks = []
    for k in range(games):
        seed = _FIRST_SEED + k
        shape = k % shapes
        game = plant(seed, uneven(_TREE_SIZES[shape], seed=shape))
        solution = game.solve(np.dtype(precision))
        checks.append(Check(seed=seed, status=solution.status_name, error=game.kkt_error(solution)))
    return tally_checks(checks, limit)


def averse(tail, weight, seeds):
    """Solve the forward market with this CVaR for so many seeds, and count the statuses.

    A `SOLVED` is false if a firm or the consumer gains by a best response.
    """
    warnings.simplefilter("ignore", sg.SolveWarning)
    statuses = collections.Counter()
    steps = []
    regrets = [0.0]  # Of the solved games. The zero is the worst if there are none.
    for seed in range(seeds):
        game, scenarios, x0, y0 = forward_market(tail, weight, seed)
        solution = sg.solve(game, scenarios, x0, y0=y0, method=sg.Newton(fallback=False))
        statuses[sg.Status(int(solution.status)).name] += 1
        steps.append(int(solution.iterations))
        if solution.success:
            regret = sg.verify(game, scenarios, solution, radius=10).regret
            regrets.append(float(regret[:3].max()))  # The fourth player is the auctioneer.
    return {
        "outcome": "ok",
        "statuses": statuses,
        "steps": steps,
        "false": sum(regret > _LARGEST_REGRET for regret in regrets),
        "worst": max(regrets),
    }
