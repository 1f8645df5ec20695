"""Count what JAX compiles, for the tests that a call reuses an earlier program."""

import contextlib

import jax


@contextlib.contextmanager
def compiles():
    """A context whose value is a list, which gains an entry for each program that is compiled."""
    events = []

    def listen(event, _, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
