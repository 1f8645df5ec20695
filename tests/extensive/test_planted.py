"""Nonlinear two-stage games with no potential, and linear programmes, judged in NumPy."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import quietly
from .planted import plant


@pytest.mark.parametrize("seed", range(30))
def test_planted_games_are_solved(seed):
    planted = plant(seed, 12)
    solution = planted.solve()
    assert planted.kkt_error(solution) < 1e-5
    if planted.unique:
        np.testing.assert_allclose(planted.point(solution), planted.z, atol=1e-5)


@pytest.mark.slow
def test_float32_without_x64_is_never_wrong():
    """Most take about 35 Newton steps. If the weights span six orders of magnitude, rounding
    decides whether a search fails and starts again, which takes about 100 more. So the limit on
    steps is far above both, and the result does not depend on the processor."""
    solved = 0
    with jax.enable_x64(False):
        for seed in range(20):
            planted = plant(seed, 12)
            solution = quietly(planted.solve, np.float32, method=sg.Newton(fallback=False))
            assert solution.x[0].dtype == solution.y[0].dtype == np.float32
            solved += bool(solution.success)
            if solution.success and planted.unique:
                np.testing.assert_allclose(planted.point(solution), planted.z, atol=2e-2)
    assert solved >= 19


@pytest.mark.slow
def test_a_limit_keeps_the_best_point():
    planted = plant(1, 12)
    solution = quietly(planted.solve, max_iterations=5)
    assert solution.status == sg.Status.MAX_ITERATIONS and solution.iterations == 5
    assert np.isfinite(planted.point(solution)).all() and solution.residual > 1e-8
    assert planted.kkt_error(planted.solve(warm_start=solution)) < 1e-5
    assert quietly(planted.solve, time_limit=1e-9).status == sg.Status.TIME_LIMIT
