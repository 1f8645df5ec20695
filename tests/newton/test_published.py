"""Problems from the Facchinei-Kanzow library and Harker, with their published answers."""

import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import SOLVER_NAMES, SOLVERS, flat

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)]


def solve(game, x0, solver):
    solution = sg.solve(game, None, x0, method=sg.Newton(solver))
    assert solution.success
    return solution


def test_a11(solver):
    costs = (lambda x, _: (x[0] - 1) ** 2, lambda x, _: (x[1] - 0.5) ** 2)
    solution = solve(sg.Game(costs, lambda x, _: x[0] + x[1] - 1), (0, 0), solver)
    np.testing.assert_allclose(solution.x, (0.75, 0.25), atol=1e-8)
    np.testing.assert_allclose(solution.multipliers.constraints, 0.5, atol=1e-8)
    np.testing.assert_allclose(solution.costs, (1 / 16, 1 / 16), atol=1e-8)


def test_harker(solver):
    costs = (
        lambda x, _: x[0] * (x[0] + 8 / 3 * x[1] - 34),
        lambda x, _: x[1] * (x[1] + 5 / 4 * x[0] - 24.25),
    )
    game = sg.Game(costs, lambda x, _: x[0] + x[1] - 15, lower=0, upper=10)
    for x0 in [(0.0, 0.0), (10.0, 10.0), (10.0, 0.0), (-5.0, 50.0)]:
        np.testing.assert_allclose(solve(game, x0, solver).x, (5, 9), atol=1e-6)


def test_a13_river_basin(solver):
    a, b = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01)
    emissions = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
    costs = [lambda q, _, i=i: q[i] * (a[i] + b[i] * q[i] - 3 + 0.01 * sum(q)) for i in range(3)]
    game = sg.Game(costs, lambda q, _: emissions @ jnp.stack(q) - 100, lower=0)
    solution = solve(game, [0, 0, 0], solver)
    np.testing.assert_allclose(solution.x, (21.1447960, 16.0278534, 2.7259627), atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.constraints, (0.57436, 0), atol=1e-5)


def test_a16_cournot(solver):
    def cost(i, c, b):
        p = 1 + 1 / b
        return lambda q, _: (
            c * q[i] + 5 ** (-1 / b) * q[i] ** p / p - q[i] * (5000 / sum(q)) ** (1 / 1.1)
        )

    costs = list(map(cost, range(5), (10, 8, 6, 4, 2), (1.2, 1.1, 1, 0.9, 0.8)))
    game = sg.Game(costs, lambda q, _: sum(q) - 75, lower=0)
    expected = (10.4038481, 13.0358833, 15.4073905, 17.3815497, 18.7713284)
    for start in (10.0, 1000.0, 0.01, 0.0):
        np.testing.assert_allclose(solve(game, [start] * 5, solver).x, expected, atol=1e-6)


def test_a17(solver):
    def first(x, _):
        (a, b), c = x
        return a**2 + a * b + b**2 + (a + b) * c - 25 * a - 38 * b

    def rows(x, _):
        (a, b), c = x
        return [a + 2 * b - c - 14, 3 * a + 2 * b + c - 30]

    game = sg.Game((first, lambda x, _: x[1] * (x[1] + x[0].sum() - 25)), rows, lower=0)
    solution = solve(game, ([0, 0], 0), solver)
    np.testing.assert_allclose(flat(solution.x), (0, 11, 8), atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.constraints, (3, 1), atol=1e-6)


def test_a8(solver):
    def own(x, _):
        return x[0] + x[1] - 1, x[2] - x[0] - x[1]

    costs = (
        lambda x, _: -x[0],
        lambda x, _: (x[1] - 0.5) ** 2,
        lambda x, _: (x[2] - 1.5 * x[0]) ** 2,
    )
    game = sg.Game(costs, player_constraints=(own, own, None), lower=0, upper=(None, None, 2))
    # An even split of the first row's price is no equilibrium, and most starts head for it.
    for x0 in [
        (0.0,) * 3,
        (1.0,) * 3,
        (10.0,) * 3,
        *np.random.default_rng(0).uniform(0, 3, (9, 3)),
    ]:
        a, b, c = solve(game, tuple(map(float, x0)), solver).x
        assert 0.5 - 1e-6 <= a <= 2 / 3 + 1e-6
        np.testing.assert_allclose((b, c), (1 - a, 1.5 * a), atol=1e-6)
