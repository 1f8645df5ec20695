"""Loop over, reduce over and pick from the scenarios, on one device or on a whole mesh.

A plain `vmap` over a million scenarios would hold all their intermediate values at once. So `sweep`
cuts them into *chunks* of a size that suits the platform, and loops over those. On a mesh, each
device holds one contiguous *shard* of the scenarios, and the methods here do the communication. The
code that calls them is then the same with a mesh and without one.

Shards and chunks must all have one size, so they may end in *padding*. A padding scenario repeats a
real one, so it is always safe to evaluate, and it has weight zero.

In shapes, S counts this device's scenarios with their padding, and k some chosen ones. A *row* is
an array's slice for one scenario.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._runtime.arrays import positions_among, pytree, repeat_last, static, take_rows
from .._runtime.control import fori_loop, keep_rolled
from .._runtime.platform import by_chunk_budget
from .._runtime.scalars import Count

# In a game of two stages with weights, this over the number of scenarios is added to each weight.
# A second stage whose costs counted for nothing at all would be undecided.
LEAST_PROBABILITY = 1e-12

# With `num_live`, a sweep skips the chunks that are all padding. Its chunks are then so many times
# smaller, so that less padding is left in those that it does visit.
_SHRINK_FOR_SKIPPING = 4
# A sweep may take up to this many times the fewest chunks, if they then need no padding.
_MOST_EXTRA_CHUNKS = 4


@pytree
class Scenarios:
    """This device's scenarios, or one chunk of them.

    Attributes:
        data: The user's data, with the scenarios along the first axis of each leaf.
        weights: The scenarios' probabilities. They sum to one over all chunks and all devices.
        index: Each scenario's position among those of all devices. Padding has `~i`, where i is
            the position of the scenario that it repeats, so its index is negative.
        count: The number of real scenarios on all devices together.
        axes: The axes of the mesh over which they are sharded, or none.
        num_live: If given, only so many scenarios are *live*. All later ones are padding, and
            sweeps skip them.
    """

    data: PyTree
    weights: Float[Array, " S"]
    index: Int[Array, " S"]
    count: int = static()
    axes: tuple[str, ...] = static(default=())
    num_live: Count | None = None

    @classmethod
    def build(
        cls,
        data: PyTree,
        weights: Array | None,
        count: int,
        axes: tuple[str, ...],
        dtype: DTypeLike,
    ) -> "Scenarios":
        """Number this device's scenarios, and normalise their weights, which default to equal.

        On a mesh, `data` and `weights` are this device's shard, already padded by repeating the
        last of the `count` real scenarios.
        """
        shard_size = -(-count // jax.lax.axis_size(axes)) if axes else count
        index = jnp.arange(shard_size, dtype=jnp.int32)
        has_equal_weights = weights is None
        weights = (
            jnp.full(shard_size, 1 / count, dtype) if weights is None else jnp.asarray(weights)
        )
        if axes:
            index += shard_size * jax.lax.axis_index(axes)
            index = jnp.where(index < count, index, ~(count - 1))
            weights = jnp.where(index >= 0, weights, 0)
        data = jax.tree.map(jnp.asarray, data)
        scenarios = cls(data=data, weights=weights, index=index, count=count, axes=axes)
        if has_equal_weights:
            return scenarios
        return dataclasses.replace(scenarios, weights=weights / scenarios.sum(weights))

    def with_num_live(self, num_live: Count) -> "Scenarios":
        """Turn all but the first `num_live` into padding. Their data must repeat the last one's."""
        is_live = self.index < num_live
        weights = jnp.where(is_live, self.weights, 0)
        index = jnp.where(is_live, self.index, ~(num_live - 1))
        return dataclasses.replace(
            self, weights=weights / weights.sum(), index=index, num_live=num_live
        )

    @property
    def padded_count(self) -> int:
        """The number of scenarios that are held here, with the padding."""
        return len(self.weights)

    @property
    def num_devices(self) -> int:
        """The number of devices over which the scenarios are sharded."""
        return jax.lax.axis_size(self.axes) if self.axes else 1

    @property
    def original_index(self) -> Int[Array, " S"]:
        """Each scenario's index, and for padding the index of the scenario that it repeats."""
        return jnp.maximum(self.index, ~self.index)

    @property
    def is_real(self) -> Bool[Array, " S"]:
        """For each scenario, whether it is a real one and not padding."""
        return self.index >= 0

    # Reductions. The first axis may run over this device's scenarios, or over its chunks.

    def sum(self, values: Array) -> Array:
        """The sum over the first axis and over all devices."""
        return self._reduce(jnp.sum, values)

    def max(self, values: Array) -> Array:
        """The maximum over the first axis and over all devices."""
        return self._reduce(jnp.max, values)

    def min(self, values: Array) -> Array:
        """The minimum over the first axis and over all devices."""
        return self._reduce(jnp.min, values)

    def _reduce(self, reduce: Callable[[Array, int], Array], values: Array) -> Array:
        """Reduce on this device first, so that only that result crosses to the others.

        It then gathers those results and reduces them again, where `lax.psum` would be usual. So
        every device adds the same numbers in the same order, and their loops stay in step.
        """
        local = values[0] if len(values) == 1 else reduce(values, 0)
        return reduce(jax.lax.all_gather(local, self.axes), 0) if self.axes else local

    # Sweeps.

    def map(self, function: Callable[..., PyTree], *extras: PyTree) -> PyTree:
        """`function(theta, *extras)` for all scenarios at once, by `vmap`. It is meant for a chunk.

        The `extras` have a row for each scenario.
        """
        return jax.vmap(function, axis_size=self.padded_count)(self.data, *extras)

    def sweep(
        self, function: Callable[..., tuple[PyTree, PyTree]], *extras: PyTree, width: int
    ) -> tuple[PyTree, PyTree]:
        """Call `function(chunk, *extras)` on each of this device's chunks.

        Args:
            function: It takes a chunk as a `Scenarios`. It returns a summary of the chunk, and
                results that have a row for each of the chunk's scenarios. Either may be `None`.
            extras: Arrays with a row for each scenario. They are cut into chunks like the data.
            width: About how many numbers the function works on for each scenario, beside the data.

        Returns:
            The summaries, stacked along a new first axis for the caller to reduce, and the results,
            joined so that they have a row for each of this device's scenarios.
        """
        width += _numbers_per_scenario(self.data)
        if self.num_live is not None:
            width *= _SHRINK_FOR_SKIPPING
        num_chunks = _num_chunks(self.padded_count, width)
        if num_chunks == 1:
            summary, results = function(self, *extras)
            return jax.tree.map(lambda array: array[None], summary), results

        chunk_size = -(-self.padded_count // num_chunks)
        num_rows = num_chunks * chunk_size

        def split_into_chunks(array: Array) -> Array:
            return array.reshape(num_chunks, chunk_size, *array.shape[1:])

        def join_chunks(array: Array) -> Array:
            return array.reshape(num_rows, *array.shape[2:])[: self.padded_count]

        padded = (self._pad_for_chunks(num_rows), *repeat_last(extras, num_rows))
        chunks = jax.tree.map(split_into_chunks, padded)
        # With the checkpoint, reverse mode stores a chunk's inputs, and none of its intermediates.
        body = jax.checkpoint(lambda arguments: function(*arguments), prevent_cse=False)
        if self.num_live is None:
            summaries, results = keep_rolled(jax.lax.map, body, chunks)
        else:
            num_live_chunks = -(-self.num_live // chunk_size)
            summaries, results = _map_skipping_padding(body, chunks, num_live_chunks)
        return summaries, jax.tree.map(join_chunks, results)

    def sum_over_chunks(
        self, function: Callable[..., PyTree], *extras: PyTree, width: int
    ) -> PyTree:
        """The sum of `function(chunk, *extras)` over all chunks of all devices. See `sweep`."""
        by_chunk, _ = self.sweep(lambda *inputs: (function(*inputs), None), *extras, width=width)
        return jax.tree.map(self.sum, by_chunk)

    def mean(self, function: Callable[[PyTree], Array], width: int) -> Array:
        """The weighted mean of the vector `function(theta)` over all scenarios. See `sweep`."""
        return self.sum_over_chunks(lambda chunk: chunk.weights @ chunk.map(function), width=width)

    def _pad_for_chunks(self, num_rows: int) -> "Scenarios":
        """The scenarios padded to this number, and without `num_live`, which cannot be cut up."""
        if num_rows == self.padded_count:
            return dataclasses.replace(self, num_live=None)
        num_padding = num_rows - self.padded_count
        return Scenarios(
            data=repeat_last(self.data, num_rows),
            weights=jnp.pad(self.weights, (0, num_padding)),
            index=jnp.concatenate([self.index, jnp.full(num_padding, ~self.original_index[-1])]),
            count=self.count,
            axes=self.axes,
        )

    # Picking some of the scenarios.

    def stride(self, offset: Count, step: int, spare: int = 0) -> "Scenarios":
        """Every `step`-th scenario of each device, from `offset` on, for taking sums over a sample.

        The weights are not normalised again. `spare` more places follow at the end, for the caller
        to fill. Any place past the last scenario repeats that one, with weight zero.
        """
        num_taken = -(-self.padded_count // step) + spare
        positions = offset + self.live_stride(step) * jnp.arange(num_taken, dtype=jnp.int32)
        sample = take_rows(dataclasses.replace(self, num_live=None), positions)
        weights = jnp.where(positions < self.padded_count, sample.weights, 0)
        return dataclasses.replace(sample, weights=weights)

    def live_stride(self, step: int) -> Count | int:
        """The step that takes as many of the live scenarios as `step` would take of all of them.

        It is `step` itself if all are live, and otherwise a traced integer.
        """
        if self.num_live is None:
            return step
        num_taken = -(-self.padded_count // step)
        return -(-self.num_live // num_taken)

    def top(
        self, priority: Float[Array, " S"], k: int
    ) -> tuple[Float[Array, " k"], Int[Array, " k"]]:
        """The k highest priorities on all devices, and the indices of their scenarios.

        Padding has the priority -inf. The priorities are rounded to float32, whose sort is fast.
        """
        priority = jnp.where(self.is_real, priority.astype(jnp.float32), -jnp.inf)
        highest, positions = jax.lax.top_k(priority, min(k, self.padded_count))
        index = self.original_index[positions]
        if self.axes:  # The best of all are among the best of each device.
            highest, index = jax.lax.all_gather((highest, index), self.axes, tiled=True)
            highest, positions = jax.lax.top_k(highest, k)
            index = index[positions]
        return highest, index

    def take(self, index: Int[Array, " k"], *extras: PyTree) -> tuple[PyTree, ...]:
        """The scenarios with these indices, and then the same rows of each of the `extras`.

        Every device gets all k of them, as a `Scenarios` that is not sharded. They keep their
        weights, which therefore do not sum to one.
        """
        position = index % self.padded_count if self.axes else index
        rows = take_rows((self.data, self.weights, extras), position)
        if self.axes:
            # Every device has taken a row at each position. The right one is that of its holder.
            from_holder = (index // self.padded_count, jnp.arange(len(index)))
            rows = jax.tree.map(lambda a: jax.lax.all_gather(a, self.axes)[from_holder], rows)
        data, weights, extra_rows = rows
        return Scenarios(data=data, weights=weights, index=index, count=len(index)), *extra_rows

    def scatter(self, index: Int[Array, " k"], rows: Float[Array, "k m"]) -> Float[Array, "S m"]:
        """A row for each of this device's scenarios: these rows at their `index`, and else zero."""
        # The scenarios of other devices land on one extra position, which is then cut off.
        source = positions_among(self.local_index(index), self.padded_count + 1)[:-1]
        # A scenario that is not in `index` has the source k, which is the added row of zeros.
        return take_rows(jnp.pad(rows, ((0, 1), (0, 0))), source)

    def local_index(self, index: Int[Array, "*k"]) -> Int[Array, "*k"]:
        """These scenarios' positions on this device. One that is on another gets `padded_count`."""
        if not self.axes:
            return index
        is_here = index // self.padded_count == jax.lax.axis_index(self.axes)
        return jnp.where(is_here, index % self.padded_count, self.padded_count)


def _map_skipping_padding(
    function: Callable[[PyTree], PyTree], chunks: PyTree, num_live_chunks: Count
) -> PyTree:
    """`lax.map(function, chunks)`, where all chunks after so many hold nothing but padding.

    Those are all alike. So only the first of them is evaluated, and the others copy its result.
    `lax.map` itself cannot stop early, so this is a loop with a traced count.
    """
    num_chunks = len(jax.tree.leaves(chunks)[0])
    function = jax.jit(function)

    def evaluate_chunk(k: Count, stacked: PyTree) -> PyTree:
        result = function(jax.tree.map(lambda array: array[k], chunks))
        return jax.tree.map(lambda stack, array: stack.at[k].set(array), stacked, result)

    one_result = jax.eval_shape(function, jax.tree.map(lambda array: array[0], chunks))
    zeros = jax.tree.map(lambda leaf: jnp.zeros((num_chunks, *leaf.shape), leaf.dtype), one_result)
    stacked = fori_loop(jnp.minimum(num_live_chunks + 1, num_chunks), evaluate_chunk, zeros)
    return take_rows(stacked, jnp.minimum(jnp.arange(num_chunks), num_live_chunks))


def _numbers_per_scenario(data: PyTree) -> int:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data))


def _num_chunks(count: int, width: int) -> int:
    """Into how many chunks to cut `count` scenarios, each of which touches `width` numbers.

    A chunk must fit the platform's budget, but has at least one scenario. A number that divides
    `count` is preferred, since padding takes a copy of the data.
    """
    fewest = by_chunk_budget(lambda budget: -(-count // max(1, budget // width)))
    divisors = (k for k in range(fewest, _MOST_EXTRA_CHUNKS * fewest) if count % k == 0)
    return next(divisors, fewest)
