"""Maxima and sums that compile to a single kernel.

On a CPU, XLA stores the operand of a plain `jnp.max` or `jnp.sum` in memory, and then takes two or
three kernels over it. Each distinct kernel takes about 20 ms to compile. A `lax.reduce` of several
operands at once is treated differently. It is a single pass, into which XLA also fuses whatever
computes the operands. So the solver's inner loops make their reductions through this module.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# XLA reduces up to so many entries in one kernel, even for a single operand.
_LONGEST_PLAIN_REDUCTION = 32


def maxima_and_sums(
    largest: Sequence[Array],
    sums: Sequence[Array] = (),
    axis: int | None = None,
    least: float | np.integer = 0,
) -> list[Array]:
    """The maxima of some arrays, followed by the sums of others, all from one pass.

    All the arrays must have one shape. A NaN in an array makes its result NaN.

    Args:
        largest: The arrays whose largest entries are wanted.
        sums: The arrays whose sums are wanted.
        axis: The axis to reduce, or `None` for all of them.
        least: A lower limit on each maximum, like NumPy's `initial`. Note that it defaults to zero.
    """
    operands = [*largest, *sums]
    first = operands[0]
    axes = tuple(range(first.ndim)) if axis is None else (axis,)
    is_long = math.prod(first.shape[k] for k in axes) > _LONGEST_PLAIN_REDUCTION
    if len(operands) == 1 and is_long:
        # A lone operand needs a second one beside it: whether any entry is nonzero. The `where`
        # changes no value, but it uses that result, so XLA cannot drop it.
        has_nonzero, result = _reduce_together([first != 0, *largest], sums, axes)
        results = [jnp.where(has_nonzero, result, np.zeros((), result.dtype))]
    else:
        results = _reduce_together(largest, sums, axes)
    maxima, totals = results[: len(largest)], results[len(largest) :]
    return [jnp.maximum(maximum, np.array(least, maximum.dtype)) for maximum in maxima] + totals


def _reduce_together(
    largest: Sequence[Array], sums: Sequence[Array], axes: tuple[int, ...]
) -> list[Array]:
    """One `lax.reduce` that takes the maxima of some arrays and the sums of the others."""
    operations = [jax.lax.max] * len(largest) + [jax.lax.add] * len(sums)
    # XLA may leave an initial value out, or use it twice. So each must be its operation's identity.
    identities = [_lowest_value(array.dtype) for array in largest]
    identities += [np.zeros((), array.dtype) for array in sums]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return jax.lax.reduce([*largest, *sums], identities, combine, axes)


def _lowest_value(dtype: np.dtype) -> np.ndarray:
    """The identity of `max` for a floating-point, boolean or integer type."""
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(-np.inf, dtype)
    return np.array(False if dtype == np.bool_ else np.iinfo(dtype).min, dtype)
