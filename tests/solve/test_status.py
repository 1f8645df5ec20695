"""A small game for each way in which a solve can fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import COSTS, COUNT, arguments, binding, flat, rows


def failing(*args, **options):
    with pytest.warns(sg.SolveWarning) as caught:
        solution = sg.solve(*args, **options)
    assert not solution.success and np.isfinite(flat(solution.x)).all()
    assert [str(warning.message) for warning in caught] == [solution.message]
    assert caught[0].filename == __file__ and solution.message in repr(solution)
    return solution


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("overlap", [1, 1e-5])
def test_two_scenarios_in_conflict(scale, overlap):
    normal, limit = np.zeros((COUNT, 2, 4)), np.full((COUNT, 2), 5.0)
    normal[:, 0], normal[:, 1] = 1, -1
    limit[7, 0], limit[31, 1] = 1, -1 - overlap
    solution = failing(*arguments(None, 1.0, scale * normal, scale * limit))
    assert solution.status == sg.Status.INFEASIBLE and solution.iterations < 10
    assert solution.binding_scenarios.tolist() == [7, 31] and "7, 31" in solution.message


def test_a_scenario_in_conflict_with_the_bounds():
    limit = np.full((COUNT, 2), 9.0)
    limit[12, 1] = -1
    solution = failing(*arguments(normal=1.0, limit=limit, lower=0))
    assert solution.status == sg.Status.INFEASIBLE
    assert solution.binding_scenarios.tolist() == [12]


def test_disjoint_balls_and_inconsistent_equalities():
    game = sg.Game(
        [lambda x, _: x[0] @ x[0]],
        lambda x, theta: ((x[0][:2] - theta[:2]) ** 2).sum() - 1,
        lambda x, theta: x[0][2] - theta[2],
    )
    for far in ([3, 0, 0], [0, 0, 1e-3]):
        theta = np.zeros((50, 3))
        theta[20] = far
        solution = failing(game, theta, (np.ones(3),))
        assert solution.status == sg.Status.INFEASIBLE and solution.binding[20]


@pytest.mark.parametrize(
    ("bad", "field", "at", "function"),
    [(bad, "limit", (23, 1), "constraints") for bad in (np.nan, -np.inf)]
    + [(bad, "offset", (23, 3), "costs[1]") for bad in (np.nan, np.inf, -np.inf)],
)
def test_bad_number_in_one_slack_scenario(bad, field, at, function):
    game, data, x0 = binding()
    data["limit"][23] = 1e3
    data[field][at] = bad
    solution = failing(game, data, x0)
    assert solution.status == sg.Status.NONFINITE and solution.iterations <= 1
    assert f"{function} is NaN or infinite in scenario 23" in solution.message


@pytest.mark.slow
def test_a_derivative_that_is_never_finite_gets_a_hint():
    game = sg.Game(
        [lambda x, theta: jnp.sqrt(x[0] @ (x[0] * theta[0]))],
        lambda x, theta: 1 - jnp.sqrt(x[0] @ (x[0] * theta[1])),
    )
    for k, name in enumerate(("costs[0]", "constraints")):
        theta = np.random.default_rng(0).uniform(1, 2, (4, 2, 2))
        theta[2, k] = 0
        solution = failing(game, theta, (np.ones(2),))
        assert solution.status == sg.Status.NONFINITE
        assert f"derivative of {name} is NaN or infinite in scenario 2" in solution.message
        assert "square root" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"matrix": 0.0, "offset": 1.0},
        {"matrix": 0.0, "offset": 1e-9, "normal": 1.0},
        {"matrix": -np.eye(4), "x0": 1.0},
        {"matrix": np.diag([1.0, 1, 1, 0]), "offset": -1.0, "lower": 0.0},
        {"matrix": np.kron([[1, -1], [-1, 1]], np.eye(2)), "offset": 1.0},
        {"matrix": np.kron([[1, -2], [-2, 1]], np.eye(2)), "offset": -1.0, "lower": 0.0},
    ],
    ids=["linear", "tiny", "concave", "one-ray", "chase", "arms-race"],
)
def test_games_without_an_equilibrium(given):
    solution = failing(*arguments(**given))
    assert solution.status in (sg.Status.DIVERGED, sg.Status.STALLED)
    assert solution.iterations < 1000 and "diagnose" in solution.message


def test_unreachable_tolerance_keeps_the_answer():
    solution = failing(*binding(), tol=1e-30)
    assert solution.status == sg.Status.STALLED and solution.iterations < 50
    np.testing.assert_allclose(solution.x, sg.solve(*binding()).x, atol=1e-7)


def test_iteration_limit_and_continuing():
    solution = failing(*binding(x0=[0, 0, 0, -9]), max_iterations=1)
    assert solution.status == sg.Status.MAX_ITERATIONS and solution.iterations == 1
    assert solution.residual > 1e-8
    assert sg.solve(*binding(), warm_start=solution).success


def test_traced_arguments_out_of_range():
    _, data, x0 = binding()

    @jax.jit
    def status(lower, weights, tol):
        game = sg.Game(COSTS, rows, lower=lower, upper=1.0)
        solution = sg.solve(game, data, x0, weights=weights, tol=tol)
        return solution.status == sg.Status.SOLVED, solution.status == sg.Status.INVALID_INPUT

    ones = np.ones(COUNT)
    assert status(-1.0, ones, 1e-8) == (True, False)
    for given in [
        (2.0, ones, 1e-8),
        (-1.0, -ones, 1e-8),
        (-1.0, 0 * ones, 1e-8),
        (-1.0, ones, -1.0),
    ]:
        assert status(*given) == (False, True)
