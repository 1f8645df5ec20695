"""A market in which risk-averse players trade forward."""

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg


def forward_market(tail, weight, seed, count=100):
    """Two firms and a consumer may sell forward. An auctioneer picks both prices.

    It returns the arguments of `solve`, and y0.
    """
    rng = np.random.default_rng(seed)
    worth = rng.normal(150, 30, count)
    fuel = np.c_[rng.normal(15, 2, count), rng.lognormal(np.log(40), 0.25, count)]

    def firm(i):
        def cost(x, y, theta):
            (built, sold), margin = x[i], y[3] - theta["fuel"][i]
            return (22, 7)[i] * built - margin * y[i] - sold * (x[3] - y[3])

        return cost

    def consumer(x, y, theta):
        return y[2] * (y[3] - theta["worth"] + y[2] / 2) - x[2] * (x[3] - y[3])

    def auctioneer(x, y, theta):
        return y[3] * (y[0] + y[1] - y[2]) + x[3] * (x[0][1] + x[1][1] + x[2])

    game = sg.TwoStageGame(
        [firm(0), firm(1), consumer, auctioneer],
        player_constraints=[lambda x, y, _, i=i: y[i] - x[i][0] for i in range(2)] + [None] * 2,
        lower=[jnp.array([0, -np.inf])] * 2 + [None] * 2,
        recourse_lower=[0.0] * 3 + [None],
        risk=[sg.CVaR(tail, weight)] * 2 + [sg.CVaR(tail, weight / 2), None],
    )
    return game, {"worth": worth, "fuel": fuel}, (np.zeros(2), np.zeros(2), 0.0, 0.0), (0.0,) * 4
