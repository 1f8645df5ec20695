"""Work on a few of the blocks at a time, in arrays of a fixed size."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._runtime.control import repeat, staged
from .._runtime.platform import by_chunk

T = TypeVar("T")


def batch_size(count: int, entries: int, fraction: int, least: int) -> int:
    """A `fraction` of `count` blocks, as far as their matrices of `entries` fit in a chunk."""
    wanted = min(count, max(count // fraction, least))
    return by_chunk(lambda budget: max(min(wanted, budget // entries), 1))


def in_batches(flags: Bool[Array, " S"], size: int, update: Callable[[T, Array], T], state: T) -> T:
    """`update(state, indices)` for the flagged blocks, `size` at a time, padded with S."""
    rank = jnp.cumsum(flags, dtype=jnp.int32)

    def batch(k: Array, state: T) -> T:
        wanted = k * size + np.arange(1, size + 1, dtype=np.int32)
        method = by_chunk(lambda budget: "compare_all" if size * len(flags) <= budget else "scan")
        return update(state, staged(jnp.searchsorted, rank, wanted, method=method))

    return repeat((rank[-1] + size - 1) // size, batch, state, flags)


def put_rows(tree: T, at: Array, rows: T) -> T:
    """The arrays with these rows replaced. An index past the end is passed over."""
    return jax.tree.map(lambda a, b: a.at[at].set(b, mode="drop"), tree, rows)


def slots_of(priority: Array, k: int) -> Int[Array, " k"]:
    """The k rows of highest priority, with m in place of those whose priority is zero."""
    m = len(priority)
    if k == m:
        return jnp.where(priority > 0, np.arange(m, dtype=np.int32), m)
    values, rows = jax.lax.top_k(priority.astype(jnp.float32), k)
    return jnp.where(values > 0, rows, m)


def one_hot(slots: Int[Array, "*S k"], m: int) -> Bool[Array, "*S k m"]:
    """Which of m rows each slot holds."""
    return slots[..., None] == jax.lax.broadcasted_iota(jnp.int32, (*slots.shape, m), slots.ndim)
