"""A market in which risk-averse players trade forward, for tests and the benchmark `averse`.

In the first stage two firms build capacity, and they and a consumer may sell forward. In the second
the firms produce and the consumer buys. The fourth player is an auctioneer, whose decisions are the
forward price x[3] and the spot price y[3]. It is stationary when both markets clear.
"""

import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg

_BUILD_COSTS = (22, 7)  # Of a unit of each firm's capacity.


def forward_market(tail, weight, seed, count=100):
    """The game, its scenarios, x0 and y0.

    The firms have a CVaR of this `tail` and `weight`, and the consumer one of half the weight. A
    scenario has each firm's cost of "fuel", and the "worth" of the consumer's first unit.
    """
    rng = np.random.default_rng(seed)
    worth = rng.normal(150, 30, count)
    fuel = np.c_[rng.normal(15, 2, count), rng.lognormal(np.log(40), 0.25, count)]

    def firm(i):
        def cost(x, y, theta):
            margin = y[3] - theta["fuel"][i]
            built, sold_forward = x[i]
            return _BUILD_COSTS[i] * built - margin * y[i] - sold_forward * (x[3] - y[3])

        return cost

    def consumer(x, y, theta):
        return y[2] * (y[3] - theta["worth"] + y[2] / 2) - x[2] * (x[3] - y[3])

    def auctioneer(x, y, theta):
        return y[3] * (y[0] + y[1] - y[2]) + x[3] * (x[0][1] + x[1][1] + x[2])

    def within_capacity(i):
        return lambda x, y, _: y[i] - x[i][0]

    game = sg.TwoStageGame(
        [firm(0), firm(1), consumer, auctioneer],
        player_constraints=[within_capacity(0), within_capacity(1), None, None],
        lower=[jnp.array([0, -np.inf])] * 2 + [None] * 2,
        recourse_lower=[0.0] * 3 + [None],
        risk=[sg.CVaR(tail, weight)] * 2 + [sg.CVaR(tail, weight / 2), None],
    )
    x0 = (np.zeros(2), np.zeros(2), 0.0, 0.0)
    y0 = (0.0,) * 4
    return game, {"worth": worth, "fuel": fuel}, x0, y0
