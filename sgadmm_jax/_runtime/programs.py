"""Compile the jitted steps of a plain call, and keep their programs for later calls.

`plain.PlainRunner` asks here for the program of every step that it runs. The steps are compiled
ahead of time, and not through `jax.jit`'s own cache. So the runner can stop its clock and tell the
user while one compiles, and the number of programs that stay in memory has a small bound.

On a mesh, the steps pass each other *stacked* arrays, whose first axis has one entry for each
device: see `ScenarioSharding.shard_map`. The steps `SHARD` and `UNSHARD` convert to that form at
the start of a solve, and back at its end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding, SingleDeviceSharding
from jaxtyping import Array, PyTree

from .cache import LruCache
from .compile import ambient_settings, package_settings, pause_garbage_collection
from .control import inlining
from .mesh import ScenarioSharding
from .placement import Device, default_platform
from .platform import tracing_for
from .runner import JittedStep


# These two functions do nothing. The `shard_map` that is put around them does the conversion.
def _shard(*arguments: PyTree) -> tuple[PyTree, ...]:
    return arguments


def _unshard(*arguments: PyTree) -> tuple[PyTree, ...]:
    return arguments


SHARD = JittedStep(_shard)
UNSHARD = JittedStep(_unshard)

# On a CPU each kernel takes three memory mappings, and a solve's three steps about 1,500 together.
# Linux allows a process 65,530, and XLA crashes when they run out. So few programs are kept.
_MOST_PROGRAMS = 60
_PROGRAMS: LruCache[jax.stages.Compiled] = LruCache(_MOST_PROGRAMS)


class Target(NamedTuple):
    """Where the steps of a solve run. If both fields are `None`, that is JAX's default device.

    Attributes:
        sharding: The mesh and its division of the scenarios, if they run on several devices.
        device: The one device that they run on, if an argument was committed to it.
    """

    sharding: ScenarioSharding | None
    device: Device | None

    def program_for(
        self,
        step: JittedStep,
        arguments: tuple[PyTree, ...],
        *,
        on_compile: Callable[[], None] | None,
    ) -> jax.stages.Compiled:
        """The step's program for arguments like these. `on_compile` is called if it is a new one.

        All games that give the step arguments of one structure, shape and type share a program.
        """

        def compile_step() -> jax.stages.Compiled:
            if on_compile is not None:
                on_compile()
            specs = jax.tree.map(lambda array: self._argument_spec(step, array), arguments)
            with pause_garbage_collection():
                lowered = self._lower(step, specs)
            return lowered.compile()

        leaves, structure = jax.tree.flatten(arguments)
        array_types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        # Only SHARD takes the user's own arrays, which may lie anywhere.
        shardings = None
        if step is SHARD:
            shardings = tuple(getattr(leaf, "sharding", None) for leaf in leaves)
        key = (step, structure, array_types, shardings, self, ambient_settings())
        return _PROGRAMS.get_or_make(key, compile_step)

    @property
    def _platform(self) -> str:
        """The kind of device that the steps run on, such as "cpu"."""
        if self.sharding is not None:
            return self.sharding.mesh.devices.flat[0].platform
        return default_platform() if self.device is None else self.device.platform

    def _argument_spec(self, step: JittedStep, array: Array | np.ndarray) -> jax.ShapeDtypeStruct:
        """The shape, the type and the sharding with which a step's program takes this array."""
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        sharding = self._argument_sharding(step, array)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

    def _argument_sharding(self, step: JittedStep, array: Array | np.ndarray) -> Sharding | None:
        """Where a step's program expects this array to lie, or `None` to leave that to JAX."""
        # Two kinds of array are taken wherever they are: the user's own, and an empty one. XLA
        # never shards an empty result, so an earlier step has not returned it like the others.
        if step is SHARD or 0 in array.shape:
            is_committed = getattr(array, "committed", False)
            return getattr(array, "sharding", None) if is_committed else None
        if self.sharding is not None:
            mesh = self.sharding.mesh
            return NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return None if self.device is None else SingleDeviceSharding(self.device)

    def _lower(self, step: JittedStep, specs: tuple[PyTree, ...]) -> jax.stages.Lowered:
        """Trace a step for this target, and lower it for the compiler."""

        # JAX caches a trace for as long as its function lives. This closure is new for each
        # program, so those caches let go of the trace when the program is dropped.
        def traced_step(*arguments: PyTree) -> PyTree:
            with package_settings(), inlining(), tracing_for(accelerator=self._platform != "cpu"):
                return step.function(*arguments)

        traced_step.__name__ = step.function.__name__  # `jit` names a program after its function.
        function: Callable[..., PyTree] = traced_step
        if self.sharding is not None:
            function = self.sharding.shard_map(
                traced_step, takes_whole=step is SHARD, returns_whole=step is UNSHARD
            )
        with jax.disable_jit(False):
            return jax.jit(function, donate_argnums=step.donate).lower(*specs)
