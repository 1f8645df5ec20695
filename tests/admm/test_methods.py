"""Algorithm 1 as printed, its theorems, and each shortcut of the default method."""

import equinox as eqx
import numpy as np
import pytest
from scipy.optimize import nnls

import sgadmm_jax as sg

from ..quadratic import COUNT, SOLVER_NAMES, SOLVERS, arguments, binding, flat, kkt_error, quietly

pytestmark = pytest.mark.slow

STEPS = 60


def run_paper(game, data, x0, rho, solver=SOLVERS[0], stop_below=1e-300):
    reference = sg.solve(game, data, x0, tol=1e-12)
    method = sg.ADMM.paper(rho, solver, stop_below=stop_below)
    options = {"method": method, "reference": reference, "max_iterations": STEPS, "tol": 1e-14}
    return quietly(sg.solve, game, data, x0, **options), reference


def algorithm_1(data, x, rho, steps):
    """In NumPy, for a symmetric game: each subgame is then a projection, which NNLS solves."""
    duals, iterates = np.zeros((COUNT, 4)), [x]
    for _ in range(steps):
        copies = np.zeros((COUNT, 4))
        for j in range(COUNT):
            inverse = np.linalg.inv(data["matrix"][j] / COUNT + rho * np.eye(4))
            free = inverse @ (rho * x - duals[j] - data["offset"][j] / COUNT)
            normal = data["normal"][j]
            root = np.linalg.cholesky(normal @ inverse @ normal.T)
            multipliers = nnls(root.T, np.linalg.solve(root, normal @ free - data["limit"][j]))[0]
            copies[j] = free - inverse @ normal.T @ multipliers
        x = (duals / rho + copies).mean(0)
        duals += rho * (copies - x)
        iterates.append(x)
    return np.array(iterates)


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
def test_paper_preset_is_algorithm_1(solver):
    game, data, x0 = binding(rotation=0.0, x0=[1, -1, 0.5, 2])
    solution, _ = run_paper(game, data, x0, 0.3, solver)
    expected = algorithm_1(data, flat(x0), 0.3, STEPS)
    np.testing.assert_allclose(np.hstack(solution.history.x), expected, atol=1e-9)
    np.testing.assert_allclose(flat(solution.x), expected[-1], atol=1e-9)
    assert solution.work.rounds == 0 and solution.work.full_iterations == STEPS
    moves = 0.3 * COUNT**0.5 * np.linalg.norm(np.diff(expected, axis=0), axis=1)
    np.testing.assert_allclose(solution.history.dual_residual[1:], moves, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
@pytest.mark.parametrize("rotation", [0.0, 5.0], ids=["potential", "no-potential"])
@pytest.mark.parametrize("rho", [0.05, 5.0])
def test_theorem_1_at_every_iteration(solver, rotation, rho):
    solution, reference = run_paper(*binding(rotation=rotation, lower=-0.2), rho, solver)
    assert reference.binding.any()
    value, step = solution.history.lyapunov, solution.history.consensus_residual
    assert np.isfinite(value).all() and value[-1] < 0.9 * value[0]
    assert (value[1:] <= value[:-1] - rho * step[1:] ** 2 + 1e-10 * value[0]).all()


@pytest.mark.parametrize("factor", [0.2, 1, 5])
def test_theorem_2_on_a_potential_game(factor):
    rng = np.random.default_rng(0)
    matrix = rng.uniform(1, 16, (COUNT, 4, 1)) * np.eye(4)
    bounds = {"monotonicity": 1, "lipschitz": 16}
    rho = factor * sg.guarantees.suggested_penalty(COUNT, **bounds)
    solution, _ = run_paper(*arguments(matrix, rng.normal(size=(COUNT, 4)), x0=1.0), rho)
    value = solution.history.lyapunov[:25]
    assert (value[1:] <= sg.guarantees.linear_rate(COUNT, rho=rho, **bounds) * value[:-1]).all()


def test_theorem_2_fails_without_a_potential():
    turn = np.kron([[0, 30], [-30, 0]], np.eye(2))
    matrix = np.eye(4) + np.resize([1, -1], COUNT)[:, None, None] * turn
    bounds = {"monotonicity": 1, "lipschitz": np.hypot(1, 30)}
    rho = sg.guarantees.suggested_penalty(COUNT, **bounds)
    value = run_paper(*arguments(matrix, x0=1.0), rho)[0].history.lyapunov
    assert sg.guarantees.linear_rate(COUNT, **bounds) == pytest.approx(0.909, abs=5e-4)
    assert (value[-1] / value[-11]) ** 0.1 == pytest.approx(0.988, abs=1e-3)


def test_the_papers_stopping_rule_does_not_decide_success():
    solution, reference = run_paper(*binding(), 1000.0, stop_below=1e-6)
    assert solution.status == sg.Status.STOPPED_EARLY and solution.iterations == 1
    assert np.abs(flat(solution.x) - flat(reference.x)).max() > 0.1
    assert np.isnan(solution.history.residual[2:]).all()


@pytest.mark.parametrize(
    ("method", "stages"),
    [
        (sg.ADMM(), (True, False, False)),
        (sg.ADMM(polish=False), (True, True, False)),
        (sg.ADMM(screening=False), (True, False, True)),
        (sg.ADMM(screening=False, polish=False), (False, False, True)),
        (sg.ADMM.paper(rho=0.3), (False, False, True)),
    ],
    ids=["default", "no-polish", "no-screening", "neither", "paper"],
)
def test_each_shortcut_can_be_switched_off(method, stages):
    game, data, x0 = binding(lower=-0.2)
    solution = sg.solve(game, data, x0, method=method, max_iterations=20_000)
    assert solution.success and kkt_error(game, data, solution) < 1e-7
    work = solution.work
    assert (work.rounds > 0, work.working_iterations > 0, work.full_iterations > 0) == stages


def test_the_fallback_takes_over_when_rounds_give_up(monkeypatch):
    """With Newton steps that never move, ADMM must do it all: plainly, and in one program."""
    from sgadmm_jax._loop import newton

    def stuck(solver, search, at, *_):
        return search._replace(trial=at.point, outcome=0 * search.outcome + newton.Outcome.FAILED)

    monkeypatch.setattr(newton, "advance", stuck)
    game, data, x0 = binding(lower=-0.2)
    data = {name: a[:30] for name, a in data.items()}  # Programs of its own.
    traced = eqx.filter_jit(sg.solve)
    alone = traced(game, data, x0)
    assert alone.status == sg.Status.STALLED and "fallback=True" in alone.message
    with pytest.warns(sg.SolveWarning, match="fallback=True"):
        sg.solve(game, data, x0, method=sg.ADMM(fallback=False))
    asked = traced(game, data, x0, method=sg.ADMM(fallback=True))
    for solution in (sg.solve(game, data, x0), asked):
        assert solution.success and solution.work.full_iterations > 0
        assert kkt_error(game, data, solution) < 1e-7


def test_a_fallback_that_is_no_switch_is_refused():
    with pytest.raises(TypeError, match="fallback: expected True, False or None"):
        sg.ADMM(fallback="yes")
