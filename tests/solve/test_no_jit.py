"""Every transformation with no `jit` around it, and under JAX's debugging settings."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgadmm_jax as sg

pytestmark = pytest.mark.slow

GAME = sg.Game([lambda x, theta: (x[0] - theta) ** 2], lambda x, theta: x[0] - 5 - theta)
THETA = np.arange(3.0)
THIRDS, ONES = np.full(3, 1 / 3), np.ones(3)


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def mean(theta, **options):
    return sg.solve(GAME, theta, (0.0,), **options).x[0]


def square(theta):
    return mean(theta) ** 2


CASES = {
    "grad": (lambda t: jax.grad(mean)(t), THIRDS),
    "vjp": (lambda t: jax.vjp(mean, t)[1](jnp.float32(1))[0], THIRDS),
    "jacrev": (lambda t: jax.jacrev(mean)(t), THIRDS),
    "jacfwd": (lambda t: jax.jacfwd(mean)(t), THIRDS),
    "linearize": (lambda t: jax.linearize(mean, t)[1](t), 1),
    "hessian": (lambda t: jax.hessian(square)(t), np.full((3, 3), 2 / 9)),
    "reverse twice": (lambda t: jax.jacrev(jax.grad(square))(t), np.full((3, 3), 2 / 9)),
    "vmap of grad": (
        lambda t: jax.vmap(jax.grad(square))(jnp.stack([t, 2 * t])),
        [2 * THIRDS, 4 * THIRDS],
    ),
    "grad of vmap": (
        lambda t: jax.grad(lambda t: jax.vmap(mean)(jnp.stack([t, 2 * t])).sum())(t),
        ONES,
    ),
    "grad of checkpoint": (lambda t: jax.grad(jax.checkpoint(mean))(t), THIRDS),
    "grad of scan": (lambda t: jax.grad(lambda t: jax.lax.map(mean, t[None]).sum())(t), THIRDS),
    "eval_shape": (lambda t: jax.eval_shape(mean, t).size, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_transformations_of_solve(name):
    compute, expected = CASES[name]
    for _ in range(2):
        np.testing.assert_allclose(compute(jnp.asarray(THETA)), expected, atol=1e-5)


def shifted(shift):
    return sg.Game(
        [lambda x, theta: (x[0] - theta - shift) ** 2], lambda x, theta: x[0] - shift - 3 * theta
    )


def test_transformations_of_the_other_calls():
    def certified(shift):
        sampler = lambda key, count: jax.random.uniform(key, (count,))  # noqa: E731
        options = {"key": jax.random.key(0), "epsilon": 0.2, "beta": 0.2}
        return sg.certify(shifted(shift), sampler, (0.0,), **options).solution.x[0]

    cases = [
        (lambda s: sg.validate(shifted(s), THETA, (0.0,)).costs[0], 3),
        (lambda s: sg.verify(shifted(s), THETA, (-1.0,)).regret[0], 5),
        (lambda s: sg.diagnose(shifted(s), THETA, (0.0,)).lipschitz * s, 2),
        (lambda s: sg.discard(shifted(s), THETA, (0.0,), count=1).solution.x[0], 1),
        (certified, 1),
    ]
    for function, slope in cases:
        value, gradient = jax.value_and_grad(function)(0.5)
        assert gradient == pytest.approx(slope, abs=1e-3)
        np.testing.assert_allclose(jax.vmap(function)(jnp.full(2, 0.5)), value, atol=1e-4)


def test_vmap_over_a_closed_over_value():
    x = jax.vmap(lambda shift: sg.solve(shifted(shift), THETA, (0.0,)).x[0])(jnp.arange(3.0))
    np.testing.assert_allclose(x, THETA, atol=1e-5)


def test_debugging_settings():
    theta = jnp.asarray(THETA)
    with jax.numpy_dtype_promotion("strict"):
        assert mean(theta[:2]) == pytest.approx(0.5)
        np.testing.assert_allclose(jax.grad(mean)(theta[:2]), 0.5, atol=1e-5)
        assert sg.verify(GAME, theta[:2], (0.5,)).success
    with jax.debug_nans(True):
        assert mean(theta, history=True) == pytest.approx(1)
        np.testing.assert_allclose(jax.grad(mean)(theta), THIRDS, atol=1e-5)
    with jax.check_tracer_leaks(True):
        gradient = jax.grad(lambda shift: sg.solve(shifted(shift), theta[1:], (0.0,)).x[0])(0.5)
        assert gradient == pytest.approx(1, abs=1e-5)
    with jax.disable_jit():
        assert mean(theta) == pytest.approx(1)
        np.testing.assert_allclose(jax.grad(mean)(theta), THIRDS, atol=1e-5)
        assert sg.verify(GAME, theta[:2], (0.5,)).success


SCRIPT = """
import jax, numpy as np, sgadmm_jax as sg

def total(cost):
    data = {"price": np.linspace(9, 11, 1000), "capacity": np.linspace(4, 6, 1000)}
    firm = lambda i, c: lambda x, theta: x[i] * (c + x[0] + x[1] - theta["price"])
    line = lambda x, theta: x[0] + x[1] - theta["capacity"]
    return sg.solve(sg.Game((firm(0, cost), firm(1, 2.0)), line, lower=0.0), data, (0.0, 0.0)).x[0]

before = dict(jax.config.values)
for _ in range(2):
    assert abs(total(1.0) - 2.5) < 1e-4 and total(1.0).dtype == np.float32
    assert abs(jax.grad(total)(1.0) + 0.5) < 1e-4
assert abs(jax.jit(jax.grad(total))(1.0) + 0.5) < 1e-4
assert before == jax.config.values
"""


def test_a_fresh_process_with_all_of_jax_s_defaults(tmp_path):
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not list(tmp_path.iterdir())
