"""The solves whose pickles are kept in this folder, one file for each released version.

To store a release, check it out elsewhere and run this file from there:

    PYTHONPATH=. python path/to/examples.py path/to/version_N.pickle

A release stores the examples that it can solve. The files must never be written again.
"""

import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

DEMAND = np.array([4.0, 6.0, 11.0])


def duopoly(**options):
    """Each firm would sell 7/3, but the least demand allows 2."""
    costs = [lambda x, d, i=i: x[i] * (x[0] + x[1] - d) for i in range(2)]
    game = sg.Game(costs, lambda x, d: {"line": x[0] + x[1] - d}, lower=0.0)
    return sg.solve(game, DEMAND, (0.0, 0.0), max_iterations=12, history=True, **options)


def no_derivative(**options):
    """The second scenario's own constraint has an infinite slope at the start. Version 1 fails."""
    own = [lambda x, d: jnp.cbrt((d - 6) * (x[0] + 1)) - 9]
    game = sg.Game([lambda x, d: x[0] ** 2], player_constraints=own)
    return sg.solve(game, DEMAND, (1.0,), **options)


def two_stages(**options):
    """With a kink, so the solution has hidden variables. The answer is the median, 6."""
    game = sg.TwoStageGame([lambda x, y, d: jnp.abs(x[0] - d) + (y[0] - d) ** 2])
    return sg.solve(game, DEMAND, (0.0,), y0=(0.0,), **options)


def tree(**options):
    """Each node's decision is its data."""
    game = sg.MultistageGame([lambda previous, x, d: (x[0] - d) ** 2], (0.0,))
    return sg.solve(game, sg.ScenarioTree([-1, 0, 0], DEMAND), (0.0,), **options)


def crowd(**options):
    """Each member would take its wish, but the total of 6 is cut to 4."""
    game = sg.AggregativeGame(
        lambda own, total, wish, d: (own - wish) ** 2, np.array([2.0, 4.0]), lambda t, d: t - d
    )
    return sg.solve(game, DEMAND, 0.0, **options)


# Each example, with the class that a release must have to solve it.
EXAMPLES = {
    duopoly: "Game",
    no_derivative: "Game",
    two_stages: "TwoStageGame",
    tree: "MultistageGame",
    crowd: "AggregativeGame",
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sg.SolveWarning)
    solutions = {solve.__name__: solve() for solve, kind in EXAMPLES.items() if hasattr(sg, kind)}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(solutions, file)
