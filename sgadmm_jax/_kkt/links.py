"""How the blocks of a tree hang together. They lie level by level, in one tile.

On a mesh, every device has a copy of the *top* blocks, and then some subtrees of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.arrays import pytree, static, take_rows
from .._runtime.control import fori_loop
from .._runtime.mesh import PerScenario

T = TypeVar("T")


class BlockTable(NamedTuple):
    """What is known of each block.

    Attributes:
        parent: Its place on this device, which for the root is past the end.
        weight: With which the block's terms enter its parent's equations.
        opens: Not by block: where each window opens, and after the last the number of blocks.
    """

    parent: Int[Array, " N"]
    weight: Float[Array, " N"]
    opens: Int[Array, " N"]
    is_real: Bool[Array, " N"]


class Window(NamedTuple):
    """So many blocks from `start` on. Those that are `own` belong to one level."""

    number: Int[Array, ""]
    start: Int[Array, ""]
    own: Bool[Array, " width"]

    def read(self, values: Array, axis: int = -1) -> Array:
        """What is the same in all blocks stays as it is."""
        if values.shape[axis] == 1:
            return values
        return jax.lax.dynamic_slice_in_dim(values, self.start, len(self.own), axis % values.ndim)

    def load(self, kept: PyTree) -> PyTree:
        """This window's entry of arrays that have one for each."""
        return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, self.number, 0, False), kept)


@pytree
class Links:
    """See the module.

    Attributes:
        linked: The entries of a block's y that its children see as their x.
        width: How many blocks of a level are taken at once.
        windows: How many cover the top, and any device's other blocks.
        paths: Each leaf's ancestors and then itself again and again, if ADMM needs them.
    """

    per_block: PerScenario
    paths: Int[Array, "leaves depth"] | None
    linked: tuple[int, ...] = static()
    width: int = static()
    windows: tuple[int, int] = static()
    top: int = static()
    axes: tuple[str, ...] = static(default=())

    @property
    def table(self) -> BlockTable:
        return jax.tree.map(jnp.asarray, self.per_block.arrays)

    @property
    def devices_per_block(self) -> Float[np.ndarray, " #N"]:
        """On how many devices each block is."""
        weight = self.per_block.arrays.weight
        if not self.axes:
            return np.ones(1, weight.dtype)
        devices = jax.lax.axis_size(self.axes)
        return np.where(np.arange(len(weight)) < self.top, devices, 1).astype(weight.dtype)

    def without_derivatives(self) -> "Links":
        return dataclasses.replace(self, per_block=jax.lax.stop_gradient(self.per_block))

    def with_even_weights(self, wanted: Bool[Array, ""]) -> "Links":
        """If `wanted`, every block enters its parent's equations with a weight of one."""
        slots = self.table
        weight = jnp.where(wanted, slots.is_real.astype(slots.weight.dtype), slots.weight)
        return dataclasses.replace(self, per_block=PerScenario(slots._replace(weight=weight)))

    def parent_decisions(
        self, x: Float[Array, " n"], y: Float[Array, "N k"]
    ) -> Float[Array, "N n"]:
        """Each block's x. The root has the one that is given."""
        return take_rows(jnp.vstack([self.shown(y, 1), x[None]]), self.table.parent)

    def sum_from_children(self, terms: Float[Array, "N n"], size: int) -> Float[Array, "N k"]:
        """What each block's children add to its equations."""
        parent, weight, *_ = self.table
        weight /= self.devices_per_block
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

    def upward(self, visit: Callable[[Window, Array], tuple[Array, T]], size: int, like: T) -> T:
        """`visit(window, sums)` from the leaves to the root.

        It gives a row of `size` numbers for each block, which is added to its parent's `sums`, and
        arrays of the shapes in `like`. Those of all windows are returned, to `load` from.
        """
        (parent, weight, *_), (top, others) = self.table, self.windows

        def step(_: Array, carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            number, sums, kept = carry[0] - 1, *carry[1:]
            window = self._window(number)
            rows, new = visit(window, window.read(sums, 0))
            to = jnp.where(window.own, window.read(parent), len(parent))
            kept = jax.tree.map(
                lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, number, 0), kept, new
            )
            return number, sums.at[to].add(rows, mode="drop"), kept

        sums = jnp.zeros((len(parent), size), weight.dtype)
        kept = jax.tree.map(lambda a: jnp.zeros((top + others, *a.shape), a.dtype), like)
        number, sums, kept = fori_loop(others, step, (jnp.int32(top + others), sums, kept))
        return fori_loop(top, step, (number, self.summed(sums), kept))[2] if top else kept

    def downward(self, visit: Callable[[Window, Array], Array], rows: Float[Array, "N k"]) -> Array:
        """From the root to the leaves, `visit(window, its parents' new rows)` gives new rows."""

        def step(number: Array, rows: Array) -> Array:
            window = self._window(number)
            above = jnp.take(rows, window.read(self.table.parent), 0, mode="fill", fill_value=0)
            new = jnp.where(window.own[:, None], visit(window, above), window.read(rows, 0))
            return jax.lax.dynamic_update_slice_in_dim(rows, new, window.start, 0)

        return fori_loop(sum(self.windows), step, rows)

    def _window(self, number: Array) -> Window:
        opens = self.table.opens
        first = take_rows(opens, number)
        end = jnp.where(number + 1 < len(opens), take_rows(opens, number + 1), len(opens))
        start = jnp.minimum(first, len(opens) - self.width)
        place = start + jax.lax.iota(np.int32, self.width)
        return Window(number, start, (place >= first) & (place < end))
