"""Two ways to run one driver: as a single traced program, or from Python a stage at a time.

A driver is a function of a runner and its arguments. It does no arithmetic itself: it calls
stages through the runner, and loops and branches through it too. A plain call then compiles
stages side by side, shares them between games, and can stop between any two.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from . import control, progress
from .bundles import Bundle, opened
from .cache import Recent
from .compile import build, context, effort, own_settings
from .mesh import Spread
from .placement import on_one_device

T = TypeVar("T")


class Stage:
    """A function of pytrees of arrays that compiles by itself in a plain call.

    Within one run of a driver it must always get the same shapes.

    Args:
        parts: Whether it returns a tuple of parts that only other stages look into.
        donate: The arguments that it may overwrite.
        light: The size of array up to which optimising its kernels costs more than it gains.
    """

    def __init__(
        self, function: Callable[..., Any], parts: bool = True, donate: tuple[int, ...] = (), light: int = 0
    ) -> None:
        self.function, self.parts, self.donate, self.light = function, parts, donate, light


class Runner:
    """Traces a driver into one program, with its loops as `lax.while_loop`."""

    plain = False

    def __init__(self, like: Any = None) -> None:
        self.like = like

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return stage.function(*arguments)

    def ahead(self, stage: Stage, *arguments: Any) -> Any:
        """Say that a stage will be needed. In a plain call it returns its results' shapes."""

    def read(self, part: T, pick: Callable[[T], Any]) -> Any:
        """A scalar in a stage's result, for a test of `loop` or `when`. `pick` must be reused."""
        return pick(part)

    def pace(self) -> Any:
        """How many iterations a stage may take by itself, or `None` for one."""

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return control.loop(going, body, state, self.like)

    def when(self, needed: Any, update: Callable[[T], T], state: T) -> T:
        return control.when(needed, update, state)

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, done: Any) -> None:
        """Update the progress bar."""
        progress.report_from_program(axes, iteration, residual, done)


class _Program(NamedTuple):
    executable: Future[jax.stages.Compiled]
    results: Any


# Python looks at the clock, and at Ctrl-C, only between stages.
_SLICE_SECONDS, _LONGEST_SLICE = 0.1, 16
_STAGES: Recent[_Program] = Recent(160)
_DRIVERS: Recent[dict[Stage, _Program]] = Recent(32)
_COMPILER = ThreadPoolExecutor(4, "sgadmm-compile")


def _same(*arguments: Any) -> Any:
    return arguments


_ENTER, _LEAVE = Stage(_same, parts=False), Stage(_same, parts=False)


class Plain(Runner):
    """Runs a driver from Python, on concrete arrays.

    Args:
        spread: How the scenarios are shared among devices, if they are.
        seconds: After this long, compilation apart, loops end early.
        compiling: Called whenever a stage must be compiled.
    """

    plain = True

    def __init__(
        self, spread: Spread | None, seconds: float | None, compiling: Callable[[], None] | None
    ) -> None:
        self.spread, self.compiling = spread, compiling
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        self.late, self.paced = False, (-math.inf, 1)
        self.programs: dict[Stage, _Program] = {}
        self.device: Any = None

    def run(self, driver: Callable[..., T], *arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        if self.spread is None:
            leaves, self.device = on_one_device(leaves)
            # Small arrays travel faster as a stage's arguments, but do so for each stage.
            leaves = [
                jax.device_put(a, self.device) if type(a) is np.ndarray and a.size > 4096 else a
                for a in leaves
            ]
        places = self.spread and (self.spread, *(getattr(a, "sharding", None) for a in leaves))
        forms = tuple((a.shape, a.dtype) for a in leaves)
        key = (driver, structure, forms, places, self.device, context())
        self.programs = _DRIVERS.get_or_make(key, dict)
        arguments = jax.tree.unflatten(structure, leaves)
        # NaN is how a failed step or an unused entry is marked, so it is no error here.
        with jax.debug_nans(False), jax.debug_infs(False):
            if self.spread is None:
                return driver(self, *arguments)
            return self(_LEAVE, driver(self, *self(_ENTER, *arguments)))[0]

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        program = self.programs.get(stage)
        if program is None or not program.executable.done():
            start = time.monotonic()
            self.ahead(stage, *arguments)
            self.programs[stage].executable.result()
            self.deadline += time.monotonic() - start
        return self.programs[stage].executable.result()(*arguments)

    def ahead(self, stage: Stage, *arguments: Any) -> Any:
        if stage not in self.programs:
            start = time.monotonic()
            shapes = jax.tree.map(lambda a: self._abstract(a, stage), arguments)
            leaves, structure = jax.tree.flatten(shapes)
            key = (stage, structure, tuple(leaves), self.spread, context())
            self.programs[stage] = _STAGES.get_or_make(key, lambda: self._compile(stage, shapes))
            self.deadline += time.monotonic() - start
        return self.programs[stage].results

    def read(self, part: Any, pick: Callable[[Any], Any]) -> Any:
        kind, place = part.contents.locate(pick)
        flat = part.flat[kind]
        if self.spread is None:
            return np.asarray(flat).item(place)
        return np.asarray(flat.addressable_data(0)).item(0, place)

    def pace(self) -> Any:
        """Twice as many as last time if those were quick, and otherwise one."""
        if self.spread is not None:  # Hosts would have to agree on it.
            return None
        now = time.monotonic()
        quick = now - self.paced[0] < _SLICE_SECONDS
        self.paced = now, min(2 * self.paced[1], _LONGEST_SLICE) if quick else 1
        return np.int32(self.paced[1])

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """It runs at least once if `going`, and then only until the time is up."""
        more = going(state)
        while more:
            state = body(state)
            more = going(state) and not self._out_of_time()
        return state

    def when(self, needed: Any, update: Callable[[T], T], state: T) -> T:
        return update(state) if needed else state

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, done: Any) -> None:
        progress.BAR.update(iteration, residual, done)

    def _abstract(self, array: Any, stage: Stage) -> jax.ShapeDtypeStruct:
        sharding: Any = None
        if stage is _ENTER:
            sharding = array.sharding if getattr(array, "committed", False) else None
        elif self.spread is not None:
            sharding = NamedSharding(self.spread.mesh, PartitionSpec(self.spread.mesh.axis_names))
        elif self.device is not None:
            sharding = jax.sharding.SingleDeviceSharding(self.device)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

    def _compile(self, stage: Stage, shapes: tuple[Any, ...]) -> _Program:
        if self.compiling is not None:
            self.compiling()

        def local(*arguments: Any) -> Any:  # JAX's caches let go of it along with the program.
            with own_settings(), control.inlining():
                results = stage.function(*opened(arguments))
                return tuple(map(Bundle.of, results)) if stage.parts else results

        local.__name__ = stage.function.__name__
        whole = self.spread.across(local, stage is _ENTER, stage is _LEAVE) if self.spread else local
        with jax.disable_jit(False):
            lowered = jax.jit(whole, donate_argnums=stage.donate).lower(*shapes)
        level = effort((shapes, lowered.out_info), stage.light)
        platform = jax.default_backend() if self.device is None else self.device.platform
        return _Program(_COMPILER.submit(build, lowered, platform, level), lowered.out_info)

    def _out_of_time(self) -> bool:
        if self.deadline < math.inf and not self.late:
            self.late = time.monotonic() > self.deadline
            if self.spread is not None and jax.process_count() > 1:
                self.late = bool(multihost_utils.process_allgather(self.late).any())
        return self.late
