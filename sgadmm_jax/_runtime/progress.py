"""The progress bar of `solve(..., progress=True)`.

There is one bar, `BAR`. A plain call updates it from Python, between its steps. A traced call has
no such moments, so `report_from_program` puts a callback into its loop. A program that was compiled
without `progress=True` holds no callback, and so pays nothing.
"""

import sys
import threading
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .control import keep_rolled
from .scalars import Count, Flag, Scalar


class ProgressBar:
    """One bar for a solve, or for all lanes of a `vmap`. It opens when it is first written to.

    JAX may run a callback on another thread, so every method takes a lock. Updates may come at any
    rate, since tqdm limits how often it redraws.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None  # tqdm's bar, while it is open.
        self._postfix = ""

    def show_compiling(self) -> None:
        """Say on the bar that the solve is waiting for the compiler."""
        with self._lock:
            self._open().set_postfix_str("compiling")

    def update(self, iteration: ArrayLike, residual: ArrayLike, is_done: ArrayLike) -> None:
        """Show the highest iteration and residual of any lane. Close the bar when all are done."""
        with self._lock:
            bar = self._open()
            self._postfix = f"residual {np.max(residual):.1e}"
            if np.size(is_done) > 1:
                self._postfix += f", {np.sum(is_done)}/{np.size(is_done)} done"
            bar.set_postfix_str(self._postfix, refresh=False)
            bar.update(int(np.max(iteration)) - bar.n)
        if np.all(is_done):
            self.close()

    def close(self) -> None:
        """End the bar with its last residual showing. The next update opens a new one."""
        with self._lock:
            if self._bar is not None:
                self._bar.set_postfix_str(self._postfix, refresh=False)
                self._bar.close()
            self._bar = None
            self._postfix = ""

    def _open(self) -> Any:
        if self._bar is None:
            # The import looks for a notebook, so it waits until a bar is wanted.
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="solve", mininterval=0.1, miniters=0)
        return self._bar


BAR = ProgressBar()


def announce_tracing() -> None:
    """Print that a traced call is compiling, since its bar cannot open before its program runs."""
    print("solve: compiling", file=sys.stderr, flush=True)


def report_from_program(
    axes: tuple[str, ...], *, iteration: Count, residual: Scalar, is_done: Flag
) -> None:
    """Update the bar from inside a traced loop. On a mesh with these axes, one device does so."""
    if not axes:
        _report(iteration, residual, is_done)
        return
    is_first_device = jax.lax.axis_index(axes) == 0
    keep_rolled(
        jax.lax.cond, is_first_device, lambda: _report(iteration, residual, is_done), lambda: None
    )


@jax.custom_batching.custom_vmap
def _report(iteration: Array, residual: Array, is_done: Array) -> None:
    jax.debug.callback(BAR.update, iteration, residual, is_done)


@_report.def_vmap
def _report_all_lanes(num_lanes: int, is_batched: list[bool], *values: Array) -> tuple[None, None]:
    """Make one callback, with the values of all lanes.

    JAX's own rule would call back once for each lane, and the bar could not tell when the last of
    them is done.
    """
    by_lane = [
        value if has_lanes else jax.lax.broadcast(value, (num_lanes,))
        for value, has_lanes in zip(values, is_batched, strict=True)
    ]
    return _report(*by_lane), None
