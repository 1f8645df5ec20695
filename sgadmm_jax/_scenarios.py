"""The scenario set: padded once, swept in chunks, and sharded over a mesh if there is one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

# Numbers that one chunk may touch. A CPU wants them in cache; an accelerator wants full lanes.
_CPU_CHUNK = 2**18
_ACCELERATOR_CHUNK = 2**24


class Scenarios(eqx.Module):
    """Scenario data with normalised weights.

    Padding repeats the last scenario with weight zero and an `index` of -1, so it is always
    safe to evaluate. Each device holds an equal, contiguous part.
    """

    data: PyTree
    weights: Float[Array, " padded"]
    index: Int[Array, " padded"]
    count: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def build(
        cls, data: PyTree, weights: Float[Array, " count"], width: int, mesh: Mesh | None = None
    ) -> "Scenarios":
        """Pad so that sweeps of `width` numbers per scenario need no further copy."""
        count = len(weights)
        devices = 1 if mesh is None else mesh.size
        chunks, size = _chunking(-(-count // devices), width + _numbers_per_scenario(data))
        padded = devices * chunks * size
        index = jnp.arange(padded, dtype=jnp.int32)
        weights = jnp.pad(weights / weights.sum(), (0, padded - count))
        arrays = (_pad(data, padded), weights, jnp.where(index < count, index, -1))
        if mesh is not None:
            sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
            arrays = jax.lax.with_sharding_constraint(arrays, sharding)
        return cls(*arrays, count, mesh)

    @property
    def padded(self) -> int:
        return len(self.weights)

    @property
    def per_device(self) -> int:
        return self.padded // (1 if self.mesh is None else self.mesh.size)

    def extend(self, values: Array) -> Array:
        """Per-scenario values with zeros for the padding."""
        return jnp.pad(values, [(0, self.padded - self.count)] + [(0, 0)] * (values.ndim - 1))

    def sweep(
        self, function: Callable[..., tuple[Any, Any]], *extras: PyTree, width: int
    ) -> tuple[Any, Any]:
        """Call `function(chunk, *extras)` on every chunk, with `extras` cut likewise.

        It returns a summary and per-scenario results. The summaries come back stacked, for the
        caller to reduce, and the results joined. `width` is its working size per scenario.
        """

        def local(part: Scenarios, *extras: PyTree) -> tuple[Any, Any]:
            chunks, size = _chunking(part.padded, width + _numbers_per_scenario(part.data))
            if chunks == 1:
                summary, results = function(part, *extras)
                return jax.tree.map(lambda a: a[None], summary), results
            spare = (0, chunks * size - part.padded)
            data, extras = _pad((part.data, extras), chunks * size)
            index = jnp.pad(part.index, spare, constant_values=-1)
            whole = (Scenarios(data, jnp.pad(part.weights, spare), index, self.count), *extras)
            cut = jax.tree.map(lambda a: a.reshape(chunks, size, *a.shape[1:]), whole)
            # Reverse mode then stores a chunk's inputs, and none of its intermediates.
            body = jax.checkpoint(lambda args: function(*args), prevent_cse=False)
            summaries, results = jax.lax.map(body, cut)
            return summaries, jax.tree.map(
                lambda a: a.reshape(chunks * size, *a.shape[2:])[: part.padded], results
            )

        return self._on_each_device(local, *extras)

    def total(self, function: Callable[..., Any], *extras: PyTree, width: int) -> Any:
        """The sum over chunks of `function(chunk, *extras)`."""
        sums, _ = self.sweep(lambda *args: (function(*args), None), *extras, width=width)
        return jax.tree.map(lambda a: a.sum(0), sums)

    def mean(self, function: Callable[[PyTree], Array], width: int) -> Array:
        """The weighted sum over scenarios of the vector `function(theta)`."""
        return self.total(lambda chunk: chunk.weights @ chunk.map(function), width=width)

    def map(self, function: Callable[..., Any], *extras: PyTree) -> Any:
        """`function(theta, *extras)` for all scenarios at once: meant for one chunk."""
        return jax.vmap(function, axis_size=self.padded)(self.data, *extras)

    def stride(self, offset: Int[Array, ""], step: int) -> "Scenarios":
        """Every `step`-th scenario of each device, from `offset` on. Nothing crosses devices."""

        def local(part: Scenarios) -> tuple[Any, ...]:
            at = offset + step * jnp.arange(-(-part.padded // step), dtype=jnp.int32)
            inside = at < part.padded
            data, weights, index = _rows((part.data, part.weights, part.index), at)
            return data, jnp.where(inside, weights, 0), jnp.where(inside, index, -1)

        return Scenarios(*self._on_each_device(local), self.count, self.mesh)

    def top(self, priority: Float[Array, " padded"], k: int) -> tuple[Array, Int[Array, " k"]]:
        """The `k` highest priorities and their scenarios, in single precision for its fast sort."""

        def local(part: Scenarios, priority: Array) -> tuple[Array, Array]:
            real = jnp.where(part.index >= 0, priority.astype(jnp.float32), -jnp.inf)
            values, at = jax.lax.top_k(real, min(k, part.padded))
            return values, part.index[at]

        values, index = self._on_each_device(local, priority)
        if self.mesh is None:
            return values, index
        values, at = jax.lax.top_k(values, k)
        return values, index[at]

    def take(self, index: Int[Array, " k"], *extras: PyTree) -> tuple[Any, ...]:
        """The given scenarios, on every device, and the matching rows of `extras`."""

        def local(part: Scenarios, *extras: PyTree) -> Any:
            rows = _rows((part.data, part.weights, extras), index % self.per_device)
            return jax.tree.map(lambda a: a[None], rows)

        def from_owner(offers: Array) -> Array:
            return offers[0] if self.mesh is None else offers[index // self.per_device, slots]

        slots = jnp.arange(len(index))
        data, weights, extras = jax.tree.map(from_owner, self._on_each_device(local, *extras))
        return Scenarios(data, weights, index, len(index)), *extras

    def scatter(self, index: Int[Array, " k"], rows: Float[Array, "k m"]) -> Float[Array, "S m"]:
        """An array with one row per scenario, zero but for the given ones."""

        def local(part: Scenarios) -> Array:
            at = index - part.index[0]
            at = jnp.where((at >= 0) & (part.index[0] >= 0), at, part.padded)
            return (
                jnp.zeros((part.padded, *rows.shape[1:]), rows.dtype).at[at].add(rows, mode="drop")
            )

        return self._on_each_device(local)

    def _on_each_device(self, function: Callable[..., Any], *extras: PyTree) -> Any:
        part = Scenarios(self.data, self.weights, self.index, self.count)
        if self.mesh is None:
            return function(part, *extras)
        spec = PartitionSpec(self.mesh.axis_names)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )(part, *extras)


def _numbers_per_scenario(data: PyTree) -> int:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data))


def _chunking(count: int, width: int) -> tuple[int, int]:
    """How many chunks, of what size. One that divides `count` is preferred: it saves a copy."""
    budget = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    fewest = -(-count // max(1, budget // width))
    chunks = next((k for k in range(fewest, 2 * fewest) if count % k == 0), fewest)
    return chunks, -(-count // chunks)


def _pad(tree: PyTree, length: int) -> PyTree:
    def pad(a: Array) -> Array:
        if len(a) == length:
            return a
        return jnp.concatenate([a, jnp.broadcast_to(a[-1:], (length - len(a), *a.shape[1:]))])

    return jax.tree.map(pad, tree)


def _rows(tree: PyTree, at: Int[Array, " k"]) -> PyTree:
    return jax.tree.map(lambda a: a.at[at].get(mode="clip"), tree)
