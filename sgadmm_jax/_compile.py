"""`jit` for the package's entry points."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ._control import concrete

T = TypeVar("T")

# XLA hands reductions to a CPU library that is several times slower than XLA's own loops on the
# short axes of a single scenario. The older code generator compiles a third faster.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def _supported_options() -> dict[str, Any]:
    """Those that this release of XLA knows."""
    supported = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        supported[name] = value
    return supported


@jax.jit
def _probe() -> int:
    return 0


def is_eager(arguments: Any) -> bool:
    """Whether a call with these arguments runs at once, under no transformation."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    return not traced and concrete(_probe()) is not None


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`equinox.filter_jit`, with options for this program alone if it is the outermost one."""

    @functools.wraps(function)
    def precise(*args: Any) -> T:
        # Accelerators otherwise round the factors of a float32 product to 10 bits or fewer.
        with jax.default_matmul_precision("highest"):
            return function(*args)

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., T]:
        options: dict[str, Any] = {"compiler_options": _supported_options()} if outermost else {}
        return eqx.filter_jit(precise, **options)

    return lambda *args: jitted(concrete(_probe()) is not None)(*args)
