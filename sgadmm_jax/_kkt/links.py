"""How the blocks of a tree hang together. They lie level by level, in one tile.

On a mesh, every device has a copy of the *top* blocks, and then some subtrees of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import pytree, static, take_rows
from .._runtime.control import repeat
from .._runtime.mesh import Each

T = TypeVar("T")


class Slots(NamedTuple):
    """What is known of each block.

    Attributes:
        parent: Its place on this device, which for the root is past the end.
        weight: With which the block's terms enter its parent's equations.
        first: The place of its level's first block, and `last` one past its last.
    """

    parent: Int[Array, " N"]
    weight: Float[Array, " N"]
    first: Int[Array, " N"]
    last: Int[Array, " N"]
    real: Bool[Array, " N"]


class Chunk(NamedTuple):
    """A window of `width` blocks from `start`. Those that are `own` belong to one level."""

    start: Int[Array, ""]
    own: Bool[Array, " width"]

    def read(self, values: Array, axis: int = -1) -> Array:
        """What is the same in all blocks stays as it is."""
        if values.shape[axis] == 1:
            return values
        return jax.lax.dynamic_slice_in_dim(values, self.start, len(self.own), axis % values.ndim)

    def written(self, values: Array, new: Array, axis: int = -1) -> Array:
        own = jnp.expand_dims(self.own, tuple(set(range(new.ndim)) - {axis % new.ndim}))
        new = jnp.where(own, new, self.read(values, axis))
        return jax.lax.dynamic_update_slice_in_dim(values, new, self.start, axis % values.ndim)


@pytree
class Links:
    """See the module.

    Attributes:
        linked: The entries of a block's y that its children see as their x.
        width: How many blocks of a level are taken at once.
        chunks: How many windows cover the top, and any device's other blocks.
        paths: Each leaf's ancestors and then itself again and again, if ADMM needs them.
    """

    each: Each
    paths: Int[Array, "leaves depth"] | None
    linked: tuple[int, ...] = static()
    width: int = static()
    chunks: tuple[int, int] = static()
    top: int = static()
    axes: tuple[str, ...] = static(default=())

    @property
    def slots(self) -> Slots:
        return jax.tree.map(jnp.asarray, self.each.rows)

    @property
    def copies(self) -> Float[np.ndarray, " #N"]:
        """On how many devices each block is."""
        weight = self.each.rows.weight
        if not self.axes:
            return np.ones(1, weight.dtype)
        devices = jax.lax.axis_size(self.axes)
        return np.where(np.arange(len(weight)) < self.top, devices, 1).astype(weight.dtype)

    def frozen(self) -> "Links":
        return dataclasses.replace(self, each=jax.lax.stop_gradient(self.each))

    def above(self, x: Float[Array, " n"], y: Float[Array, "N k"]) -> Float[Array, "N n"]:
        """Each block's x. The root has the one that is given."""
        return take_rows(jnp.vstack([self.shown(y, 1), x[None]]), self.slots.parent)

    def gathered(self, terms: Float[Array, "N n"], size: int) -> Float[Array, "N k"]:
        """What each block's children add to its equations."""
        parent, weight, *_ = self.slots
        weight /= self.copies
        terms = jnp.where(weight[:, None] > 0, weight[:, None] * terms, 0)
        return self.embedded(
            self.summed(jnp.zeros_like(terms).at[parent].add(terms, mode="drop")), size, 1
        )

    def summed(self, rows: Array) -> Array:
        """With the top's rows added over all devices, each of which adds in the same order."""
        if not self.axes:
            return rows
        return rows.at[: self.top].set(jax.lax.all_gather(rows[: self.top], self.axes).sum(0))

    def shown(self, values: Array, axis: int) -> Array:
        """The linked entries."""
        if len(self.linked) == values.shape[axis]:
            return values
        return jnp.take(values, np.array(self.linked, np.int32), axis, mode="clip")

    def embedded(self, values: Array, size: int, *axes: int) -> Array:
        """The reverse of `shown`, with zeros for the others."""
        place = np.full(size, len(self.linked), np.int32)
        place[list(self.linked)] = np.arange(len(self.linked))
        for axis in axes if size > len(self.linked) else ():
            values = jnp.take(values, place, axis, mode="fill", fill_value=0)
        return values

    def upward(self, visit: Callable[[Chunk, Array, T], tuple[Array, T]], size: int, state: T) -> T:
        """`visit(chunk, sums, state)` from the leaves to the root.

        It gives a row of `size` numbers for each block, which is added to its parent's `sums`.
        """
        parent, weight, first, *_ = self.slots

        def step(_: Array, carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
            floor, end, sums, state = carry
            start = jnp.maximum(jnp.maximum(take_rows(first, end - 1), end - self.width), floor)
            chunk = self._chunk(start, end)
            rows, state = visit(chunk, chunk.read(sums, 0), state)
            to = jnp.where(chunk.own, chunk.read(parent), len(parent))
            return floor, start, sums.at[to].add(rows, mode="drop"), state

        sums, end = jnp.zeros((len(parent), size), weight.dtype), jnp.int32(len(parent))
        _, _, sums, state = repeat(self.chunks[1], step, (jnp.int32(self.top), end, sums, state))
        if not self.top:
            return state
        carry = (jnp.int32(0), jnp.int32(self.top), self.summed(sums), state)
        return repeat(self.chunks[0], step, carry)[3]

    def downward(self, visit: Callable[[Chunk, Array], Array], rows: Float[Array, "N k"]) -> Array:
        """From the root to the leaves, `visit(chunk, its parents' new rows)` gives new rows."""
        parent, _, _, last, _ = self.slots

        def step(_: Array, carry: tuple[Any, Array]) -> tuple[Array, Array]:
            start, rows = carry
            end = jnp.minimum(take_rows(last, start), start + self.width)
            chunk = self._chunk(start, end)
            above = jnp.take(rows, chunk.read(parent), 0, mode="fill", fill_value=0)
            return end, chunk.written(rows, visit(chunk, above), 0)

        return repeat(sum(self.chunks), step, (jnp.int32(0), rows))[1]

    def _chunk(self, start: Array, end: Array) -> Chunk:
        shifted = jnp.minimum(start, len(self.slots.parent) - self.width)
        place = shifted + jax.lax.iota(np.int32, self.width)
        return Chunk(shifted, (place >= start) & (place < end))
