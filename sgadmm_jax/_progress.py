"""The progress bar. Nothing here reaches the compiled program unless it is asked for."""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array
from tqdm.auto import tqdm


class _Bar:
    """One bar for a call, or for all lanes of a `vmap`. tqdm throttles the redrawing."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.bar: tqdm | None = None

    def update(self, iteration: np.ndarray, residual: np.ndarray, done: np.ndarray) -> None:
        with self.lock:
            if self.bar is None:
                self.bar = tqdm(desc="solve", mininterval=0.1, miniters=0)
            lanes = f", {np.sum(done)}/{np.size(done)} done" if np.size(done) > 1 else ""
            self.bar.set_postfix_str(f"residual {np.max(residual):.1e}{lanes}", refresh=False)
            self.bar.update(int(np.max(iteration)) - self.bar.n)
            if np.all(done):
                self.bar.close()
                self.bar = None


_BAR = _Bar()


def reporter(axes: tuple[str, ...]) -> Callable[[Array, Array, Array], None]:
    """A function that shows the state of the loop. Of a mesh's devices, the first speaks."""
    if not axes:
        return _report
    return lambda *state: jax.lax.cond(
        jax.lax.axis_index(axes) == 0, lambda: _report(*state), lambda: None
    )


@jax.custom_batching.custom_vmap
def _report(iteration: Array, residual: Array, done: Array) -> None:
    jax.debug.callback(_BAR.update, iteration, residual, done)


@_report.def_vmap
def _report_lanes(size: int, batched: list[bool], *values: Array) -> tuple[None, None]:
    # JAX would call back once per lane, and the bar could not tell when the last is done.
    lanes = [
        v if b else jax.lax.broadcast(v, (size,)) for v, b in zip(values, batched, strict=True)
    ]
    return _report(*lanes), None
