"""The formulas, against published values and arbitrary-precision arithmetic."""

import mpmath
import pytest

from sgadmm_jax import guarantees as g

mpmath.mp.dps = 60


def binomial_cdf(k, count, p):
    p = mpmath.mpf(p)
    return mpmath.fsum(
        mpmath.binomial(count, i) * p**i * (1 - p) ** (count - i) for i in range(k + 1)
    )


def test_the_papers_figures():
    risk, cost = (
        {"variables": 20, "epsilon": 0.05},
        {"players": 2, "accuracy": 0.5, "cost_bound": 3},
    )
    assert g.feasibility_failure(1000, **risk) == pytest.approx(2.88e-7, rel=2e-3)
    assert g.objective_failure(1000, **cost) == pytest.approx(3.856e-3, rel=2e-4)
    assert g.total_failure(1000, **risk, **cost) == pytest.approx(3.856e-3 + 2.88e-7, rel=2e-4)
    separate = g.feasibility_failure(1000, variables=[10, 10], epsilon=0.05)
    assert separate == pytest.approx(float(2 * binomial_cdf(9, 1000, 0.05)), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("count", "variables", "epsilon", "discarded"),
    [
        (10**9, 20, 8e-8, 0),
        (10**9, 500, 7e-7, 0),
        (5, 20, 0.5, 0),
        (2000, 5, 0.1, 90),
        (10**5, 400, 0.05, 2000),
    ],
)
def test_feasibility_failure_is_accurate(count, variables, epsilon, discarded):
    k = discarded + variables - 1
    exact = min(1, mpmath.binomial(k, discarded) * binomial_cdf(min(k, count), count, epsilon))
    value = g.feasibility_failure(count, variables=variables, epsilon=epsilon, discarded=discarded)
    assert value > 0 and value == pytest.approx(float(exact), rel=1e-7, abs=0)


@pytest.mark.parametrize(("epsilon", "beta"), [(0.5, 0.5), (0.05, 1e-6), (1e-7, 1e-15)])
def test_inverses_are_least(epsilon, beta):
    count = g.scenarios_needed(variables=20, epsilon=epsilon, beta=beta)
    assert binomial_cdf(19, count, epsilon) <= beta < binomial_cdf(19, count - 1, epsilon)
    bound = g.risk_bound(count, variables=20, beta=beta)
    assert float(binomial_cdf(19, count, bound)) == pytest.approx(beta, rel=1e-7, abs=0)
    cost = {"players": 2, "accuracy": 0.5, "cost_bound": 3}
    assert g.scenarios_needed(beta=beta, **cost) == mpmath.ceil(144 * mpmath.log(4 / beta))
    both = cost | {"variables": 20, "epsilon": epsilon}
    count = g.scenarios_needed(beta=beta, **both)
    assert g.total_failure(count, **both) <= beta < g.total_failure(count - 1, **both)


@pytest.mark.parametrize(
    ("support", "count", "beta", "published"),
    [
        (2, 100, 1e-6, (0, 0.208524)),
        (34, 150, 1e-6, (0.079069, 0.449615)),
        (7, 200, 0.01, (0.005482, 0.102202)),
    ],
)
def test_published_risk_intervals(support, count, beta, published):
    assert g.risk_interval(count, support=support, beta=beta) == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize(("k", "count"), [(0, 1), (1, 1), (0, 50), (49, 50), (50, 50), (40, 300)])
@pytest.mark.parametrize("beta", [0.5, 1e-15])
def test_risk_interval_solves_its_equation(k, count, beta):
    def excess(risk):
        t = 1 - mpmath.mpf(risk)
        terms = [mpmath.binomial(i, k) * t ** (i - k) for i in range(k, 4 * count + 1)]
        at = count - k
        return terms[at] - beta / (6 * count) * (3 * sum(terms[:at]) + sum(terms[at + 1 :]))

    low, high = g.risk_interval(count, support=k, beta=beta)
    assert excess(low - 1e-9) < 0 < excess(low + 1e-9) if low else excess(0) >= 0
    assert high == 1 if k == count else excess(high - 1e-9) > 0 > excess(min(high + 1e-9, 1))


def test_risk_interval_at_a_billion_scenarios():
    """For small k/S the interval, times S, no longer depends on S."""
    large, larger = (g.risk_interval(10**e, support=100, beta=1e-15) for e in (7, 9))
    assert 0 < larger[0] < 1e-7 < larger[1]
    assert [100 * end for end in larger] == pytest.approx(large, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: g.feasibility_failure(0, variables=2, epsilon=0.1), "S"),
        (lambda: g.feasibility_failure(9, variables=[], epsilon=0.1), "variables"),
        (lambda: g.feasibility_failure(9, variables=2, epsilon=1), "epsilon"),
        (lambda: g.feasibility_failure(9, variables=2, epsilon=0.1, discarded=9), "discarded"),
        (lambda: g.objective_failure(9, players=1.5, accuracy=1, cost_bound=1), "players"),
        (lambda: g.objective_failure(9, players=1, accuracy=1, cost_bound=-1), "cost_bound"),
        (lambda: g.scenarios_needed(variables=2, epsilon=0.1, beta=0), "beta"),
        (lambda: g.scenarios_needed(variables=2, beta=0.1), "epsilon"),
        (lambda: g.scenarios_needed(players=2, cost_bound=1, beta=0.1), "accuracy"),
        (lambda: g.risk_interval(9, support=10, beta=0.1), "support"),
        (lambda: g.linear_rate(9, monotonicity=2, lipschitz=1), "lipschitz"),
        (lambda: g.suggested_penalty(9, monotonicity=0, lipschitz=1), "monotonicity"),
    ],
)
def test_arguments_out_of_range(call, name):
    with pytest.raises((TypeError, ValueError), match=f"^{name}: expected"):
        call()
