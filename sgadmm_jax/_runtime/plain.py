"""Run a driver from Python, a step at a time, so that it can stop between any two."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from . import progress
from .mesh import ScenarioSharding
from .placement import on_one_device, placed
from .programs import ENTER, LEAVE, Target
from .runner import JittedStep, Runner

T = TypeVar("T")

# Python looks at the clock, and at Ctrl-C, only between steps.
_SLICE_SECONDS, _LONGEST_SLICE = 0.1, 16


class PlainRunner(Runner):
    """A runner for concrete arrays.

    Args:
        spread: How the scenarios are shared among devices, if they are.
        seconds: After this long, compilation apart, loops end early.
        compiling: Called whenever a step must be compiled.
    """

    is_plain = True

    def __init__(
        self,
        spread: ScenarioSharding | None,
        seconds: float | None,
        compiling: Callable[[], None] | None,
    ) -> None:
        self.target, self.compiling = Target(spread, None), compiling
        self.start, self.limit = time.monotonic(), math.inf if seconds is None else seconds
        self.late, self.paced = False, (time.monotonic(), 0.5 if seconds or compiling else 2)

    def run(self, driver: Callable[..., T], *arguments: Any) -> T:
        (leaves, structure), spread = jax.tree.flatten(arguments), self.target.spread
        if spread is None:
            leaves, device = on_one_device(leaves)
            leaves, self.target = placed(leaves, device), Target(None, device)
        arguments = jax.tree.unflatten(structure, leaves)
        # NaN is how a failed step or an unused entry is marked, so it is no error here.
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
            if spread is not None:
                return self(LEAVE, driver(self, *self(ENTER, *arguments)))[0]
            return driver(self, *arguments)

    def __call__(self, step: JittedStep, *arguments: Any) -> Any:
        before = time.monotonic()
        program = self.target.program(step, arguments, self.compiling)
        self.start += time.monotonic() - before
        return program(*arguments)

    def read(self, scalar: Any) -> Any:
        return np.asarray(
            scalar if self.target.spread is None else scalar.addressable_data(0)
        ).item()

    def pace(self) -> Any:
        """Twice as many as last time if those were quick, and otherwise one."""
        if self.target.spread is not None:  # Hosts would have to agree on it.
            return None
        now = time.monotonic()
        quick = now - self.paced[0] < _SLICE_SECONDS
        self.paced = now, min(2 * self.paced[1], _LONGEST_SLICE) if quick else 1
        return np.int32(self.paced[1])

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """After its first turn, it also ends when the time is up."""
        more = going(state)
        while more:
            state = body(state)
            more = going(state) and not self._out_of_time()
        return state

    def when(self, is_needed: Any, update: Callable[[T], T], value: T) -> T:
        return update(value) if is_needed else value

    def with_placeholder(self, function: Callable[[T], Any], example: T) -> tuple[Any, Any]:
        """A loop in Python may begin with `None`."""
        return function, None

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, status: Any) -> None:
        progress.BAR.update(self.read(iteration), self.read(residual), False)

    def _out_of_time(self) -> bool:
        if self.limit < math.inf and not self.late:
            self.late = time.monotonic() - self.start > self.limit
            if self.target.spread is not None and jax.process_count() > 1:
                self.late = bool(multihost_utils.process_allgather(self.late).any())
        return self.late
