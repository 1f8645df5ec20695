"""Loops that XLA compiles into a single kernel on a CPU.

It otherwise starts a kernel for each few operations, which on short vectors takes several times as
long as the arithmetic. It merges a loop by itself only if that touches under a kilobyte. The mark
that it uses for this can be set from JAX, but is safe only with the package's compiler options.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from .control import inlining, loop

T = TypeVar("T")

_MERGING = contextvars.ContextVar("merging", default=False)


@contextlib.contextmanager
def merging() -> Iterator[None]:
    """For tracing a program that will be compiled for a CPU, with no kernel split among threads."""
    token = _MERGING.set(True)
    try:
        yield
    finally:
        _MERGING.reset(token)


def merged_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """`loop`, and while `merging` a single kernel.

    It must hold no user's function, branch, inner loop, sort, scatter, LAPACK call or product of
    two matrices. It must read every array that it refers to: jaxlib 0.10 aborts otherwise.
    """
    if not _MERGING.get():
        return loop(going, body, state)

    def kernel(state: T) -> tuple[Any, T]:
        with inlining():
            last = loop(going, body, state)
            return going(last), last

    # The mark goes to the operation that made a value, which for part of the state may be another.
    with jax.disable_jit(False):
        made, last = jax.jit(kernel)(state)
    made = set_xla_metadata(made, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((made, last))[1]
