"""Kinks in the constraints of a second stage, against the same linear programme in SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

HOURS, COUNT = 3, 8


def cost(size, sold, theta):
    return 6 * size[0] - theta["price"] @ sold[0]


def limits(size, sold, theta):
    """A battery starts half full. Its feeder has a limit, and so has its wear."""
    taken = jnp.cumsum(sold[0])
    return (
        jnp.abs(taken) - size[0] / 2,
        jnp.abs(sold[0]) - theta["feeder"],
        jnp.abs(sold[0]).sum() - 2.5 * theta["feeder"],
    )


BATTERY = sg.TwoStageGame([cost], limits, lambda size, sold, _: sold[0].sum(), lower=0.0)


@pytest.mark.parametrize("seed", range(12))
def test_a_battery_from_a_start_on_every_kink(seed):
    rng = np.random.default_rng(seed)
    data = {"price": rng.normal(30, 25, (COUNT, HOURS)), "feeder": rng.uniform(0.3, 5, COUNT)}
    solution = sg.solve(BATTERY, data, (0.0,), y0=(np.zeros(HOURS),))

    total, one = np.tril(np.ones((HOURS, HOURS))), np.eye(HOURS)
    signs = np.array([*itertools.product([1, -1], repeat=HOURS)])
    block = np.vstack([total, -total, one, -one, signs])
    parts = [2 * HOURS, 2 * HOURS, len(signs)]
    sizes = np.tile(np.repeat([-0.5, 0, 0], parts), COUNT)
    best = optimize.linprog(
        np.r_[6, -data["price"].ravel() / COUNT],
        np.column_stack([sizes, np.kron(np.eye(COUNT), block)]),
        np.outer(data["feeder"], np.repeat([0, 1, 2.5], parts)).ravel(),
        np.column_stack([np.zeros(COUNT), np.kron(np.eye(COUNT), np.ones(HOURS))]),
        np.zeros(COUNT),
        bounds=(None, None),
    )
    assert solution.success and solution.costs[0] == pytest.approx(best.fun, abs=1e-6)
