"""The scenario set: swept in chunks, and spread over devices if there is a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._runtime.arrays import positions_among, pytree, repeat_last, static, take_rows
from .._runtime.control import fori_loop, keep_rolled
from .._runtime.platform import by_chunk_budget

LEAST_PROBABILITY = 1e-12  # That a scenario with a second stage has, as a part of an even one.
_FINER = 4  # So many more chunks, if those of padding can be skipped.


@pytree
class Scenarios:
    """This device's scenarios, with weights that sum to one over all devices.

    Each device holds an equal, contiguous share. Padding repeats a real scenario, so it is
    always safe to evaluate; it has weight zero, and the `index` of its original with the bits
    inverted, which is negative.

    Attributes:
        count: The real scenarios of all devices.
        axes: The mesh axes that they are spread over.
        num_live: If given, all after so many are padding.
    """

    data: PyTree
    weights: Float[Array, " padded"]
    index: Int[Array, " padded"]
    count: int = static()
    axes: tuple[str, ...] = static(default=())
    num_live: Int[Array, ""] | None = None

    @classmethod
    def build(
        cls, data: PyTree, weights: Array | None, count: int, axes: tuple[str, ...], dtype: Any
    ) -> "Scenarios":
        share = -(-count // jax.lax.axis_size(axes)) if axes else count
        index = jnp.arange(share, dtype=jnp.int32)
        given = jnp.full(share, 1 / count, dtype) if weights is None else jnp.asarray(weights)
        if axes:
            index += share * jax.lax.axis_index(axes)
            index = jnp.where(index < count, index, ~(count - 1))
            given = jnp.where(index >= 0, given, 0)
        scenarios = cls(jax.tree.map(jnp.asarray, data), given, index, count, axes)
        if weights is None:
            return scenarios
        return dataclasses.replace(scenarios, weights=given / scenarios.sum(given))

    def first(self, live: Int[Array, ""]) -> "Scenarios":
        """With only so many counting, if the others repeat the last of them."""
        weights = jnp.where(self.index < live, self.weights, 0)
        index = jnp.where(self.index < live, self.index, ~(live - 1))
        return dataclasses.replace(
            self, weights=weights / weights.sum(), index=index, num_live=live
        )

    @property
    def padded_count(self) -> int:
        return len(self.weights)

    @property
    def devices(self) -> int:
        return jax.lax.axis_size(self.axes) if self.axes else 1

    @property
    def original_index(self) -> Int[Array, " padded"]:
        """The index, and for padding that of the scenario it repeats."""
        return jnp.maximum(self.index, ~self.index)

    @property
    def is_real(self) -> Array:
        """Which scenarios are no padding."""
        return self.index >= 0

    def sum(self, values: Array) -> Array:
        """Over the first axis and all devices. Only the local result crosses devices."""
        return self._reduce(jnp.sum, values)

    def max(self, values: Array) -> Array:
        return self._reduce(jnp.max, values)

    def min(self, values: Array) -> Array:
        return self._reduce(jnp.min, values)

    def _reduce(self, reduce: Callable[..., Array], values: Array) -> Array:
        # Every device adds the same numbers in the same order, so their loops stay in step.
        local = values[0] if len(values) == 1 else reduce(values, 0)
        return reduce(jax.lax.all_gather(local, self.axes), 0) if self.axes else local

    def sweep(
        self, function: Callable[..., tuple[Any, Any]], *extras: PyTree, width: int
    ) -> tuple[Any, Any]:
        """Call `function(chunk, *extras)` on each of this device's chunks, `extras` cut likewise.

        It returns a summary and per-scenario results. The summaries come back stacked, for the
        caller to reduce, and the results joined. `width` is its working size per scenario.
        """
        width += _numbers_per_scenario(self.data)
        chunks, size = _chunking(
            self.padded_count, width if self.num_live is None else _FINER * width
        )
        if chunks == 1:
            summary, results = function(self, *extras)
            return jax.tree.map(lambda a: a[None], summary), results
        whole = (self._padded_to(chunks * size), *repeat_last(extras, chunks * size))
        cut = jax.tree.map(lambda a: a.reshape(chunks, size, *a.shape[1:]), whole)
        # Reverse mode then stores a chunk's inputs, and none of its intermediates.
        body = jax.checkpoint(lambda args: function(*args), prevent_cse=False)
        if self.num_live is None:
            summaries, results = keep_rolled(jax.lax.map, body, cut)
        else:
            summaries, results = _as_far_as(-(-self.num_live // size), body, cut)
        return summaries, jax.tree.map(
            lambda a: a.reshape(chunks * size, *a.shape[2:])[: self.padded_count], results
        )

    def total(self, function: Callable[..., Any], *extras: PyTree, width: int) -> Any:
        """The sum over all chunks of `function(chunk, *extras)`."""
        sums, _ = self.sweep(lambda *args: (function(*args), None), *extras, width=width)
        return jax.tree.map(self.sum, sums)

    def mean(self, function: Callable[[PyTree], Array], width: int) -> Array:
        """The weighted sum over scenarios of the vector `function(theta)`."""
        return self.total(lambda chunk: chunk.weights @ chunk.map(function), width=width)

    def map(self, function: Callable[..., Any], *extras: PyTree) -> Any:
        """`function(theta, *extras)` for all scenarios at once: meant for one chunk."""
        return jax.vmap(function, axis_size=self.padded_count)(self.data, *extras)

    def stride(self, offset: Int[Array, ""], step: int, spare: int = 0) -> "Scenarios":
        """Every `step`-th scenario of each device, from `offset` on, for sums over them.

        The `spare` places at the end repeat the last scenario, with weight zero.
        """
        at = jnp.arange(-(-self.padded_count // step) + spare, dtype=jnp.int32)
        at = offset + self.live_stride(step) * at
        part = take_rows(dataclasses.replace(self, num_live=None), at)
        return dataclasses.replace(part, weights=jnp.where(at < self.padded_count, part.weights, 0))

    def live_stride(self, step: int) -> Any:
        """The step that takes as many of the live scenarios, as this one would of all."""
        return step if self.num_live is None else -(-self.num_live // -(-self.padded_count // step))

    def top(self, priority: Float[Array, " padded"], k: int) -> tuple[Array, Int[Array, " k"]]:
        """The `k` highest priorities and their scenarios, in single precision for its fast sort."""
        real = jnp.where(self.index >= 0, priority.astype(jnp.float32), -jnp.inf)
        values, at = jax.lax.top_k(real, min(k, self.padded_count))
        index = self.original_index[at]
        if self.axes:
            values, index = jax.lax.all_gather((values, index), self.axes, tiled=True)
            values, at = jax.lax.top_k(values, k)
            index = index[at]
        return values, index

    def take(self, index: Int[Array, " k"], *extras: PyTree) -> tuple[Any, ...]:
        """The given scenarios, on every device, and the matching rows of `extras`."""
        here = index % self.padded_count if self.axes else index
        rows = take_rows((self.data, self.weights, extras), here)
        if self.axes:
            owner = (index // self.padded_count, jnp.arange(len(index)))
            rows = jax.tree.map(lambda a: jax.lax.all_gather(a, self.axes)[owner], rows)
        return Scenarios(rows[0], rows[1], index, len(index)), *rows[2]

    def scatter(self, index: Int[Array, " k"], rows: Float[Array, "k m"]) -> Float[Array, "S m"]:
        """An array with a row for each of this device's scenarios, zero but for the given ones."""
        line = positions_among(self.local_index(index), self.padded_count + 1)[:-1]
        return take_rows(jnp.pad(rows, ((0, 1), (0, 0))), line)

    def local_index(self, index: Int[Array, "*k"]) -> Int[Array, "*k"]:
        """Where these scenarios are on this device, or a place past the end."""
        if not self.axes:
            return index
        here = index // self.padded_count == jax.lax.axis_index(self.axes)
        return jnp.where(here, index % self.padded_count, self.padded_count)

    def _padded_to(self, length: int) -> "Scenarios":
        if length == self.padded_count:
            return dataclasses.replace(self, num_live=None)
        spare = length - self.padded_count
        index = jnp.concatenate([self.index, jnp.full(spare, ~self.original_index[-1])])
        weights = jnp.pad(self.weights, (0, spare))
        return Scenarios(repeat_last(self.data, length), weights, index, self.count, self.axes)


def _as_far_as(last: Int[Array, ""], function: Callable[[Any], Any], chunks: PyTree) -> Any:
    """`lax.map`, where the chunks after the `last` are like it."""
    count, function = len(jax.tree.leaves(chunks)[0]), jax.jit(function)

    def step(k: Array, found: Any) -> Any:
        own = function(jax.tree.map(lambda a: a[k], chunks))
        return jax.tree.map(lambda rows, row: rows.at[k].set(row), found, own)

    like = jax.eval_shape(function, jax.tree.map(lambda a: a[0], chunks))
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), like)
    found = fori_loop(jnp.minimum(last + 1, count), step, blank)
    return take_rows(found, jnp.minimum(jnp.arange(count), last))


def _numbers_per_scenario(data: PyTree) -> int:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data))


def _chunking(count: int, width: int) -> tuple[int, int]:
    """How many chunks, of what size. One that divides `count` is preferred: it saves a copy."""
    fewest = by_chunk_budget(lambda budget: -(-count // max(1, budget // width)))
    chunks = next((k for k in range(fewest, 4 * fewest) if count % k == 0), fewest)
    return chunks, -(-count // chunks)
