"""Compile a function as one program, keyed on its arguments' structure and shapes."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer

from .cache import LruCache
from .placement import platform_of, unsharded
from .platform import for_accelerator, on_any_platform, tracing_for

T = TypeVar("T")

_PROGRAMS: LruCache[Any] = LruCache(32)  # See `programs` for why there are so few.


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
def package_settings() -> Iterator[None]:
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


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` that traces the arrays among the arguments, and holds all else static.

    Arguments that are split over a mesh are gathered first, unless the call asks to
    `keep_sharding`. Only the programs that were used last are kept, so memory stays bounded.
    """

    @functools.wraps(function)
    def call(*arguments: Any, keep_sharding: bool = False) -> T:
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
            with package_settings(), tracing_for(platform not in (None, "cpu")):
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
            with uncollected(), package_settings():  # So that nested calls find the same trace.
                if platform is None:
                    return jitted(arrays)
                with jax.disable_jit(False):
                    return jitted(arrays)

    return call


def context() -> tuple[Any, ...]:
    """The settings that a compiled program depends on, beside its arguments."""
    mesh, bits = jax.sharding.get_abstract_mesh(), jax.threefry_partitionable.value
    return jax.enable_x64.value, jax.default_device.value, mesh, bits, for_accelerator()
