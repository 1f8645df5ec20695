"""A user's function means the same after it has been made into a graph."""

import jax
import jax.numpy as jnp
import numpy as np

import sgadmm_jax as sg
from sgadmm_jax._problem.prepare import prepare
from sgadmm_jax._tracing.waves import wave


def test_lanes_of_a_loop_end_at_different_times():
    def halved_below_one(value):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, value)

    game = sg.Game([lambda x, theta: ((x[0] - jax.vmap(halved_below_one)(theta)) ** 2).sum()])
    solution = sg.solve(game, np.array([[0.5, 3.0], [0.7, 40.0]]), (np.zeros(2),))
    np.testing.assert_allclose(solution.x[0], [0.6, (3 / 4 + 40 / 64) / 2], atol=1e-8)


def test_waves_have_the_derivatives_of_sine_and_cosine_in_a_loop():
    def derivatives(sin, cos):
        def path(angle):
            return jax.lax.scan(lambda a, _: (a + sin(a) * cos(2 * a), None), angle, length=3)[0]

        return jax.jit(jax.vmap(jax.value_and_grad(jax.hessian(path))))(jnp.linspace(-2, 2, 5))

    ours = derivatives(lambda a: wave("sin", a), lambda a: wave("cos", a))
    np.testing.assert_allclose(ours, derivatives(jnp.sin, jnp.cos), rtol=1e-12, atol=1e-12)


def test_products_of_a_matrix_and_a_vector_keep_their_axes():
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    kinds = ["ij,j->i", "ij,i->j", "ij,i->ij", "ij,k->ijk"]
    sums = [((1,), (0,)), ((0,), (0,)), ((), ()), ((), ())]
    lanes = [((), ()), ((), ()), ((0,), (0,)), ((), ())]

    def rows(x, _):
        return [jax.lax.dot_general(matrix, x[0], both) for both in zip(sums, lanes, strict=True)]

    problem, x = prepare(sg.Game([lambda x, _: x[0].sum()], rows), None, (np.arange(1.0, 4),))
    expected = [np.einsum(kind, matrix, x).ravel() for kind in kinds]
    np.testing.assert_allclose(problem.model.constraints(x, None), np.concatenate(expected))
