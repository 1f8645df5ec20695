"""Compile a function as one program, keyed on its arguments' structure and shapes."""

import contextlib
import functools
import gc
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer

from .cache import Recent
from .placement import platform_of, unsharded
from .platform import for_accelerator, on_any_platform, tracing_for

T = TypeVar("T")

# XLA's CPU library is the fastest at matrix products. But its reductions are several times slower
# than XLA's own loops on the short axes of a single scenario. The older code generator compiles a
# third faster. The search for loop invariants takes a fifth of the compile time, and finds little.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_SMALL, _MEDIUM = 2**10, 2**16  # Entries of the largest array.
_PROGRAMS: Recent[Any] = Recent(48)


@jax.jit
def _probe() -> int:
    return 0


def is_eager(arguments: Any = None) -> bool:
    """Whether a call with these arguments runs at once, under no transformation."""
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arguments)):
        return False
    with jax.disable_jit(False):
        return not isinstance(_probe(), Tracer)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """What the package's own code is traced under, whatever the user has chosen for theirs."""
    # Accelerators otherwise round the factors of a float32 product to 10 bits or fewer.
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes millions of objects that last, which Python would search for cycles in vain."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def effort(arrays: Any) -> int:
    """How hard LLVM should work on kernels for these arrays, from 0 to 2.

    Each level about doubles the compile time.
    """
    size = max((math.prod(leaf.shape) for leaf in jax.tree.leaves(arrays)), default=0)
    return 0 if size <= _SMALL else 1 if size <= _MEDIUM else 2


def build(lowered: jax.stages.Lowered, platform: str, level: int) -> jax.stages.Compiled:
    """Compile with the options that this release of XLA knows. `level` is the `effort`."""
    level = 0 if jax.config.read("jax_disable_most_optimizations") else level
    while platform == "cpu":
        options: Any = _CPU_OPTIONS | {"xla_backend_optimization_level": level}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = re.search(r"No such compile option: '(\w+)'", str(error))
            if unknown is None or unknown[1] == "xla_backend_optimization_level":
                raise
            _CPU_OPTIONS.pop(unknown[1], None)
    return lowered.compile()


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` that traces the arrays among the arguments, and holds all else static.

    A plain call gets compiler options of its own, which JAX refuses under any transformation.
    A call may `keep_sharding` of its arguments, and be `light` if it is seldom repeated.
    """

    @functools.wraps(function)
    def call(*arguments: Any, keep_sharding: bool = False, light: bool = False) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        arrays = arrays if keep_sharding else unsharded(arrays)
        forms = tuple(None if a is None else jax.typeof(a) for a in arrays)

        platform = platform_of(arrays) if is_eager(arrays) else None

        def merged(arrays: list[Any]) -> T:
            given = [f if a is None else a for a, f in zip(arrays, fixed, strict=True)]
            return function(*jax.tree.unflatten(structure, given))

        def flat(arrays: list[Any]) -> T:
            with own_settings(), tracing_for(platform not in (None, "cpu")):
                return merged(arrays) if platform else on_any_platform(merged, arrays)

        flat.__name__ = function.__name__
        key: Any = (function, structure, fixed, forms, platform, for_accelerator())
        whole: Any = flat
        if jax.sharding.get_abstract_mesh().explicit_axes and not keep_sharding:
            # A `vmap` around this call may be over a sharded axis. XLA can work out the rest.
            whole, key = jax.sharding.auto_axes(flat, out_sharding=jax.P()), (*key, context())
        # NaN is how a failed step or an unused entry is marked, so it is no error here.
        with jax.debug_nans(False), jax.debug_infs(False):
            jitted = _PROGRAMS.get_or_make(key, lambda: jax.jit(whole))
            if platform is None:
                with uncollected(), own_settings():  # So that nested calls find the same trace.
                    return jitted(arrays)
            places = tuple(getattr(a, "sharding", None) for a in arrays)

            def make() -> jax.stages.Compiled:
                with uncollected():
                    lowered = jitted.lower(arrays)
                return build(lowered, platform, max(effort(arrays) - light, 0))

            with jax.disable_jit(False):
                return _PROGRAMS.get_or_make((key, places, context()), make)(arrays)

    return call


def context() -> tuple[Any, ...]:
    """The settings that a compiled program depends on, beside its arguments."""
    mesh, bits = jax.sharding.get_abstract_mesh(), jax.threefry_partitionable.value
    return jax.enable_x64.value, jax.default_device.value, mesh, bits, for_accelerator()
