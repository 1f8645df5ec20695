"""A driver is a function of a runner and its arguments that does no arithmetic itself.

It calls stages through the runner, and loops and branches through it too. So one driver can be
traced into a single program, as here, or be run from Python a stage at a time, as in `plain`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from . import control, progress

T = TypeVar("T")


class Stage:
    """A function of pytrees of arrays. Within one run of a driver it always gets the same shapes.

    The other arguments matter only to a plain call, where each stage is a program of its own.

    Args:
        parts: Whether it returns a tuple of parts that only other stages look into.
        donate: The arguments that it may overwrite.
        recycle: Whether it may overwrite its last results. Fresh memory is slow to touch.
        light: Whether it does so little that it is less worth optimising than its sizes suggest.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parts: bool = True,
        donate: tuple[int, ...] = (),
        recycle: bool = False,
        light: bool = False,
    ) -> None:
        self.function, self.parts, self.donate = function, parts, donate
        self.recycle, self.light = recycle, light


class Runner:
    """Traces a driver into one program, with its loops as `lax.while_loop`.

    Args:
        like: Inside a `shard_map`, an array that varies as the loops' states must.
    """

    plain = False

    def __init__(self, like: Any = None) -> None:
        self.like = like

    def __call__(self, stage: Stage, *arguments: Any) -> Any:
        return stage.function(*arguments)

    def read(self, part: T, pick: Callable[[T], Any]) -> Any:
        """A scalar in a stage's result, for a test of `loop` or `when`. `pick` must be reused."""
        return pick(part)

    def pace(self) -> Any:
        """How many iterations a stage may take by itself, or `None` for one."""

    def loop(
        self,
        going: Callable[[T], Any],
        body: Callable[[T], T],
        state: T,
        at_least_once: bool = False,
    ) -> T:
        if not at_least_once:
            return control.loop(going, body, state, self.like)
        flagged = (lambda c: c[0] | going(c[1]), lambda c: (False, body(c[1])), (True, state))
        return control.loop(*flagged, self.like)[1]

    def when(self, needed: Any, update: Callable[[T], T], state: T) -> T:
        return control.when(needed, update, state)

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, done: Any) -> None:
        """Update the progress bar."""
        progress.report_from_program(axes, iteration, residual, done)
