"""A plain call gives the same bits each time, in any thread and at any moment of a process."""

import gc
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import sgadmm_jax as sg
from sgadmm_jax._runtime.compile import pause_garbage_collection

from ..quadratic import binding, flat, kkt_error
from ..watch import compiles


def test_later_calls_repeat_the_first_and_compile_nothing():
    game, data, x0 = binding()
    threads = threading.active_count()
    first = sg.solve(game, data, x0)
    assert kkt_error(game, data, first) < 1e-7
    with compiles() as events:
        later = [sg.solve(game, data, x0) for _ in range(12)]
    assert not events and threading.active_count() <= threads
    for solution in later:
        np.testing.assert_array_equal(flat(solution.x), flat(first.x))


@pytest.mark.parametrize("partitionable", [True, False])
def test_a_cost_draws_from_a_key_as_jax_is_set_to(partitionable):
    def aim():
        return jax.random.normal(jax.random.key(3), (3,))

    game = sg.Game([lambda x, _: ((x[0] - aim()) ** 2).sum()])
    with jax.threefry_partitionable(partitionable):
        for _ in range(4):
            np.testing.assert_allclose(sg.solve(game, None, (np.zeros(3),)).x[0], aim(), atol=1e-7)


def test_a_solve_while_python_shuts_down():
    script = (
        "import atexit, threading, sgadmm_jax as sg\n"
        "def solve(aim):\n"
        "    print(sg.solve(sg.Game([lambda x, _: (x[0] - aim) ** 2]), None, (0.0,)).x[0])\n"
        "atexit.register(solve, 2.0)\n"
        "threading.Thread(target=solve, args=(1.0,)).start()\n"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([1, 2], abs=1e-4), done.stderr


@pytest.mark.parametrize("enabled", [True, False])
def test_tracing_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt), pause_garbage_collection():
            raise KeyboardInterrupt
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
