"""The subgames of progressive hedging: one for each path from the root to a leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._admm.blocks import Blocks
from .._problem.layout import Layout, flatten
from .._problem.model import Model, Structure
from .._problem.scenarios import Scenarios
from .._reformulate.lifted import Staged
from .._reformulate.stages import pick
from .._runtime.arrays import positive_or, take_rows
from .._tracing.traced import Form


class _Functions(NamedTuple):
    """A node's functions, over a path. Beyond its leaf they are the leaf's, and do not count."""

    node: Structure
    later: tuple[bool, ...]
    linked: tuple[int, ...]
    depth: int

    def call(self, which: int, numbers: Any, *arguments: PyTree) -> PyTree:
        (numbers, initial), (decisions, (data, stage)) = numbers, arguments
        table = jnp.hstack([own.reshape(self.depth, -1) for own in decisions])
        above = jnp.vstack([initial[None], pick(table, np.array(self.linked))])
        order = np.argsort(np.argsort(self.later, stable=True))
        z, live = (
            pick(take_rows(jnp.hstack([above[:-1], table]), stage), order),
            stage == np.arange(self.depth),
        )

        def node(z: Array, theta: PyTree) -> Array:
            own = self.node.decisions.unflatten(z)
            return flatten(self.node.functions.call(which, numbers, own, theta), z.dtype)

        values, part = jax.vmap(node)(z, data), which - len(decisions)
        if part < 0:
            return jnp.where(live[:, None], values, 0).sum()
        slack = np.where(self.node.is_equality[self.node.outputs.part_of_entry == part], 0, -1)
        return jnp.where(live[:, None], values, slack[None].astype(z.dtype)).ravel()


class Paths:
    """A path's variables go player by player, and its rows function by function."""

    def __init__(self, problem: Staged) -> None:
        assert problem.links is not None and problem.links.paths is not None
        self.problem, self.linked, model = problem, problem.links.linked, problem.model
        self.slots, self.later = jnp.asarray(problem.links.paths), problem.lifted.roles.later
        self.depth = self.slots.shape[1]
        self.live = jnp.diff(self.slots, prepend=-1) != 0
        self.groups = model.player_of_variable[self.later], model.outputs.part_of_entry
        self.orders = [np.argsort(np.tile(own, self.depth), stable=True) for own in self.groups]
        chances = jnp.where(self.live, take_rows(problem.links.slots.weight, self.slots), 1).prod(1)
        self.weights = jnp.maximum(chances / chances.sum(), jnp.finfo(chances.dtype).tiny ** 0.5)

    def tiled(self, values: Any, kind: int = 0) -> Any:
        """One node's variables, or for kind 1 its rows, at each stage of a path."""
        return values[self.orders[kind] % len(self.groups[kind])]

    def blocks(self, initial: Float[Array, " n"]) -> Blocks:
        model, count, k = self.problem.model, len(self.slots), len(self.groups[0])
        sizes = (model.players, len(model.outputs.part_sizes))
        decisions, outputs = (
            Layout.of(tuple(Form((self.depth * int((own == i).sum()),), None) for i in range(size)))
            for own, size in zip(self.groups, sizes, strict=True)
        )
        functions = _Functions(model.structure, tuple(self.later), self.linked, self.depth)
        equal = tuple(self.tiled(model.is_equality, 1))
        structure = Structure(functions, decisions, outputs, model.structure.names, False, equal)
        lower, upper = (self.tiled(jnp.asarray(a)[self.later]) for a in (model.lower, model.upper))
        whole = Model((model.numbers, initial), lower, upper, model.shares, (), structure)
        data = (take_rows(self.problem.data, self.slots), self.live.cumsum(1) - 1)
        scenarios = Scenarios(data, self.weights, jnp.arange(count, dtype=jnp.int32), count)
        # What lies beyond a leaf has its consensus on a spare node.
        node = jnp.where(self.live, self.slots, self.problem.count)
        places = (node[:, :, None] * k + np.arange(k)[None, None]).reshape(count, -1)
        shared, size = np.ones(self.depth * k, bool), (self.problem.count + 1) * k
        return Blocks(whole, scenarios, None, shared, (places[:, self.orders[0]], size))

    def copies(
        self, y: Float[Array, "N k"], multipliers: Float[Array, "N m"]
    ) -> tuple[Array, Array]:
        """Each path's variables, and its share of the multipliers."""
        share = jnp.where(self.live, self.weights[:, None], 0)[:, :, None]
        tables = take_rows(y, self.slots), share * take_rows(multipliers, self.slots)
        own, prices = (jax.lax.collapse(a, 1, 3) for a in tables)
        return own[:, self.orders[0]], prices[:, self.orders[1]]

    def by_node(self, consensus: Array, multipliers: Array) -> tuple[Array, Array]:
        """The reverse of `copies`."""
        count, (k, m) = self.problem.count, map(len, self.groups)
        table = multipliers[:, np.argsort(self.orders[1])].reshape(*self.slots.shape, m)
        share = jnp.broadcast_to(self.weights[:, None, None], (*self.slots.shape, 1))
        node = jnp.where(self.live, self.slots, count)
        sums = jnp.zeros((count, m + 1), table.dtype)
        sums = sums.at[node].add(jnp.concatenate([table, share], 2), mode="drop")
        return consensus.reshape(-1, k)[:count], sums[:, :m] / positive_or(sums[:, m:], 1)
