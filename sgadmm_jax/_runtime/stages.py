"""Compile a stage as a program of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .bundles import Bundle, opened
from .cache import Recent
from .compile import build, context, effort, own_settings, uncollected
from .control import inlining
from .driver import Stage
from .mesh import Spread


def _same(*arguments: Any) -> Any:
    return arguments


# On a mesh, these turn whole arrays into each device's own, and back.
ENTER, LEAVE = Stage(_same, parts=False), Stage(_same, parts=False)
_PROGRAMS: Recent[jax.stages.Compiled] = Recent(160)


class Target(NamedTuple):
    """Where stages run: spread over a mesh, on one device, or on the default one."""

    spread: Spread | None
    device: Any

    def program(
        self, stage: Stage, arguments: tuple[Any, ...], on_miss: Callable[[], None] | None
    ) -> jax.stages.Compiled:
        """It is shared by all games that give the stage these shapes."""
        shapes = self._shapes(stage, arguments)
        leaves, structure = jax.tree.flatten(shapes)

        def make() -> jax.stages.Compiled:
            if on_miss is not None:
                on_miss()
            with uncollected():
                lowered = self._lower(stage, shapes)
            level = max(effort((shapes, lowered.out_info)) - stage.light, 0)
            return build(lowered, self._platform, level)

        key = (stage, structure, tuple(leaves), self.spread, context())
        return _PROGRAMS.get_or_make(key, make)

    def recycles(self, stage: Stage) -> bool:
        """Whether the stage's program first takes spare arrays like its results."""
        return stage.recycle and self.spread is None and self._platform == "cpu"

    @property
    def _platform(self) -> str:
        return jax.default_backend() if self.device is None else self.device.platform

    def _shapes(self, stage: Stage, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        def abstract(array: Any) -> jax.ShapeDtypeStruct:
            sharding: Any = None
            if stage is ENTER:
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

    def _lower(self, stage: Stage, shapes: tuple[Any, ...]) -> jax.stages.Lowered:
        def local(*arguments: Any) -> Any:  # JAX's caches let go of it along with the program.
            with own_settings(), inlining():
                results = stage.function(*opened(arguments))
                return tuple(map(Bundle.of, results)) if stage.parts else results

        local.__name__ = stage.function.__name__
        whole = self.spread.across(local, stage is ENTER, stage is LEAVE) if self.spread else local
        with jax.disable_jit(False):
            jitted = jax.jit(whole, donate_argnums=stage.donate)
            if not self.recycles(stage):
                return jitted.lower(*shapes)
            spare = self._shapes(stage, jitted.eval_shape(*shapes))

            def into(_: Any, *arguments: Any) -> Any:
                return jitted(*arguments)

            into.__name__ = local.__name__
            return jax.jit(into, donate_argnums=0, keep_unused=True).lower(spare, *shapes)
