"""Choose between code for a CPU and code for an accelerator.

A function that is being traced under the user's `jit` cannot know where it will run. The arguments
decide that later, when the program is lowered, and `jax.default_backend()` may be another platform.
So `by_platform` traces both versions, and `lax.platform_dependent` lets the lowering pick one.

That only works for versions whose results have the same shapes. The size of a *chunk*, which is the
work that is done at once, also differs between platforms, and it changes shapes throughout a solve.
So `by_chunk_budget` chooses it for an assumed platform, which `tracing_for` sets. A plain call
knows its platform. A traced call goes through `on_any_platform`, which traces the whole function
again for an accelerator if the assumption has made a difference.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .control import keep_rolled

T = TypeVar("T")

# How many numbers one chunk of work may touch. A CPU is fastest if they fit in its cache. An
# accelerator needs enough of them to keep all its cores busy.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**24


@dataclasses.dataclass
class _Assumption:
    """The platform that code is being traced for.

    Attributes:
        is_accelerator: Whether it is any platform other than a CPU.
        has_mattered: Whether `by_chunk_budget` has made a choice that differs between platforms.
    """

    is_accelerator: bool
    has_mattered: bool = False


_ASSUMPTION: contextvars.ContextVar[_Assumption | None] = contextvars.ContextVar(
    "assumed_platform", default=None
)


@contextlib.contextmanager
def tracing_for(accelerator: bool) -> Iterator[_Assumption]:
    """Assume within this block that the code will run on an accelerator, or else on a CPU.

    If an outer block has assumed an accelerator, that stands. So a test can run an accelerator's
    code on a CPU.
    """
    assumption = _Assumption(is_accelerator=accelerator or is_tracing_for_accelerator())
    token = _ASSUMPTION.set(assumption)
    try:
        yield assumption
    finally:
        _ASSUMPTION.reset(token)


def is_tracing_for_accelerator() -> bool:
    """Whether an enclosing `tracing_for` has assumed an accelerator."""
    assumption = _ASSUMPTION.get()
    return assumption is not None and assumption.is_accelerator


def by_chunk_budget(choose: Callable[[int], T]) -> T:
    """`choose(budget)`, where the budget is how many numbers one chunk may touch on this platform.

    The function gives a size or a method. It is called with both platforms' budgets, to learn
    whether they differ in their choice.
    """
    for_cpu = choose(_CPU_CHUNK)
    for_accelerator = choose(_ACCELERATOR_CHUNK)
    assumption = _ASSUMPTION.get()
    if assumption is not None:
        assumption.has_mattered |= for_cpu != for_accelerator
    return for_accelerator if is_tracing_for_accelerator() else for_cpu


def by_platform(on_cpu: Callable[..., T], elsewhere: Callable[..., T], *arguments: PyTree) -> T:
    """Apply one function to the arguments on a CPU, and the other on any other platform.

    Both are traced, unless an accelerator is already assumed, and only one is compiled. Their
    results must have the same shapes and types.
    """
    if is_tracing_for_accelerator():
        return elsewhere(*arguments)

    def branch(cpu: Callable[..., T], default: Callable[..., T]) -> T:
        return jax.lax.platform_dependent(*arguments, cpu=cpu, default=default)

    # The lambdas are there because `keep_rolled` knows only plain functions as branches, and these
    # two may be partial or jitted ones.
    return keep_rolled(branch, lambda *inputs: on_cpu(*inputs), lambda *inputs: elsewhere(*inputs))


def on_any_platform(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function that may use `by_chunk_budget`, when the platform is not yet known.

    It is traced for a CPU first. Only if some choice in it would have been different is it traced
    for an accelerator too, and the lowering then picks one of the two.
    """
    with tracing_for(accelerator=False) as assumption:
        # The `jit` keeps this trace for the call below. Its function is a new one, so that JAX
        # cannot answer from an older trace, which would not set `has_mattered`.
        on_cpu = jax.jit(lambda *inputs: function(*inputs))
        keep_rolled(on_cpu.trace, *arguments)
    if not assumption.has_mattered:
        return on_cpu(*arguments)

    def on_accelerator(*inputs: PyTree) -> T:
        with tracing_for(accelerator=True):
            return function(*inputs)

    return by_platform(on_cpu, on_accelerator, *arguments)
