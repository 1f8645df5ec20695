"""Run one piece of control flow either as a traced program or from Python.

A solve must work under `jit`, where its loops are `lax.while_loop`. In a plain call, with concrete
arrays, it must also read a clock, answer Ctrl-C and compile only what it reaches. So its control
flow is written once, as a *driver*: a function that does no arithmetic itself, and makes every
call, test and loop through a *runner*. All the arithmetic is in *jitted steps*. For example:

    def driver(run, problem):
        state = run(INIT, problem)
        return run.loop(lambda s: run.read(s.is_running), lambda s: run(ADVANCE, s), state)

`Runner` traces a driver into one program, and `plain.PlainRunner` runs it from Python. The drivers
are in `_loop.loop` and in `_retries`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from . import control, progress
from .arrays import zeros_like_result
from .scalars import AnyFlag, Code, Count, Scalar

T = TypeVar("T")
R = TypeVar("R")


class JittedStep(NamedTuple):
    """A function that a plain call compiles as a program of its own.

    Attributes:
        function: It takes and returns pytrees of arrays.
        donate: The positions of the arguments that its program may overwrite.
    """

    function: Callable[..., PyTree]
    donate: tuple[int, ...] = ()


class Runner:
    """Traces a driver into one program, with its loops as `lax.while_loop`.

    Args:
        like: An array of the problem. The carry of each loop is made to vary as that does, across
            the devices of a `shard_map` and the lanes of a `vmap`. See `control.while_loop`.

    Attributes:
        is_plain: Whether the driver runs in Python, so that it may branch on what it reads.
    """

    is_plain = False

    def __init__(self, like: Array | None = None) -> None:
        self._like = like

    def __call__(self, step: JittedStep, *arguments: PyTree) -> PyTree:
        """Apply a step to the arguments."""
        return step.function(*arguments)

    def read(self, scalar: Any) -> Any:
        """A scalar that a step has returned, in a form that the driver can compare.

        That is the traced scalar itself here, and a Python number in a plain call.
        """
        return scalar

    def pace(self) -> np.int32 | None:
        """How many turns of the solver's loop the next step may take, or `None` for exactly one.

        Several turns in one step save trips through Python, which a traced program never makes.
        """
        return None

    def loop(self, should_continue: Callable[[T], AnyFlag], body: Callable[[T], T], state: T) -> T:
        """Apply `body` to the state for as long as `should_continue` holds of it."""
        return control.while_loop(should_continue, body, state, self._like)

    def when(self, is_needed: AnyFlag, update: Callable[[T], T], value: T) -> T:
        """`update(value) if is_needed else value`.

        It is a loop that runs at most once. Under `vmap`, a `lax.cond` would lose the progress
        bar's callbacks inside the update.
        """

        def update_once(carry: tuple[AnyFlag, T]) -> tuple[AnyFlag, T]:
            _, old = carry
            return False, update(old)

        _, result = self.loop(lambda carry: carry[0], update_once, (is_needed, value))
        return result

    def with_placeholder(
        self, function: Callable[[T], R], example: T
    ) -> tuple[Callable[[T], R], R]:
        """An equivalent function, and zeros in the shape of its result for an argument like this.

        A `lax.while_loop` that carries the function's result needs such zeros to begin with. But
        finding their shapes takes a trace, and the function may be a whole solve. So it is put
        under `jit`, whose cache lets that one trace serve all later calls as well.
        """

        @jax.jit
        def jitted(argument: T) -> R:
            with control.inlining():
                return function(argument)

        def call(argument: T) -> R:
            with jax.disable_jit(False):  # The caller is `inlining`, which would bypass the cache.
                return jitted(argument)

        return call, zeros_like_result(lambda: call(example))

    def show(self, axes: tuple[str, ...], iteration: Count, residual: Scalar, status: Code) -> None:
        """Update the progress bar.

        `axes` are those of the mesh, if there is one. The status is negative while a solve goes on.
        """
        progress.report_from_program(
            axes, iteration=iteration, residual=residual, is_done=status >= 0
        )
