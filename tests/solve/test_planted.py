"""Random monotone games with a planted answer, checked by a KKT residual in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sgadmm_jax as sg

from ..planted import noisy, plant, random_options, wide_options
from ..quadratic import SOLVER_NAMES, SOLVERS

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
@seeded
@given(seed=st.integers(0, 10**6))
def test_random_games_are_solved(solver, seed):
    planted = plant(seed, (2, 3, 1), 100, 2, 1, **random_options(seed, 6))
    solution = planted.solve(method=sg.Newton(solver))
    assert solution.success
    assert planted.residual(solution.x, active=1e-6) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x64", "limit"), [(True, 1e-6), (False, 1e-3)], ids=["float64", "float32"]
)
@seeded
@given(seed=st.integers(0, 10**6))
@example(seed=33)  # Its working game has a face of equilibria, on which rounds could wander.
def test_costless_variables_zero_prices_and_linear_programmes(x64, limit, seed):
    dtype = np.float64 if x64 else np.float32
    planted = plant(seed, equalities=int(seed != 33), dtype=dtype, **wide_options(seed, 5))
    with jax.enable_x64(x64):
        solution = planted.solve(max_iterations=30)
    assert solution.success and solution.x[0].dtype == dtype
    assert planted.residual(solution.x, active=limit) < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x64", "limit"), [(True, 1e-6), (False, 1e-3)], ids=["float64", "float32"]
)
@seeded
@given(seed=st.integers(0, 10**6))
def test_noisy_coefficients_and_tiny_starts(x64, limit, seed):
    dtype = np.float64 if x64 else np.float32
    planted = noisy(plant(seed, equalities=1, dtype=dtype, **wide_options(seed, 5)), seed)
    with jax.enable_x64(x64):
        solution = planted.solve(max_iterations=30, method=sg.Newton(fallback=False))
    assert solution.success and planted.residual(solution.x, active=limit) < limit


@seeded
@given(seed=st.integers(0, 10**6))
def test_float32_games_are_solved_and_never_falsely(seed):
    planted = plant(seed, dtype=np.float32, **random_options(seed, 5))
    solution = planted.solve(max_iterations=30)
    assert solution.success and planted.residual(solution.x, active=1e-3) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10_000_096, 10_000_103])
def test_a_binding_row_whose_variables_are_all_on_their_bounds(seed):
    planted = plant(seed, (1, 1), 1, 3, 0, dtype=np.float32, **wide_options(seed, 2))
    planted = planted if seed % 4 else noisy(planted, seed)
    with jax.enable_x64(False):
        solution = planted.solve(method=sg.Newton(fallback=False))
    assert solution.success and planted.residual(solution.x, active=1e-3) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10_000_028, 10_000_122])
def test_float32_games_that_overflow_their_costs_or_spoil_a_factorisation(seed):
    planted = plant(seed, (8, 7, 5), 500, 3, 2, dtype=np.float32, **wide_options(seed, 20))
    with jax.enable_x64(False):
        solution = (planted if seed % 4 else noisy(planted, seed)).solve(
            method=sg.Newton(fallback=False)
        )
    assert solution.success and planted.residual(solution.x, active=1e-3) < 1e-3


@pytest.mark.slow
@settings(seeded, max_examples=5)
@given(seed=st.integers(0, 10**6))
@example(seed=53)  # These cycle if the working set forgets the scenarios that bound lately.
@example(seed=59)
@example(seed=129)
def test_many_binding_scenarios_need_no_fallback(seed):
    planted = plant(seed, (8, 7, 5), 500, 3, 2, **random_options(seed, 20))
    solution = planted.solve()
    assert solution.success and solution.work.full_iterations == 0
    assert planted.residual(solution.x, active=1e-6) < 1e-6


@pytest.mark.slow
def test_a_hundred_variables_with_as_many_binding():
    planted = plant(0, (30, 50, 20), 400, 1, binding=95, rotation=3.0, bend=1.0, curve=1.0)
    solution = planted.solve()
    assert solution.success and solution.binding.sum() == 95
    assert planted.error(solution.x) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_fewer_scenarios_than_the_working_set(count):
    planted = plant(1, count=count, rotation=10.0, bend=1.0, curve=1.0, pinned=1)
    assert planted.error(planted.solve().x) < 1e-7


@pytest.mark.slow
def test_a_costless_variable_that_only_a_curved_row_holds_at_zero():
    """Its length shrinks with it, which must not make its equation count for nothing."""
    seed = 10000085
    planted = plant(seed, (25, 25), 200, 2, 0, **wide_options(seed, 50))
    solution = planted.solve(max_iterations=10)
    assert solution.success and planted.residual(solution.x, active=1e-6) < 1e-6
