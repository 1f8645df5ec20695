"""One scenario of a game, flattened: a vector of decisions and a vector of constraint rows."""

import functools
import math
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ._game import Game, named_constraints, named_costs
from ._traced import Traced


class Layout(NamedTuple):
    """Where the leaves of a pytree lie in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def part_sizes(self) -> list[int]:
        """The size of each entry, where the pytree is a tuple."""
        ends = np.cumsum([0, *(child.num_leaves for child in self.structure.children())])
        return [sum(map(math.prod, self.shapes[a:b])) for a, b in pairwise(ends)]

    def unflatten(self, flat: Array) -> PyTree:
        """The pytree in the last axis of `flat`. Leading axes are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            piece = jax.lax.slice_in_dim(flat, start, start + math.prod(shape), axis=-1)
            leaves.append(piece.reshape(flat.shape[:-1] + shape))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: PyTree, dtype: Any) -> Float[Array, " size"]:
    """The leaves of a pytree, end to end."""
    leaves = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


class Model(eqx.Module):
    """A game's functions on flat vectors, with all they close over as pytree leaves.

    Rows are stacked as shared inequalities, equalities, then each player's own inequalities.
    """

    cost_functions: tuple[Traced, ...]
    row_functions: tuple[Traced, ...]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    decisions: Layout = eqx.field(static=True)
    outputs: Layout = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, game: Game, x: tuple[PyTree, ...], theta: PyTree) -> None:
        self.lower, self.upper = jnp.asarray(game.lower), jnp.asarray(game.upper)
        self.decisions = Layout.of(x)
        costs, rows = named_costs(game), named_constraints(game)
        self.names = tuple(name for name, _ in costs + rows)
        traced = [Traced(name, f, x, theta) for name, f in costs + rows]
        shapes = [function.output for function in traced]
        for (name, _), shape in zip(costs, shapes, strict=False):
            if getattr(shape, "shape", None) != ():
                got = f"shape {shape.shape}" if hasattr(shape, "shape") else type(shape).__name__
                raise ValueError(f"{name}: expected it to return a scalar, got {got}")
        self.cost_functions = tuple(traced[: len(costs)])
        self.row_functions = tuple(traced[len(costs) :])
        self.outputs = Layout.of(tuple(shapes[len(costs) :]))

    @property
    def player_of_variable(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.cost_functions)), self.decisions.part_sizes)

    @property
    def function_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.row_functions)), self.outputs.part_sizes)

    @property
    def owner_of_row(self) -> np.ndarray:
        """The player whose multiplier a row has. Negative for shared rows."""
        return self.function_of_row - 2

    @property
    def is_equality(self) -> np.ndarray:
        return self.function_of_row == 1

    @property
    def acts_on(self) -> np.ndarray:
        """Whether each row's multiplier enters each variable's stationarity condition."""
        owner = self.owner_of_row[:, None]
        return (owner < 0) | (owner == self.player_of_variable[None, :])

    def flatten(self, x: tuple[PyTree, ...]) -> Float[Array, " n"]:
        return flatten(x, self.lower.dtype)

    def costs(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " players"]:
        decisions = self.decisions.unflatten(x)
        return jnp.stack([cost(decisions, theta) for cost in self.cost_functions])

    @eqx.filter_jit
    def costs_and_gradient(
        self, x: Float[Array, " n"], theta: PyTree
    ) -> tuple[Float[Array, " players"], Float[Array, " n"]]:
        """The costs and the pseudogradient (F): each cost's gradient in its player's decision."""
        decisions = self.decisions.unflatten(x)

        def own_cost(own: PyTree, i: int) -> Array:
            return self.cost_functions[i]((*decisions[:i], own, *decisions[i + 1 :]), theta)

        results = [jax.value_and_grad(own_cost)(own, i) for i, own in enumerate(decisions)]
        return jnp.stack([cost for cost, _ in results]), flatten([g for _, g in results], x.dtype)

    def gradient(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " n"]:
        """The pseudogradient, and NaN wherever a cost is not finite.

        The derivative of a logarithm is finite below zero, so it cannot mark the domain alone.
        """
        costs, gradient = self.costs_and_gradient(x, theta)
        return gradient + jax.lax.stop_gradient(jnp.where(jnp.isfinite(costs.sum()), 0, jnp.nan))

    def rows(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, " m"]:
        decisions = self.decisions.unflatten(x)
        return flatten([f(decisions, theta) for f in self.row_functions], x.dtype)

    @eqx.filter_jit
    def rows_and_force(
        self,
        x: Float[Array, " n"],
        theta: PyTree,
        multipliers: Float[Array, "*k m"],
        joint: Bool[Array, ""] | bool = False,
    ) -> tuple[Float[Array, "*k m"], Float[Array, " n"]]:
        """The rows, and what they add to stationarity. `joint` shares every multiplier.

        Given k scenarios, it returns their total force. What depends on `x` alone is then
        differentiated only once.
        """
        decisions, leading = self.decisions.unflatten(x), multipliers.shape[:-1]

        def evaluate(function: Traced, decisions: PyTree) -> PyTree:
            if not leading:
                return function(decisions, theta)
            return jax.vmap(lambda one: function(decisions, one), axis_size=leading[0])(theta)

        values, force = [multipliers[..., :0]], jnp.zeros_like(x)
        parts = zip(self.row_functions, self.outputs.unflatten(multipliers), strict=True)
        for owner, (function, part) in enumerate(parts, start=-2):
            if jax.tree.leaves(part):
                value, pull = jax.vjp(functools.partial(evaluate, function), decisions)
                push = flatten(pull(part), x.dtype)
                if owner >= 0:
                    push = jnp.where((self.player_of_variable == owner) | joint, push, 0)
                values += [leaf.reshape(*leading, -1) for leaf in jax.tree.leaves(value)]
                force += push
        return jnp.concatenate(values, -1), force

    @eqx.filter_jit
    def row_jacobian(self, x: Float[Array, " n"], theta: PyTree) -> Float[Array, "m n"]:
        if not self.outputs.size:
            return jnp.zeros((0, x.size), x.dtype)
        differentiate = jax.jacrev if self.outputs.size < x.size // 2 else jax.jacfwd
        return differentiate(self.rows)(x, theta)
