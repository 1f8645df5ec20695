"""Reductions that take one kernel.

On a CPU, XLA stores the operand of a plain reduction and then takes two or three kernels over it.
Several at once are a single pass, into which it fuses whatever makes the operands.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_SHORT = 32  # Entries. XLA reduces so few in one kernel anyway.


def maxima_and_sums(
    largest: Sequence[Array], sums: Sequence[Array] = (), axis: int | None = None, least: Any = 0
) -> list[Array]:
    """The largest entry of some arrays, or `least` if that is more, and then the sum of others.

    All have one shape. A NaN is passed on.
    """
    operands = [*largest, *sums]
    axes = tuple(range(operands[0].ndim)) if axis is None else (axis,)
    if len(operands) == 1 and math.prod(operands[0].shape[a] for a in axes) > _SHORT:
        # It gets a companion that XLA cannot drop: whether any entry is not zero.
        some, found = _together([operands[0] != 0, *largest], sums, axes)
        results = [jnp.where(some, found, np.zeros((), found.dtype))]
    else:
        results = _together(largest, sums, axes)
    peaks = [jnp.maximum(a, np.array(least, a.dtype)) for a in results[: len(largest)]]
    return peaks + results[len(largest) :]


def _together(largest: Sequence[Array], sums: Sequence[Array], axes: tuple[int, ...]) -> Any:
    joins = [jax.lax.max] * len(largest) + [jax.lax.add] * len(sums)
    # XLA may leave a start out, or use it twice, so it must change nothing.
    starts = [*(_lowest(a.dtype) for a in largest), *(np.zeros((), a.dtype) for a in sums)]

    def step(left: list[Array], right: list[Array]) -> list[Array]:
        return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]

    return jax.lax.reduce([*largest, *sums], starts, step, axes)


def _lowest(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(-np.inf, dtype)
    return np.array(False if dtype == np.bool_ else np.iinfo(dtype).min, dtype)
