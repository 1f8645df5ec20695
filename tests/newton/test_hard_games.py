"""Games that are awkward but have an answer, with either subgame solver."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import sgadmm_jax as sg

from ..quadratic import COUNT, SOLVER_NAMES, SOLVERS, arguments, binding, flat, kkt_error


@pytest.fixture(params=SOLVERS, ids=SOLVER_NAMES)
def solve(request):
    def solve(*args, **options):
        solution = sg.solve(*args, method=sg.Newton(request.param), **options)
        assert solution.success
        return solution

    return solve


@pytest.mark.parametrize("seed", range(5))
def test_linear_programme(solve, seed):
    rng = np.random.default_rng(seed)
    normal, cost = rng.normal(size=(COUNT, 2, 4)), rng.normal(size=4)
    expected = linprog(cost, normal.reshape(-1, 4), np.ones(2 * COUNT), bounds=(None, None)).x
    np.testing.assert_allclose(flat(solve(*arguments(0.0, cost, normal)).x), expected, atol=1e-7)


def test_bilinear_zero_sum_game(solve):
    payoff = np.array([[2.0, -1], [-1, 1]])
    matrix = np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]])
    simplices = arguments(matrix, [-9, -9, -9, -9], np.kron(np.eye(2), [1, 1]), lower=0)
    np.testing.assert_allclose(flat(solve(*simplices).x), (0.4, 0.6, 0.4, 0.6), atol=1e-7)
    np.testing.assert_allclose(flat(solve(*arguments(matrix, x0=[1, 2, 3, 4])).x), 0, atol=1e-7)


@pytest.mark.parametrize("rotation", [0, 1, 30, 1000])
def test_rotational_game(solve, rotation):
    game, data, x0 = binding(rotation=rotation, lower=-1.0, upper=[0.1, np.inf, 2, np.inf])
    assert kkt_error(game, data, solve(game, data, x0)) < 1e-7


def test_lower_equal_to_upper(solve):
    game, data, x0 = binding(lower=[0.3, -np.inf, -1, -1], upper=[0.3, np.inf, -1, 1])
    solution = solve(game, data, x0)
    assert kkt_error(game, data, solution) < 1e-7
    assert solution.x[0][0] == 0.3 and solution.x[1][0] == -1
    np.testing.assert_array_equal(flat(solve(*binding(lower=0.1, upper=0.1)).x), 0.1)


def test_duplicate_scenarios(solve):
    game, data, x0 = binding()
    data = {name: np.tile(a[:2], (COUNT // 2,) + (1,) * (a.ndim - 1)) for name, a in data.items()}
    assert kkt_error(game, data, solve(game, data, x0)) < 1e-7


@pytest.mark.parametrize("width", [1e-3, 1e-9, 0])
def test_thin_feasible_set(solve, width):
    solution = solve(*arguments(None, -1.0, [[1, 1, 1, 1], [-1, -1, -1, -1]], [1 + width, -1]))
    np.testing.assert_allclose(flat(solution.x), (1 + width) / 4, atol=1e-8)


def test_more_active_scenarios_than_the_working_set_holds(solve):
    normal = np.random.default_rng(0).uniform(0, 1, (COUNT, 2, 4))
    solution = solve(*arguments(None, -1 - normal.mean((0, 1)), normal, normal.sum(2)))
    np.testing.assert_allclose(flat(solution.x), 1, atol=1e-7)


def test_starts(solve):
    game, data, x0 = binding()
    answer = solve(game, data, x0).x
    for start in (answer, (np.full(2, 1e6), np.full(2, -1e3))):
        np.testing.assert_allclose(solve(game, data, start).x, answer, atol=1e-7)
    assert solve(*arguments()).iterations == 0


@pytest.mark.parametrize("costs", [1e-9, 1, 1e9])
@pytest.mark.parametrize("rows", [1e-9, 1, 1e9])
@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e-6, 1e3, 1, 1e6)], ids=["plain", "mixed"])
def test_scaling_leaves_the_answer(solve, costs, rows, units):
    game, data, x0 = binding()
    expected, units = solve(game, data, x0), np.array(units)
    assert kkt_error(game, data, expected) < 1e-7
    scaled = {
        "matrix": costs * data["matrix"] / np.outer(units, units),
        "offset": costs * data["offset"] / units,
        "normal": rows * data["normal"] / units,
        "limit": rows * data["limit"],
    }
    np.testing.assert_allclose(flat(solve(game, scaled, x0).x) / units, flat(expected.x), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 1e3, 1e9])
def test_scaling_one_player_moves_the_shared_multiplier(solve, scale):
    gains = np.array([scale, scale, 1, 1])
    solution = solve(*arguments(np.diag(gains), -gains, [[1, 1, 1, 1], [0, 0, 0, 0]]))
    multiplier = 3 / (1 / gains).sum()
    np.testing.assert_allclose(flat(solution.x), 1 - multiplier / gains, atol=1e-7)


@pytest.mark.slow
def test_logarithms_and_roots(solve):
    costs = (
        lambda x, theta: theta * x[0] - jnp.log(x[0]),
        lambda x, theta: theta * x[1] - 2 * jnp.sqrt(x[1]),
        lambda x, theta: x[2] * jnp.log(x[2]) + jnp.log(theta) * x[2],
    )
    theta = np.linspace(50, 150, 200)
    expected = (0.01, 1e-4, np.exp(-1 - np.log(theta).mean()))
    for lower, start in [(-np.inf, 1.0), (-np.inf, 100.0), (0.0, 0.0), (0.0, 5.0)]:
        solution = solve(sg.Game(costs, lower=lower), theta, (start,) * 3)
        np.testing.assert_allclose(solution.x, expected, rtol=1e-6)


@pytest.mark.slow
def test_repeated_equality_and_rows_of_size_zero(solve):
    game = sg.Game(
        [lambda x, theta, i=i: (x[i] - theta[i]) ** 2 for i in range(2)],
        constraints=lambda x, theta: jnp.zeros((0, 3)),
        equalities=lambda x, theta: x[0] + x[1] - 1,
    )
    theta = np.random.default_rng(0).normal(size=(300, 2))
    solution, mean = solve(game, theta, (5.0, 5.0)), theta.mean(0)
    np.testing.assert_allclose(solution.x, mean + (1 - mean.sum()) / 2, atol=1e-8)
    assert solution.multipliers.equalities.sum() == pytest.approx(mean.sum() - 1)
    assert solution.multipliers.constraints.shape == (300, 0, 3)


def test_a_periodic_cost_that_is_linear_at_the_start():
    """Hock and Schittkowski's problem 9. Its minima lie 20 apart along the line."""
    game = sg.Game(
        [lambda x, _: jnp.sin(jnp.pi * x[0][0] / 12) * jnp.cos(jnp.pi * x[0][1] / 16)],
        equalities=lambda x, _: 4 * x[0][0] - 3 * x[0][1],
    )
    (x,) = sg.solve(game, None, (np.zeros(2),)).x
    assert x[0] % 12 == pytest.approx(9, abs=1e-7) and np.abs(x).max() < 1e5


def test_a_tolerated_error_in_a_row_of_fixed_variables_blocks_no_step():
    game = sg.Game(
        [lambda x, _: jnp.cosh(x[0] - 3), lambda x, _: x[1] ** 2],
        lambda x, _: x[1] - (1 - 3e-9),
        lower=(None, 1.0),
        upper=(None, 1.0),
    )
    solution = sg.solve(game, None, (0.0, 1.0))
    assert solution.success and solution.x[0] == pytest.approx(3, abs=1e-7)
    assert solution.work.newton_steps < 30 and solution.work.full_iterations == 0


@pytest.mark.parametrize("start", [2.001, 9.0, 1e3])
def test_steps_stay_in_a_domain_that_no_bound_marks(start):
    game = sg.Game([lambda x, floor: x[0] - jnp.log(x[0] - floor)])
    solution = sg.solve(game, np.array([2.0]), (start,), method=sg.Newton(fallback=False))
    assert solution.x[0] == pytest.approx(3)
