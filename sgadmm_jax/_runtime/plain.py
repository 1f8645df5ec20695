"""Run a solve from Python, one jitted step at a time.

This is the runner of a *plain call*, whose arrays are concrete. See `runner` for what a driver and
a runner are. A compiled `lax.while_loop` cannot read a clock or answer Ctrl-C, and XLA compiles all
of it, even the parts that never run. Here the loops are Python's. So a solve can stop between any
two steps, and a step is compiled only when it is first reached.

`_solve.program.run_plainly` makes one runner for each solve.
"""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, PyTree

from . import progress
from .mesh import ScenarioSharding
from .placement import bring_to_one_device, put_large_arrays_on
from .programs import SHARD, UNSHARD, Target
from .runner import JittedStep, Runner
from .scalars import AnyFlag, Code, Count, Scalar

T = TypeVar("T")
R = TypeVar("R")

# Python looks at the clock, and at Ctrl-C, only between steps. So a step is given more turns only
# while steps take less than this time, and never more than this number.
_QUICK_STEP_SECONDS = 0.1
_MOST_TURNS_PER_STEP = 16
# The turns of the first step, if nobody waits for a time limit or watches a progress bar.
_FIRST_TURNS_UNWATCHED = 4


class PlainRunner(Runner):
    """Runs a driver on concrete arrays, with its loops and tests in Python.

    Args:
        sharding: How the scenarios are divided among devices, or `None` for a single device.
        time_limit: Loops end early after so many seconds, not counting compilation.
        on_compile: It is called whenever a step has to be compiled, to update the progress bar.
    """

    is_plain = True

    def __init__(
        self,
        sharding: ScenarioSharding | None,
        time_limit: float | None,
        on_compile: Callable[[], None] | None,
    ) -> None:
        self._target = Target(sharding=sharding, device=None)
        self._on_compile = on_compile
        self._start_time = time.monotonic()
        self._time_limit = math.inf if time_limit is None else time_limit
        self._is_out_of_time = False
        self._last_step_time = time.monotonic()
        self._turns_if_quick = 1 if time_limit or on_compile else _FIRST_TURNS_UNWATCHED

    def run(self, driver: Callable[..., T], *arguments: PyTree) -> T:
        """Put the arguments where the steps will run, and return `driver(self, *arguments)`."""
        sharding = self._target.sharding
        leaves, structure = jax.tree.flatten(arguments)
        if sharding is None:
            leaves, device = bring_to_one_device(leaves)
            leaves = put_large_arrays_on(device, leaves)
            self._target = Target(sharding=None, device=device)
        arguments = jax.tree.unflatten(structure, leaves)
        # The user's debugging switches are meant for their own code. The solver marks a failed step
        # or an unused entry with NaN, so that is no error here.
        with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
            if sharding is None:
                return driver(self, *arguments)
            stacked_result = driver(self, *self(SHARD, *arguments))
            (result,) = self(UNSHARD, stacked_result)
            return result

    def __call__(self, step: JittedStep, *arguments: PyTree) -> PyTree:
        """Run a step as a program of its own. The clock stands still while that is compiled."""
        before = time.monotonic()
        program = self._target.program_for(step, arguments, on_compile=self._on_compile)
        self._start_time += time.monotonic() - before
        return program(*arguments)

    def read(self, scalar: Array) -> Any:
        """Wait for a scalar, and return it as a Python number.

        On a mesh, it is stacked with one copy for each device, and the first local copy is read.
        """
        if self._target.sharding is not None:
            scalar = scalar.addressable_data(0)
        return np.asarray(scalar).item()

    def pace(self) -> np.int32 | None:
        """The turns that the next step may take: twice the last's if that was quick, or else one.

        On a mesh it is `None`, for exactly one turn, since all hosts would have to agree on a
        number that depends on their clocks.
        """
        if self._target.sharding is not None:
            return None
        now = time.monotonic()
        was_quick = now - self._last_step_time < _QUICK_STEP_SECONDS
        turns = self._turns_if_quick if was_quick else 1
        self._last_step_time = now
        self._turns_if_quick = min(2 * turns, _MOST_TURNS_PER_STEP)
        return np.int32(turns)

    def loop(self, should_continue: Callable[[T], AnyFlag], body: Callable[[T], T], state: T) -> T:
        """Loop in Python. Once the body has run, the loop also ends if the time is up."""
        is_running = should_continue(state)
        while is_running:
            state = body(state)
            is_running = should_continue(state) and not self._check_time_limit()
        return state

    def when(self, is_needed: AnyFlag, update: Callable[[T], T], value: T) -> T:
        """Branch in Python, so that an update that is not needed is not compiled either."""
        return update(value) if is_needed else value

    def with_placeholder(
        self, function: Callable[[T], R], example: T
    ) -> tuple[Callable[[T], R], Any]:
        """The function itself and `None`, since a Python loop's carry may change its type."""
        return function, None

    def show(self, axes: tuple[str, ...], iteration: Count, residual: Scalar, status: Code) -> None:
        """Update the progress bar directly. Whoever made this runner closes the bar."""
        progress.BAR.update(self.read(iteration), self.read(residual), is_done=False)

    def _check_time_limit(self) -> bool:
        """Whether the time is up. If it is for one process of a mesh, it is for all of them."""
        if self._time_limit == math.inf or self._is_out_of_time:
            return self._is_out_of_time
        is_late = time.monotonic() - self._start_time > self._time_limit
        if self._target.sharding is not None and jax.process_count() > 1:
            is_late = bool(multihost_utils.process_allgather(is_late).any())
        self._is_out_of_time = is_late
        return is_late
