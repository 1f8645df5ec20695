"""Aggregative games, beside closed forms and a KKT residual in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ..quadratic import quietly

RNG = np.random.default_rng(0)
FUEL, TURN = RNG.uniform(1, 2, (7, 2)), np.array([[1, 0.5], [-0.5, 1]])
X0 = np.zeros(2)


def cost(own, total, fuel, theta):
    """The rotation leaves no potential."""
    return own @ (fuel + own + TURN.astype(own.dtype) @ total - theta["worth"])


def market(fuel=FUEL, **options):
    return sg.AggregativeGame(cost, fuel, lambda total, theta: total - theta["limit"], **options)


def sample(count=5, limit=100.0, seed=1):
    uniform = np.random.default_rng(seed).uniform
    return {"worth": uniform(8, 12, (count, 2)), "limit": limit * uniform(1, 1.5, (count, 2))}


def exact(worth, fuel=FUEL, taking=False):
    matrix = np.kron(np.eye(7), 2 * np.eye(2) + TURN.T * (not taking)) + np.kron(
        np.ones((7, 7)), TURN
    )
    return np.linalg.solve(matrix, (worth[None] - fuel).ravel()).reshape(7, 2)


def kkt_error(solution, data, upper=np.inf):
    x, prices = np.asarray(solution.x), np.asarray(solution.multipliers.constraints)
    net = FUEL + 2 * x + x @ TURN + (TURN @ x.sum(0) - data["worth"].mean(0) + prices.sum(0))[None]
    errors = [x - np.minimum(x - net, upper), np.minimum(prices, data["limit"] - x.sum(0)[None])]
    return max(np.abs(own).max() for own in errors)


@pytest.mark.slow
@pytest.mark.parametrize("taking", [False, True])
def test_the_closed_form_and_what_a_member_gains(taking):
    game, data = market(price_taking=taking), sample()
    solution, x = sg.solve(game, data, X0), exact(data["worth"].mean(0), taking=taking)
    np.testing.assert_allclose(solution.x, x, atol=1e-7)
    costs = (x * (FUEL + x + (TURN @ x.sum(0) - data["worth"].mean(0))[None])).sum(1)
    np.testing.assert_allclose(solution.costs, costs, atol=1e-7)
    assert sg.verify(game, data, solution).success
    x[[3, 4], 0] += [0.5, -0.5]  # The total stays, so a price taker's best response does too.
    found = sg.verify(game, data, x)
    assert not found.success and set(np.argsort(found.regret)[-2:]) == {3, 4}
    assert not taking or found.regret[3] == pytest.approx(0.25)


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 40, 5000])
def test_shared_rows_hold_in_every_scenario(count):
    data = sample(count, limit=4.0)
    solution = sg.solve(market(), data, X0)
    assert kkt_error(solution, data) < 1e-7
    assert set(solution.binding_scenarios.tolist()) == set(data["limit"].argmin(0))


@pytest.mark.slow
def test_screening_finds_rows_that_were_slack_at_the_start_under_jit():
    normals = np.abs(RNG.normal(size=(6000, 2)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    game = sg.AggregativeGame(
        lambda own, _, aim, __: ((own - aim) ** 2).sum(), FUEL, lambda t, n: n @ t - 1
    )
    x = jax.jit(lambda normals: sg.solve(game, normals, np.array([0.1, -1.0])).x)(normals)
    nearest = FUEL.sum(0) / np.linalg.norm(FUEL.sum(0))
    assert (normals @ x.sum(0)).max() < 1 + 1e-8
    np.testing.assert_allclose(x.sum(0), nearest, atol=2e-3)


@pytest.mark.slow
def test_each_member_s_own_bounds_a_warm_start_and_infeasibility():
    upper, data = np.where(RNG.random((7, 2)) < 0.5, 0.25, np.inf), sample(limit=4.0)
    game = market(upper=upper)
    solution = sg.solve(game, data, X0)
    assert kkt_error(solution, data, upper) < 1e-7 and (solution.x <= upper).all()
    assert ((solution.multipliers.upper > 0) == (upper < 1)).all()
    assert sg.solve(game, data, X0, warm_start=solution, max_iterations=1).success
    for lower in (1.0, 0.7, 2.0, 30.0):
        assert quietly(sg.solve, market(lower=lower), data, X0).status == sg.Status.INFEASIBLE


@pytest.mark.slow
def test_derivatives_in_members_and_scenarios_in_float32_on_a_mesh():
    data, mesh = sample(), jax.sharding.Mesh(np.array(jax.devices()[:2]), ("members",))

    def entry(fuel, worth):
        return sg.solve(market(fuel), data | {"worth": worth}, X0, mesh=mesh).x[2, 1]

    with jax.enable_x64(False):
        in_fuel, in_worth = jax.jit(jax.grad(entry, (0, 1)))(FUEL, data["worth"])
    expected = [exact(X0, step.reshape(7, 2))[2, 1] for step in np.eye(14)]
    np.testing.assert_allclose(in_fuel.ravel(), expected, atol=1e-4)
    np.testing.assert_allclose(
        in_worth.sum(0), [exact(s, 0 * FUEL)[2, 1] for s in np.eye(2)], atol=1e-4
    )


@pytest.mark.slow
def test_by_admm():
    data = sample(limit=4.0)
    solution = sg.solve(market(), data, X0, method=sg.ADMM(polish=False))
    assert solution.work.full_iterations > 0 and kkt_error(solution, data) < 1e-6


@pytest.mark.slow
def test_validate_and_certify():
    def sampler(key, count):
        return sample(count, 4.0, int(jax.random.bits(key, dtype="uint32")))

    found = sg.certify(market(), sampler, X0, key=jax.random.key(0), epsilon=0.1, beta=1e-3)
    needed = sg.guarantees.scenarios_needed(variables=2, epsilon=0.1, beta=1e-3)
    assert found.certificate.scenarios == needed
    fresh, x = sample(3000, 4.0, seed=5), np.asarray(found.solution.x)
    checked = sg.validate(market(), fresh, found.solution)
    assert checked.violations == (x.sum(0)[None] > fresh["limit"]).any(1).sum() < 300
    costs = (x * (FUEL + x + (TURN @ x.sum(0))[None])).sum(1)[None] - fresh["worth"] @ x.T
    np.testing.assert_allclose(checked.costs, costs.mean(0))
    np.testing.assert_allclose(checked.cost_errors, costs.std(0, ddof=1) / 3000**0.5)


@pytest.mark.slow
def test_cars_get_what_they_need_within_the_feeder():
    game, data, x0 = sg.games.charging(10, cars=12)
    solution = sg.solve(game, data, x0)
    x, own = np.asarray(solution.x), solution.multipliers
    net = (2 * game.members["wear"][:, None] + 4 / 12) * x - own.player_constraints[:, None]
    net += (data["price"].mean(0) + 4 * x.mean(0) + own.constraints.sum(0))[None]
    np.testing.assert_allclose(x, np.clip(x - net, 0, game.upper), atol=1e-6)
    np.testing.assert_allclose(x.sum(1), game.members["need"])
    assert np.abs(np.minimum(own.constraints, data["limit"] - x.sum(0)[None])).max() < 1e-6


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sg.AggregativeGame(None, FUEL), "cost: expected a function"),
        (lambda: sg.AggregativeGame(cost, {"a": FUEL, "b": FUEL[1:]}), "members"),
        (lambda: sg.solve(market(upper=np.ones((3, 2))), sample(), X0), "upper: expected"),
        (lambda: sg.solve(market(lower=1.5, upper=FUEL), sample(), X0), "member 0"),
        (lambda: sg.solve(sg.AggregativeGame(lambda own, *_: own, FUEL), None, X0), "scalar"),
        (lambda: sg.verify(market(), sample(), jnp.zeros((3, 2))), "7 members"),
        (lambda: sg.diagnose(market(), sample(), X0), "AggregativeGame"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
