"""The working game's three economies: few scenarios, few of their rows, and a sample of costs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg
from benchmarks import reference

from ..planted import plant, random_options
from ..quadratic import flat, quietly

COUNT, SIZE = 2000, 20


@pytest.mark.slow
def test_a_long_horizon_agrees_with_numpy():
    example = sg.games.rendezvous(300, seed=7, dt=0.02, horizon=25)
    solution = sg.solve(*example)
    assert solution.success and solution.binding.any() and solution.work.full_iterations == 0
    answer = reference.answer(reference.Rendezvous(example.scenarios, 0.02, 25))
    np.testing.assert_allclose(flat(solution.x), answer, atol=1e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_games_with_many_rows_in_each_scenario(seed):
    planted = plant(seed, (3, 3), 300, 25, 1, **random_options(seed, 6))
    solution = planted.solve()
    assert solution.success and solution.work.full_iterations == 0
    assert planted.residual(solution.x, active=1e-6) < 1e-6


def test_own_rows_and_infeasibility_among_many_rows():
    """Each player's cap binds it alone, though it counts the rival's decision too."""
    caps = np.random.default_rng(0).uniform(1, 2, (200, 2, 30))
    game = sg.Game(
        [lambda x, _: (x[0] - 3) ** 2, lambda x, _: (x[1] - 3) ** 2],
        player_constraints=[
            lambda x, cap: x[0] + x[1] / 2 - cap[0],
            lambda x, cap: x[1] + x[0] / 4 - cap[1],
        ],
        lower=0.0,
    )
    solution = sg.solve(game, caps, (0.0, 0.0))
    answer = np.linalg.solve([[1, 0.5], [0.25, 1]], caps.min((0, 2)))
    np.testing.assert_allclose(solution.x, answer, atol=1e-8)
    for i, multipliers in enumerate(solution.multipliers.player_constraints):
        expected = np.where(caps[:, i] == caps[:, i].min(), 2 * (3 - answer[i]), 0)
        np.testing.assert_allclose(multipliers, expected, atol=1e-7)
    caps[123, 1, 17] = -1
    failed = quietly(sg.solve, game, caps, (0.0, 0.0))
    assert failed.status == sg.Status.INFEASIBLE and failed.binding[123]


def weighted_distance(x, theta):
    return (theta["gain"] * (x[0] - theta["target"]) ** 2).sum()


def test_curvature_that_is_linear_in_the_data_takes_one_round():
    rng = np.random.default_rng(0)
    gain, target = rng.uniform(1, 3, (COUNT, 3)), rng.normal(size=(COUNT, 3))
    data = {"gain": gain, "target": target, "label": np.arange(COUNT)}
    weights = rng.uniform(size=COUNT)
    solution = sg.solve(sg.Game([weighted_distance]), data, (np.ones(3),), weights=weights)
    np.testing.assert_allclose(solution.x[0], weights @ (gain * target) / (weights @ gain), 1e-8)
    assert solution.success and solution.work.rounds == 1


def test_few_variables_with_quadratic_costs_take_two_rounds():
    gains = np.random.default_rng(0).uniform(0.2, 2, (COUNT, 2))
    game = sg.Game(
        [lambda x, t, i=i: (t[i] * x[i] + t[1 - i] * x[1 - i] - 3 - i) ** 2 for i in (0, 1)]
    )
    solution = sg.solve(game, gains, (0.0, 0.0))
    assert solution.success and solution.work.rounds <= 2
    expected = np.linalg.solve(gains.T @ gains, gains.sum(0) * [3, 4])
    np.testing.assert_allclose(solution.x, expected, atol=1e-7)


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_singular_mean_scenario_does_no_harm(offset):
    game = sg.Game([inverse_square])
    solution = sg.solve(game, np.tile([1.0, -1.0], 512) + offset, (5.0,))
    assert solution.success and solution.x[0] == pytest.approx(1, abs=1e-8)


def inverse_square(x, theta):
    return (x[0] - 1) ** 2 / theta**2


def squared_error(x, theta):
    return theta["gain"] * (theta["features"] @ jnp.concatenate(x) - theta["label"]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-7), (np.float32, 2e-3)])
@pytest.mark.parametrize("kind", ["plain", "heavy tail", "sparse", "outlier", "rare and costly"])
def test_least_squares_although_a_sample_misjudges_the_curvature(kind, dtype, atol):
    """One scenario bends the cost in one direction, and some far more than others."""
    rng, index = np.random.default_rng(0), np.arange(COUNT)
    features = np.eye(SIZE)[index % SIZE] if kind == "sparse" else rng.normal(size=(COUNT, SIZE))
    weights = np.where((index % 50 > 0) & (kind == "rare and costly"), 1e-7, 1)[::-1]
    gains = {"heavy tail": np.exp(3 * rng.normal(size=COUNT)), "outlier": 1 + 1e5 * (index == 0)}
    gain = gains.get(kind, 1 / weights)
    label = features.sum(1) + 0.01 * rng.normal(size=COUNT)
    root = np.sqrt(gain * weights)
    answer = np.linalg.lstsq(features * root[:, None], label * root)[0]
    data = {"features": features, "label": label, "gain": gain}
    data, x0 = jax.tree.map(lambda a: a.astype(dtype), (data, (np.full(SIZE // 2, 0.9),) * 2))
    solution = sg.solve(sg.Game([squared_error] * 2), data, x0, weights=weights)
    assert solution.success and solution.work.full_iterations == 0
    np.testing.assert_allclose(flat(solution.x), answer, atol=atol, rtol=0)


def test_unlikely_stiff_scenarios_do_not_let_a_wrong_start_pass():
    weights = np.where(np.arange(COUNT) == 1, 1, 1e-12)
    stiff = weights[:, None] < 1
    data = {"gain": np.float32(1e-4 + 1e9 * stiff), "target": np.float32(np.where(stiff, 1, 1e3))}
    gain = weights * data["gain"][:, 0]
    solution = sg.solve(sg.Game([weighted_distance]), data, (np.float32([1]),), weights=weights)
    assert solution.success
    assert solution.x[0][0] == pytest.approx(gain @ data["target"][:, 0] / gain.sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, 1e308])
def test_broken_multipliers_do_not_let_a_wrong_start_pass(value):
    game, data = sg.Game([to_one], equalities=level), np.array([10.0, -10.0])
    earlier = sg.solve(game, data, (np.zeros(2),))
    broken = dataclasses.replace(earlier.multipliers, equalities=jnp.full(2, value))
    start = dataclasses.replace(earlier, x=(jnp.full(2, 5.0),), multipliers=broken)
    solution = sg.solve(game, data, (np.zeros(2),), warm_start=start)
    assert solution.success
    np.testing.assert_allclose(solution.x[0], 1, atol=1e-8)


def to_one(x, _):
    return ((x[0] - 1) ** 2).sum()


def level(x, theta):
    return theta * (x[0][0] - x[0][1])


def test_a_cost_that_one_scenario_in_a_million_bends_does_not_diverge():
    """Three samples in a row find it linear."""
    gain = np.where(np.arange(10**6) == 500, 1e6, 0)
    solution = sg.solve(sg.Game([lambda x, gain: gain * (x[0] - 3) ** 2 + x[0]]), gain, (0.5,))
    assert solution.success and solution.x[0] == pytest.approx(2.5, abs=1e-8)


def test_curvature_that_is_free_of_data_takes_one_round_and_two_passes():
    prices = np.random.default_rng(0).lognormal(size=(COUNT, 3))
    game = sg.Game([lambda x, price: (jnp.exp(x[0]) - price * x[0]).sum()])
    solution = sg.solve(game, prices, (np.zeros(3),), method=sg.Newton(fallback=False))
    np.testing.assert_allclose(solution.x[0], np.log(prices.mean(0)), atol=1e-8)
    assert solution.work.passes == 2
