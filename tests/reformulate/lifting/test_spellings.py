"""The answer does not depend on how a function is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import sgadmm_jax as sg

from ...quadratic import quietly

pytestmark = pytest.mark.slow

POINTS, WEIGHTS = np.array([[[0.0, 0], [4, 0]], [[0, 3], [5, 5]]]), np.array([1.0, 5, 1, 1])


def answer(cost, start=0.0, scenarios=None, **game):
    solution = sg.solve(sg.Game([lambda x, t: cost(x[0], t)], **game), scenarios, (start,))
    assert solution.success
    return np.asarray(solution.x[0])


def squares(gaps):
    return (gaps**2).sum(-1)


# Each gives the four distances from the gaps to the four points, which lie in a 2 by 2 array.
DISTANCES = {
    "hypot": lambda d: jnp.hypot(d[..., 0], d[..., 1]),
    "hypot under vmap": jax.vmap(jax.vmap(lambda d: jnp.hypot(*d)), 1, 1),
    "power": lambda d: (d**2.0).sum(-1) ** 0.5,
    "jnp.power": lambda d: jnp.power(jnp.power(d, 2).sum(-1), 1 / 2),
    "transpose": lambda d: jnp.sqrt(squares(d).T).T,
    "checkpoint": jax.checkpoint(lambda d: jnp.linalg.norm(d, axis=-1)),
    "slices": lambda d: jnp.sqrt((d**2)[..., 0] + (d**2)[..., 1]),
    "stack and gather": lambda d: jnp.sqrt(jnp.stack(list(squares(d)[::-1]))[np.array([1, 0])]),
    "einsum": lambda d: jnp.sqrt(jnp.einsum("ijk,ijk->ij", d, d)),
    "written twice": lambda d: jnp.sqrt(((d / 2.0) * (d / 2.0)).sum(-1)) * 2,
    "mean": lambda d: jnp.sqrt(2 * (d**2).mean(-1)),
    "weights": lambda d: jnp.sqrt(d**2 @ np.ones(2)),
    "complex": lambda d: jnp.abs(jax.lax.complex(d[..., 0], d[..., 1])),
}


@pytest.mark.parametrize("name", DISTANCES)
def test_the_heaviest_point_is_the_weighted_median(name):
    x = answer(lambda x, _: WEIGHTS @ DISTANCES[name](x[None, None] - POINTS).ravel(), np.zeros(2))
    np.testing.assert_allclose(x, [4, 0], atol=1e-7)


def test_roots_of_squares_in_fortran_order():
    def cost(x, _):
        return WEIGHTS @ jnp.sqrt(squares(x[None, None] - POINTS).ravel("F"))

    np.testing.assert_allclose(answer(cost, np.zeros(2)), [0, 3], atol=1e-7)


def test_a_root_with_a_negative_weight_is_no_norm():
    def cost(x, _):
        both = jnp.stack([x, 5 + 0 * x])
        return x * 0.75 - jnp.sqrt(np.array([-1.0, 1]) @ both**2) + 0 * jnp.abs(x)

    assert answer(cost, lower=(-4.0,), upper=(4.0,)) == pytest.approx(-3, abs=1e-7)


def test_a_distance_along_a_road_that_passes_through_a_point():
    towns = np.array([[0.0, 1], [2, 0], [2, 0], [7, 3]])
    x = answer(lambda x, town: jnp.hypot(x - town[0], town[1]), scenarios=towns)
    assert x == pytest.approx(2, abs=1e-7)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: jax.vmap(jax.vmap(f), 1, 1)])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jax.nn.relu, 0),
        (lambda x: -jax.nn.relu6(6 - x), 0),
        (lambda x: jax.nn.leaky_relu(x, 0.01), 0),
        (lambda x: jax.nn.hard_tanh(x - 1), 0),
    ],
    ids=["relu", "relu6", "leaky_relu", "hard_tanh"],
)
def test_the_kinks_of_jax_s_activations(function, expected, wrap):
    def cost(x, _):
        return (x - 0.5) ** 2 + wrap(function)(x * np.ones((2, 3))).sum()

    assert answer(cost, -0.5) == pytest.approx(expected, abs=1e-7)


def test_a_function_is_not_known_by_its_name_or_its_file():
    source = """
@jax.custom_jvp
@jax.jit
def relu(x):
    return jnp.logaddexp(x, 0)

relu.defjvp(lambda x, dx: (relu(*x), jax.nn.sigmoid(*x) * dx[0]))
"""
    names = {"jax": jax, "jnp": jnp}
    exec(compile(source, jax.nn.__file__, "exec"), names)
    assert answer(lambda x, _: names["relu"](x) - x / 4) == pytest.approx(-np.log(3), abs=1e-7)


def test_a_kink_that_cannot_be_solved_is_named():
    def cost(x, _):
        return jnp.sqrt(x[0] @ np.array([[2.0, 1], [1, 2]]) @ x[0]) + 0.1 * x[0].sum()

    solution = quietly(sg.solve, sg.Game([cost]), None, (np.ones(2),), max_iterations=40)
    assert not solution.success and "costs[0] has a root" in solution.message


def test_types_that_are_not_plain_floats():
    demand, cap = np.array([1.0, 3, 5, 7, 9]), np.array([1, np.inf, 2, 3, np.inf])
    game = sg.Game([lambda x, t: jnp.minimum(t[1].astype(int), 5) * jnp.abs(x[0] - t[0])])
    assert sg.solve(game, (demand, cap), (0.0,)).costs[0] == pytest.approx(8)

    def cost(x, d):
        gain = ((d + 1j) / (1 + 0j)).real.astype(jnp.bfloat16).astype(float)
        return jnp.abs(x - gain) + 0 * ((x + 1j) / (2 + 1j)).imag

    assert answer(cost, scenarios=demand) == pytest.approx(5, abs=1e-7)


def root(a):
    def unsettled(r):
        return jnp.abs(r * r - a) > 1e-14 * a

    return jax.lax.while_loop(unsettled, lambda r: (r + a / r) / 2, 1 + a)


def test_a_cost_and_a_constraint_through_a_while_loop():
    def found(aim):
        def limit(x, _):
            return root(x[0] + x[1]) - 3

        costs = [lambda x, _: (root(x[0]) - aim) ** 2, lambda x, _: (x[1] - 1) ** 2]
        return sg.solve(sg.Game(costs, limit, lower=(0.1, 0.1)), None, (1.0, 0.5)).x[0]

    np.testing.assert_allclose(jax.value_and_grad(found)(2.0), [4, 4], atol=1e-6)


def test_a_cost_through_odeint():
    def cost(rate, _):
        path = odeint(lambda y, _, k: -k * y, 1.0, np.array([0.0, 1]), rate, rtol=1e-10, atol=1e-10)
        return (path[-1] - 0.5) ** 2

    assert answer(cost) == pytest.approx(np.log(2), abs=1e-6)


def test_a_function_with_no_derivative_is_named():
    def cost(x, _):
        return jax.pure_callback(np.square, x[0], x[0], vmap_method="expand_dims")

    with pytest.raises(ValueError, match=r"(?s)JVP.*costs\[0\].*custom_jvp"):
        sg.solve(sg.Game([cost]), None, (1.0,))


def test_a_reverse_rule_serves_in_a_constraint_too():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))
    x = answer(lambda x, _: (x - 3) ** 2, constraints=lambda x, _: cube(x[0]) + x[0] - 4)
    assert x == pytest.approx(optimize.brentq(lambda x: x**3 + x - 4, 0, 3), abs=1e-7)


def test_too_many_norms_are_refused_before_they_are_built():
    towns = np.random.default_rng(0).normal(size=(50_000, 2))

    def cost(x, _):
        return jnp.linalg.norm(x[0][None] - towns, axis=1).mean()

    with pytest.raises(ValueError, match="size_limit"):
        sg.solve(sg.Game([cost], risk=[sg.CVaR(0.5)]), np.ones(3), (np.zeros(2),))
    x = np.asarray(sg.solve(sg.Game([cost]), None, (np.ones(2),)).x[0])
    gaps = x - towns
    np.testing.assert_allclose((gaps.T / np.linalg.norm(gaps, axis=1)).mean(1), 0, atol=1e-7)
