"""The progress bar. Nothing here reaches a compiled program unless it is asked for."""

import sys
import threading
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .control import keep_rolled


class ProgressBar:
    """One bar for a call, or for all lanes of a `vmap`. tqdm throttles the redrawing."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: Any = None
        self._note = ""

    def _open(self) -> Any:
        if self._bar is None:
            from tqdm.auto import tqdm  # It looks for a notebook when it is imported.

            self._bar = tqdm(desc="solve", mininterval=0.1, miniters=0)
        return self._bar

    def compiling(self) -> None:
        with self._lock:
            self._open().set_postfix_str("compiling")

    def update(self, iteration: Any, residual: Any, done: Any) -> None:
        with self._lock:
            bar = self._open()
            lanes = f", {np.sum(done)}/{np.size(done)} done" if np.size(done) > 1 else ""
            self._note = f"residual {np.max(residual):.1e}{lanes}"
            bar.set_postfix_str(self._note, refresh=False)
            bar.update(int(np.max(iteration)) - bar.n)
        if np.all(done):
            self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.set_postfix_str(self._note, refresh=False)
                self._bar.close()
            self._bar, self._note = None, ""


BAR = ProgressBar()


def announce_tracing() -> None:
    """Under a transformation the bar cannot open before the program runs."""
    print("solve: compiling", file=sys.stderr, flush=True)


def report_from_program(axes: tuple[str, ...], *state: Array) -> None:
    """Update the bar from a traced loop. Of a mesh's devices, the first speaks."""
    if axes:
        keep_rolled(
            jax.lax.cond, jax.lax.axis_index(axes) == 0, lambda: _report(*state), lambda: None
        )
    else:
        _report(*state)


@jax.custom_batching.custom_vmap
def _report(iteration: Array, residual: Array, done: Array) -> None:
    jax.debug.callback(BAR.update, iteration, residual, done)


@_report.def_vmap
def _report_lanes(size: int, batched: list[bool], *values: Array) -> tuple[None, None]:
    # JAX would call back once per lane, and the bar could not tell when the last is done.
    lanes = [
        v if b else jax.lax.broadcast(v, (size,)) for v, b in zip(values, batched, strict=True)
    ]
    return _report(*lanes), None
