"""Sharded arguments, a user's own `shard_map`, and devices whose arithmetic differs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import sgadmm_jax as sg

from ..planted import plant, random_options

pytestmark = pytest.mark.slow

GAME = sg.Game([lambda x, theta: jnp.cosh(x[0] - 3 * theta)], lambda x, theta: x[0] - theta)
BATCH = np.linspace(1, 2, 40)[None, :] * np.arange(1, 9)[:, None] / 8
MESHES = pytest.mark.parametrize("explicit", [True, False], ids=["explicit", "automatic"])


def mesh_of(explicit):
    return jax.make_mesh((4,), ("a",)) if explicit else Mesh(jax.devices(), "a")


def least(theta):
    return sg.solve(GAME, theta, (0.0,)).x[0]


def test_inside_a_users_shard_map():
    mesh = mesh_of(True)
    batch = jax.device_put(BATCH[:4], NamedSharding(mesh, P("a")))

    def local(theta):
        shift = theta[0, 0]

        def closed(shift):
            game = sg.Game(GAME.costs, lambda x, t: x[0] - t + shift**2)
            return sg.solve(game, BATCH[-1], (0.0,)).x[0]

        return jnp.stack(jax.value_and_grad(closed)(shift))[None]

    result = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("a"), out_specs=P("a")))(batch)
    expected = np.column_stack([1 - BATCH[:4, 0] ** 2, -2 * BATCH[:4, 0]])
    np.testing.assert_allclose(result, expected, atol=1e-7)


def test_shard_map_with_no_jit():
    mesh = mesh_of(False)
    solve = jax.shard_map(jax.vmap(least), mesh=mesh, in_specs=P("a"), out_specs=P("a"))
    np.testing.assert_allclose(solve(jnp.asarray(BATCH)), BATCH[:, 0], atol=1e-7)


@MESHES
def test_a_sharded_batch_of_games(explicit):
    mesh = mesh_of(explicit)
    batch = jax.device_put(BATCH, NamedSharding(mesh, P("a")))
    with jax.set_mesh(mesh):
        values, gradients = jax.vmap(jax.value_and_grad(least))(batch)
    np.testing.assert_allclose(values, BATCH[:, 0], atol=1e-7)
    np.testing.assert_allclose(gradients, np.eye(40)[[0] * 8], atol=1e-7)


@MESHES
def test_every_call_takes_sharded_scenarios(explicit):
    mesh = mesh_of(explicit)
    theta = jax.device_put(BATCH[-1], NamedSharding(mesh, P("a")))
    solution = sg.solve(GAME, theta, (0.0,))
    assert solution.x[0] == pytest.approx(1) and jax.jit(least)(theta) == pytest.approx(1)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.grad(least)(theta), np.eye(40)[0], atol=1e-7)
    assert sg.verify(GAME, theta, solution.x).success
    assert sg.diagnose(GAME, theta, solution.x).monotone
    assert sg.validate(GAME, theta, (1.01,)).violations == 1
    assert sg.assess_risk(GAME, theta, solution).support == 1
    assert sg.discard(GAME, theta, (0.0,), count=1).solution.x[0] == pytest.approx(BATCH[-1, 1])
    assert sg.solve(GAME, BATCH[-1], (0.0,), warm_start=solution).iterations == 0


def test_data_on_another_device():
    device = jax.devices()[2]
    x = least(jax.device_put(BATCH[-1], device))
    assert x == pytest.approx(1) and x.devices() == {device}


def test_devices_whose_gradients_differ_by_an_ulp(monkeypatch):
    from sgadmm_jax._problem.model import Model

    exact = Model.constraints_and_multiplier_term

    def rounded(*arguments):
        factor = 1 + 2.3e-16 * jax.lax.axis_index("noisy")
        return tuple(factor * part for part in exact(*arguments))

    monkeypatch.setattr(Model, "constraints_and_multiplier_term", rounded)
    mesh = Mesh(jax.devices()[:2], "noisy")
    for seed in range(20):
        planted = plant(seed, **random_options(seed, 5))
        solution = planted.solve(mesh=mesh, method=sg.ADMM(screening=seed % 5 > 0))
        assert solution.success and planted.residual(solution.x, active=1e-6) < 1e-6
