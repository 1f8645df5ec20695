"""Tiny, noisy and huge numbers, rays that cost nearly nothing, and conflicts that are slight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

from ..quadratic import quietly

NEWTON = sg.Newton(fallback=False)


@pytest.mark.parametrize("tiny", [0.1 + 0.2 - 0.3, 1e-12, 1e-10, 1e-7, 1e-5])
def test_a_tiny_cost_in_a_linear_programme(tiny):
    game = sg.TwoStageGame(
        [lambda x, y, _: tiny * x[0][0] + 2 * x[0][1] + 5 * y[0]],
        equalities=lambda x, y, demand: x[0].sum() + y[0] - demand,
        lower=0.0,
        upper=([4, np.inf],),
        recourse_lower=0.0,
    )
    demand = np.random.default_rng(0).uniform(5, 15, 20)
    solution = sg.solve(game, demand, (np.zeros(2),), y0=(0.0,), method=NEWTON)
    expected = 4 * tiny + 2 * (demand.min() - 4) + 5 * (demand.mean() - demand.min())
    assert solution.costs[0] == pytest.approx(expected, abs=1e-7)


PROGRAMME = sg.TwoStageGame(
    [lambda x, y, t: t["cost"] @ jnp.concatenate([x[0], y[0]])],
    lambda x, y, t: t["matrix"] @ jnp.concatenate([x[0], y[0]]) - t["limit"],
    lower=0.0,
    recourse_lower=0.0,
)


def by_highs(data, first):
    count, rows, size = data["matrix"].shape
    blocks = np.einsum("st,smk->smtk", np.eye(count), data["matrix"][:, :, first:])
    matrix = np.hstack(
        [a.reshape(count * rows, -1) for a in (data["matrix"][:, :, :first], blocks)]
    )
    cost = np.append(data["cost"][:, :first].sum(0), data["cost"][:, first:size]) / count
    return optimize.linprog(cost, matrix, data["limit"].ravel())


@pytest.mark.slow
def test_programmes_whose_zeros_are_rounding_noise():
    for rng in map(np.random.default_rng, range(60)):
        matrix = rng.normal(size=(4, 7)) * (rng.random((4, 7)) < 0.6)
        inside = rng.uniform(0, 3, (6, 7)) * (rng.random(7) < 0.7)
        inside[:, :3] = inside[0, :3]
        data = {
            "cost": np.tile(rng.uniform(0, 5, 7) * (rng.random(7) < 0.7), (6, 1)),
            "matrix": np.tile(matrix, (6, 1, 1)),
            "limit": inside @ matrix.T + rng.uniform(0, 1, (6, 4)) * (rng.random(4) < 0.5),
        }
        noisy = {k: a + (a == 0) * 1e-16 * rng.normal(size=a.shape[1:]) for k, a in data.items()}
        solution = sg.solve(PROGRAMME, noisy, (np.zeros(3),), y0=(np.zeros(4),), method=NEWTON)
        assert solution.costs[0] == pytest.approx(by_highs(data, 3).fun, abs=1e-6)


def storage_rows(x, y, theta):
    (sun, wind, store), (charge, discharge, level) = x[0], y[0]
    made = theta["sun"] * sun + theta["wind"] * wind
    return theta["load"] + charge - discharge - made, level - store


def storage_levels(x, y, _):
    charge, discharge, level = y[0]
    return level - jnp.roll(level, 1) - 0.95 * charge + discharge / 0.95


@pytest.mark.slow
@pytest.mark.parametrize("wear", [1e-3, 1e-6, 0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_storage_that_costs_nearly_nothing_to_cycle(wear, seed):
    rng, price = np.random.default_rng(seed), np.array([5e4, 1.1e5, 1.5e4])
    data = {name: rng.random((2, 4)) for name in ("sun", "wind")}
    data["load"] = rng.normal(5000, 500, (2, 4))

    def cost(x, y, _):
        return price @ x[0] + wear * y[0][1].sum()

    def whole(function):
        def flat(z):
            y = z[3:].reshape(2, 3, 4)
            each = jax.vmap(lambda y, theta: function((z[:3],), (y,), theta))(y, data)
            return jnp.concatenate([a.ravel() for a in jax.tree.leaves(each)])

        return jax.jit(jax.jacfwd(flat))(np.zeros(27)), -jax.jit(flat)(np.zeros(27))

    best = optimize.linprog(whole(cost)[0].mean(0), *whole(storage_rows), *whole(storage_levels))
    game = sg.TwoStageGame([cost], storage_rows, storage_levels, lower=0.0, recourse_lower=0.0)
    solution = sg.solve(game, data, (np.zeros(3),), y0=(np.zeros((3, 4)),), method=NEWTON)
    assert solution.costs[0] == pytest.approx(best.fun, rel=1e-8)
    short = (best.x[:3] * (1 - 1e-10),)
    assert sg.respond(game, data, short, (np.zeros((3, 4)),), method=NEWTON).success


@pytest.mark.slow
@pytest.mark.parametrize("tiny", [2e-38, 1e-45, 1e-20, 1e-8])
def test_a_tiny_start_in_float32(tiny):
    game = sg.Game(
        [lambda x, _: (x[0] - 1) ** 2, lambda x, _: x[1] @ x[1]],
        lambda x, _: x[0] ** 2 - 0.25,
        lower=-2.0,
        upper=2.0,
    )
    solution = sg.solve(game, None, (np.float32(0), np.float32([tiny, 0])), method=NEWTON)
    np.testing.assert_allclose(np.hstack(solution.x), [0.5, 0, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("count", [1, 500])
def test_a_cost_that_falls_ever_more_slowly_has_no_minimum(dtype, count):
    game = sg.Game([lambda x, t: (x[0][0] - x[0][1]) ** 2 / 2 - t * jnp.log(x[0]).sum()])
    given = (np.linspace(1, 2, count, dtype=dtype), (np.ones(2, dtype),))
    assert quietly(sg.solve, game, *given, method=NEWTON).status == sg.Status.DIVERGED


NEAREST = sg.Game(
    [lambda x, t: ((x[0] - t["aim"]) ** 2).sum()], lambda x, t: t["normal"] @ x[0] - t["limit"]
)


@pytest.mark.parametrize(
    ("dtype", "gap"), [(np.float64, 1e-5), *((np.float32, gap) for gap in (1e-2, 3e-3, 1e-3))]
)
def test_rows_in_slight_conflict(dtype, gap):
    for rng in map(np.random.default_rng, range(10)):
        normal, limit = rng.normal(size=(12, 20)), rng.uniform(0.1, 1, 12)
        many = 8 if dtype == np.float64 else 2
        normal[0], limit[:many] = -normal[1:many].sum(0), -gap
        data = {"aim": rng.normal(size=20), "normal": normal, "limit": limit}
        data = {name: a[None].astype(dtype) for name, a in data.items()}
        solution = quietly(sg.solve, NEAREST, data, (np.zeros(20, dtype),), method=NEWTON)
        assert solution.status == sg.Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_entropic_risk_whose_best_scale_is_zero_ends_soon(seed):
    """With fewer scenarios than one over the tail, it is the worst loss."""
    returns = np.random.default_rng(seed).normal(0.05, 0.2, (60, 4))

    def cost(x, r):
        weights, level, scale = x[0]
        return level + scale * (jnp.exp((-r @ weights - level) / scale) / 0.01 - 1)

    game = sg.Game([cost], None, lambda x, _: x[0][0].sum() - 1, lower=((0.0, None, 0.0),))
    x0, method = ((np.full(4, 0.25), 0.0, 1.0),), NEWTON if seed else None
    # Newton's method gives up after about 50 iterations, and the fallback after about 1,000.
    options = {"method": method, "max_iterations": 300 if seed else 5000}
    solution = quietly(sg.solve, game, returns, x0, **options)
    rows, total = np.c_[-returns, -np.ones(60)], [[1, 1, 1, 1, 0]]
    worst = optimize.linprog(np.eye(5)[4], rows, np.zeros(60), total, [1], [(0, 1)] * 4 + [(-9, 9)])
    # The curvature is vast where it fails, and must not let a solve from there pass.
    onward = quietly(sg.solve, game, returns, x0, warm_start=solution, **options)
    for found in (solution, onward):
        assert found.status != sg.Status.MAX_ITERATIONS
        assert not found.success or found.costs[0] == pytest.approx(worst.fun, abs=1e-5)


@pytest.mark.slow
def test_a_constant_added_to_a_cost_under_cvar_changes_nothing():
    game = sg.Game(
        [lambda x, t: t[1] + ((x[0] - t[0]) ** 2).sum() + t[0][::-1] @ x[0]],
        risk=[sg.CVaR(0.2, 0.7)],
    )
    for rng in map(np.random.default_rng, range(40)):
        aims = rng.normal(size=(30, 3))
        plain, raised = (
            sg.solve(game, (aims, np.full(30, c)), (np.zeros(3),), method=NEWTON) for c in (0, 1e6)
        )
        np.testing.assert_allclose(raised.x[0], plain.x[0], atol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_second_stage_of_weight_zero():
    weights = np.array([0.0, 1, 1, 1, 1, 1])

    def reaction(limit, data):
        given = (PROGRAMME, data | {"limit": limit}, (np.zeros(3),))
        return sg.solve(*given, y0=(np.zeros(4),), weights=weights, method=NEWTON).y[0][0]

    for rng in map(np.random.default_rng, range(26)):
        matrix = -rng.uniform(0.1, 1, (6, 4, 7)) * (rng.random((6, 4, 7)) < 0.7)
        matrix[:, :, 3:] -= np.eye(4)[None]
        data = {"cost": np.tile(rng.uniform(1, 3, 7), (6, 1)), "matrix": matrix}
        limit, change = -rng.uniform(1, 3, (6, 4)), rng.normal(size=(6, 4))
        ends = [reaction(limit + h * change, data) for h in (1e-5, -1e-5)]
        slope = jax.jvp(lambda a, data=data: reaction(a, data), (limit,), (change,))[1]
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, atol=1e-3)
