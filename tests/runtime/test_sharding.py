"""Scenarios sharded over four CPU devices, and over two processes."""

import math
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import sgadmm_jax as sg

from ..planted import plant
from ..quadratic import quietly

pytestmark = pytest.mark.slow


def value_and_gradient(planted, mesh):
    def value(scenarios):
        solution = sg.solve(planted.game, scenarios, planted.x0, mesh=mesh)
        return jnp.concatenate(solution.x) @ np.arange(5.0), solution

    return jax.jit(jax.value_and_grad(value, has_aux=True))


def test_same_answer_and_gradient_with_an_uneven_count():
    planted, mesh = plant(0, count=1003, bend=1.0, curve=1.0), Mesh(jax.devices(), "scenarios")
    (_, solution), gradient = value_and_gradient(planted, mesh)(planted.scenarios)
    assert solution.success and planted.error(solution.x) < 1e-7
    assert solution.binding.shape == (1003,) and solution.binding.sum() == 2
    rng = np.random.default_rng(0)
    direction = {name: rng.normal(size=a.shape) for name, a in planted.scenarios.items()}

    def along(step):
        moved = {name: a + step * direction[name] for name, a in planted.scenarios.items()}
        return np.concatenate(sg.solve(planted.game, moved, planted.x0, tol=1e-12).x) @ np.arange(5)

    slope = sum(np.vdot(gradient[name], direction[name]) for name in direction)
    assert slope == pytest.approx((along(1e-6) - along(-1e-6)) / 2e-6, rel=1e-5)


def test_explicit_axes_and_fewer_scenarios_than_devices():
    planted, mesh = plant(1, count=3), jax.make_mesh((2, 2), ("hosts", "cores"))
    with jax.set_mesh(mesh):
        assert planted.error(planted.solve(mesh=mesh).x) < 1e-7


def test_papers_method_takes_the_same_steps():
    planted, options = (
        plant(2, count=10),
        {"method": sg.ScenarioADMM.paper(0.5), "max_iterations": 15},
    )
    sharded = quietly(planted.solve, mesh=jax.make_mesh((4,), ("scenarios",)), **options)
    np.testing.assert_allclose(
        np.concatenate(sharded.x), np.concatenate(quietly(planted.solve, **options).x), atol=1e-10
    )


def test_what_crosses_devices_does_not_grow():
    count, mesh = 400_000, jax.make_mesh((4,), ("scenarios",))
    planted, sharding = plant(0), NamedSharding(mesh, PartitionSpec("scenarios"))
    shapes = {
        name: jax.ShapeDtypeStruct((count, *a.shape[1:]), a.dtype, sharding=sharding)
        for name, a in planted.scenarios.items()
    }
    solve = jax.jit(lambda scenarios: sg.solve(planted.game, scenarios, planted.x0, mesh=mesh))
    text = solve.lower(shapes).compile().as_text()
    results = re.findall(r"= (.*?) (?:all-\w[\w-]*|collective-\w+|reduce-scatter)\(", text)
    sizes = [
        math.prod(map(int, re.findall(r"\d+", s)))
        for r in results
        for s in re.findall(r"\[.*?\]", r)
    ]
    # The most is each device's offer for a working set of 33 scenarios, with 2 x 5 normals each.
    assert max(sizes) == 4 * 33 * 10


WORKER = """
import sys
import jax
address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import sgadmm_jax as sg
from tests.planted import plant

planted, mesh = plant(0, count=200), jax.make_mesh((2,), ("scenarios",))
own = {name: a[100 * rank : 100 * (rank + 1)] for name, a in planted.scenarios.items()}
sharding = jax.NamedSharding(mesh, jax.P("scenarios"))
scenarios = jax.make_array_from_process_local_data(sharding, own)
solution = sg.solve(planted.game, scenarios, planted.x0, mesh=mesh)
print(solution)
assert solution.success and planted.error(jax.device_get(solution.x)) < 1e-7
"""


def test_two_processes_each_with_its_own_scenarios(request):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    command = [sys.executable, "-c", WORKER, address]
    workers = [
        subprocess.Popen([*command, rank], cwd=request.config.rootpath, **pipes) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=1800)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    assert all("Solution: SOLVED" in output for output in outputs)
