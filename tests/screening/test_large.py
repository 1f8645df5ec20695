"""Working games large enough for gradients taken row by row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg
from benchmarks import grids
from sgadmm_jax._runtime import platform

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_dispatch_with_linear_costs_agrees_with_clarabel(seed):
    """A line's rows in different scenarios are nearly parallel."""
    grid = grids.read("case118")
    grid = grid._replace(square=0 * grid.square, linear=grid.linear + np.arange(len(grid.bus)))
    grid = grid._replace(rating=np.full(len(grid.rating), 200.0 - 3 * seed))
    errors = 0.03 * grid.load * np.random.default_rng(seed).normal(size=(200, len(grid.load)))
    game, x0, _ = grids.dispatch(grid, firms=1)
    solution = sg.solve(game, errors, x0)
    assert solution.success and solution.work.full_iterations == 0
    z = np.concatenate([solution.x[0]["p"], solution.x[0]["alpha"]])
    assert np.abs(grids.generation(grid, 1, errors)(z)).max() < 1e-7


def test_dispatch_with_quadratic_costs_and_nearly_free_hydro():
    """Its costs depend on the total error and its square, and span five orders of magnitude."""
    grid = grids.read("case24_ieee_rts")
    errors = 0.03 * grid.load * np.random.default_rng(1).normal(size=(1000, len(grid.load)))
    game, x0, _ = grids.dispatch(grid, firms=1)
    solution = sg.solve(game, errors, x0)
    assert solution.success and solution.work.full_iterations == 0
    z = np.concatenate([solution.x[0]["p"], solution.x[0]["alpha"]])
    assert np.abs(grids.generation(grid, 1, errors)(z)).max() < 1e-7


def test_a_sample_when_a_chunk_holds_one_scenario(monkeypatch):
    """Least squares on a line in t. The mean cost depends on the means of t and its square."""
    monkeypatch.setattr(platform, "_CPU_CHUNK", 1)
    rng = np.random.default_rng(0)
    times, (weight, aim, bend) = rng.normal(size=300), rng.uniform(1, 2, (3, 6))

    def cost(x, t):
        return weight @ (x[0][0] + x[0][1] * t - aim - bend * t) ** 2 + (x[0] ** 2).sum()

    solution = sg.solve(sg.Game([cost]), times, (np.zeros((2, 6)),))
    moments = np.array([[1, times.mean()], [times.mean(), (times**2).mean()]])
    exact = np.linalg.solve(
        np.kron(moments, np.diag(weight)) + np.eye(12), (moments @ [aim, bend] * weight).ravel()
    )
    assert solution.success and solution.work.rounds <= 2
    np.testing.assert_allclose(solution.x[0].ravel(), exact, atol=1e-8)


def test_a_grid_whose_lines_are_too_weak():
    grid = grids.read("case118")
    grid = grid._replace(square=0 * grid.square, rating=np.full(len(grid.rating), 60.0))
    errors = 0.03 * grid.load * np.random.default_rng(0).normal(size=(200, len(grid.load)))
    game, x0, _ = grids.dispatch(grid, firms=1)
    with pytest.warns(sg.SolveWarning):
        solution = sg.solve(game, errors, x0, max_iterations=6)
    assert solution.status == sg.Status.INFEASIBLE and grids.generation(grid, 1, errors) is None


def test_curved_rows_beside_one_with_no_derivative_and_one_with_no_limit():
    """Each variable's cap is tightest in its own scenario, and a ball holds the first ten."""
    size, rng = 100, np.random.default_rng(0)
    data = {"cap": rng.uniform(1, 2, (120, size)), "radius": rng.uniform(2, 3, 120)}
    data["cap"][:, -2] = np.inf
    target = np.r_[rng.uniform(0.5, 3, size - 1), 0]

    @jax.custom_jvp
    def length(z):
        """A norm that the solver takes for smooth. Its derivative at zero is NaN."""
        return jnp.abs(z)

    length.defjvp(lambda z, dz: (length(z[0]), z[0] / length(z[0]) * dz[0]))

    def rows(x, theta):
        ball = x[0][:10] @ x[0][:10] - theta["radius"] ** 2
        return x[0] - theta["cap"], ball, length(x[0][-1]) - 1

    game = sg.Game([lambda x, _: ((x[0] - target) ** 2).sum()], rows)
    solution = sg.solve(game, data, (np.zeros(size),))
    cap, radius = data["cap"].min(0), data["radius"].min()

    def inside(shrink):
        return np.minimum(target / np.where(np.arange(size) < 10, shrink, 1), cap)

    shrink = optimize.brentq(lambda s: np.linalg.norm(inside(s)[:10]) - radius, 1, 9, xtol=1e-14)
    assert solution.success and solution.work.full_iterations == 0
    np.testing.assert_allclose(solution.x[0], inside(shrink), atol=1e-7)
    assert solution.multipliers.constraints[1].sum() == pytest.approx(shrink - 1, abs=1e-6)


@pytest.mark.parametrize("start", [0.0, -1e3])
def test_affine_rows_keep_their_gradients_while_the_sample_catches_up(start):
    """The caps are found at once. The costs' curvature varies, so more rounds follow."""
    size, rng = 100, np.random.default_rng(0)
    data = {name: rng.uniform(1, 2, (120, size)) for name in ("slope", "cap", "aim")}

    def cost(x, theta):
        return (jnp.sqrt(1 + (x[0] - theta["aim"] + 0.9) ** 2) + 0.1 * x[0] ** 2).sum()

    game = sg.Game([cost], lambda x, theta: theta["slope"] * x[0] - theta["cap"])
    solution = sg.solve(game, data, (np.full(size, start),))

    def derivative(z, aims):
        return ((z - aims + 0.9) / np.sqrt(1 + (z - aims + 0.9) ** 2)).mean() + 0.2 * z

    free = np.array([optimize.brentq(derivative, -9, 9, (aims,), 1e-14) for aims in data["aim"].T])
    cap = (data["cap"] / data["slope"]).min(0)
    assert solution.success and solution.work.rounds > 2 and 0 < (cap < free).sum() < size
    np.testing.assert_allclose(solution.x[0], np.minimum(free, cap), atol=1e-7)
