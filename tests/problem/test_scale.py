"""Ordinary problems in which some equation's terms all vanish, or are vastly unequal."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

from ..quadratic import hidden_abs, quietly

pytestmark = pytest.mark.slow


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def atol(request):
    with jax.enable_x64(request.param):
        yield 1e-7 if request.param else 2e-3


def solved(game, x0, scenarios=None, **options):
    solution = sg.solve(game, scenarios, x0, **options)
    assert solution.success
    return np.hstack(jax.tree.leaves(solution.x))


def test_free_wind(atol):
    game = sg.Game(
        [lambda x, _: 50 * x[0][1]], None, lambda x, _: x[0].sum() - 60, lower=0, upper=100
    )
    for start in ([0, 0], [100, 100], [60, 0], [1, 59]):
        np.testing.assert_allclose(solved(game, (start,)), (60, 0), atol=atol)


def test_a_variable_defined_by_an_equality(atol):
    game = sg.Game(
        [lambda x, _: x[0][0] ** 2 + 2 * x[0][1] ** 2],
        equalities=lambda x, _: [x[0][0] + x[0][1] - 1, x[0][2] - 0.7 * x[0][0] + 0.3 * x[0][1]],
        lower=([0, 0, -5],),
        upper=5,
    )
    np.testing.assert_allclose(solved(game, ([1, 2, 2],)), (2 / 3, 1 / 3, 11 / 30), atol=atol)


def integrator(x, theta):
    states, controls = jnp.vstack([theta["start"], x[0][:, :2]]), x[0][:, 2]
    return states[1:] - states[:-1] - 0.3 * jnp.stack([states[:-1, 1], controls], 1)


def test_states_as_variables(atol):
    game = sg.Game(
        [lambda x, _: (x[0][:, 0] ** 2 + 0.1 * x[0][:, 2] ** 2).sum()],
        equalities=integrator,
        lower=([-np.inf, -np.inf, -1],),
        upper=([np.inf, np.inf, 1],),
    )
    lag = np.maximum(np.arange(10)[:, None] - np.arange(10), 0)
    for rng in map(np.random.default_rng, range(20)):
        start = 2 * rng.normal(size=2)
        drift = start[0] + 0.3 * start[1] * np.arange(1, 11)
        fit = np.vstack([0.09 * lag, 0.1**0.5 * np.eye(10)]), np.append(-drift, np.zeros(10))
        expected = optimize.lsq_linear(*fit, (-1, 1), method="bvls").x
        x = solved(game, (rng.normal(size=(10, 3)),), {"start": start[None]})
        np.testing.assert_allclose(x[:, 2], expected, atol=atol)


def drive(state, control):
    return state + 0.25 * jnp.stack(
        [control[0] * jnp.cos(state[2]), control[0] * jnp.sin(state[2]), control[1]]
    )


def trip(states, controls):
    return ((states[:, :2] - jnp.array([[2.0, 1.0]])) ** 2).sum() + 0.1 * (controls**2).sum()


def test_a_unicycle_with_states_as_variables(atol):
    def defects(x, _):
        states, controls = x[0]
        return states - jax.vmap(drive)(jnp.pad(states[:-1], ((1, 0), (0, 0))), controls)

    @jax.jit
    @jax.value_and_grad
    def condensed(flat):
        controls = flat.reshape(12, 2)
        return trip(
            jax.lax.scan(lambda s, u: (drive(s, u),) * 2, jnp.zeros(3), controls)[1], controls
        )

    game = sg.Game(
        [lambda x, _: trip(*x[0])], None, defects, lower=((None, -1),), upper=((None, 1),)
    )
    controls = solved(game, ((np.zeros((12, 3)), np.zeros((12, 2))),))[:, 3:]
    with jax.enable_x64(True):
        options = {"jac": True, "bounds": [(-1, 1)] * 24, "tol": 1e-14, "method": "SLSQP"}
        expected = optimize.minimize(
            lambda u: jax.tree.map(np.array, condensed(u)), np.zeros(24), **options
        ).x
    np.testing.assert_allclose(controls.ravel(), expected, atol=max(atol, 1e-5))


@pytest.mark.parametrize("method", [sg.Newton(), sg.ScenarioADMM()], ids=["default", "admm"])
def test_a_variable_held_at_zero(method):
    game = sg.Game(
        [lambda x, theta: (x[0][0] - theta) ** 2 + x[0][1] ** 2],
        equalities=lambda x, _: [x[0][2], x[0].sum() - 1],
    )
    x = solved(game, (np.ones(3),), np.linspace(0, 4, 30), method=method)
    np.testing.assert_allclose(x, (1.5, -0.5, 0), atol=1e-7)


def test_norms_from_zero(atol):
    target = np.array([3.0, 4.0])
    ball = sg.Game(
        [lambda x, _: ((x[0] - target) ** 2).sum()], lambda x, _: jnp.linalg.norm(x[0]) - 1
    )
    np.testing.assert_allclose(solved(ball, (np.zeros(2),)), target / 5, atol=atol)
    ridge = sg.Game([lambda x, _: jnp.linalg.norm(x[0]) ** 2 - target @ x[0]])
    np.testing.assert_allclose(solved(ridge, (np.zeros(2),)), target / 2, atol=atol)


def test_load_shedding_in_float32():
    game = sg.Game(
        [lambda x, theta: theta["price"] @ x[0]],
        lambda x, theta: x[0] - theta["capacity"],
        lambda x, theta: x[0].sum() - theta["load"],
        lower=0.0,
    )
    for rng in map(np.random.default_rng, range(12)):
        price, capacity = (
            np.append(rng.uniform(10, 90, 29), 1e9),
            np.append(rng.uniform(20, 100, 29), 1e4),
        )
        data = {"price": price[None], "capacity": capacity[None], "load": rng.uniform(500, 1200, 1)}
        expected = optimize.linprog(
            price, None, None, np.ones((1, 30)), data["load"], [(0, c) for c in capacity]
        ).x
        with jax.enable_x64(False):
            np.testing.assert_allclose(solved(game, (np.zeros(30),), data), expected, atol=0.05)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("what", ["cost", "row", "state"])
def test_rescaling_lets_no_wrong_point_pass(scale, what):
    """One player's state has no cost, and the point is balanced but for that state's equation."""
    units = {"cost": np.ones(1), "row": np.ones(1), "state": np.ones(1)} | {what: np.full(1, scale)}
    game = sg.Game(
        [lambda x, t: t["cost"] * (x[0][0] - 1) ** 2, lambda x, _: (x[1] - 2) ** 2],
        equalities=lambda x, t: t["row"] * (x[0][0] - x[0][1] / t["state"]),
    )
    right = sg.solve(game, units, (np.zeros(2), 0.0))
    np.testing.assert_allclose(right.x[0] / np.array([1, units["state"][0]]), 1, atol=1e-7)
    price = np.full(1, 2e-4 * units["cost"][0] / units["row"][0])
    x = ((1 - 1e-4) * np.array([1, units["state"][0]]), np.array(2.0))
    wrong = jax.tree.map(
        jnp.asarray, replace(right, x=x, multipliers=replace(right.multipliers, equalities=price))
    )
    assert not quietly(sg.solve, game, units, x, warm_start=wrong, max_iterations=0).success


def test_a_failure_prefers_a_feasible_point_to_the_start():
    game = sg.Game(
        [lambda x, _: (x[0][0] - 0.2) ** 2 + hidden_abs(x[0][0])],
        None,
        lambda x, _: x[0].sum() - 60,
    )
    solution = quietly(sg.solve, game, None, (np.ones(2),), max_iterations=8)
    np.testing.assert_allclose(solution.x[0], (0, 60), atol=1e-2)
    assert not solution.success and "kink" in solution.message
