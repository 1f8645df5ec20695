"""Make a stage runnable by itself: compiled beside the others, or translated to NumPy."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .bundles import Bundle, contents_of, on_host, opened
from .cache import Recent
from .compile import build, context, effort, may_hurry, own_settings, uncollected, wants_threads
from .control import inlining
from .driver import Stage
from .host import translate
from .host_rules import Unsupported
from .kernels import merging
from .lifting import Lifter
from .mesh import Spread
from .placement import placed


@dataclasses.dataclass
class Program:
    """A stage for arguments of one shape, which may still be compiling, and its results' shapes.

    Attributes:
        again: If it was compiled in haste or not at all, what compiles it properly.
    """

    executable: Future[Any]
    results: Any
    again: Callable[[], Any] | None = None
    optimised: Future[Any] | None = None

    def optimise(self) -> None:
        """Start on that in the background, if it is still to do."""
        if (again := self.again) is not None:
            self.again, self.optimised = None, _COMPILER.submit(again)

    def best(self, wait: bool) -> Future[Any]:
        if self.optimised is not None and (wait or self.optimised.done()):
            return self.optimised
        return self.executable


def _same(*arguments: Any) -> Any:
    return arguments


# On a mesh, these turn whole arrays into each device's own, and back.
ENTER, LEAVE = Stage(_same, parts=False), Stage(_same, parts=False)
_PROGRAMS: Recent[Program] = Recent(160)
_COMPILER = ThreadPoolExecutor(4, "sgadmm-compile")


class Target(NamedTuple):
    """Where stages run: spread over a mesh, on one device, or on the default one."""

    spread: Spread | None
    device: Any

    def program(
        self, stage: Stage, arguments: tuple[Any, ...], on_miss: Any, hurry: bool
    ) -> Program:
        """It is shared by all games that give the stage these shapes."""
        shapes = self._shapes(stage, arguments)
        leaves, structure = jax.tree.flatten(shapes)
        key = (stage, structure, tuple(leaves), self.spread, context())
        if (program := _PROGRAMS.get(key)) is not None:
            return program
        if on_miss is not None:
            on_miss()
        with uncollected():
            if stage.host and self.spread is None and effort(shapes) < 2:
                with contextlib.suppress(Unsupported):
                    program = _on_host(stage, shapes, self.device)
                    if stage.light:
                        program.again = _in_this_context(self._compiled, stage, shapes)
                    return _PROGRAMS.put(key, program)
            lowered = self._lower(stage, shapes)
        arrays, at = (shapes, lowered.out_info), functools.partial(build, lowered, self._platform)
        level = _level(stage, arrays)
        # Hosts that changed programs at different times could come to differ by rounding.
        hasty = hurry and stage.hasty and self.spread is None and may_hurry(arrays, self._platform)
        executable = _COMPILER.submit(at, 0 if hasty else level)
        again = functools.partial(at, level) if hasty else None
        return _PROGRAMS.put(key, Program(executable, lowered.out_info, again))

    def in_background(self, stage: Stage, arguments: tuple[Any, ...]) -> Future[Any]:
        """Trace the stage too on another thread, and optimise it fully."""
        shapes = self._shapes(stage, arguments)
        return _COMPILER.submit(_in_this_context(self._optimised, stage, shapes))

    def _compiled(self, stage: Stage, shapes: tuple[Any, ...]) -> jax.stages.Compiled:
        lowered = self._lower(stage, shapes)
        return build(lowered, self._platform, _level(stage, (shapes, lowered.out_info)))

    def _optimised(self, stage: Stage, shapes: tuple[Any, ...]) -> jax.stages.Compiled:
        threads = wants_threads(shapes)
        if self._platform == "cpu" and not threads:
            with contextlib.suppress(jax.errors.JaxRuntimeError), merging():
                return build(self._lower(stage, shapes), "cpu", 2, threads)
        return build(self._lower(stage, shapes), self._platform, 2, threads)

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


def _level(stage: Stage, arrays: Any) -> int:
    return max(effort(arrays) - stage.light, 0)


def _in_this_context(work: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """For another thread, which has settings of its own."""
    x64, device, _ = context()

    def run() -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(*arguments)

    return run


def _on_host(stage: Stage, shapes: tuple[Any, ...], device: Any) -> Program:
    """The stage as a NumPy function, with the arguments and results of a compiled one."""
    trees = jax.tree.map(_unplaced, opened(shapes, Bundle.abstract_contents))

    def local(*arguments: Any) -> Any:
        with own_settings(), inlining():
            return stage.function(*arguments)

    with jax.disable_jit(False), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        jaxpr, results = jax.make_jaxpr(local, return_shape=True)(*trees)
    function = translate(Lifter().read(jaxpr, lift=False), jax.tree.leaves(trees))
    structure: Any = jax.tree.structure(results)
    layouts = [contents_of(part, jax.tree.leaves(part)) for part in results] if stage.parts else []

    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            leaves = iter(function(*on_host(arguments)))
        if not stage.parts:
            return structure.unflatten(jax.device_put(list(leaves), device))
        parts = (c.pack_on_host(list(itertools.islice(leaves, len(c.forms)))) for c in layouts)
        return placed(tuple(parts), device) if stage.light else tuple(parts)

    done: Future[Any] = Future()
    done.set_result(run)
    return Program(done, tuple(c.abstract() for c in layouts) if stage.parts else results)


def _unplaced(form: Any) -> jax.ShapeDtypeStruct:
    if not isinstance(form.dtype, np.dtype):
        raise Unsupported(form.dtype)
    return jax.ShapeDtypeStruct(form.shape, form.dtype)
