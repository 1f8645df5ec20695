"""Games with no potential on uneven trees, judged in NumPy."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg

from ...quadratic import quietly
from .planted import plant, uneven

PARENTS = uneven(30, 1)


@pytest.mark.parametrize("seed", range(25))
def test_planted_games_are_solved(seed):
    planted = plant(seed, PARENTS)
    solution = planted.solve()
    assert planted.kkt_error(solution) < 1e-5
    if planted.unique:
        np.testing.assert_allclose(planted.point(solution), planted.x, atol=1e-5)


@pytest.mark.slow
def test_float32_without_x64_is_never_wrong():
    solved = 0
    with jax.enable_x64(False):
        for seed in range(20):
            planted = plant(seed, PARENTS)
            solution = quietly(planted.solve, np.float32, max_iterations=200)
            assert solution.x[0].dtype == np.float32
            solved += bool(solution.success)
            if solution.success and planted.unique:
                np.testing.assert_allclose(planted.point(solution), planted.x, atol=2e-2)
    assert solved >= 16


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10_000_022, 10_000_042, 10_000_050, 10_000_298])
def test_linear_trees_whose_leaves_have_no_costs_and_prices_of_zero_in_float32(seed):
    planted = plant(seed, uneven(150, 2))
    with jax.enable_x64(False):
        solution = planted.solve(np.float32)
    assert solution.success and planted.kkt_error(solution) < 1e-3


@pytest.mark.slow
def test_a_limit_keeps_the_best_point_and_a_warm_start_goes_on():
    planted = plant(1, PARENTS)
    solution = quietly(planted.solve, max_iterations=5)
    assert solution.status == sg.Status.MAX_ITERATIONS
    assert np.isfinite(planted.point(solution)).all()
    solution = planted.solve(warm_start=solution)
    assert planted.kkt_error(solution) < 1e-5
    assert planted.solve(warm_start=solution, max_iterations=1).success
    assert quietly(planted.solve, time_limit=1e-9).status == sg.Status.TIME_LIMIT
