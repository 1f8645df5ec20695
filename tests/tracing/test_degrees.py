"""A function's degree decides whether its Jacobian is kept, so it must never be too low."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgadmm_jax._tracing.degrees import degrees
from sgadmm_jax._tracing.reader import Reader


def carried(update):
    def function(x, t):
        return jax.lax.scan(lambda c, _: (update(*c, x), c[1]), (t, t), length=4)[1]

    return function


CASES = {
    "data alone": (lambda x, t: jnp.exp(t) + jnp.abs(t), 0),
    "moves": (lambda x, t: jnp.cumsum(jnp.pad(x, 1)[::-1]).at[0].add(t[0]) / t[1], 1),
    "index from data": (lambda x, t: x[t.argmax()], 1),
    "choice by data": (lambda x, t: jnp.where(t > 0, x**2, x), 2),
    "branch by data": (lambda x, t: jax.lax.cond(t[0] > 0, lambda: x, lambda: x * x), 2),
    "solve": (lambda x, t: jnp.linalg.solve(jnp.diag(t), x) @ x, 2),
    "linear dynamics": (carried(lambda a, b, x: (a + x, b + a)), 1),
    "square that arrives late": (carried(lambda a, b, x: (a + x, b + a * a)), 2),
    "bilinear dynamics": (carried(lambda a, b, x: (a * x, a)), np.inf),
    "cube": (lambda x, t: x**2 * x, np.inf),
    "reciprocal": (lambda x, t: x**-1, np.inf),
    "quotient": (lambda x, t: t / x, np.inf),
    "choice by x": (lambda x, t: jnp.where(x > 0, x, t), np.inf),
    "branch by x": (lambda x, t: jax.lax.cond(x[0] > 0, lambda: t, lambda: -t), np.inf),
    "index from x": (lambda x, t: t[x[0].astype(int)], np.inf),
    "matrix from x": (lambda x, t: jnp.linalg.solve(jnp.diag(x), t), np.inf),
    "stopped gradient": (lambda x, t: x * jax.lax.stop_gradient(x), np.inf),
    "own derivative": (lambda x, t: jax.nn.relu(x), np.inf),
}


@pytest.mark.parametrize("name", CASES)
def test_degree(name):
    function, expected = CASES[name]
    graph = Reader().read(jax.make_jaxpr(function)(np.ones(3), np.ones(3)))
    assert degrees(graph, [1, 0]) == [expected]
