"""Compile a jitted step as a program of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .cache import LruCache
from .compile import context, package_settings, uncollected
from .control import inlining
from .mesh import ScenarioSharding
from .placement import platform_of
from .platform import tracing_for
from .runner import JittedStep


def _enter(*arguments: Any) -> Any:
    return arguments


def _leave(*arguments: Any) -> Any:
    return arguments


# On a mesh, these turn whole arrays into each device's own, and back.
ENTER, LEAVE = JittedStep(_enter), JittedStep(_leave)
# On a CPU each kernel takes three memory mappings, and a solve's three steps about 1,500 together.
# Linux allows a process 65,530, and XLA crashes when they run out. So few programs are kept.
_PROGRAMS: LruCache[jax.stages.Compiled] = LruCache(60)


class Target(NamedTuple):
    """Where steps run: spread over a mesh, on one device, or on the default one."""

    spread: ScenarioSharding | None
    device: Any

    def program(
        self, step: JittedStep, arguments: tuple[Any, ...], on_miss: Callable[[], None] | None
    ) -> jax.stages.Compiled:
        """It is shared by all games that give the step these shapes."""
        leaves, structure = jax.tree.flatten(arguments)

        def make() -> jax.stages.Compiled:
            if on_miss is not None:
                on_miss()
            shapes = self._shapes(step, arguments)
            with uncollected():
                lowered = self._lower(step, shapes)
            return lowered.compile()

        forms = tuple((a.shape, a.dtype) for a in leaves)
        places = step is ENTER and tuple(getattr(a, "sharding", None) for a in leaves)
        key = (step, structure, forms, places, self, context())
        return _PROGRAMS.get_or_make(key, make)

    @property
    def _platform(self) -> str:
        device = self.device if self.spread is None else self.spread.mesh.devices.flat[0]
        return platform_of([]) if device is None else device.platform

    def _shapes(self, step: JittedStep, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        def abstract(array: Any) -> jax.ShapeDtypeStruct:
            sharding: Any = None
            if step is ENTER or 0 in array.shape:  # XLA never splits an empty result.
                sharding = array.sharding if getattr(array, "committed", False) else None
            elif self.spread is not None:
                sharding = NamedSharding(
                    self.spread.mesh, PartitionSpec(self.spread.mesh.axis_names)
                )
            elif self.device is not None:
                sharding = jax.sharding.SingleDeviceSharding(self.device)
            dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

        return jax.tree.map(abstract, arguments)

    def _lower(self, step: JittedStep, shapes: tuple[Any, ...]) -> jax.stages.Lowered:
        def local(*arguments: Any) -> Any:  # JAX's caches let go of it along with the program.
            with package_settings(), inlining(), tracing_for(self._platform != "cpu"):
                return step.function(*arguments)

        local.__name__ = step.function.__name__
        whole = self.spread.shard_map(local, step is ENTER, step is LEAVE) if self.spread else local
        with jax.disable_jit(False):
            return jax.jit(whole, donate_argnums=step.donate).lower(*shapes)
