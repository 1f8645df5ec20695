"""A cost's Hessian is taken from one scenario only if it is certain to be the same in all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgadmm_jax._tracing.curvature import has_same_curvature
from sgadmm_jax._tracing.reader import Reader


def rolled_out(update):
    """The sum of the squared states of x's and t's entries, fed one by one to `update`."""

    def cost(x, t):
        return jax.lax.scan(lambda s, inputs: (update(s, *inputs), s**2), t[0], (x, t))[1]

    return cost


CASES = {
    "no data": (lambda x, t: jnp.exp(x), True),
    "linear": (lambda x, t: jnp.exp(t) * x / t[0], True),
    "price": (lambda x, t: x**4 + t * x, True),
    "target": (lambda x, t: (x - jnp.sin(t)) ** 2 / 2, True),
    "inner product": (lambda x, t: x @ (np.ones((3, 3)) @ x - t), True),
    "stack": (lambda x, t: jnp.stack([x[0] - t[0], x[1] - t[1]]) ** 2, True),
    "additive noise": (rolled_out(lambda s, x, t: s / 2 + x + t), True),
    "multiplicative noise": (rolled_out(lambda s, x, t: s * t + x), False),
    "weight": (lambda x, t: t * x**2, False),
    "gain": (lambda x, t: (t * x) ** 2, False),
    "divisor": (lambda x, t: x**2 / t, False),
    "shifted cube": (lambda x, t: (x - t) ** 3, False),
    "shifted square of a square": (lambda x, t: (x**2 - t) ** 2, False),
    "shifted exponential": (lambda x, t: jnp.exp(x + t), False),
    "choice by data": (lambda x, t: jnp.where(t > 1, x**2, 0), False),
    "index from data": (lambda x, t: (x**2)[t.argmax()], False),
    "branch by data": (lambda x, t: jax.lax.cond(t[0] > 1, lambda: x, lambda: x * x), False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_answer_agrees_with_the_hessians_in_two_scenarios(name):
    function, expected = CASES[name]
    x, first, second = np.array([[0.3, 0.5, 0.7], [0.9, 0.2, 0.4], [1.5, 2.5, 1.2]])
    hessian = jax.jit(jax.hessian(lambda x, t: function(x, t).sum()))
    assert np.allclose(hessian(x, first), hessian(x, second)) == expected

    graph = Reader().read(jax.make_jaxpr(function)(x, first))
    assert has_same_curvature(graph, num_decisions=1, num_data=1) == expected
