"""Standard errors and regret, on games whose sampled and true equilibria have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sgadmm_jax as sg

from ..quadratic import quietly

RNG = np.random.default_rng(0)
DEMAND, FRESH = RNG.normal(9, 3, 60), RNG.normal(9, 3, 900)
COURNOT = [lambda x, d, i=i: x[i] * (x[0] + x[1] - d) for i in range(2)]
X0, ERROR = (0.0, 0.0), DEMAND.std(ddof=1) / 60**0.5
CROWD = sg.AggregativeGame(lambda own, total, _, d: own * (total - d), np.zeros(2))


def _bound(gains, players):
    quantile = stats.t.ppf(1 - 0.05 / players, 14)
    return gains.mean(), gains.mean() + quantile * gains.std(ddof=1) / 15**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("game", "x0"), [(sg.Game(COURNOT), X0), (CROWD, 0.0)])
def test_a_duopoly_sells_a_third_of_the_mean_demand(game, x0):
    solution = sg.solve(game, DEMAND, x0)
    np.testing.assert_allclose(
        sg.standard_errors(game, DEMAND, solution), [ERROR / 3] * 2, rtol=1e-6
    )
    found = sg.regret(game, DEMAND, solution, FRESH)
    gains = (FRESH.reshape(15, -1).mean(1) - DEMAND.mean()) ** 2 / 4
    np.testing.assert_allclose(
        [found.estimate[1], found.upper_bound[1]], _bound(gains, 2), rtol=1e-5
    )
    assert "upper bound" in repr(found)


@pytest.mark.slow
def test_many_variables_get_a_sampled_delta_method():
    aims = RNG.normal(size=(300, 210))
    game = sg.Game([lambda x, aim: ((x[0] - aim) ** 2).sum()])
    (found,) = sg.standard_errors(game, aims, sg.solve(game, aims, (np.zeros(210),)))
    np.testing.assert_allclose(found, aims.std(0, ddof=1) / 300**0.5, rtol=0.2)


@pytest.mark.slow
def test_two_stages():
    """After the best reaction, the cost is half the square of x - demand."""
    game = sg.TwoStageGame([lambda x, y, d: (x[0] + y[0] - d) ** 2 + y[0] ** 2])
    solution = sg.solve(game, DEMAND, (0.0,), y0=(0.0,))
    assert sg.standard_errors(game, DEMAND, solution)[0] == pytest.approx(ERROR)
    found = jax.jit(lambda fresh: sg.regret(game, DEMAND, solution, fresh))(FRESH)
    gains = (FRESH.reshape(15, -1).mean(1) - DEMAND.mean()) ** 2 / 2
    np.testing.assert_allclose(
        np.r_[found.estimate, found.upper_bound], _bound(gains, 1), rtol=1e-5
    )


@pytest.mark.slow
def test_a_median_is_resampled():
    game, data = sg.Game([lambda x, d: jnp.abs(x[0] - d)]), DEMAND[:59]
    (found,) = sg.standard_errors(game, data, sg.solve(game, data, (0.0,)), jax.random.key(1))
    assert found == pytest.approx(np.median(RNG.choice(data, (20000, 59)), 1).std(), rel=0.2)


@pytest.mark.slow
def test_a_binding_scenario_gives_a_warning_and_limits_a_deviation():
    game = sg.Game([lambda x, d: (x[0] - 2 * d) ** 2], lambda x, d: x[0] - d)
    solution = sg.solve(game, DEMAND, (0.0,))
    with pytest.warns(UserWarning, match="neither normal.*study"):
        (found,) = sg.standard_errors(game, DEMAND, solution)
    assert found == pytest.approx(RNG.choice(DEMAND, (20000, 60)).min(1).std(), rel=0.3)
    assert sg.regret(game, DEMAND, solution, FRESH[:300]).upper_bound[0] < 1e-6


@pytest.mark.slow
def test_regret_under_risk_has_its_closed_form_and_covers_the_truth():
    """The risk is x (x - d), where d mixes the mean demand with the mean of its lower tail."""
    game = sg.Game([lambda x, d: x[0] * (x[0] - d)], lower=0.0, risk=[sg.CVaR(0.2, 0.5)])
    solution = sg.solve(game, DEMAND[:20] + 2, (1.0,))
    x, best = float(solution.x[0]), (9 - 0.5 * 3 * stats.norm.pdf(stats.norm.ppf(0.2)) / 0.2) / 2
    true, misses = (x - best) ** 2, 0
    for fresh in np.random.default_rng(1).normal(9, 3, (10, 1500)):
        found = sg.regret(game, DEMAND[:20] + 2, solution, fresh)
        batches, level = np.sort(fresh.reshape(15, -1)), np.quantile(fresh, 0.2)
        own = (batches.mean(1) + batches[:, :20].mean(1)) / 2
        held = (batches.mean(1) + level - (level - batches).clip(0).mean(1) / 0.2) / 2
        wanted = _bound(x * (x - held) + own**2 / 4, 1)
        np.testing.assert_allclose(np.r_[found.estimate, found.upper_bound], wanted, rtol=1e-5)
        assert 0.3 < found.upper_bound[0] < 3 * true
        misses += found.upper_bound[0] < true
    assert misses <= 2  # A true 95% bound misses three of ten once in a hundred times.


def test_bad_input_is_refused_with_its_cause():
    game = sg.Game(COURNOT)
    solution = sg.solve(game, DEMAND, X0)
    failed = quietly(sg.solve, game, DEMAND, X0, max_iterations=0)
    calls = {
        "successful": lambda: sg.standard_errors(game, DEMAND, failed),
        "at least 5": lambda: sg.standard_errors(game, DEMAND[:2], solution),
        "the 60 that": lambda: sg.standard_errors(game, FRESH, solution),
        "costs differ": lambda: sg.regret(game, FRESH[:60], solution, FRESH),
        "at least 30": lambda: sg.regret(game, DEMAND, solution, FRESH[:10]),
        "fields like": lambda: sg.regret(game, DEMAND, solution, FRESH.reshape(-1, 2)),
        "the same ones": lambda: sg.regret(game, DEMAND, solution, DEMAND),
        "beta": lambda: sg.regret(game, DEMAND, solution, FRESH, 2),
        "MultistageGame": lambda: sg.standard_errors(*sg.games.hydro(2)[:2], solution),
    }
    for words, call in calls.items():
        with pytest.raises((TypeError, ValueError), match=words):
            call()


@pytest.mark.slow
def test_a_sharply_smoothed_kink_is_resampled():
    """The delta method sees only the curvature between two demands, which is nearly none."""
    demand = np.random.default_rng(0).normal(10, 3, 400)
    game = sg.Game([lambda x, d: x[0] + 2 * jax.nn.softplus(1000 * (d - x[0])) / 1000])
    (found,) = sg.standard_errors(game, demand, sg.solve(game, demand, (10.0,)))
    medians = np.median(np.random.default_rng(1).choice(demand, (5000, 400)), 1)
    assert found == pytest.approx(medians.std(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "start"),
    [
        (sg.Game(COURNOT), {"x0": X0}),
        (CROWD, {"x0": 0.0}),
        (
            sg.TwoStageGame([lambda x, y, d: (x[0] + y[0] - d) ** 2 + y[0] ** 2]),
            {"x0": (0.0,), "y0": (0.0,)},
        ),
    ],
    ids=["game", "crowd", "two stages"],
)
def test_regret_names_a_fresh_scenario_with_a_nan(game, start):
    fresh = np.where(np.arange(60) == 17, np.nan, FRESH[:60])
    with pytest.raises(ValueError, match=r"fresh: expected finite .* scenario 17"):
        sg.regret(game, DEMAND, sg.solve(game, DEMAND, **start), fresh)
