"""Games that take the sparse back end, judged by SciPy and NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sgadmm_jax as sg
from benchmarks.structured import programme_of, roads

from ..quadratic import quietly

N = 700
AIM = np.random.default_rng(0).normal(size=N)


def kkt_error(programme, z, multipliers):
    """The natural residual of the affine game whose Jacobian is the `curvature`."""
    net = programme.curvature @ z + programme.cost + programme.matrix.T @ multipliers
    upper = np.inf if programme.upper is None else programme.upper
    slack, k = programme.limit - programme.matrix @ z, programme.equal
    errors = [
        z - np.clip(z - net, programme.lower, upper),
        slack[:k],
        np.minimum(slack, multipliers)[k:],
    ]
    return np.abs(np.concatenate(errors)).max()


def has_callback(function, *arguments):
    return "callback" in str(jax.make_jaxpr(function)(*arguments))


@pytest.mark.slow
@pytest.mark.parametrize("bias", [0.0, 0.8])
def test_roads_with_and_without_a_potential(bias):
    game, x0, programme = roads(8, bias=bias)
    solution = sg.solve(game, None, x0)
    prices = np.r_[solution.multipliers.equalities.ravel(), solution.multipliers.constraints]
    assert kkt_error(programme, np.concatenate(solution.x), prices) < 1e-7


@pytest.mark.slow
def test_a_storage_market_with_no_potential():
    game, scenarios, x0, y0 = sg.games.storage(3, firms=2)

    def envious(x, y, theta):
        return game.costs[0](x, y, theta) + 0.1 * (y[0]["sales"] * y[1]["sales"]).sum()

    other = eqx.tree_at(lambda game: game.costs[0], game, envious)
    solution = sg.solve(other, scenarios, x0, y0=y0)

    def by_scenario(tree):
        return np.hstack([np.reshape(a, (3, -1)) for a in jax.tree.leaves(tree)]).ravel()

    z, prices = (
        np.r_[*solution.x, by_scenario(solution.y)],
        by_scenario(solution.multipliers.constraints),
    )
    assert kkt_error(programme_of(other, scenarios, x0, y0), z, 3 * prices) < 1e-6


def ring(partner, limit=None):
    """Each entry wants to be at its aim, and near its partner."""

    def cost(x, aim):
        return ((x[0] - aim) ** 2 + (x[0] - x[0][partner]) ** 2).sum() / 2

    return sg.Game(
        [cost], None if limit is None else lambda x, _: jnp.stack([x[0].sum() - limit, -x[0].sum()])
    )


def ring_matrix(partner):
    gaps = sparse.eye_array(N) - sparse.csr_array((np.ones(N), (np.arange(N), partner)), (N, N))
    return sparse.csc_array(sparse.eye_array(N) + gaps.T @ gaps)


@pytest.mark.slow
def test_an_edited_index_never_meets_a_stale_pattern():
    partner = np.roll(np.arange(N), 1)
    game = ring(partner)
    for shift in (0, 5):
        partner[:] = np.roll(partner, shift)
        found = sg.solve(game, AIM[None], (np.zeros(N),)).x[0]
        np.testing.assert_allclose(found, spsolve(ring_matrix(partner), AIM), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_under_jit_vmap_and_grad(dtype, tol):
    partner = np.roll(np.arange(N), 1)

    def loss(aim):
        x = sg.solve(ring(partner), aim[None], (np.zeros(N, dtype),)).x[0]
        return x @ x / 2

    aims, matrix = np.stack([AIM, AIM[::-1]]).astype(dtype), ring_matrix(partner)
    with jax.enable_x64(dtype == np.float64):
        assert has_callback(loss, aims[0])
        found = jax.jit(jax.vmap(jax.grad(loss)))(aims)
    np.testing.assert_allclose(found.T, spsolve(matrix, spsolve(matrix, aims.T)), atol=tol)


@pytest.mark.slow
def test_a_dense_row_binds_and_failures_are_statuses():
    partner, x0 = np.roll(np.arange(N), 1), (np.zeros(N),)
    aim, matrix = AIM + 1, ring_matrix(partner)
    expected = spsolve(matrix, aim - aim.mean() + 10 / N)
    np.testing.assert_allclose(
        sg.solve(ring(partner, 10.0), aim[None], x0).x[0], expected, atol=1e-7
    )
    assert quietly(sg.solve, ring(partner, -1.0), aim[None], x0).status == sg.Status.INFEASIBLE
    assert (
        quietly(sg.solve, ring(partner, 10.0), aim[None] * np.nan, x0).status == sg.Status.NONFINITE
    )


@pytest.mark.slow
def test_a_singular_matrix_ends_in_a_status():
    game = sg.Game(
        [lambda x, aim: aim @ x[0]], None, lambda x, _: jnp.diff(x[0])[AIM.argsort() % 600]
    )
    solution = quietly(sg.solve, game, AIM[None], (np.zeros(N),), max_iterations=100)
    assert not solution.success and solution.status != sg.Status.INFEASIBLE


@pytest.mark.slow
def test_small_and_dense_games_have_no_callback_and_a_vast_one_is_refused():
    game, scenarios, x0, y0 = sg.games.capacity(10)
    assert not has_callback(lambda data: sg.solve(game, data, x0, y0=y0).x, scenarios)
    dense = sg.Game([lambda x, _: x[0].sum() ** 2 + x[0] @ x[0]])
    with pytest.raises(ValueError, match=r"12,000 variables.*most variables appear together"):
        sg.solve(dense, None, (np.zeros(12_000),))


def smoothed(aim):
    def cost(x, _):
        return ((x[0] - aim) ** 2).sum() + (jnp.diff(x[0]) ** 2).sum()

    return sg.solve(sg.Game([cost]), None, (np.zeros(N),))


def chain_matrix(weight):
    steps = np.diff(np.eye(N), axis=0)
    return np.eye(N) + steps.T @ (np.broadcast_to(weight, N - 1)[:, None] * steps)


def test_float64_that_is_enabled_only_around_the_call():
    """The callback runs on another thread, which sees the global setting."""
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            x = np.asarray(smoothed(AIM).x[0])
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(x, np.linalg.solve(chain_matrix(1.0), AIM), atol=1e-9)


def test_a_linear_cost_with_only_bounds_has_an_empty_pattern():
    game = sg.Game([lambda x, _: x[0] @ AIM], lower=-1.0, upper=2.0)
    solution = sg.solve(game, None, (np.zeros(N),))
    np.testing.assert_allclose(solution.x[0], np.where(AIM > 0, -1, 2))


@pytest.mark.slow
def test_the_gradient_with_weights_from_a_scatter_that_applies_a_function():
    linked = np.arange(0, N - 1, 3)

    def first_third(aim):
        def cost(x, _):
            steps = jnp.zeros(N - 1).at[linked].apply(jnp.cos) * jnp.diff(x[0])
            return ((x[0] - aim) ** 2).sum() + steps @ steps

        return sg.solve(sg.Game([cost]), None, (np.zeros(N),)).x[0][linked].sum()

    matrix = chain_matrix(np.isin(np.arange(N - 1), linked))
    wanted = np.linalg.solve(matrix, np.isin(np.arange(N), linked) * 1.0)
    np.testing.assert_allclose(jax.grad(first_third)(AIM), wanted, atol=1e-7)
