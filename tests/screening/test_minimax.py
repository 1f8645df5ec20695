"""Minimax fits: as many scenarios bind as there are variables, and neighbours are nearly alike."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import sgadmm_jax as sg

pytestmark = pytest.mark.slow

COUNT, TERMS = 10_000, 14


def band(x, theta):
    error = theta["value"] - theta["basis"] @ x[0]["weights"]
    return jnp.stack([error - x[0]["width"], -error - x[0]["width"]])


GAME = sg.Game([lambda x, _: x[0]["width"].sum()], band)


def fit(basis, value, rounds, **options):
    outputs = value.shape[1:]
    x0 = [{"weights": np.zeros((basis.shape[1], *outputs)), "width": np.zeros(outputs)}]
    return sg.solve(GAME, {"basis": basis, "value": value}, x0, max_iterations=rounds, **options)


def least_width(basis, value):
    rows = np.c_[np.r_[-basis, basis], -np.ones(2 * len(value))]
    options = {"primal_feasibility_tolerance": 1e-10, "presolve": False}
    cost = np.eye(rows.shape[1])[-1]
    return linprog(cost, rows, np.r_[-value, value], bounds=(None, None), options=options).fun


def check(basis, value, solution):
    assert solution.success and solution.work.full_iterations == 0
    widths = np.abs(value - basis @ solution.x[0]["weights"]).max(0)
    best = [least_width(basis, column) for column in value.reshape(len(value), -1).T]
    assert np.ravel(widths) == pytest.approx(best, abs=3e-8)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_polynomial_takes_few_rounds(ordered):
    at = np.linspace(-1, 1, COUNT) if ordered else np.random.default_rng(0).uniform(-1, 1, COUNT)
    data = np.polynomial.chebyshev.chebvander(at, TERMS - 1), np.abs(at - 0.2)
    check(*data, fit(*data, rounds=14))


@pytest.mark.parametrize("seed", [16, 19, 46])
def test_a_warm_start_that_jams_needs_no_fallback(seed):
    """The last rounds start nearly feasible, yet whole multipliers must change rows."""
    at = np.random.default_rng(seed).uniform(-1, 1, COUNT)
    bumps = np.exp(-(((at[:, None] - np.linspace(-1, 1, TERMS)) * TERMS / 2) ** 2))
    check(bumps, np.sin(5 * at), fit(bumps, np.sin(5 * at), rounds=18))


def test_many_terms():
    rng = np.random.default_rng(0)
    at = rng.uniform(-1, 1, (COUNT // 2, 2))
    waves = np.cos(3 * at @ rng.normal(size=(2, 40)) + rng.uniform(0, 6, 40))
    check(waves, np.hypot(*at.T), fit(waves, np.hypot(*at.T), rounds=25))


def several_outputs(seed, outputs):
    rng = np.random.default_rng(seed)
    at = rng.uniform(-1, 1, COUNT // 2)
    basis = np.polynomial.chebyshev.chebvander(at, 48 // outputs - 2)
    return basis, np.abs(at[:, None] - rng.uniform(-0.7, 0.7, outputs))


@pytest.mark.parametrize("seed", [2, 4, 7, 12])
def test_several_outputs_do_not_cycle(seed):
    """Each working game has many answers, and there is room for only some of its rows."""
    data = several_outputs(seed, 4)
    check(*data, fit(*data, rounds=35))


@pytest.mark.parametrize("seed", [3, 7, 11])
def test_unbounded_working_games_do_not_drive_the_iterates_far(seed):
    """Two rows of an output do not bound its width. From 1e15, the way back loses all digits."""
    data = several_outputs(seed, 8)
    solution = fit(*data, rounds=25, history=True)
    check(*data, solution)
    assert np.nanmax(np.abs(solution.history.x[0]["weights"])) < 1e11


def test_lanes_that_take_different_numbers_of_passes():
    at = np.random.default_rng(0).uniform(-1, 1, 1000)
    basis, values = np.vander(at, 5), np.stack([at**3, np.abs(at), np.cos(9 * at)])
    solutions = jax.jit(jax.vmap(lambda value: fit(basis, value, rounds=10)))(values)
    assert solutions.work.rounds.min() == 1
    assert solutions.work.passes.max() > solutions.work.passes.min() + 1
    for k, value in enumerate(values):
        check(basis, value, jax.tree.map(lambda a, k=k: a[k], solutions))
