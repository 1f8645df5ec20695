"""Run a driver from Python, a stage at a time.

That gives a first answer soonest, and can stop between any two stages. It also costs some
milliseconds a call, so a driver in steady use gets one optimised program for its usual path.
Failing that, it gets optimised stages in the place of those that were compiled in haste.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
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
from .stages import ENTER, LEAVE, Program, Target

T = TypeVar("T")

# Python looks at the clock, and at Ctrl-C, only between stages.
_SLICE_SECONDS, _LONGEST_SLICE = 0.1, 16
# Use is steady once one game has been solved again this often, or others for this much longer than
# they took to compile. Optimising takes as long again, and slows down whatever else compiles.
_REPEATS, _SECONDS = 2, 3.0
_QUICK = 0.3  # Seconds. A longer call gains little from a single program.


class _Usage:
    """What is known of a driver for arguments of one shape."""

    def __init__(self) -> None:
        self.programs: dict[Stage, Program] = {}
        self.optimised: Future[Any] | None = None
        self.subject: tuple[Any, ...] = ()
        self.repeats, self.seconds, self.compile_seconds = 0, 0.0, 0.0
        self.ended, self.lasted = -math.inf, math.inf

    def is_steady(self) -> bool:
        return self.is_heavy() and self.lasted < _QUICK

    def is_heavy(self, running: float = 0.0) -> bool:
        return self.repeats >= _REPEATS or self.seconds + running > _SECONDS + self.compile_seconds

    def is_in_tight_loop(self) -> bool:
        """Such a caller would only fight the compiler for the processor, and had better wait."""
        return self.repeats >= _REPEATS and time.monotonic() - self.ended < self.lasted / 2


_USAGE: Recent[_Usage] = Recent(32)


class Plain(Runner):
    """A runner for concrete arrays.

    Args:
        spread: How the scenarios are shared among devices, if they are.
        seconds: After this long, compilation apart, loops end early.
        compiling: Called whenever a stage must be compiled.
        subject: The objects that are the same when one game is solved again.
    """

    plain = True

    def __init__(
        self,
        spread: Spread | None,
        seconds: float | None,
        compiling: Callable[[], None] | None,
        subject: tuple[Any, ...],
    ) -> None:
        self.target, self.compiling, self.subject = Target(spread, None), compiling, subject
        self.start, self.limit = time.monotonic(), math.inf if seconds is None else seconds
        self.late, self.paced = False, (-math.inf, 1)
        self.usage, self.waits = _Usage(), False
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
        self.usage = usage = _USAGE.get_or_make(key, _Usage)
        same = self.subject and all(
            a is b for a, b in zip(self.subject, usage.subject or (None,), strict=False)
        )
        usage.subject, usage.repeats = self.subject, usage.repeats + 1 if same else 0
        arguments, self.waits = jax.tree.unflatten(structure, leaves), usage.is_in_tight_loop()
        # NaN is how a failed step or an unused entry is marked, so it is no error here.
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
            if spread is not None:
                return self(LEAVE, driver(self, *self(ENTER, *arguments)))[0]
            result = driver(self, *arguments)
        usage.ended = time.monotonic()
        usage.lasted = usage.ended - self.start
        usage.seconds += usage.lasted
        return result

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        results = self.ahead(stage, *arguments)
        executable = self._executable(self.usage.programs[stage])
        if not self.target.recycles(stage):
            return executable(*arguments)
        if stage not in self.spare:
            self.spare[stage] = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), results)
        self.spare[stage] = executable(self.spare[stage], *arguments)
        return self.spare[stage]

    def _executable(self, program: Program) -> Any:
        """A time limit does not count compiling, so such a call waits for the best."""
        usage, limited = self.usage, self.limit < math.inf
        coming = usage.optimised is not None and not usage.optimised.done()
        heavy = not coming and usage.is_heavy(time.monotonic() - self.start)
        if program.again is not None and (limited or heavy):
            for other in tuple(usage.programs.values()):
                other.optimise()
        chosen = program.best(wait=limited or self.waits)
        return chosen.result() if chosen.done() else self._off_the_clock(chosen.result)

    def ahead(self, stage: Stage, *arguments: Any) -> Any:
        programs = self.usage.programs
        if stage not in programs:
            programs[stage] = self._off_the_clock(
                self.target.program, stage, arguments, self.compiling, self.limit == math.inf
            )
        return programs[stage].results

    def knows(self, stage: Stage) -> bool:
        return stage in self.usage.programs

    def if_hot(self, stage: Stage, *arguments: Any) -> Any:
        usage = self.usage
        if self.limit < math.inf or self.target.spread is not None:
            return None
        if usage.optimised is None and usage.is_steady():
            usage.optimised = self.target.in_background(stage, arguments)
        if usage.optimised is None or not (usage.optimised.done() or self.waits):
            return None
        return self._off_the_clock(usage.optimised.result)(*arguments)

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

    def _off_the_clock(self, work: Callable[..., T], *arguments: Any) -> T:
        before = time.monotonic()
        result = work(*arguments)
        seconds = time.monotonic() - before
        self.start += seconds
        self.usage.compile_seconds += seconds
        return result

    def _out_of_time(self) -> bool:
        if self.limit < math.inf and not self.late:
            self.late = time.monotonic() - self.start > self.limit
            if self.target.spread is not None and jax.process_count() > 1:
                self.late = bool(multihost_utils.process_allgather(self.late).any())
        return self.late
