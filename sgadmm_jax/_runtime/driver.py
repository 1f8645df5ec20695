"""A driver is a function of a runner and its arguments that does no arithmetic itself.

It calls stages through the runner, and loops through it too. So one driver can be traced into a
single program, as here, or be run from Python a stage at a time, as in `plain`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from . import control, progress

T = TypeVar("T")


class Stage(NamedTuple):
    """A function of pytrees of arrays. In a plain call it is a program of its own.

    Attributes:
        donate: The arguments that it may then overwrite.
    """

    function: Callable[..., Any]
    donate: tuple[int, ...] = ()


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

    def read(self, scalar: Any) -> Any:
        """A scalar from a stage, for a test."""
        return scalar

    def pace(self) -> Any:
        """How many turns a stage may take by itself, or `None` for one."""

    def loop(self, going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return control.loop(going, body, state, self.like)

    def show(self, axes: tuple[str, ...], iteration: Any, residual: Any, status: Any) -> None:
        """Update the progress bar. A negative status is that of a solve that goes on."""
        progress.report_from_program(axes, iteration, residual, status >= 0)
