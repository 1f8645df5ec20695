"""Derivatives on the central path, against that path as SciPy finds it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

pytestmark = pytest.mark.slow

KAPPA, PRICES = 0.1, np.array([0.3, 0.5, 1.2])


def on_simplex(prices, **options):
    game = sg.Game([lambda x, _: prices @ x[0]], None, lambda x, _: x[0].sum() - 1, lower=0.0)
    start = (np.zeros(3, prices.dtype),)
    return sg.solve(game, None, start, relaxation=KAPPA, **options)


def centre(prices):
    level = optimize.brentq(
        lambda v: (KAPPA / (prices - v)).sum() - 1, -9, prices.min() - 1e-9, xtol=1e-15
    )
    return KAPPA / (prices - level)


def differences(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.stack([function(at + d) - function(at - d) for d in moves], -1) / (2 * step)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_a_linear_cost_on_a_simplex(dtype, atol):
    def answers(prices):
        solution = on_simplex(prices)
        return (solution.x[0], solution.multipliers.lower[0]), solution.x[0]

    (dx, d_bounds), x = jax.jit(jax.jacrev(answers, has_aux=True))(PRICES.astype(dtype))
    np.testing.assert_allclose(x, [1, 0, 0], atol=atol)
    np.testing.assert_allclose(dx, differences(centre, PRICES), atol=atol)
    np.testing.assert_allclose(
        d_bounds, differences(lambda p: KAPPA / centre(p), PRICES), atol=atol
    )


def test_second_derivatives_follow_the_path():
    found = jax.hessian(lambda prices: on_simplex(prices).x[0][0])(PRICES)
    exact = differences(lambda p: differences(centre, p, 1e-4)[0], PRICES, 1e-4)
    np.testing.assert_allclose(found, exact, atol=1e-5)


def test_a_game_with_curved_rows_and_two_bounds():
    radii = np.array([1.0, 1.1, 3.0])

    def equilibrium(given):
        costs = [lambda x, _: x[0] * (x[1] - given[0]), lambda x, _: jnp.exp(x[1]) - 3 * x[1]]
        rows = lambda x, radius: x[0] ** 2 + x[1] ** 2 - radius * given[1]  # noqa: E731
        game = sg.Game(costs, rows, lower=0.0, upper=(given[2], None))
        return jnp.stack(sg.solve(game, radii, (0.0, 0.0), relaxation=KAPPA).x)

    def central(given):
        def forces(x):
            own = np.array([x[1] - given[0] + KAPPA / (given[2] - x[0]), np.exp(x[1]) - 3])
            return own - KAPPA / x + 2 * x * (KAPPA / (radii * given[1] - x @ x)).sum()

        return optimize.fsolve(forces, [0.5, 0.5], xtol=1e-13)

    given = np.array([2.0, 1.0, 0.7])
    np.testing.assert_allclose(
        jax.jacfwd(equilibrium)(given), differences(central, given), atol=1e-6
    )


def test_two_stages():
    demand = np.array([1.0, 2.0, 4.0])

    def stock(prices):
        game = sg.TwoStageGame(
            [lambda x, y, _: prices[0] * x[0] + prices[1] * y[0]],
            lambda x, y, demand: demand - x[0] - y[0],
            recourse_lower=0.0,
        )
        return sg.solve(game, demand, (0.0,), y0=(0.0,), relaxation=KAPPA).x[0]

    def central(prices):
        def forces(z):
            pushes = KAPPA / (z[0] + z[1:] - demand)
            return np.r_[prices[0] - pushes.sum(), prices[1] / 3 - pushes - KAPPA / z[1:]]

        return optimize.fsolve(forces, [2.2, 0.15, 0.25, 2.0], xtol=1e-13)[0]

    prices = np.array([1.0, 2.0])
    np.testing.assert_allclose(jax.grad(stock)(prices), differences(central, prices), atol=1e-6)


def test_there_is_no_path_without_room():
    def answer(limit, **options):
        game = sg.Game([lambda x, _: x[0]], lambda x, _: jnp.stack([x[0] - limit, limit - x[0]]))
        return sg.solve(game, None, (0.0,), relaxation=KAPPA, **options).x[0]

    value, slope = jax.value_and_grad(answer)(1.0)
    assert value == pytest.approx(1) and np.isnan(slope)
    assert jax.grad(answer)(1.0, failed_derivative="zero") == 0


def test_bad_options():
    with pytest.raises(ValueError, match="smoothing and relaxation: expected at most one"):
        on_simplex(PRICES, smoothing=0.1)
    with pytest.raises(ValueError, match="relaxation: expected"):
        sg.solve(sg.Game([lambda x, _: x[0] ** 2]), None, (1.0,), relaxation=0.0)
