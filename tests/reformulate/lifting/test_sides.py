"""A point on a switch or a kink is solved only if no player gains on any side of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

from ...quadratic import quietly

pytestmark = pytest.mark.slow


def hinge(x):
    return jnp.where(x > 0, x, 0)


def solved(cost, start, scenarios=None, options=None, **game):
    solution = sg.solve(sg.Game([cost], **game), scenarios, (start,), **options or {})
    assert solution.success
    return np.asarray(solution.x[0])


@jax.custom_jvp
def own_hinge(x):
    return jnp.maximum(x, 0)


own_hinge.defjvp(lambda x, dx: (own_hinge(*x), dx[0] * (x[0] > 0)))

HINGES = {
    "where": hinge,
    "cond": lambda x: jax.lax.cond(x > 0, lambda: x, lambda: 0 * x),
    "stopped test": lambda x: x * (jax.lax.stop_gradient(x) > 0),
    "index": lambda x: jnp.stack([0 * x, x])[jnp.stack([0 * x, x]).argmax()],
    "rule": own_hinge,
    "not equal": lambda x: jnp.where(x != 0, x, 0),
    "unknown primitive": lambda x: jnp.sort(jnp.stack([x, 0 * x]))[1],
}


@pytest.mark.parametrize("name", HINGES)
def test_a_switch_at_the_start_is_left(name):
    def cost(x, _):
        return x[0] ** 2 - 10 * HINGES[name](x[0])

    assert solved(cost, 0.0, lower=(0.0,)) == pytest.approx(5, abs=1e-7)


def test_a_switch_is_left_under_every_transformation_in_float32():
    def found(gain, start):
        game = sg.Game([lambda x, _: x[0] ** 2 - gain * hinge(x[0])])
        return sg.solve(game, None, (start,)).x[0]

    gains, starts = np.float32([10, 4, -3]), np.float32([0, -1, 0])
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(gains, starts)
    np.testing.assert_allclose([x, slopes], [[5, 2, 0], [0.5, 0.5, 0]], atol=1e-4)


def test_each_of_many_switches_is_left_on_its_own_side():
    rng = np.random.default_rng(0)
    side, gain = rng.choice([-1.0, 1], 30), rng.choice([-50.0, 2], 30)

    def cost(x, _):
        return (x[0] ** 2 - gain * hinge(side * x[0])).sum()

    options = {"history": True}
    solution = sg.solve(sg.Game([cost]), None, (np.zeros(30),), **options)
    np.testing.assert_allclose(solution.x[0], side * (gain > 0), atol=1e-7)
    assert np.isfinite(solution.history.residual).sum() == solution.iterations + 1


def test_a_gain_in_a_narrow_valley_is_not_missed():
    def cost(x, _):
        a, b = x[0]
        return a**2 + b**2 + 10 * (hinge(a - b) + hinge(b - a)) - hinge(a + b)

    solution = quietly(sg.solve, sg.Game([cost]), None, (np.zeros(2),))
    assert not solution.success or np.allclose(solution.x[0], 0.5)


def test_only_a_player_s_own_gain_counts():
    costs = [
        lambda x, _: x[0] ** 2 - 10 * hinge(x[1]),
        lambda x, _: x[1] ** 2 + hinge(x[1]) - 10 * hinge(x[0]),
    ]
    solution = sg.solve(sg.Game(costs), None, (0.0, 0.0))
    assert solution.success and solution.x == (0, 0)


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_a_side_that_a_constraint_forbids_is_no_gain(kind):
    x = solved(lambda x, _: x[0] ** 2 - 10 * hinge(x[0]), 0.0, **{kind: lambda x, _: x[0]})
    assert x == pytest.approx(0, abs=1e-7)


def test_a_drop_beside_the_start_is_never_solved():
    game = sg.Game([lambda x, _: x[0] ** 2 - jnp.where(x[0] > 0, 1, 0)])
    solution = quietly(sg.solve, game, None, (0.0,))
    assert solution.costs[0] < -0.99 if solution.success else "comparison" in solution.message


def test_a_second_stage_leaves_its_switches():
    def cost(x, y, gain):
        return (x[0] - 1) ** 2 + y[0] ** 2 - gain * hinge(y[0])

    gains = np.array([4.0, -1, 0, 6, -2])
    for mesh in (None, jax.make_mesh((2,), ("s",))):
        solution = sg.solve(sg.TwoStageGame([cost]), gains, (1.0,), y0=(0.0,), mesh=mesh)
        assert solution.success
        np.testing.assert_allclose(solution.y[0], np.maximum(gains, 0) / 2, atol=1e-6)


def test_no_size_or_option_switches_the_check_off():
    theta = np.random.default_rng(0).uniform(0.5, 1.5, (300, 10))

    def cost(x, theta):
        return (x[0] ** 2 - 10 * jnp.where(theta > 0, jax.nn.relu(theta * x[0]), 0)).sum()

    game = {"lower": (np.zeros(10),)}
    x = solved(cost, np.zeros(10), theta, {"size_limit": 10_000}, **game)
    np.testing.assert_allclose(x, 5 * theta.mean(0), atol=1e-7)
    reference = sg.solve(sg.Game([cost], **game), theta, (x,), size_limit=10_000)
    again = solved(cost, np.zeros(10), theta, {"reference": reference}, **game)
    np.testing.assert_allclose(again, x, atol=1e-7)


@pytest.mark.parametrize(("above", "below", "expected"), [(10, 10, 5), (5, 50, 3), (50, 8, None)])
def test_kinks_that_meet_count_by_their_net_weight(above, below, expected):
    levels = np.array([-5.0, 0, 3, 5])

    def cost(x, t):
        return x[0] ** 2 - above * jnp.maximum(x[0] - t, 0) - below * jnp.minimum(x[0] - t, 0)

    x = solved(cost, 0.0, levels)
    near = x + np.array([-1e-3, 0, 1e-3])
    assert np.argmin([np.mean(cost((z,), levels)) for z in near]) == 1
    assert expected != 5 or x == pytest.approx(5, abs=1e-7)
