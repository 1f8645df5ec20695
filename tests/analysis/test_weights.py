"""Judging a decision on weighted scenarios, and on scenarios that are not its own."""

import jax
import numpy as np
import pytest

import sgadmm_jax as sg

pytestmark = pytest.mark.slow

DEMAND, WEIGHTS = np.array([1.0, 2, 4, 8]), np.array([4.0, 3, 2, 1])
BACKUP = sg.TwoStageGame(
    [lambda x, y, d: x[0] + y[0] ** 2], lambda x, y, d: d - x[0] - y[0], recourse_upper=3.0
)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_weighted_rates_and_costs(wrap):
    game = sg.Game([lambda x, d: x[0] * d], lambda x, d: d - x[0], risk=[sg.CVaR(0.2, 1.0)])
    found = wrap(lambda w: sg.validate(game, DEMAND, (3.0,), weights=w))(WEIGHTS)
    assert found.violations == 2
    np.testing.assert_allclose([found.violation_rate, found.rates.constraints], 0.3)
    np.testing.assert_allclose([found.costs[0], found.objectives[0]], [7.8, 18])
    variance = (WEIGHTS / 10) ** 2 @ (3 * DEMAND - 7.8) ** 2 * 4 / 3
    assert found.cost_errors[0] == pytest.approx(np.sqrt(variance))
    assert np.isnan(found.upper_bound) and "at most" not in str(found)


def test_weighted_costs_leave_out_scenarios_with_no_reaction():
    found = sg.validate(BACKUP, DEMAND, (2.0,), y0=(0.0,), weights=WEIGHTS)
    assert found.violation_rate == pytest.approx(0.1)
    assert found.costs[0] == pytest.approx(2 + 4 * 2 / 9)


def test_a_second_stage_of_other_scenarios_is_pointed_out():
    solution = sg.solve(BACKUP, DEMAND, (0.0,), y0=(0.0,))
    own = sg.verify(BACKUP, DEMAND, solution)
    assert own.success and "respond" not in str(own)
    with pytest.warns(UserWarning, match=r"other scenarios.*respond"):
        assert "respond" in str(sg.verify(BACKUP, DEMAND[::-1].copy(), solution))
    with pytest.raises(ValueError, match=r"other scenarios.*respond"):
        sg.verify(BACKUP, DEMAND[:3], solution)
