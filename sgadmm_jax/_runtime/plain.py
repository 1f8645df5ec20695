"""Run a driver from Python, a stage at a time, so that it can stop between any two."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from . import progress
from .cache import Recent
from .compile import context
from .driver import Runner, Stage
from .mesh import Spread
from .placement import on_one_device, placed
from .stages import ENTER, LEAVE, Target

T = TypeVar("T")

# Python looks at the clock, and at Ctrl-C, only between stages.
_SLICE_SECONDS, _LONGEST_SLICE = 0.1, 16
# For a driver and the shapes of its arguments, the programs of its stages.
_KNOWN: Recent[dict[Stage, jax.stages.Compiled]] = Recent(32)


class Plain(Runner):
    """A runner for concrete arrays.

    Args:
        spread: How the scenarios are shared among devices, if they are.
        seconds: After this long, compilation apart, loops end early.
        compiling: Called whenever a stage must be compiled.
    """

    plain = True

    def __init__(
        self, spread: Spread | None, seconds: float | None, compiling: Callable[[], None] | None
    ) -> None:
        self.target, self.compiling = Target(spread, None), compiling
        self.start, self.limit = time.monotonic(), math.inf if seconds is None else seconds
        self.late, self.paced = False, (-math.inf, 1)
        self.programs: dict[Stage, jax.stages.Compiled] = {}
        self.fetched: tuple[Any, Any] = None, None
        self.spare: dict[Stage, Any] = {}

    def run(self, driver: Callable[..., T], *arguments: Any) -> T:
        (leaves, structure), spread = jax.tree.flatten(arguments), self.target.spread
        if spread is None:
            leaves, device = on_one_device(leaves)
            leaves, self.target = placed(leaves, device), Target(None, device)
        places = spread and tuple(getattr(a, "sharding", None) for a in leaves)
        forms = tuple((a.shape, a.dtype) for a in leaves)
        key = (driver, structure, forms, places, self.target, context())
        self.programs, arguments = (
            _KNOWN.get_or_make(key, dict),
            jax.tree.unflatten(structure, leaves),
        )
        # NaN is how a failed step or an unused entry is marked, so it is no error here.
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
            if spread is not None:
                return self(LEAVE, driver(self, *self(ENTER, *arguments)))[0]
            return driver(self, *arguments)

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        if stage not in self.programs:
            before = time.monotonic()
            self.programs[stage] = self.target.program(stage, arguments, self.compiling)
            self.start += time.monotonic() - before
        program = self.programs[stage]
        if not self.target.recycles(stage):
            return program(*arguments)
        if stage not in self.spare:
            self.spare[stage] = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), program.out_info)
        self.spare[stage] = program(self.spare[stage], *arguments)
        return self.spare[stage]

    def read(self, part: Any, pick: Callable[[Any], Any]) -> Any:
        kind, place = part.contents.locate(pick)
        if (flat := part.flat[kind]) is not self.fetched[0]:
            own = flat if self.target.spread is None else flat.addressable_data(0)
            self.fetched = flat, np.asarray(own)
        return self.fetched[1].item(place)

    def pace(self) -> Any:
        """Twice as many as last time if those were quick, and otherwise one."""
        if self.target.spread is not None:  # Hosts would have to agree on it.
            return None
        now = time.monotonic()
        quick = now - self.paced[0] < _SLICE_SECONDS
        self.paced = now, min(2 * self.paced[1], _LONGEST_SLICE) if quick else 1
        return np.int32(self.paced[1])

    def loop(
        self,
        going: Callable[[T], Any],
        body: Callable[[T], T],
        state: T,
        at_least_once: bool = False,
    ) -> T:
        """After its first turn, it also ends when the time is up."""
        more = at_least_once or going(state)
        while more:
            state = body(state)
            more = going(state) and not self._out_of_time()
        return state

    def when(self, needed: Any, update: Callable[[T], T], state: T) -> T:
        return update(state) if needed else state

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, done: Any) -> None:
        progress.BAR.update(iteration, residual, done)

    def _out_of_time(self) -> bool:
        if self.limit < math.inf and not self.late:
            self.late = time.monotonic() - self.start > self.limit
            if self.target.spread is not None and jax.process_count() > 1:
                self.late = bool(multihost_utils.process_allgather(self.late).any())
        return self.late
