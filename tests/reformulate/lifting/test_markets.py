"""The recipes in docs/markets.md, beside a planner's problem and each firm's own."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg

from .forward import forward_market


@pytest.fixture(scope="module")
def page():
    names, text = {}, (Path(__file__).parents[3] / "docs" / "markets.md").read_text()
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", text)), names)
    return names


def dispatch(page, built, tax=0.0):
    """Each firm's output and the price, in each scenario, by the merit order."""
    worth, fuel = page["scenarios"]["worth"], page["scenarios"]["fuel"] + tax * np.array([[1, 0.4]])
    ahead = np.where(fuel > fuel[:, ::-1], built[::-1], 0)
    output = np.clip(worth[:, None] - fuel - ahead, 0, built)
    return output, worth - output.sum(1), fuel


def social_costs(page, built, tax=0.0):
    output, price, fuel = dispatch(page, built, tax)
    utility = output.sum(1) * (page["scenarios"]["worth"] + price) / 2
    return built @ [22, 7] + (fuel * output).sum(1) - utility


def feared(costs):
    return (costs.mean() + np.sort(costs)[-40:].mean()) / 2


def least(function):
    options = {"xatol": 1e-7, "fatol": 1e-12}
    return optimize.minimize(function, [80, 20], method="Nelder-Mead", options=options).x


@pytest.mark.slow
def test_with_an_auctioneer_each_firm_just_breaks_even_by_its_own_fears(page):
    built = np.array(page["untraded"].x[:2])
    _, price, fuel = dispatch(page, built)
    np.testing.assert_allclose(page["untraded"].y[3], price, atol=1e-5)
    losses = np.array(
        [feared(a - np.maximum(price - fuel[:, i], 0)) for i, a in enumerate((22, 7))]
    )
    np.testing.assert_allclose(np.minimum(losses, built), 0, atol=1e-5)


@pytest.mark.slow
def test_traded_risk_gives_the_planner_s_answer(page):
    built = least(lambda built: feared(social_costs(page, built)))
    np.testing.assert_allclose(page["traded"].x[:2], built, atol=1e-4)
    np.testing.assert_allclose(page["prices"], dispatch(page, built)[1], atol=1e-4)


@pytest.mark.slow
def test_the_tax_makes_a_planner_meet_the_cap(page):
    tax = float(page["capped"].x[3])
    built = least(lambda built: social_costs(page, built, tax).mean())
    np.testing.assert_allclose(page["capped"].x[:2], built, atol=1e-4)
    assert dispatch(page, built, tax)[0].mean(0) @ [1, 0.4] == pytest.approx(80, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_forward_market_clears_under_strong_risk_aversion(seed):
    game, scenarios, x0, y0 = forward_market(0.05, 0.9, seed)
    solution = sg.solve(game, scenarios, x0, y0=y0)
    (*firms, bought, forward), spot = solution.x, np.asarray(solution.y[3])
    built, sold = np.array(firms).T
    np.testing.assert_allclose(spot, dispatch({"scenarios": scenarios}, built)[1], atol=1e-5)
    assert sold.sum() + bought == pytest.approx(0, abs=1e-6)
    for i, price in enumerate((22, 7)):
        unit = price - np.maximum(spot - scenarios["fuel"][:, i], 0)

        def value(capacity, contract, unit=unit):
            costs = capacity * unit - contract * (float(forward) - spot)
            return 0.1 * costs.mean() + 0.9 * np.sort(costs)[-5:].mean()

        moves = [(np.cos(a), np.sin(a)) for a in np.linspace(0, 2 * np.pi, 200)]
        others = [value(max(built[i] + a, 0), sold[i] + b) for a, b in moves]
        assert min(others) >= value(built[i], sold[i]) - 1e-4
