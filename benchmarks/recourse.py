"""Two-stage problems from the literature: as games, and in matrices for other solvers."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sgadmm_jax as sg

BUILD, OUTPUT = np.array([10.0, 7, 16, 6]), np.outer([40, 45, 32, 55], [1, 0.6, 0.1])


def lands(least=12.0, budget=120.0, extra=None):
    """Louveaux and Smeers's game, x0 and y0. With a price for `extra` capacity it is PGP2."""

    def cost(x, y, demand):
        bought = 0 if extra is None else extra * y[0]["extra"].sum()
        return (
            BUILD.astype(demand.dtype) @ x[0]
            + (OUTPUT.astype(demand.dtype) * y[0]["output"]).sum()
            + bought
        )

    def limits(x, y, demand):
        output, spent = y[0]["output"], BUILD.astype(demand.dtype) @ x[0]
        return {
            "budget": jnp.stack([least - x[0].sum(), spent - budget]),
            "plants": output.sum(1) - x[0] - y[0].get("extra", 0),
            "modes": demand - output.sum(0),
        }

    y0 = {"output": np.zeros((4, 3))} | ({} if extra is None else {"extra": np.zeros(4)})
    return sg.TwoStageGame([cost], limits, lower=0.0, recourse_lower=0.0), (np.zeros(4),), (y0,)


def lands_demand(count, seed=1):
    """A sample of the million scenarios, or all of them."""
    if count == 10**6:
        return 0.04 * np.indices((100, 100, 100)).reshape(3, -1).T
    return 0.04 * np.random.default_rng(seed).integers(0, 100, (count, 3))


def pgp2_demand():
    """Higle and Sen's scenarios, and their probabilities."""
    first = [0.5, 1, 2.5, 3.5, 5, 6.5, 7.5, 9, 9.5]
    levels = (first, [0, 1.5, 2.5, 4, 5.5, 6.5, 8, 8.5], [0, 0.5, 1.5, 3, 4.5, 5.5, 7, 7.5])
    middle = [0.0215, 0.2857, 0.383, 0.2857, 0.0215, 0.00125, 0.00005]
    chances = ([0.00005, 0.00125, *middle], [0.0013, *middle], [0.0013, *middle])
    return np.array([*itertools.product(*levels)]), np.prod([*itertools.product(*chances)], 1)


class Programme(NamedTuple):
    """Minimise z' curvature z / 2 + cost' z, with matrix z <= limit and z within bounds.

    The first stage is the first `first` variables. The first `equal` rows are equalities.
    """

    curvature: sparse.csc_array | None
    cost: np.ndarray
    matrix: sparse.csc_array
    limit: np.ndarray
    lower: np.ndarray
    first: int
    upper: np.ndarray | None = None
    equal: int = 0


def _arrow(first_rows, link, block, count):
    """Rows on x alone, and then each scenario's on x and its own y."""
    rows = [[first_rows, None], [link, sparse.kron(sparse.eye(count), block)]]
    return sparse.csc_array(sparse.block_array(rows))


def lands_programme(demand, weights=None, least=12.0, budget=120.0):
    count = len(demand)
    weights = np.full(count, 1 / count) if weights is None else weights
    block = np.vstack([np.kron(np.eye(4), np.ones(3)), -np.tile(np.eye(3), 4)])
    link = sparse.kron(np.ones((count, 1)), -np.eye(7, 4) * (np.arange(7) < 4)[:, None])
    matrix = _arrow(np.array([-np.ones(4), BUILD]), link, block, count)
    limit = np.r_[-least, budget, np.c_[np.zeros((count, 4)), -demand].ravel()]
    cost = np.r_[BUILD, np.outer(weights, OUTPUT).ravel()]
    return Programme(None, cost, matrix, limit, 0 * cost, 4)


def capacity_programme(scenarios):
    """The potential of the capacity game."""
    count, run = len(scenarios["fuel"]), np.repeat([10.0, 30, 12, 26, 8, 34], 2)
    periods = np.tile(np.eye(2), 6)
    firms = np.kron(np.eye(3), np.ones((4, 4)))
    block = 0.1 * np.eye(12) + periods.T @ periods * (1 + firms)
    curvature = sparse.block_diag([0.1 * np.eye(6), sparse.kron(sparse.eye(count), block / count)])
    linear = np.outer(scenarios["fuel"], run) - scenarios["demand"] @ periods
    cost = np.r_[12.0, 5, 11, 6, 14, 4, linear.ravel() / count]
    place = (14 * np.arange(count)[:, None] + np.arange(12)).ravel()
    usable = -np.repeat(scenarios["available"].reshape(count, 6), 2, 1).ravel()
    link = sparse.coo_array((usable, (place, np.tile(np.arange(12) // 2, count))), (14 * count, 6))
    matrix = _arrow(np.zeros((0, 6)), link, np.vstack([np.eye(12), periods]), count)
    limit = np.tile(np.r_[np.zeros(12), 70, 70], count)
    return Programme(sparse.csc_array(curvature), cost, matrix, limit, 0 * cost, 6)


def portfolio(count, assets=20, tail=0.05, weight=0.5):
    """A game with `risk`, its returns and x0; and Rockafellar and Uryasev's programme."""
    rng, spread = np.random.default_rng(1), np.linspace(0.05, 0.3, assets)
    returns = 0.4 * spread + spread * (
        rng.normal(size=(count, assets)) + rng.normal(size=(count, 1))
    )
    game = sg.Game(
        [lambda x, returns: -returns @ x[0]],
        equalities=lambda x, _: x[0].sum() - 1,
        lower=0.0,
        risk=(sg.CVaR(tail, weight),),
    )
    whole = np.r_[np.ones(assets), 0]
    link = np.c_[-returns, -np.ones(count)]
    cost = np.r_[-(1 - weight) * returns.mean(0), weight, np.full(count, weight / tail / count)]
    matrix = _arrow(np.array([whole, -whole]), link, -np.eye(1), count)
    lower = np.r_[np.zeros(assets), -10, np.zeros(count)]
    programme = Programme(None, cost, matrix, np.r_[1, -1, np.zeros(count)], lower, assets)
    return game, returns, (np.zeros(assets),), programme


def newsvendor(count, products=10):
    """A game with a kink, its demands and x0; and a programme with a variable per shortage."""
    demand = np.random.default_rng(1).lognormal(3, 0.5, (count, products))
    unit, penalty, room = (
        np.linspace(1, 2, products),
        np.linspace(7.3, 3.1, products),
        21.0 * products,
    )
    game = sg.Game(
        [lambda x, demand: unit @ x[0] + penalty @ jnp.maximum(demand - x[0], 0)],
        lambda x, _: x[0].sum() - room,
        lower=0.0,
    )
    link = sparse.kron(np.ones((count, 1)), -np.eye(products))
    matrix = _arrow(np.ones((1, products)), link, -np.eye(products), count)
    cost, limit = np.r_[unit, np.tile(penalty / count, count)], np.r_[room, -demand.ravel()]
    return (
        game,
        demand,
        (np.zeros(products),),
        Programme(None, cost, matrix, limit, 0 * cost, products),
    )
