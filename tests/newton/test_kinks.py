"""Costs that are nearly linear but for a smoothed kink, so derivatives hardly show the way.

The kink's width and the variables' unit are data, so that each game compiles once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import sgadmm_jax as sg

from ..quadratic import SOLVER_NAMES, SOLVERS, flat

COUNT = 500
SHAPES = pytest.mark.parametrize(
    ("width", "unit", "distance"),
    [(1, 1, 0), (0.05, 1, 0), (0.05, 1, 300), (0.002, 1, 3), (0.05, 1e-4, 3), (0.05, 1e5, 3)],
)


def solve(game, data, size, width, unit, distance, **options):
    """The decisions in their natural unit, from a start at about that distance."""
    count = len(next(iter(data.values())))
    data = data | {"width": np.full(count, float(width)), "unit": np.full(count, float(unit))}
    x0 = tuple(unit * distance * np.random.default_rng(1).normal(size=(2, size)))
    solution = sg.solve(game, data, x0, **options)
    assert solution.success and solution.work.full_iterations == 0
    return flat(solution.x) / unit


def hinge(value, theta):
    return theta["width"] * jax.nn.softplus(value / theta["width"])


def miss(i):
    def cost(x, theta):
        error = (x[i] + 0.3 * (1 - 2 * i) * x[1 - i]) / theta["unit"] - theta["aim"][i]
        return jnp.hypot(theta["width"], error[0])

    return cost


MISSES = sg.Game([miss(0), miss(1)])


@SHAPES
@pytest.mark.parametrize("subgame", SOLVERS, ids=SOLVER_NAMES)
def test_absolute_errors(subgame, width, unit, distance):
    aim = np.array([7.0, -2.0])
    x = solve(MISSES, {"aim": aim[None]}, 1, width, unit, distance, method=sg.Newton(subgame))
    np.testing.assert_allclose(x, np.linalg.solve([[1, 0.3], [-0.3, 1]], aim), atol=1e-6)


def leader(x, theta):
    return jnp.hypot(0.002, x[0] - theta[0])


def follower(x, theta):
    return (x[1] - theta[1] - 0.3 * x[0]) ** 2


@jax.jit
def sensitivity(theta, x0, floor):
    game = sg.Game([leader, follower], lower=(floor, -50.0))
    return jax.jacfwd(lambda theta: jnp.stack(sg.solve(game, theta[None], x0).x))(theta)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [0, 30, 300])
@pytest.mark.parametrize(
    ("theta", "floor", "expected"),
    [
        ((7, -2), -np.inf, [[1, 0], [0.3, 1]]),
        ((7, -60), -np.inf, [[1, 0], [0, 0]]),  # The follower is on its bound.
        ((-900, -2), 0, [[0, 0], [0, 1]]),  # The leader is, where its cost is flat.
    ],
)
def test_a_flat_cost_does_not_drown_derivatives(theta, floor, expected, start, dtype):
    jacobian = sensitivity(np.array(theta, dtype), np.array([start, 1], dtype), dtype(floor))
    np.testing.assert_allclose(jacobian, expected, atol=1e-5)


def vendor(i):
    def cost(x, theta):
        own, rival = x[i] / theta["unit"], x[1 - i] / theta["unit"]
        return ((1 + i) * own + 8 * hinge(theta["demand"][i] - own - 0.3 * rival, theta)).sum()

    return cost


VENDORS = sg.Game([vendor(0), vendor(1)])


@pytest.mark.slow
@SHAPES
def test_newsvendors_stock_up_to_their_critical_quantile(width, unit, distance):
    demand = np.random.default_rng(0).normal(50, 5, (COUNT, 2, 3))
    x = solve(VENDORS, {"demand": demand}, 3, width, unit, distance).reshape(2, 3)
    shortage = special.expit((demand - x - 0.3 * x[::-1]) / width).mean(0)
    np.testing.assert_allclose(shortage, np.repeat([[1 / 8], [2 / 8]], 3, 1), atol=1e-6)


def seller(i):
    """Its conditional value at risk at 90%. The last variable is the value at risk."""

    def cost(x, theta):
        own, total = x[i] / theta["unit"], (x[0] + x[1]) / theta["unit"]
        loss = -(theta["price"] - 0.2 * total[:4]) @ own[:4]
        return own[4] + 10 * hinge(loss - own[4], theta)

    return cost


SELLERS = sg.Game([seller(0), seller(1)], lower=([0, 0, 0, 0, -np.inf],) * 2)


@pytest.mark.slow
@SHAPES
def test_risk_averse_sellers(width, unit, distance):
    price = np.random.default_rng(0).normal(2, 1, (COUNT, 4))
    x = solve(SELLERS, {"price": price}, 5, width, unit, distance).reshape(2, 5)
    margin = price - 0.2 * x[:, :4].sum(0)
    for *sales, threshold in x:
        tail = 10 * special.expit((-margin @ sales - threshold) / width) / COUNT
        assert min(sales) > 0.1 and tail.sum() == pytest.approx(1, abs=1e-6)
        np.testing.assert_allclose(tail @ margin, 0.2 * np.array(sales), atol=1e-6)


def logistic(x, theta):
    both = jnp.concatenate(x)
    return jax.nn.softplus(-theta["signed"] @ both) + 1e-3 * both @ both


CLASSIFIERS = sg.Game([logistic] * 2, lambda x, theta: theta["rows"] @ jnp.concatenate(x) - 8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_violated_rows_do_not_hide_a_poor_cost_sample(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(2000, 20)) * np.exp(rng.normal(size=20))
    signed = features * np.sign(features.sum(1) + rng.normal(size=2000))[:, None]
    rows = rng.normal(size=(2000, 12, 20))
    solution = sg.solve(CLASSIFIERS, {"signed": signed, "rows": rows}, 3 * rng.normal(size=(2, 10)))
    assert solution.success and solution.iterations <= 15
    x, rows = flat(solution.x), rows.reshape(-1, 20)
    downhill = special.expit(-signed @ x) @ signed / 2000 - 2e-3 * x
    assert (rows @ x).max() == pytest.approx(8, abs=1e-7)
    assert optimize.nnls(rows[rows @ x > 8 - 1e-6].T, downhill)[1] < 1e-7
