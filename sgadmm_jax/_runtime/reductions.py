"""Reductions that take one kernel.

On a CPU, XLA stores the operand of a plain reduction and then takes two or three kernels over it.
Several at once are a single pass, into which it fuses whatever makes the operands.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_SHORT = 32  # Entries. XLA reduces so few in one kernel anyway.


def reduced(
    largest: Sequence[Array], sums: Sequence[Array] = (), axis: int | None = None, least: float = 0
) -> list[Array]:
    """The largest entry of some arrays, or `least` if that is more, and then the sum of others.

    All have one shape. A NaN is passed on.
    """
    operands = [*largest, *sums]
    axes = tuple(range(operands[0].ndim)) if axis is None else (axis,)
    starts = [least] * len(largest) + [0] * len(sums)
    steps = [jax.lax.max] * len(largest) + [jax.lax.add] * len(sums)
    lone = len(operands) == 1 and math.prod(operands[0].shape[a] for a in axes) > _SHORT
    if lone:  # It gets a companion that XLA cannot drop: whether any entry is not zero.
        operands, starts, steps = [*operands, operands[0] != 0], [*starts, 0], [*steps, jax.lax.max]

    def step(left: list[Array], right: list[Array]) -> list[Array]:
        return [join(a, b) for join, a, b in zip(steps, left, right, strict=True)]

    first = [np.array(start, a.dtype) for start, a in zip(starts, operands, strict=True)]
    found = jax.lax.reduce(operands, first, step, axes)
    return [jnp.where(found[1], found[0], first[0].clip(False))] if lone else found
