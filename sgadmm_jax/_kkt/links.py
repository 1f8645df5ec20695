"""How the blocks of a scenario tree are linked, and how to sweep over them level by level.

Each node of the tree has a block with k variables y. Its children see n of those, the *linked*
entries, as their x. A device's S blocks lie level by level, with the root first.

Levels differ in size, but a compiled loop needs one shape. So each level is cut into *windows* of a
fixed width, and a sweep visits one window at a time. `Tree` factorises and solves by such sweeps.

On a mesh, every device has a copy of the *top* blocks, which are the first few levels. After them
come some subtrees that only this device has.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.arrays import pytree, static, take_rows
from .._runtime.control import fori_loop
from .._runtime.mesh import PerScenario
from .._runtime.scalars import Count, Flag

T = TypeVar("T")


class BlockTable(NamedTuple):
    """The arrays of length S that describe a device's blocks.

    Attributes:
        parent: The index of each block's parent on this device. For the root it is S.
        weight: The weight with which each block's terms enter its parent's equations.
        window_starts: The first block of each window, padded with S. This one is indexed by window.
        is_real: Which blocks are not padding.
    """

    parent: Int[Array, " S"]
    weight: Float[Array, " S"]
    window_starts: Int[Array, " S"]
    is_real: Bool[Array, " S"]


class Window(NamedTuple):
    """Some blocks of one level, within a slice of a fixed width.

    Attributes:
        number: The window's index, counted from the root.
        start: The first block of the slice.
        is_member: Which blocks of the slice belong to this window. The others are in other windows,
            and what a visit computes for them is dropped.
    """

    number: Count
    start: Count
    is_member: Bool[Array, " width"]

    def slice_of(self, values: Array, axis: int = -1) -> Array:
        """This window's slice of an axis of blocks. An axis of length one is shared, and stays."""
        if values.shape[axis] == 1:
            return values
        width = len(self.is_member)
        return jax.lax.dynamic_slice_in_dim(values, self.start, width, axis % values.ndim)

    def load(self, per_window: T) -> T:
        """This window's entry in a pytree of arrays whose first axis is the window."""
        return jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(leaf, self.number, 0, keepdims=False),
            per_window,
        )

    def store(self, per_window: T, entry: T) -> T:
        """Replace this window's entry in a pytree of arrays whose first axis is the window."""
        return jax.tree.map(
            lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, self.number, 0),
            per_window,
            entry,
        )


class _UpwardSweep(NamedTuple, Generic[T]):
    """The state of `Links.sweep_up`.

    Attributes:
        windows_left: How many windows are still to be visited. They are those nearest to the root.
        sums: For each block, the sum of what its children have sent to it so far.
        results: What each visit has returned, with the window as the first axis.
    """

    windows_left: Count
    sums: Float[Array, "S size"]
    results: T


@pytree
class Links:
    """The links between the blocks of a tree.

    Attributes:
        per_block: The `BlockTable`, wrapped so that a mesh splits it among its devices.
        paths: For each leaf, its ancestors from the root on, padded with the leaf itself. Only ADMM
            needs them, and otherwise this is `None`.
        linked: The entries of a block's y that its children see as their x.
        width: The width of a window.
        windows: The number of windows in the top, and then the most that any device has below it.
        top: The number of blocks in the top.
        axes: The axes of the mesh over which the subtrees are spread.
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
    def devices_per_block(self) -> Float[np.ndarray, " #S"]:
        """How many devices have a copy of each block: all for the top, and otherwise one."""
        weight = self.per_block.arrays.weight
        if not self.axes:
            return np.ones(1, weight.dtype)
        num_devices = jax.lax.axis_size(self.axes)
        return np.where(np.arange(len(weight)) < self.top, num_devices, 1).astype(weight.dtype)

    def without_derivatives(self) -> "Links":
        return dataclasses.replace(self, per_block=jax.lax.stop_gradient(self.per_block))

    def with_even_weights(self, wanted: Flag) -> "Links":
        """If `wanted`, links by which every block enters its parent's equations with weight one."""
        table = self.table
        weight = jnp.where(wanted, table.is_real.astype(table.weight.dtype), table.weight)
        return dataclasses.replace(self, per_block=PerScenario(table._replace(weight=weight)))

    def take_linked(self, values: Array, axis: int) -> Array:
        """Of the k entries of y along an axis, the n that the children see."""
        if len(self.linked) == values.shape[axis]:
            return values
        return jnp.take(values, np.array(self.linked, np.int32), axis, mode="clip")

    def embed_linked(self, values: Array, size: int, *, axes: tuple[int, ...]) -> Array:
        """Widen these axes from the n linked entries to all `size` of y, filling in zeros."""
        num_linked = len(self.linked)
        if size <= num_linked:
            return values
        source = np.full(size, num_linked, np.int32)  # An index past the end gives zero.
        source[list(self.linked)] = np.arange(num_linked)
        for axis in axes:
            values = jnp.take(values, source, axis, mode="fill", fill_value=0)
        return values

    def parent_decisions(
        self, x: Float[Array, " n"], y: Float[Array, "S k"]
    ) -> Float[Array, "S n"]:
        """Each block's x, which is the linked part of its parent's y. The root gets the given x."""
        candidates = jnp.vstack([self.take_linked(y, 1), x[None]])
        return take_rows(candidates, self.table.parent)

    def sum_from_children(self, terms: Float[Array, "S n"], size: int) -> Float[Array, "S k"]:
        """What each block's children add to the equations of its y, which has `size` entries.

        Each child gives its `terms` for the equations of its x, and they are weighted by its link.
        """
        table = self.table
        weight = table.weight / self.devices_per_block  # The copies of a block count once in all.
        weighted = jnp.where(weight[:, None] > 0, weight[:, None] * terms, 0)
        sums = jnp.zeros_like(weighted).at[table.parent].add(weighted, mode="drop")
        return self.embed_linked(self.sum_top_over_devices(sums), size, axes=(1,))

    def sum_top_over_devices(self, per_block: Float[Array, "S size"]) -> Float[Array, "S size"]:
        """Add up the devices' values for the top blocks. Every device adds in the same order."""
        if not self.axes:
            return per_block
        total = jax.lax.all_gather(per_block[: self.top], self.axes).sum(0)
        return per_block.at[: self.top].set(total)

    def sweep_up(
        self, visit: Callable[[Window, Array], tuple[Array, T]], *, size: int, result_like: PyTree
    ) -> T:
        """Visit the windows from the leaves to the root, and let each block send to its parent.

        Args:
            visit: Takes a window, and the sum of what the children of each of its blocks have sent.
                It returns what each block sends to its parent, and a result for the whole window.
            size: How many numbers a block sends. The sums have the shape "width size".
            result_like: The shapes and the types of one window's result.

        Returns:
            The results of all windows, from which `Window.load` takes one.
        """
        table = self.table
        num_blocks = len(table.parent)
        top_windows, other_windows = self.windows
        num_windows = top_windows + other_windows

        def visit_next(_: Count, sweep: _UpwardSweep[T]) -> _UpwardSweep[T]:
            window = self._window(sweep.windows_left - 1)
            sent, result = visit(window, window.slice_of(sweep.sums, 0))
            receiver = jnp.where(window.is_member, window.slice_of(table.parent), num_blocks)
            return _UpwardSweep(
                windows_left=window.number,
                sums=sweep.sums.at[receiver].add(sent, mode="drop"),
                results=window.store(sweep.results, result),
            )

        def zeros_for_all_windows(leaf: jax.ShapeDtypeStruct) -> Array:
            return jnp.zeros((num_windows, *leaf.shape), leaf.dtype)

        sweep: _UpwardSweep[T] = _UpwardSweep(
            windows_left=jnp.int32(num_windows),
            sums=jnp.zeros((num_blocks, size), table.weight.dtype),
            results=jax.tree.map(zeros_for_all_windows, result_like),
        )
        sweep = fori_loop(other_windows, visit_next, sweep)
        if top_windows:  # The top needs what the subtrees of all devices have sent.
            sweep = sweep._replace(sums=self.sum_top_over_devices(sweep.sums))
            sweep = fori_loop(top_windows, visit_next, sweep)
        return sweep.results

    def sweep_down(
        self, visit: Callable[[Window, Array], Array], values: Float[Array, "S size"]
    ) -> Float[Array, "S size"]:
        """Visit the windows from the root to the leaves, and give each block new `values`.

        `visit` takes a window, and the new values of the parent of each of its blocks. Those are
        zero for the root. It returns the blocks' own new values, in the same shape "width size".
        """

        def visit_next(number: Count, values: Array) -> Array:
            window = self._window(number)
            parents = window.slice_of(self.table.parent)
            of_parents = jnp.take(values, parents, 0, mode="fill", fill_value=0)
            new = visit(window, of_parents)
            new = jnp.where(window.is_member[:, None], new, window.slice_of(values, 0))
            return jax.lax.dynamic_update_slice_in_dim(values, new, window.start, 0)

        return fori_loop(sum(self.windows), visit_next, values)

    def _window(self, number: Count) -> Window:
        """The window of this number. Its members end where those of the next window begin."""
        starts = self.table.window_starts
        num_blocks = len(starts)
        first = take_rows(starts, number)
        end = jnp.where(number + 1 < num_blocks, take_rows(starts, number + 1), num_blocks)
        start = jnp.minimum(first, num_blocks - self.width)  # The slice must not run off the end.
        blocks = start + jax.lax.iota(np.int32, self.width)
        return Window(number=number, start=start, is_member=(blocks >= first) & (blocks < end))
