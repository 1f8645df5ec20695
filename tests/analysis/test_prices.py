"""Regret against prices, on markets whose best responses have closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sgadmm_jax as sg

RNG = np.random.default_rng(0)
DEMAND, FRESH = RNG.normal(50, 8, 30), RNG.normal(50, 8, 300)
LOW_DEMAND = RNG.normal(5, 0.5, 30)
START = {"x0": (0.0, None), "y0": (0.0, 0.0)}


def capacity_market(most=np.inf, building=0.0, **options):
    """A firm builds at 8 and runs at 10. What it does not supply is shed, at a rising cost."""

    def firm(x, y, _):
        return 8 * x[0] + building * x[0] ** 2 / 2 + 10 * y[0]

    return sg.TwoStageGame(
        (firm, lambda x, y, _: 20 * y[1] + y[1] ** 2 / 2),
        equalities=lambda x, y, demand: demand - y[0] - y[1],
        player_constraints=(lambda x, y, _: y[0] - x[0], None),
        lower=0.0,
        upper=(most, None),
        recourse_lower=0.0,
        **options,
    )


def margin(capacity, demand):
    """What a unit of capacity earns in each scenario, less its cost. The price is 10 or more."""
    return np.where(demand > capacity, 10 + demand - capacity, 0) - 8


def batch_bound(gains):
    return gains.mean() + stats.t.ppf(1 - 0.05 / 2, 14) * gains.std(ddof=1) / 15**0.5


@pytest.mark.slow
def test_a_firm_with_linear_costs_has_no_regret_at_the_equilibrium():
    """It breaks even at any size, so an error in the prices must not count as a gain."""
    game = capacity_market()
    found = sg.verify(game, DEMAND, sg.solve(game, DEMAND, **START), price_taking=True)
    assert found.success
    np.testing.assert_allclose(found.regret, 0, atol=1e-5)


@pytest.mark.slow
def test_a_firm_that_could_profit_without_limit_has_infinite_regret():
    game = capacity_market()
    too_small = sg.respond(game, DEMAND, (4.7, None), y0=START["y0"])
    found = sg.verify(game, DEMAND, too_small, price_taking=True)
    assert not found.success
    np.testing.assert_allclose(found.regret, [np.inf, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("most", [100.0, 1e8])
def test_a_gain_is_found_however_far_it_lies(most):
    game = capacity_market(most)
    too_small = sg.respond(game, DEMAND, (4.7, None), y0=START["y0"])
    found = sg.verify(game, DEMAND, too_small, price_taking=True)
    assert found.regret[0] == pytest.approx((most - 4.7) * margin(4.7, DEMAND).mean(), rel=1e-6)


@pytest.mark.slow
def test_regret_sees_a_firm_that_built_for_the_wrong_demand():
    game = capacity_market()
    solution = sg.solve(game, LOW_DEMAND, **START)
    found = sg.regret(game, LOW_DEMAND, solution, FRESH, price_taking=True)
    np.testing.assert_allclose(found.upper_bound, [np.inf, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_regret_on_fresh_prices_has_its_closed_form(transform):
    game = capacity_market(building=0.5)
    solution = sg.solve(game, LOW_DEMAND, **START)
    regret = transform(lambda d: sg.regret(game, LOW_DEMAND, solution, d, price_taking=True))
    built = float(solution.x[0])
    best = margin(built, FRESH).reshape(15, -1).mean(1) / 0.5
    gains = 0.5 * (best - built) ** 2 / 2
    assert regret(FRESH).upper_bound[0] == pytest.approx(batch_bound(gains), rel=1e-6)


@pytest.mark.slow
def test_without_prices_a_cleared_market_gives_a_warning_that_names_the_option():
    game = capacity_market()
    solution = sg.solve(game, LOW_DEMAND, **START)
    with pytest.warns(UserWarning, match="players 0, 1 no way to move.*price_taking=True"):
        sg.verify(game, LOW_DEMAND, solution)
    with pytest.warns(UserWarning, match="price_taking=True"):
        sg.regret(game, LOW_DEMAND, solution, FRESH)


@pytest.mark.slow
@pytest.mark.parametrize(
    "equality",
    [lambda x, _: x[0].sum() + x[1].sum() - 1, lambda x, _: x[0] - 1],
    ids=["room to move", "no rival in it"],
)
def test_other_equalities_give_no_warning(equality):
    game = sg.Game([lambda x, _, i=i: x[i] @ x[i] for i in range(2)], equalities=equality)
    solution = sg.solve(game, None, np.zeros((2, 2)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sg.verify(game, None, solution).success


def wishes(cap=4.0, **options):
    """Two players want the demand, and twice the demand, and share a cap."""
    costs = [lambda x, d, i=i: (x[i] - (i + 1) * d) ** 2 for i in range(2)]
    return sg.Game(costs, lambda x, _: x[0] + x[1] - cap, **options)


CROWD = sg.AggregativeGame(
    lambda own, total, size, d: (own - size * d) ** 2, np.array([1.0, 2.0]), lambda t, _: t - 4
)


@pytest.mark.slow
@pytest.mark.parametrize(("game", "x0"), [(wishes(), (0.0, 0.0)), (CROWD, 0.0)])
def test_with_one_stage_the_prices_are_the_solution_s(game, x0):
    """At a fixed price, a player follows any change in what it wants."""
    solution = sg.solve(game, DEMAND, x0)
    assert sg.verify(game, DEMAND, solution, price_taking=True).success
    found = sg.regret(game, DEMAND, solution, FRESH, price_taking=True)
    gains = (FRESH.reshape(15, -1).mean(1) - DEMAND.mean()) ** 2
    np.testing.assert_allclose(found.upper_bound, batch_bound(gains) * np.array([1, 4]), rtol=1e-5)


@pytest.mark.slow
def test_a_price_on_a_slack_constraint_is_no_equilibrium():
    solution = sg.solve(wishes(), DEMAND, (0.0, 0.0))
    found = sg.verify(wishes(cap=5.0), DEMAND, solution, price_taking=True)
    np.testing.assert_allclose(found.regret, 0, atol=1e-6)
    assert not found.success


@pytest.mark.slow
def test_each_player_pays_its_share_of_a_price():
    game = wishes(shares=(1.0, 3.0))
    solution = sg.solve(game, DEMAND, (0.0, 0.0))
    assert sg.verify(game, DEMAND, solution, price_taking=True).success
    found = sg.verify(wishes(), DEMAND, solution, price_taking=True)
    price = solution.multipliers.constraints.sum()
    np.testing.assert_allclose(found.regret, [0, price**2], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_scenario_of_weight_zero_keeps_its_price():
    game = sg.Game([lambda x, _: (x[0] - 9) ** 2], lambda x, limit: x[0] - limit)
    limits, weights = np.array([5.0, 3.0, np.inf]), [1, 0, 1]
    solution = sg.solve(game, limits, (0.0,), weights=weights)
    assert sg.verify(game, limits, solution, weights=weights, price_taking=True).success


@pytest.mark.slow
def test_a_constraint_on_the_first_stage_keeps_its_price_on_fresh_scenarios():
    game = sg.TwoStageGame(
        [lambda x, y, d: (x[0] - d) ** 2 + (y[0] - d) ** 2], lambda x, y, _: x[0] - 4
    )
    solution = sg.solve(game, DEMAND, (0.0,), y0=(0.0,))
    found = sg.regret(game, DEMAND, solution, FRESH, price_taking=True)
    gains = (FRESH.reshape(15, -1).mean(1) - DEMAND.mean()) ** 2
    assert found.estimate[0] == pytest.approx(gains.mean(), rel=1e-5)


@pytest.mark.slow
def test_a_payment_stays_outside_a_player_s_risk():
    """The player minimises its worse cost, (x - 10)^2, and pays 12 for each unit."""

    def game(cap):
        return sg.Game(
            [lambda x, t: (x[0] - t[0]) ** 2], lambda x, t: x[0] - cap - t[1], risk=[sg.CVaR(0.5)]
        )

    data = np.array([[6.0, 0.0], [10.0, 1.0]])  # The cap binds outside the tail.
    solution = sg.solve(game(4), data, (0.0,))
    assert sg.verify(game(4), data, solution, price_taking=True).success
    found = sg.verify(game(4), data + np.array([3, 0]), solution, price_taking=True)
    assert found.regret[0] == pytest.approx(3**2, rel=1e-5)


@pytest.mark.slow
def test_on_a_tree_each_node_has_its_price():
    def game(fuel):
        costs = [
            lambda previous, x, _: fuel * x[0] + x[0] ** 2 / 2,
            lambda previous, x, _: x[1] ** 2 / 2,
        ]
        return sg.MultistageGame(costs, (0.0, 0.0), equalities=lambda _, x, d: d - x[0] - x[1])

    tree = sg.ScenarioTree([-1, 0, 0], np.array([4.0, 6.0, 9.0]), [1, 0.25, 0.75])
    solution = sg.solve(game(1.0), tree, (0.0, 0.0))
    assert sg.verify(game(1.0), tree, solution, price_taking=True).success
    found = sg.verify(game(3.0), tree, solution, price_taking=True)
    np.testing.assert_allclose(found.regret, [2 * 2**2 / 2, 0], atol=1e-6)


@pytest.mark.slow
def test_float32_tells_an_equilibrium_from_an_unbounded_gain():
    game = capacity_market()
    with jax.enable_x64(False):
        assert sg.verify(game, DEMAND, sg.solve(game, DEMAND, **START), price_taking=True).success
        too_small = sg.respond(game, DEMAND, (4.7, None), y0=START["y0"])
        assert sg.verify(game, DEMAND, too_small, price_taking=True).regret[0] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["game", "crowd", "two stages"])
def test_a_study_judges_against_prices(kind):
    drawn = {}

    def sampler(key, count):
        drawn[count] = 50 + 8 * jax.random.normal(key, (count,))
        return drawn[count]

    game, start = {
        "game": (wishes(), {"x0": (0.0, 0.0)}),
        "crowd": (CROWD, {"x0": 0.0}),
        "two stages": (capacity_market(building=0.5), START),
    }[kind]
    counts = (5, 20) if kind == "game" else (20,)
    options = {"repeats": 1, "key": jax.random.key(0), "fresh": 100, "progress": False}
    found = sg.study(game, sampler, counts=counts, price_taking=True, **start, **options)
    for k, count in enumerate(counts):
        gain = (drawn[100].mean() - drawn[count].mean()) ** 2
        if kind == "two stages":
            built = found.x[0][k, 0]
            gain = 0.5 * (margin(built, drawn[100]).mean() / 0.5 - built) ** 2 / 2
        assert found.regret[k, 0, 0] == pytest.approx(float(gain), rel=1e-4)


def test_prices_must_come_from_a_solution_for_these_scenarios():
    solution = sg.solve(wishes(), DEMAND, (0.0, 0.0))
    with pytest.raises(TypeError, match="x: expected a Solution"):
        sg.verify(wishes(), DEMAND, solution.x, price_taking=True)
    with pytest.raises(ValueError, match="multipliers for 300 scenarios"):
        sg.verify(wishes(), FRESH, solution, price_taking=True)
    with pytest.raises(TypeError, match="price_taking: expected True or False"):
        sg.verify(wishes(), DEMAND, solution, price_taking=jnp.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("most", [40.0, np.inf])
def test_a_firm_with_no_costs_has_no_regret_at_a_price_of_zero(most):
    costs = [lambda x, _: 0 * x[0], lambda x, d: x[1] ** 2 / 2 - d / 2 * x[1]]
    game = sg.Game(costs, equalities=lambda x, _: x[1] - x[0], lower=0.0, upper=(most, None))
    assert sg.verify(game, DEMAND, sg.solve(game, DEMAND, (0.0, 0.0)), price_taking=True).success


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_wind_storage_and_a_line_that_all_just_break_even(seed):
    def wind_farm(x, y, t):
        level = jnp.cumsum(-y[0]["discharge"])
        return y[0]["wind"] - t["wind"] * x[0], -level, level - 10

    def balance(x, y, _):
        return y[2] - y[0]["wind"] - y[0]["discharge"], y[3] - y[1] - y[2]

    game = sg.TwoStageGame(
        [
            lambda x, y, t: 20 * x[0],
            lambda x, y, t: t["gas"] * y[1].sum(),
            lambda x, y, t: 5 * x[2],
            lambda x, y, t: (y[3] ** 2 / 2 - t["worth"] * y[3]).sum(),
        ],
        equalities=balance,
        player_constraints=[wind_farm, None, lambda x, y, _: (y[2] - x[2], -y[2] - x[2]), None],
        lower=0.0,
        recourse_lower=[{"wind": 0.0, "discharge": None}, 0.0, None, 0.0],
    )
    rng, hours = np.random.default_rng(seed), np.zeros(3)
    data = {
        "wind": rng.uniform(0, 1, (12, 3)),
        "gas": rng.normal(40, 4, 12),
        "worth": rng.normal(100, 15, (12, 3)),
    }
    y0 = [{"wind": hours, "discharge": hours}, hours, hours, hours]
    solution = sg.solve(game, data, (0.0, None, 0.0, None), y0=y0)
    assert sg.verify(game, data, solution, price_taking=True).success
