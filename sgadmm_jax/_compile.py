"""`jit` for the package's entry points."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer

T = TypeVar("T")

# XLA hands reductions to a CPU library that is several times slower than XLA's own loops on the
# short axes of a single scenario. The older code generator compiles a third faster. The search
# for loop invariants takes a fifth of the compile time, and finds little.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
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


def _outermost() -> bool:
    return not isinstance(_probe(), Tracer)


def is_eager(arguments: Any) -> bool:
    """Whether a call with these arguments runs at once, under no transformation."""
    return _outermost() and not any(isinstance(a, Tracer) for a in jax.tree.leaves(arguments))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` that traces the arrays among the arguments, and holds all else static.

    The outermost program gets compiler options of its own. `equinox.filter_jit` would do, but
    adds a fifth to the time of a small solve.
    """

    def flat(structure: Any, static: tuple[Any, ...], arrays: list[Any]) -> T:
        leaves = [s if a is None else a for a, s in zip(arrays, static, strict=True)]
        # Accelerators otherwise round the factors of a float32 product to 10 bits or fewer.
        with jax.default_matmul_precision("highest"):
            return function(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., T]:
        options = _supported_options() if outermost else None
        return jax.jit(flat, static_argnums=(0, 1), compiler_options=options)

    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = tuple(leaf if a is None else None for a, leaf in zip(arrays, leaves, strict=True))
        return jitted(_outermost())(structure, static, arrays)

    return call
