"""Patterns through indices and constant matrices, and Jacobians by colouring, beside JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from scipy.sparse import csr_array

from sgadmm_jax._extensive.colouring import colouring_of
from sgadmm_jax._kkt.pattern import Pattern
from sgadmm_jax._tracing.dependence import jacobian_pattern
from sgadmm_jax._tracing.primitives import kind_of

RNG = np.random.default_rng(0)
V, AT = RNG.uniform(1, 2, 12), np.array([3, -1, 3, 0, 7])
MATRIX = RNG.normal(size=(5, 12)) * (RNG.random((5, 12)) < 0.3)
BY_PLACE, BY_ROW = sparse.BCOO.fromdense(MATRIX), sparse.BCSR.fromdense(MATRIX)

EXACT = {
    "gather": lambda v: v[AT] * v[:5],
    "fill": lambda v: v.at[np.array([1, 40])].get(mode="fill", fill_value=0),
    "scatter": lambda v: jnp.zeros(9).at[AT].add(v[:5] ** 2),
    "segments": lambda v: jax.ops.segment_sum(v, np.arange(12) // 5, 3),
    "cumsum": lambda v: jnp.cumsum(v.reshape(3, 4), 1).ravel(),
    "backward": lambda v: jax.lax.cumsum(v, reverse=True),
    "roll": lambda v: v * jnp.roll(v, 2) + v[::-1],
    "window": lambda v: jax.lax.dynamic_update_slice(
        0 * V, jax.lax.dynamic_slice(v, (3,), (4,)), (1,)
    ),
    "scan": lambda v: jax.lax.scan(lambda c, a: (a, c * a), v[0], v[1:])[1],
    "counter": lambda v: jax.lax.fori_loop(0, 4, lambda k, a: a.at[k].add(v[2 * k]), jnp.zeros(4)),
    "matrix": lambda v: (2 * MATRIX) @ v,
    "scaled matrix": lambda v: (jnp.asarray(MATRIX) * V[None, :]) @ v,
    "bcoo": lambda v: BY_PLACE @ v,
    "bcsr": lambda v: BY_ROW @ v,
    "mask": lambda v: jnp.where(np.arange(12) % 2 == 0, v, v[0]),
    "trim": lambda v: jax.lax.pad(v, 0.0, [(-2, 1, 1)]),
}


def _found(function):
    return jacobian_pattern(function, V, indexed=True).toarray()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_a_pattern_is_exact_and_so_is_that_of_a_gradient(name):
    function = EXACT[name]
    np.testing.assert_array_equal(_found(function), jax.jacfwd(function)(V) != 0)
    gradient = jax.grad(lambda v: (function(v) ** 3).sum())
    np.testing.assert_array_equal(_found(gradient), jax.jacfwd(gradient)(V) != 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: v[jnp.argsort(v)],
        lambda v: v.at[AT].set(v[5:10]),
        lambda v: jnp.exp(jnp.asarray(MATRIX)) @ v,
        lambda v: (jnp.asarray(MATRIX) ** 0 + 0) @ v,
        lambda v: jnp.where(MATRIX == 0, 1.0, MATRIX) @ v,
        lambda v: jnp.pad(MATRIX[:, :10], ((0, 0), (1, 1)), constant_values=2) @ v,
        lambda v: jax.lax.cond(v[0] > 1.5, lambda: v[::-1], lambda: v**2),
        lambda v: jax.lax.while_loop(
            lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.roll(c[1], 1)), (0, v)
        )[1],
    ],
)
def test_a_pattern_never_misses_an_entry(function):
    found = _found(function)
    for v in (V, 3 - V):
        assert found[np.asarray(jax.jacfwd(function)(v)) != 0].all()


def test_a_dense_row_and_a_dense_column_take_one_product_each():
    def function(v):
        return jnp.append(v * jnp.roll(v, 1) + v[0] ** 2, (v**3).sum())

    v = RNG.uniform(1, 2, 60)
    pattern = Pattern(jacobian_pattern(function, v, indexed=True), (60, 0, 1))
    entries, _ = colouring_of(pattern).jacobian(lambda v: (function(v), None), jnp.asarray(v))
    np.testing.assert_allclose(
        entries, jax.jacfwd(function)(v)[pattern.entry_equations, pattern.entry_variables]
    )
    assert colouring_of(pattern).num_products <= 5


@pytest.mark.parametrize("targets", [(2, 0), (1, 0), (0, 2)])
def test_a_broadcast_may_also_transpose(targets):
    shape = [2, 2, 2]
    shape[targets[0]], shape[targets[1]] = 3, 4

    def function(v):
        return jax.lax.broadcast_in_dim(v.reshape(3, 4), shape, targets).ravel()

    np.testing.assert_array_equal(_found(function), jax.jacfwd(function)(V) != 0)


def test_a_scatter_that_applies_a_function_is_no_copy():
    def function(v):
        return jnp.zeros(12).at[AT].apply(jnp.cos) * v

    assert _found(function)[np.asarray(jax.jacfwd(function)(V)) != 0].all()


def test_what_is_read_from_a_mutable_array_counts_as_dense():
    def function(v):
        total = jax.new_ref(jnp.zeros(12))
        total[...] += v[::-1]
        return total[...]

    assert _found(function).all()


def test_an_unknown_parameter_hides_a_step_from_every_rule():
    assert kind_of("rev", {"dimensions": (0,)}) == "rev"
    assert kind_of("rev", {"dimensions": (0,), "twist": 1}) == "rev with twist"


@pytest.mark.parametrize("seed", range(5))
def test_the_size_of_a_factor_is_that_of_a_cholesky_factor(seed):
    entries = np.random.default_rng(seed).random((40, 40)) < 0.05
    pattern = Pattern(csr_array(entries), (40, 0, 0))
    order, links = pattern.elimination_order(has_many_scenarios=False), entries | entries.T
    factor = np.linalg.cholesky((50 * np.eye(40) - links)[np.ix_(order, order)])
    assert pattern.factor_size(1)[0] == np.count_nonzero(factor)
