"""Two owners size batteries, and then trade over one feeder. It is large enough for fused sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

HOURS, COUNT, RNG = 6, 200, np.random.default_rng(0)
PRICE = 30 + 15 * np.sin(np.arange(HOURS)) + RNG.normal(0, 8, (COUNT, HOURS))
DATA = {"price": PRICE.astype(np.float32), "room": RNG.uniform(2, 5, COUNT).astype(np.float32)}


def energy(subsidy):
    def owner(i):
        def cost(x, y, theta):
            sold = [own[0] - own[1] for own in y]
            building = (6 + i - subsidy) * x[i][0] + 4 * x[i][1]
            return building - (theta["price"] - 1.5 * sum(sold)) @ sold[i] + y[i].sum() / 2

        def limits(x, y, _):
            level = x[i][0] / 2 + jnp.cumsum(0.9 * y[i][1] - y[i][0])
            return -level, level - x[i][0], x[i][0] / 2 - level[-1], y[i].sum(0) - x[i][1]

        return cost, limits

    def feeder(x, y, theta):
        flow = sum(own[0] - own[1] for own in y)
        return flow - theta["room"], -flow - theta["room"]

    costs, limits = zip(owner(0), owner(1), strict=True)
    game = sg.TwoStageGame(costs, feeder, None, limits, lower=0.0, recourse_lower=0.0)
    x0, y0 = [np.zeros(2, np.float32)] * 2, [np.zeros((2, HOURS), np.float32)] * 2
    return sum(own[0] for own in sg.solve(game, DATA, x0, y0=y0).x)


@pytest.mark.slow
def test_the_gradient_in_float32_is_right_every_time():
    with jax.enable_x64(False):
        slopes = [jax.grad(energy)(1.0) for _ in range(4)]
        difference = (energy(1.002) - energy(0.998)) / 0.004
    assert slopes == [pytest.approx(float(difference), rel=0.02)] * 4
