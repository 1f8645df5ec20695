"""Plain calls and `jit` give the right answer with JAX's default compiler, and no fallback."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

NO_FALLBACK = sg.Newton(fallback=False)
DATA = np.random.default_rng(0).normal(size=(21, 2))
MEAN = DATA.mean(0)


def smooth(data):
    costs = [
        lambda x, t: (x[0] - t[0] - 1) ** 2 + 0.3 * x[0] * x[1],
        lambda x, t: (x[1] - t[1] - 1) ** 2,
    ]
    game = sg.Game(costs, lambda x, t: x[0] + x[1] - 1 - 0.1 * t[0])
    return sg.solve(game, data, (0.0, 0.0), method=NO_FALLBACK)


def smooth_answer(data):
    """From the KKT system with the tightest scenario's constraint active."""
    matrix = [[2, 0.3, 1], [0, 2, 1], [1, 1, 0]]
    return np.linalg.solve(matrix, [*(2 + 2 * data.mean(0)), 1 + 0.1 * data[:, 0].min()])[:2]


def two_stages(data):
    game = sg.TwoStageGame([lambda x, y, t: (x[0] + y[0] - t[0]) ** 2 + y[0] ** 2])
    return sg.solve(game, data, (0.0,), y0=(0.0,), method=NO_FALLBACK)


def kink(data):
    return sg.solve(sg.Game([lambda x, t: jnp.abs(x[0] - t[0])]), data, (0.0,), method=NO_FALLBACK)


def risk(data):
    game = sg.Game([lambda x, t: x[0] * (x[0] / 2 - 5 - t[0])], risk=[sg.CVaR(1 / 3)])
    return sg.solve(game, data, (1.0,), method=NO_FALLBACK)


def tree(data):
    game = sg.MultistageGame([lambda previous, x, t: (x[0] - previous[0] - t) ** 2], (0.0,))
    return sg.solve(game, sg.ScenarioTree([-1, 0, 0], data[:3, 0]), (0.0,), method=NO_FALLBACK)


def crowd(data):
    def cost(own, total, _, t):
        return own * (total - t[0])

    return sg.solve(sg.AggregativeGame(cost, np.zeros(2)), data, 0.0, method=NO_FALLBACK)


def sparse(data):
    game = sg.Game([lambda x, t: ((x[0] - t[0]) ** 2).sum() + (jnp.diff(x[0]) ** 2).sum()])
    return sg.solve(game, data, (np.zeros(600),), method=NO_FALLBACK)


def by_admm(data):
    game, method = (
        sg.Game([lambda x, t: (x[0] - t[0]) ** 2]),
        sg.ScenarioADMM(),
    )
    return sg.solve(game, data, (0.0,), method=method)


ANSWERS = {
    smooth: smooth_answer(DATA),
    two_stages: MEAN[0],
    kink: np.median(DATA[:, 0]),
    risk: 5 + np.sort(DATA[:, 0])[:7].mean(),
    tree: DATA[0, 0] + np.array([0, *DATA[1:3, 0]]),
    crowd: MEAN[0] / 3,
    sparse: MEAN[0],
    by_admm: MEAN[0],
}


@pytest.mark.parametrize(
    "solve",
    [
        smooth,
        two_stages,
        kink,
        *(
            pytest.param(solve, marks=pytest.mark.slow)
            for solve in (risk, tree, crowd, sparse, by_admm)
        ),
    ],
)
def test_a_plain_call_and_jit_agree_on_the_answer(solve):
    plain, jitted = solve(DATA), jax.jit(solve)(DATA)
    assert plain.success
    assert jitted.success
    np.testing.assert_allclose(np.ravel(plain.x), ANSWERS[solve], atol=1e-7)
    np.testing.assert_allclose(np.ravel(jitted.x), ANSWERS[solve], atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_a_small_game_takes_one_round_in_a_plain_call(seed):
    data = np.random.default_rng(seed).normal(size=DATA.shape)
    solution = smooth(data)
    assert solution.iterations == 1
    np.testing.assert_allclose(solution.x, smooth_answer(data), atol=1e-7)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("count", [20_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_sums_over_many_scenarios_match_numpy(count, transform):
    """jaxlib 0.10.2 gets such sums wrong from scenario 16,384 on."""
    rng = np.random.default_rng(0)
    points, matrices = rng.normal(size=(count, 3)), rng.normal(size=(2, 3, 3))
    images = np.einsum("aij,sj->sai", matrices, points)
    sizes = (images**2).sum((1, 2))

    def size(point):
        return ((matrices @ point) ** 2).sum()

    def second_player_cost(x, _):
        return (x[1] - 1000) ** 2

    costs = [lambda x, t: x[0] ** 2 / 2 - x[0] * size(t), second_player_cost]
    game = sg.Game(costs, lambda x, t: x[1] + size(t) - 500)

    def answer(points):
        return jnp.stack(sg.solve(game, points, (0.0, 0.0), method=NO_FALLBACK).x)

    np.testing.assert_allclose(transform(answer)(points), [sizes.mean(), 500 - sizes.max()])

    found = transform(lambda points: sg.validate(game, points, (1.0, 480.0)))(points)
    assert found.violations == (sizes > 20).sum()
    assert found.costs[0] == pytest.approx(0.5 - sizes.mean(), rel=1e-10)

    gradient = transform(jax.grad(lambda points: answer(points)[0]))(points)
    wanted = 2 * np.einsum("sai,aij->sj", images, matrices) / count
    np.testing.assert_allclose(gradient, wanted, rtol=1e-6, atol=1e-12)
