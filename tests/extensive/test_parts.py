"""Second stages that fall into independent parts, at a size where the solver makes use of that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import sgadmm_jax as sg
from sgadmm_jax._kkt.parts import Parts
from sgadmm_jax._kkt.tiles import matmul
from sgadmm_jax._tracing.dependence import jacobian_pattern

A = np.arange(1.0, 7).reshape(2, 3)
PATTERNS = {
    "entrywise": lambda v: jnp.tanh(v) * v + jnp.where(v > 0, v, v**2),
    "columns": lambda v: (A @ jnp.sin(v).reshape(3, 4)).ravel(),
    "batched": lambda v: jnp.einsum(
        "bij,bj->ib", v.reshape(3, 2, 2), v.reshape(3, 4)[:, :2]
    ).ravel(),
    "moves": lambda v: jnp.pad(jnp.stack(jnp.split(v, 3), 1).T[1:, ::2].ravel(), (1, 2)),
    "sums": lambda v: (v.reshape(4, 3).sum(1)[:, None] * v[:2][None, :]).ravel(),
    "gradient": jax.grad(lambda v: jnp.exp(v.reshape(6, 2).sum(1)).sum()),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_pattern_is_that_of_the_jacobian(name):
    v = np.random.default_rng(0).normal(size=12)
    np.testing.assert_array_equal(
        jacobian_pattern(PATTERNS[name], v).toarray(), jax.jacfwd(PATTERNS[name])(v) != 0
    )


def test_a_pattern_is_never_too_small():
    surrogate = jax.custom_jvp(lambda v: v)
    surrogate.defjvp(lambda v, change: (v[0], change[0][::-1]))
    v = np.random.default_rng(0).normal(size=5)
    for function in (jnp.cumsum, jnp.sort, surrogate, lambda v: v[jnp.argsort(v)]):
        assert (
            jacobian_pattern(function, v).toarray()[np.asarray(jax.jacfwd(function)(v)) != 0].all()
        )


def test_more_inputs_than_a_machine_word_has_bits():
    found = jacobian_pattern(
        lambda v: jnp.stack([v[149] * v[3], v[100:].sum()]), np.ones(150)
    ).toarray()
    assert [np.flatnonzero(row).tolist() for row in found] == [[3, 149], list(range(100, 150))]


def test_small_parts_share_a_block():
    label = np.array([0, 1, 0, 2, 0, 3, 4, 4, 4, 0, 9, 4])  # Nine variables, and three rows.
    parts = Parts.of(label[:, None] == label, np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) > 0)
    assert parts.variables.table == ((0, 2, 4), (6, 7, 8), (1, 3, 5))
    assert parts.constraints.table == ((0,), (2,), (-1,))
    assert parts.x_of_constraint.table == ((1,), (0,), (-1,))


def cost(x, y, theta):
    """Three plants. The first two serve one market together, and the third two others."""
    shared, first, second = y[0][:2], y[0][2], y[0][3:]
    sales = jnp.stack([shared.sum(), first, second.sum()])
    spread = (shared[0] - shared[1]) ** 2 + (second[0] - second[1]) ** 2
    return theta["fee"] * x[0].sum() + ((sales - theta["demand"]) ** 2).sum() / 2 + spread


def limits(x, y, theta):
    sales = jnp.stack([y[0][:2].sum(), y[0][2], y[0][3:].sum()])
    return sales - theta["yield"] * x[0], x[0][0] - 100


RNG, COUNT = np.random.default_rng(1), 1200
DATA = {"demand": RNG.uniform(1, 4, (COUNT, 3)), "yield": RNG.uniform(0.5, 1, (COUNT, 3))}
GAME = sg.TwoStageGame([cost], limits, lower=0.0, recourse_lower=0.0)


def built(fee, **options):
    data = DATA | {"fee": jnp.full(COUNT, fee)}
    return sg.solve(GAME, data, (np.ones(3),), y0=(np.zeros(5),), **options)


def exact(fee):
    """Each plant grows until the mean worth of more capacity is the fee."""

    def surplus(x, demand, usable):
        return (usable * np.maximum(demand - usable * x, 0)).mean() - fee

    plants = zip(DATA["demand"].T, DATA["yield"].T, strict=True)
    return np.array([brentq(surplus, 0, 10, own, xtol=1e-14) for own in plants])


def test_parts_of_unequal_sizes():
    solution = built(0.4)
    assert solution.success
    np.testing.assert_allclose(solution.x[0], exact(0.4), atol=1e-7)
    sales = np.minimum(DATA["demand"], DATA["yield"] * exact(0.4))
    np.testing.assert_allclose(solution.y[0], (sales / [2, 1, 2])[:, [0, 0, 1, 2, 2]], atol=1e-6)


@pytest.mark.slow
def test_parts_with_no_rows():
    def cost(x, y, aim):
        return x[0] ** 2 + ((x[0] + y[0] - aim) ** 2 + y[0] ** 2).sum()

    aims = np.hstack([DATA["demand"]] * 3)
    solution = sg.solve(sg.TwoStageGame([cost]), aims, (0.0,), y0=(np.zeros(9),))
    assert solution.x[0] == pytest.approx(aims.sum(1).mean() / 11, abs=1e-7)


@pytest.mark.slow
def test_their_gradient():
    slope = (exact(0.4 + 1e-7) - exact(0.4 - 1e-7)) / 2e-7
    assert jax.grad(lambda fee: built(fee).x[0] @ A[0])(0.4) == pytest.approx(slope @ A[0], 1e-5)


@pytest.mark.slow
def test_they_are_found_inside_a_users_shard_map():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("fees",))
    each = jax.shard_map(
        lambda fee: built(fee[0]).x[0], mesh=mesh, in_specs=jax.P("fees"), out_specs=jax.P("fees")
    )
    assert jax.eval_shape(each, np.array([0.3, 0.4])).shape == (6,)


def test_a_float32_product_under_two_vmaps():
    a = RNG.normal(size=(2, 2, 1, 3, 2, 2, COUNT)).astype(np.float32)
    found = jax.jit(jax.vmap(jax.vmap(matmul)))(a, a)
    np.testing.assert_allclose(found, np.einsum("...ilc,...ljc->...ijc", a, a), atol=1e-5)
