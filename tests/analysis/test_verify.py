"""Best-response checks and the monotonicity diagnostic, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import COUNT, arguments, binding, pair

BOX = {"lower": -1.0, "upper": 1.0}


@pytest.mark.slow
def test_an_equilibrium_passes():
    game, data, x0 = binding(lower=-0.2)
    result = sg.verify(game, data, sg.solve(game, data, x0).x)
    assert result.success and result.regret.max() < 1e-8 and result.violation < 1e-8
    assert "an equilibrium" in repr(result)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_regret_has_its_closed_form(scale):
    game, data, _ = arguments(scale * np.eye(4), -scale, [[1, 1, 1, 1], [0, 0, 0, 0]])
    result = sg.verify(game, data, pair([0.4, 0, 0, 0]))
    assert not result.success and result.violation == 0
    np.testing.assert_allclose(result.best_responses, [[0.5, 0.5], [0.3, 0.3]], atol=1e-7)
    np.testing.assert_allclose(result.regret / scale, [0.43, 0.51], atol=1e-7)
    assert sg.verify(game, data, pair(0.25)).success


def test_an_infeasible_point_fails():
    game, data, _ = arguments(None, -1.0, 1.0)
    result = sg.verify(game, data, pair(1.0))
    assert not result.success and result.violation == 3
    np.testing.assert_allclose(result.regret, 0, atol=1e-8)
    game, data, _ = arguments(None, -2.0, **BOX)
    result = sg.verify(game, data, pair(2.0))
    assert not result.success and result.violation == 1


def test_a_maximum_or_a_saddle_does_not_pass():
    game, data, x = arguments(np.diag([-1.0, -1, 1, -1]), **BOX)
    result = sg.verify(game, data, x)
    assert not result.success
    np.testing.assert_allclose(result.regret, (1, 0.5), atol=1e-7)
    assert sg.verify(*arguments(-np.eye(4))).regret.tolist() == [np.inf, np.inf]


@pytest.mark.slow
def test_radius_confirms_a_local_equilibrium_under_own_constraints():
    costs = (lambda x, _: -x[0], lambda x, _: (x[1] - 5) ** 2, lambda x, _: x[2] ** 2)
    own = (lambda x, _: x[0] - x[1], None, None)
    game = sg.Game(costs, equalities=lambda x, _: x[2] - 1, player_constraints=own)
    assert sg.verify(game, None, (5.0, 5.0, 1.0)).success
    np.testing.assert_allclose(sg.verify(game, None, (7.0, 7.0, 1.0)).regret, (0, 4, 0), atol=1e-7)
    near = sg.verify(game, None, (0.0, 7.0, 1.0), radius=0.5)
    np.testing.assert_allclose(near.regret, (0.5, 1.75, 0), atol=1e-7)


def test_diagnose_estimates_m_and_l():
    game, data, x = binding(rotation=3.0)
    gains = data["matrix"][:, 0, 0]
    result = sg.diagnose(game, data, x, samples=COUNT)
    assert result.monotone and result.convex_constraints and not result.potential
    assert result.monotonicity == pytest.approx(gains.min())
    assert result.lipschitz == pytest.approx(np.hypot(gains.max(), 3))
    assert sg.diagnose(*arguments(0.0), samples=COUNT).monotone
    race = sg.diagnose(*arguments(np.kron([[1, -2], [-2, 1]], np.eye(2))), samples=COUNT)
    assert race.potential and race.convex_costs.all() and not race.monotone
    assert race.monotonicity == pytest.approx(-1)
    mixed = sg.diagnose(*arguments(np.diag([1e9, 1, 1, -1e-9])), samples=COUNT)
    assert mixed.convex_costs.tolist() == [True, False] and "yes  no" in repr(mixed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "convex"),
    [
        ({"constraints": lambda x, _: jnp.stack([x[0] @ x[0] - 1, -jnp.log(x[0][0])])}, True),
        ({"constraints": lambda x, _: 1 - x[0] @ x[0]}, False),
        ({"equalities": lambda x, _: x[0] @ x[0] - 1}, False),
    ],
)
def test_diagnose_checks_the_constraints(rows, convex):
    game = sg.Game([lambda x, _: x[0].sum()], **rows)
    assert sg.diagnose(game, None, (np.ones(2),)).convex_constraints == convex


@pytest.mark.slow
def test_a_member_whose_cost_is_infinite_does_not_pass():
    """Its allowance is infinite too, so an infinite regret would be within it."""
    crowd = sg.AggregativeGame(
        lambda own, total, size, _: own - size * jnp.log(own), np.array([1.0, 2.0]), lower=0.0
    )
    result = sg.verify(crowd, None, np.array([0.0, 2.0]))
    assert not result.success
    np.testing.assert_allclose(result.regret, [np.nan, 0], atol=1e-8)
