"""Players who are averse to risk, or have unequal shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

from ...quadratic import flat

COUNT, ASSETS = 40, 4


def portfolio(seed):
    rng = np.random.default_rng(seed)
    returns = rng.normal(0.05, 0.2, (COUNT, ASSETS)) + rng.normal(0, 0.1, (COUNT, 1))
    chances = rng.uniform(0.1, 1, COUNT)
    return returns, chances / chances.sum(), [0.05, 0.3, 1.0][seed % 3], [1.0, 0.4][seed % 2]


def investor(tail, weight):
    return sg.Game(
        [lambda x, returns: -returns @ x[0]],
        equalities=lambda x, _: x[0].sum() - 1,
        lower=0.0,
        risk=(sg.CVaR(tail, weight),),
    )


def least_risk(returns, chances, tail, weight):
    """Rockafellar and Uryasev's linear programme."""
    cost = np.r_[-(1 - weight) * chances @ returns, weight, weight * chances / tail]
    matrix = np.hstack([-returns, -np.ones((COUNT, 1)), -np.eye(COUNT)])
    bounds = [(0, None)] * ASSETS + [(-10, None)] + [(0, None)] * COUNT
    whole = np.r_[np.ones(ASSETS), np.zeros(COUNT + 1)][None]
    return optimize.linprog(cost, matrix, np.zeros(COUNT), whole, [1], bounds)


@pytest.mark.parametrize("seed", range(6))
def test_portfolios(seed):
    returns, chances, tail, weight = given = portfolio(seed)
    solution = sg.solve(investor(tail, weight), returns, (np.zeros(ASSETS),), weights=chances)
    np.testing.assert_allclose(solution.x[0], least_risk(*given).x[:ASSETS], atol=1e-6)
    assert solution.costs[0] == pytest.approx(-chances @ returns @ np.asarray(solution.x[0]))


@pytest.mark.slow
def test_verify_measures_regret_in_the_risk_measure():
    returns, chances, tail, weight = given = portfolio(1)
    game, even, best = investor(tail, weight), np.full(ASSETS, 1 / ASSETS), least_risk(*given)
    assert sg.verify(game, returns, (best.x[:ASSETS],), weights=chances).success
    held = least_risk(np.repeat(returns @ even[:, None], ASSETS, 1), chances, tail, weight)
    report = sg.verify(game, returns, (even,), weights=chances)
    assert not report.success and report.regret[0] == pytest.approx(held.fun - best.fun, abs=1e-8)


@pytest.mark.slow
def test_a_cautious_duopolist_and_its_derivatives():
    prices = np.array([6.0, 8, 10, 12, 14])

    def sales(tail, weight):
        costs = [lambda x, price, i=i: x[i] * (x[0] + x[1] - price) for i in range(2)]
        game = sg.Game(costs, lower=0.0, risk=(sg.CVaR(tail, weight), None))
        return jnp.stack(sg.solve(game, prices, (1.0, 1.0)).x)

    def exact(tail, weight):
        feared = (1 - weight) * 10 + weight * (0.2 * 6 + (tail - 0.2) * 8) / tail
        return jnp.stack([2 * feared - 10, 20 - feared]) / 3

    np.testing.assert_allclose(sales(0.3, 0.6), exact(0.3, 0.6), atol=1e-8)
    ours, theirs = (jax.jacfwd(f, (0, 1))(0.3, 0.6) for f in (sales, exact))
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def river(shares):
    linear, square = (0.1, 0.12, 0.15), (0.01, 0.05, 0.01)
    loads = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

    def firm(i):
        return lambda q, _: q[i] * (linear[i] + square[i] * q[i] - 3 + 0.01 * sum(q))

    costs = [firm(i) for i in range(3)]
    game = sg.Game(costs, lambda q, _: loads @ jnp.stack(q) - 100, lower=0.0, shares=shares)
    return sg.solve(game, None, (0.0,) * 3)


@pytest.mark.slow
def test_unequal_shares_of_the_river_basin():
    shares = np.array([0.8038, 1.5043, 0.4592])
    np.testing.assert_allclose(flat(river(shares).x), [0, 6.473, 22.281], atol=1e-2)
    shares[0] = 2
    solution = river(shares)
    q, price = flat(solution.x), solution.multipliers.constraints[0]
    marginal = 0.1 - 3 + 0.01 * q.sum() + 2 * 3.25 * price
    assert q[0] == 0 and solution.multipliers.lower[0] == pytest.approx(marginal)

    def outcome(shares):
        solution = river(shares)
        return jnp.stack([*solution.x, solution.multipliers.lower[0]])

    step = 1e-5 * np.array([1.0, -2, 3])
    expected = (outcome(shares + step) - outcome(shares - step)) / 2
    np.testing.assert_allclose(
        jax.jvp(outcome, (shares,), (step,))[1], expected, rtol=1e-5, atol=1e-12
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.CVaR(0), "tail: expected a number above 0"),
        (lambda: sg.CVaR(0.1, 1.5), "weight: expected a number from 0 to 1"),
        (lambda: sg.Game([abs], risk=sg.CVaR(0.1)), "risk: expected a tuple"),
        (lambda: sg.Game([abs], risk=(0.1,)), r"risk\[0\]: expected a CVaR"),
        (lambda: river((1.0, 1.0)), "shares: expected 3 entries"),
        (lambda: river((1.0, 0.0, 1.0)), r"shares\[1\]: expected a finite positive"),
        (lambda: sg.discard(investor(0.1, 1), None, None, count=1), "CVaR can break"),
        (lambda: sg.assess_risk(investor(0.1, 1), None, None), "CVaR can break"),
    ],
)
def test_malformed_calls_name_the_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_kinks_risk_and_shares_in_one_game_of_two_stages():
    def firm(i):
        def cost(x, y, demand):
            return x[i] ** 2 / 10 + 2 * jnp.abs(y[i] - x[i]) - y[i] * (3 * demand[0] - sum(y))

        return cost

    game = sg.TwoStageGame(
        [firm(i) for i in range(3)],
        lambda x, y, demand: sum(y) - 2 * demand[1],
        recourse_lower=0.0,
        risk=(sg.CVaR(0.1), sg.CVaR(0.3, 0.5), None),
        shares=(1.0, 2.0, 0.5),
    )
    demand = np.random.default_rng(0).uniform(5, 20, (203, 4))[3:]
    assert sg.verify(game, demand, sg.solve(game, demand, (0.0,) * 3, y0=(0.0,) * 3)).success
