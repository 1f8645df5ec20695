"""Code that differs between a CPU and an accelerator. The platform of the lowering chooses it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from .control import keep_rolled

T = TypeVar("T")

# The numbers that one chunk of work may touch. A CPU wants it in cache, an accelerator full lanes.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**18, 2**24


@dataclasses.dataclass
class _Target:
    """What code is being traced for, and whether that has made any difference to its shapes."""

    accelerator: bool
    matters: bool = False


_TARGET: contextvars.ContextVar[_Target | None] = contextvars.ContextVar("target", default=None)


@contextlib.contextmanager
def tracing_for(accelerator: bool) -> Iterator[_Target]:
    """An outer choice of an accelerator stands, so that tests can run its code on a CPU."""
    target = _Target(accelerator or for_accelerator())
    token = _TARGET.set(target)
    try:
        yield target
    finally:
        _TARGET.reset(token)


def for_accelerator() -> bool:
    return (target := _TARGET.get()) is not None and target.accelerator


def by_chunk_budget(choice: Callable[[int], T]) -> T:
    """A size or a method, as a function of the numbers that one chunk may touch."""
    on_cpu, elsewhere = choice(_CPU_CHUNK), choice(_ACCELERATOR_CHUNK)
    if (target := _TARGET.get()) is not None:
        target.matters |= on_cpu != elsewhere
    return elsewhere if for_accelerator() else on_cpu


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: Any) -> T:
    """Both are traced, and one is compiled."""
    if for_accelerator():
        return elsewhere(*arguments)

    def choose(on_cpu: Any, elsewhere: Any) -> T:
        return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)

    return keep_rolled(choose, lambda *given: on_cpu(*given), lambda *given: elsewhere(*given))


def on_any_platform(function: Callable[..., T], *arguments: Any) -> T:
    """A function that may call `by_chunk_budget`. It is traced twice only if that makes a
    difference."""
    with tracing_for(False) as target:
        on_cpu = jax.jit(lambda *given: function(*given))
        keep_rolled(on_cpu.trace, *arguments)
    if not target.matters:
        return on_cpu(*arguments)

    def elsewhere(*given: Any) -> T:
        with tracing_for(True):
            return function(*given)

    return by_platform(on_cpu, elsewhere, *arguments)
