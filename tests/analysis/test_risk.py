"""Validation, support counts, discarding and certificates, on a game with a closed-form risk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sgadmm_jax as sg

from ..quadratic import arguments, quietly

COSTS = [lambda x, theta, i=i: (x[i] - 2 - theta[i]) ** 2 for i in range(2)]
X0 = (0.0, 0.0)


def caps(x, theta):
    return jnp.stack(x) - theta


GAME = sg.Game(COSTS, caps)
THETA = np.random.default_rng(0).uniform(size=(60, 2))


def sampler(key, count):
    return jax.random.uniform(key, (count, 2))


def test_validate_counts_rows_and_bounds_the_rate():
    fresh = np.random.default_rng(1).uniform(size=(100_003, 2))
    result = sg.validate(GAME, fresh, (0.1, 0.2), beta=1e-3)
    violated = fresh < (0.1, 0.2)
    k, costs = violated.any(1).sum(), (fresh + 2 - (0.1, 0.2)) ** 2
    assert result.violations == k and result.violation_rate == k / len(fresh)
    np.testing.assert_allclose(result.rates.constraints, violated.mean(0))
    assert stats.binom.cdf(k, len(fresh), result.upper_bound) == pytest.approx(1e-3)
    np.testing.assert_allclose(result.costs, costs.mean(0))
    np.testing.assert_allclose(result.cost_errors, stats.sem(costs))
    assert f"{k} of 100003" in repr(result)


def test_validate_at_the_edges():
    safe = sg.validate(GAME, THETA, X0, beta=0.05)
    assert safe.violation_rate == 0 and safe.upper_bound == pytest.approx(1 - 0.05 ** (1 / 60))
    assert sg.validate(GAME, THETA, (2.0, 0.0), beta=0.05).upper_bound == 1
    broken = THETA.copy()
    broken[5, 1] = np.nan
    assert sg.validate(GAME, broken, X0, beta=0.05).violations == 1
    assert sg.validate(sg.Game(COSTS, caps, lower=0.5), THETA + 1, X0, beta=0.05).violations == 60
    with pytest.raises(ValueError, match="beta: expected"):
        sg.validate(GAME, THETA, X0, beta=2)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_validate_tells_rounding_from_violation(scale):
    game, data, _ = arguments(normal=scale * 0.1, limit=scale * 0.12)
    on_the_edge = (np.full(2, 0.3 + 1e-14), np.full(2, 0.3))
    assert sg.validate(game, data, on_the_edge).violation_rate == 0
    assert sg.validate(game, data, (np.full(2, 0.30001), np.full(2, 0.3))).violation_rate == 1


@pytest.mark.slow
def test_support_count():
    risk = sg.assess_risk(GAME, THETA, sg.solve(GAME, THETA, X0), beta=0.9)
    assert (risk.support, risk.degenerate) == (2, False)
    assert (risk.low, risk.high) == sg.guarantees.risk_interval(60, support=2, beta=0.9)
    assert risk.low > 0
    copies = np.tile(THETA[:6], (10, 1))
    risk = sg.assess_risk(GAME, copies, sg.solve(GAME, copies, X0), beta=0.9)
    assert risk == (0, risk.high, len(set(THETA[:6].argmin(0))), True)
    with pytest.raises(ValueError, match="solution: expected one for these scenarios"):
        sg.assess_risk(GAME, THETA - 0.5, sg.solve(GAME, THETA, X0))
    with pytest.raises(ValueError, match="solution: expected a successful one"):
        sg.assess_risk(GAME, THETA, quietly(sg.solve, GAME, THETA * np.nan, X0))


@pytest.mark.slow
def test_a_weakly_active_scenario_counts_as_support():
    game, data, x0 = arguments(None, -0.25, 1.0, 5.0)
    data["limit"][3, 0] = 1
    risk = sg.assess_risk(game, data, sg.solve(game, data, x0))
    assert risk.support == 1 and risk.degenerate


@pytest.mark.slow
def test_discarding():
    result = sg.discard(GAME, THETA, X0, count=9)
    x = np.array(result.solution.x)
    assert result.valid and result.discarded.sum() == 9
    np.testing.assert_array_equal(result.discarded, (x - 1e-6 > THETA).any(1))
    np.testing.assert_allclose(x, THETA[~result.discarded].min(0), atol=1e-8)
    assert result.solution.costs.sum() < sg.solve(GAME, THETA, X0).costs.sum()
    failure = stats.binom.cdf(10, 60, result.risk_bound(0.01)) * 10
    assert failure == pytest.approx(0.01)


@pytest.mark.parametrize(
    "theta", [np.tile(THETA[:3], (20, 1)), THETA - np.inf], ids=["copies", "nan"]
)
def test_no_bound_unless_every_discarded_scenario_is_violated(theta):
    result = quietly(sg.discard, GAME, theta, X0, count=9)
    assert not result.valid and not result.discarded.any()
    with pytest.raises(ValueError, match="The bound does not apply"):
        result.risk_bound(0.01)


def test_certificate():
    options = {"key": jax.random.key(0), "epsilon": 0.05, "beta": 1e-6}
    result = sg.certify(GAME, sampler, X0, **options)
    count = sg.guarantees.scenarios_needed(variables=2, epsilon=0.05, beta=1e-6)
    assert result.certificate.scenarios == len(result.scenarios) == count
    x = np.array(result.solution.x)
    np.testing.assert_allclose(x, result.scenarios.min(0), atol=1e-8)
    assert 1 - np.prod(1 - x) < 0.05
    same_sample = ((x[None] - 2 - result.scenarios) ** 2).mean(0)
    assert (np.abs(result.solution.costs - same_sample) > 1e-5).all()
    assert "at most 0.05" in repr(result) and "convex" in repr(result)
    failed = quietly(sg.certify, GAME, lambda *a: np.nan * sampler(*a), X0, **options)
    assert failed.certificate is None and "No certificate. NONFINITE" in repr(failed)


def test_no_certificate_for_own_constraints_on_rivals():
    game = sg.Game(COSTS, player_constraints=(lambda x, theta: sum(x) - theta[0], None))
    result = sg.certify(game, sampler, X0, key=jax.random.PRNGKey(0), epsilon=0.3, beta=0.1)
    assert result.solution.success and result.certificate is None and "rivals" in repr(result)


@pytest.mark.parametrize(
    "change",
    [
        {"sampler": THETA},
        {"sampler": lambda key, count: THETA},
        {"key": 0},
        {"epsilon": 0},
        {"discard": -1},
    ],
)
def test_certify_names_a_bad_argument(change):
    given = {"sampler": sampler, "x0": X0, "key": jax.random.key(0), "epsilon": 0.1, "beta": 0.1}
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(change))}: expected"):
        sg.certify(GAME, **given | change)
