"""The package's own `jit`, and the JAX settings under which its code is traced.

The decorator `cached_jit` is used for whatever runs as one program: a solve under the user's `jit`
or `vmap`, its derivative, and the analyses. The steps of a plain solve are compiled in `programs`
instead. `jax.jit` alone would fall short in these ways:

- It needs to be told which arguments are static, whereas ours are pytrees that mix both kinds.
- It keeps so many programs that a sweep over games would exhaust the process.
- It traces under the user's settings, such as a low precision for products or a check for NaN.
- It does not tell the function which platform it is traced for.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .cache import LruCache
from .placement import platform_of, replicate_shards
from .platform import is_tracing_for_accelerator, on_any_platform, tracing_for

T = TypeVar("T")

# On a CPU each kernel takes memory mappings, of which Linux allows a process only so many. XLA
# crashes when they run out, so few programs are kept. `programs` has the figures.
_MOST_PROGRAMS = 32
_PROGRAMS: LruCache[Callable[..., Any]] = LruCache(_MOST_PROGRAMS)

# The leaves of a function's arguments, with `None` in the place of each that is not an array.
_ArrayLeaves = list[Array | None]


def cached_jit(function: Callable[..., T]) -> Callable[..., T]:
    """A `jit` that traces the arrays among the arguments' leaves, and holds all others static.

    Arrays that are sharded over a mesh are first replicated, unless the call passes
    `keep_sharding=True`. Only the programs that were used last are kept, so memory stays bounded.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree, keep_sharding: bool = False) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        static_leaves = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        if not keep_sharding:
            arrays = replicate_shards(arrays)
        # Under a transformation, the platform is not known until the outer program is lowered.
        platform = platform_of(arrays) if is_eager(arrays) else None
        of_arrays = _as_function_of_arrays(function, structure, static_leaves, platform)

        # With the arrays' types in the key, each entry of the cache is a `jit` with one program.
        array_types = tuple(None if array is None else jax.typeof(array) for array in arrays)
        assumes_accelerator = is_tracing_for_accelerator()
        key: Hashable = (
            function,
            structure,
            static_leaves,
            array_types,
            platform,
            assumes_accelerator,
        )
        if jax.sharding.get_abstract_mesh().explicit_axes and not keep_sharding:
            # A `vmap` around this call may be over a sharded axis, which would then show in the
            # type of every value inside. With the axes made automatic, XLA works that out itself.
            of_arrays = jax.sharding.auto_axes(of_arrays, out_sharding=jax.P())
            key = (key, ambient_settings())

        # The solver marks a failed step or an unused entry with NaN, so that is no error here.
        with jax.debug_nans(False), jax.debug_infs(False):
            jitted = _PROGRAMS.get_or_make(key, lambda: jax.jit(of_arrays))
            # `jit` keys its traces on the settings at the call. A call from the package's own code
            # has the package's settings, so with them here too, both find the same trace.
            with pause_garbage_collection(), package_settings():
                if platform is None:
                    return jitted(arrays)
                with jax.disable_jit(False):
                    return jitted(arrays)

    return call


def _as_function_of_arrays(
    function: Callable[..., T],
    structure: PyTreeDef,
    static_leaves: tuple[Hashable, ...],
    platform: str | None,
) -> Callable[[_ArrayLeaves], T]:
    """The function with its static leaves filled in, to be traced for this platform or for any."""

    def with_static_leaves(arrays: _ArrayLeaves) -> T:
        pairs = zip(arrays, static_leaves, strict=True)
        leaves = [static_leaf if array is None else array for array, static_leaf in pairs]
        return function(*jax.tree.unflatten(structure, leaves))

    def of_arrays(arrays: _ArrayLeaves) -> T:
        with package_settings(), tracing_for(accelerator=platform not in (None, "cpu")):
            if platform is None:
                return on_any_platform(with_static_leaves, arrays)
            return with_static_leaves(arrays)

    of_arrays.__name__ = function.__name__  # `jit` names a program after its function.
    return of_arrays


def is_eager(arguments: PyTree = None) -> bool:
    """Whether a call with these arguments would run at once, and so give concrete results.

    It is not enough that no argument is a tracer. Inside a `jit`, even work on concrete arrays is
    only recorded. So a trivial jitted function is called, to see whether its result is a tracer.
    """
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arguments)):
        return False
    with jax.disable_jit(False):
        return not isinstance(_probe(), Tracer)


@jax.jit
def _probe() -> int:
    return 0


@contextlib.contextmanager
def package_settings() -> Iterator[None]:
    """A block with the JAX settings that the package's code needs, whatever the user has chosen.

    Matrix products keep their full precision. An accelerator would otherwise round the factors of a
    float32 product to 10 bits or fewer. Types are promoted as usual, even if the user's are strict.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def pause_garbage_collection() -> Iterator[None]:
    """A block in which Python does not search for reference cycles.

    Tracing makes millions of objects that last, and the collector would search them in vain.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def ambient_settings() -> tuple[Hashable, ...]:
    """The settings that a program depends on beside its arguments, for the key of a cache."""
    return (
        jax.enable_x64.value,
        jax.default_device.value,
        jax.sharding.get_abstract_mesh(),
        jax.threefry_partitionable.value,  # It changes what a user's function draws from a key.
        is_tracing_for_accelerator(),
    )
