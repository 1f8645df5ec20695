"""Work on a few of the blocks at a time, in arrays of a fixed size.

A *block* is the part of the game that one of ADMM's subgames solves, which is usually one scenario.
Often only a few of the S blocks need work, but a compiled program cannot have arrays whose size
depends on how many. So a loop takes those blocks in batches of one size, and runs for as long as
any are left. Each block of a batch is one *lane* of a `vmap`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._runtime.control import fori_loop, keep_rolled
from .._runtime.platform import by_chunk_budget
from .blocks import Blocks

T = TypeVar("T")


def batch_size(blocks: Blocks, *, part: int, least: int = 8) -> int:
    """The number of blocks in a batch: one in `part` of all blocks, but at `least` so many.

    It is fewer if their matrices would pass the platform's budget of numbers to touch at once.
    """
    count = blocks.scenarios.padded_count
    wanted = min(count, max(count // part, least))
    return by_chunk_budget(lambda budget: max(min(wanted, budget // blocks.matrix_entries), 1))


def in_batches(flags: Bool[Array, " S"], size: int, update: Callable[[T, Array], T], state: T) -> T:
    """Apply `update(state, indices)` to the flagged blocks, `size` at a time.

    The last batch is filled up with the index S, which lies past the end.
    """
    # The r-th flagged block is the first at which this running count reaches r.
    rank = jnp.cumsum(flags, dtype=jnp.int32)
    method = by_chunk_budget(
        lambda budget: "compare_all" if size * len(flags) <= budget else "scan"
    )

    def take_batch(number: Array, state: T) -> T:
        wanted_ranks = number * size + np.arange(1, size + 1, dtype=np.int32)
        return update(state, keep_rolled(jnp.searchsorted, rank, wanted_ranks, method=method))

    return fori_loop((rank[-1] + size - 1) // size, take_batch, state, flags)


def measure_blocks(
    blocks: Blocks, is_due: Bool[Array, " S"], measure: Callable[[Array], T], old: T, *, part: int
) -> T:
    """Replace the row of each block that is due by `measure(block)`, one in `part` at a time."""

    def measure_batch(table: T, batch: Int[Array, " lanes"]) -> T:
        return put_rows(table, batch, jax.vmap(measure)(batch))

    return in_batches(is_due, batch_size(blocks, part=part), measure_batch, old)


def put_rows(tree: T, indices: Int[Array, " k"], rows: T) -> T:
    """The arrays of a pytree, with these rows replaced. An index past the end is passed over."""
    return jax.tree.map(lambda old, new: old.at[indices].set(new, mode="drop"), tree, rows)
