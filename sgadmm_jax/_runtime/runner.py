"""Run one piece of control flow either as a traced program or from Python.

A solve must work under `jit`, where its loops are `lax.while_loop`. In a plain call it must also
read a clock, answer Ctrl-C and compile only what it reaches. So its control flow is written once,
as a *driver*: a function that does no arithmetic itself, and makes every call, test and loop
through a runner. `Runner` traces a driver into one program. `plain.Plain` runs it from Python.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from . import control, progress
from .arrays import zeros_like_result

T = TypeVar("T")
R = TypeVar("R")


class JittedStep(NamedTuple):
    """A function of pytrees of arrays, which a plain call compiles as a program of its own.

    Attributes:
        function: The function.
        donate: The positions of the arguments that its program may overwrite.
    """

    function: Callable[..., Any]
    donate: tuple[int, ...] = ()


class Runner:
    """Traces a driver into one program, with its loops as `lax.while_loop`.

    Args:
        like: Inside a `shard_map`, an array that varies as the loops' states must.
    """

    is_plain = False

    def __init__(self, like: Any = None) -> None:
        self.like = like

    def __call__(self, step: JittedStep, *arguments: Any) -> Any:
        return step.function(*arguments)

    def read(self, scalar: Any) -> Any:
        """A scalar that a step has returned, in a form that the driver can compare."""
        return scalar

    def pace(self) -> Any:
        """How many turns of a loop one step may take by itself, or `None` for exactly one."""

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        """Apply `body` to the state for as long as `going` holds."""
        return control.while_loop(going, body, state, self.like)

    def when(self, is_needed: Any, update: Callable[[T], T], value: T) -> T:
        """`update(value) if is_needed else value`.

        It is a loop of at most one turn. Under `vmap`, a `cond` would lose the progress bar.
        """
        return self.loop(
            lambda carry: carry[0], lambda carry: (False, update(carry[1])), (is_needed, value)
        )[1]

    def with_placeholder(
        self, function: Callable[[T], R], example: T
    ) -> tuple[Callable[[T], R], R]:
        """The same function, and zeros like its result, for the first carry of a loop.

        The function is traced only once, for these zeros and for all later calls together.
        """

        @jax.jit
        def jitted(argument: T) -> R:
            with control.inlining():
                return function(argument)

        def call(argument: T) -> R:
            with jax.disable_jit(False):
                return jitted(argument)

        return call, zeros_like_result(lambda: call(example))

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, status: Any) -> None:
        """Update the progress bar. A negative status is that of a solve that goes on."""
        progress.report_from_program(axes, iteration, residual, status >= 0)
