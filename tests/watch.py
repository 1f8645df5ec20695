"""Watch what JAX compiles."""

import contextlib
import threading

import jax

from sgadmm_jax._runtime.stages import _COMPILER


def settle():
    """Wait for what earlier solves left compiling in the background."""
    workers = _COMPILER._max_workers
    idle = threading.Barrier(workers)
    list(_COMPILER.map(lambda _: idle.wait(), range(workers)))


@contextlib.contextmanager
def compiles():
    events = []

    def listen(event, _, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    settle()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
        settle()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
