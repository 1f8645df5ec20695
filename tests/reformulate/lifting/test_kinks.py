"""Kinks as people write them, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sgadmm_jax as sg
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._reformulate.lifted import lift, lifted_of

from ...quadratic import quietly

RNG = np.random.default_rng(0)
AIMS = RNG.normal(size=(31, 4)) + np.array([-2, -0.3, 0.4, 3])


def answer(cost, start, scenarios=None, **game):
    return sg.solve(sg.Game([cost], **game), scenarios, (start,)).x[0]


def total_variation(x):
    return jax.lax.scan(lambda last, now: (now, jnp.abs(now - last)), x[0], x[1:])[1].sum()


SPELLINGS = {
    "abs": lambda x: jnp.abs(x).sum(),
    "maximum": lambda x: jnp.maximum(x, 0.5 * x[::-1]).sum(),
    "minimum": lambda x: -jnp.minimum(x, 0.1).sum(),
    "max": lambda x: x.reshape(2, 3).max(1).sum() - x.min(),
    "relu": lambda x: jax.nn.relu(x).sum(),
    "clip": lambda x: jnp.clip(x, min=0.2).sum() + jnp.clip(x, -jnp.inf, 0.3).sum(),
    "clamp": lambda x: jax.lax.clamp(-0.4, x, 0.3).sum(),
    "one-norm": lambda x: jnp.linalg.norm(x, 1),
    "two-norm": lambda x: jnp.linalg.norm(x.reshape(3, 2), axis=0, keepdims=True).sum(),
    "root of squares": lambda x: jnp.sqrt(x[0] ** 2 + jnp.square(x[1])) + jnp.sqrt(x @ x),
    "infinity-norm": lambda x: jnp.linalg.norm(x, jnp.inf),
    "scan": total_variation,
    "jit": jax.jit(lambda x: jnp.abs(x[0] - jnp.abs(x[1]))),
    "cond": lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.abs(x[1]), lambda: jnp.abs(x[2])),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_best_slopes_give_the_true_gradient(name):
    function, x = SPELLINGS[name], np.array([0.7, -1.3, 0.15, 2.1, -0.6, 0.25])
    problem = lift(prepare(sg.Game([lambda x, _: function(x[0])]), None, (x,))[0])
    lifted, evaluate = problem.lifted, jax.jit(problem.model.costs_and_pseudogradient)
    gaps = -np.asarray(evaluate(np.r_[x, np.zeros(lifted.num_subgradients)], None)[1])[6:]
    norms = np.sqrt(lifted.balls @ gaps**2) @ lifted.balls
    slopes = np.where(norms > 0, gaps / np.maximum(norms, 1e-300), gaps > 0)
    costs, gradient = evaluate(np.r_[x, slopes], None)
    value, expected = jax.jit(jax.value_and_grad(function))(x)
    assert lifted.num_subgradients > 0 and costs[0] == pytest.approx(value)
    np.testing.assert_allclose(np.asarray(gradient)[:6], expected, atol=1e-14)


def test_smooth_functions_have_no_kinks_whatever_they_hold():
    def cost(x, theta):
        soft = jax.nn.softplus(x[0]).sum() + jax.nn.logsumexp(x[0]) + jnp.hypot(0.1, x[0][0])
        return soft + jnp.sqrt(x[0] @ x[0] + 1) + jnp.abs(theta).max() * x[0][0]

    lifted = lifted_of(prepare(sg.Game([cost]), AIMS, (np.zeros(4),))[0].model)
    assert not lifted.num_subgradients and not lifted.may_jump


def lasso(fee, aims=AIMS, start=0.0):
    def cost(x, aim):
        return ((x[0] - aim) ** 2).sum() + 2 * fee * jnp.abs(x[0]).sum()

    return answer(cost, np.full(4, start), aims)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("fee", [0.01, 1.0, 10.0])
def test_soft_thresholding(fee, start):
    mean = AIMS.mean(0)
    expected = np.sign(mean) * np.maximum(np.abs(mean) - fee, 0)
    np.testing.assert_allclose(lasso(fee, start=start), expected, atol=1e-8)


def test_derivatives_on_either_side_of_a_kink_and_on_it():
    np.testing.assert_allclose(jax.jacrev(lasso)(1.0), [1, 0, 0, -1], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1.0, 2.0], ids=["top", "shoulder"])
def test_a_concave_kink_is_left(weight):
    def cost(x, _):
        return x[0] ** 2 - jnp.maximum(x[0], (weight - 2) * x[0])

    assert abs(answer(cost, 0.0)) == pytest.approx(0.5, abs=1e-7)


def vendor(i):
    def cost(x, demand):
        return (i + 1) * x[i] + 8 * jax.nn.relu(demand[i] - x[i] - 0.3 * x[1 - i])

    return cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_newsvendors_stock_their_critical_quantiles(seed):
    demand = np.random.default_rng(seed).normal(50, 5, (101, 2))
    x = np.array(sg.solve(sg.Game([vendor(0), vendor(1)]), demand, (0.0, 0.0)).x)
    expected = [np.sort(demand[:, i])[int(101 * (7 - i) / 8)] for i in range(2)]
    np.testing.assert_allclose(x + 0.3 * x[::-1], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_in_the_infinity_norm_under_a_budget_of_variation(seed):
    aims = np.random.default_rng(seed).normal(size=(9, 3)) + np.arange(3)

    def cost(x, aim):
        return jnp.linalg.norm(x[0] - aim, jnp.inf)

    game = sg.Game([cost], lambda x, _: total_variation(x[0]) - 0.5)
    solution = sg.solve(game, aims, (np.zeros(3),))
    errors = np.hstack([np.tile(np.eye(3), (9, 1)), np.zeros((27, 9))])
    bounds = np.hstack([np.zeros((27, 3)), np.repeat(np.eye(9), 3, 0)])
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    budget = np.hstack([signs @ np.diff(np.eye(3), axis=0), np.zeros((4, 9))])
    matrix = np.vstack([errors - bounds, -errors - bounds, budget])
    limit = np.r_[aims.ravel(), -aims.ravel(), [0.5] * 4]
    best = optimize.linprog(np.r_[0, 0, 0, [1 / 9] * 9], matrix, limit, bounds=(None, None))
    assert solution.costs[0] == pytest.approx(best.fun, abs=1e-7)


def projection(aim):
    def cone(x, _):
        return jnp.linalg.norm(x[0][:2]) - x[0][2]

    return answer(lambda x, _: ((x[0] - aim) ** 2).sum(), np.ones(3), constraints=cone)


@pytest.mark.slow
def test_projections_on_a_cone_and_on_its_apex():
    aims = np.array([[1.0, 1, -5], [3, 4, 1]])
    expected = [[0, 0, 0], [1.8, 2.4, 3]]
    np.testing.assert_allclose([projection(aim) for aim in aims], expected, atol=1e-8)
    # A projection on a cone is homogeneous, so its change along the aim is itself.
    along = jax.jit(jax.vmap(lambda aim: jax.jvp(projection, (aim,), (aim,))))(aims)
    np.testing.assert_allclose(along, [expected] * 2, atol=1e-7)


@pytest.mark.slow
def test_a_squared_kink_is_smooth_on_it_too():
    def found(aim):
        return answer(lambda x, _: jnp.abs(x[0]) ** 2 + (x[0] - aim) ** 2, 0.0)

    assert jax.grad(found)(0.0) == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.3, -1.0])
def test_the_top_of_a_concave_kink_in_a_constraint_is_left(start):
    def limit(x, _):
        return x[0][1] - jnp.maximum(x[0][0], -x[0][0])

    x = answer(lambda x, _: x[0][0] ** 2 - x[0][1], np.array([0, start]), constraints=limit)
    np.testing.assert_allclose(np.abs(x), [0.5, 0.5], atol=1e-7)


@pytest.mark.slow
def test_a_jump_stalls_and_is_named():
    game = sg.Game([lambda x, _: (x[0] - 1) ** 2 + jnp.where(x[0] > 0.5, 2 + 2 * x[0], 0)])
    solution = quietly(sg.solve, game, None, (0.0,), history=True)
    assert np.isfinite(solution.history.x[0]).sum() == solution.iterations + 1
    assert solution.status == sg.Status.STALLED
    assert "may jump at the answer: costs[0] has a comparison" in solution.message
