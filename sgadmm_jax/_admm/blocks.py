"""The blocks that ADMM brings to consensus: one for each scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._problem.model import Model
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, take_rows


class Copies(NamedTuple):
    """Each block's copy of x (the paper's w) and its multipliers, with its functions there.

    Attributes:
        gradient: The scenario's pseudogradient.
        force: That of its multipliers.
        cost: Not finite if the copy lies outside the domain of a cost.
    """

    decisions: Float[Array, "S n"]
    multipliers: Float[Array, "S m"]
    gradient: Float[Array, "S n"]
    force: Float[Array, "S n"]
    rows: Float[Array, "S m"]
    cost: Float[Array, "S 1"]

    def own(self, weights: Float[Array, " *S"]) -> Float[Array, "*S n"]:
        """The block's part of the stationarity condition, without ADMM's terms."""
        return weights[..., None] * self.gradient + self.force


class Local(NamedTuple):
    """One block's pseudogradient and rows at a point, and the Jacobians of its conditions."""

    gradient: Float[Array, " n"]
    rows: Float[Array, " m"]
    curvature: Float[Array, "n n"]
    jacobian: Float[Array, "m n"]


class Blocks(NamedTuple):
    """With a `shift` for the pseudogradient, a scenario is a pair: for the costs, and the rows.

    In a game of two stages only the `shared` variables have a consensus, a penalty and duals.
    On a tree, blocks copy different entries of x: `places` has those, and the size of x.
    """

    model: Model
    scenarios: Scenarios
    shift: Float[Array, " n"] | None = None
    shared: np.ndarray | None = None
    places: tuple[Int[Array, "S n"], int] | None = None

    def seen(self, x: Float[Array, " x"]) -> Float[Array, "#S n"]:
        """What each block's copy is a copy of."""
        return x[None, :] if self.places is None else take_rows(x, self.places[0])

    def summed(self, values: Float[Array, "S #n"]) -> Float[Array, " x"]:
        """The transpose of `seen`."""
        if self.places is None:
            return self.scenarios.sum(values)
        places, size = self.places
        return jnp.zeros(size, values.dtype).at[places].add(jnp.broadcast_to(values, places.shape))

    def mean(self, values: Float[Array, "S n"]) -> Float[Array, " x"]:
        """Over the blocks that copy each entry."""
        copies = self.summed(self.scenarios.real[:, None].astype(values.dtype))
        return self.summed(values) / jnp.maximum(copies, 1)

    def restricted(self, values: Float[Array, "S n"]) -> Float[Array, "S n"]:
        """Zero for padding, and for variables that have no consensus."""
        counts = self.scenarios.real[:, None]
        return jnp.where(
            counts if self.shared is None else counts & self.shared[None, :], values, 0
        )

    @property
    def slots(self) -> int:
        """How many rows can be active in a block's kept inverse, and stiff in its penalty."""
        model = self.model
        if self.shared is not None:  # A second stage is often decided by its constraints.
            return min(model.outputs.size, model.decisions.size)
        return min(
            model.outputs.size, int(model.is_equality.sum()) + max(4, model.decisions.size // 5)
        )

    @property
    def entries(self) -> int:
        """Those of one block's matrices."""
        return (n := self.model.decisions.size) * (n + self.model.outputs.size)

    def terms(self, z: Array, multipliers: Array, theta: Any) -> tuple[Array, ...]:
        """One block's pseudogradient, its multipliers' force, its rows and its cost."""
        for_costs, for_rows = (theta, theta) if self.shift is None else theta
        costs, gradients = self.model.costs_and_gradients(z, for_costs)
        gradient, start = z, 0
        for leaf in jax.tree.leaves(gradients):  # XLA's fused concatenation is ten times slower.
            gradient = jax.lax.dynamic_update_slice(gradient, leaf.ravel(), (start,))
            start += leaf.size
        gradient = gradient if self.shift is None else gradient + self.shift
        rows, force = self.model.rows_and_force(z, for_rows, multipliers)
        # A slack row needs no derivative: a norm at zero has none.
        return gradient, jnp.where((multipliers != 0).any(), force, 0), rows, costs.sum()[None]

    def evaluate(self, decisions: Float[Array, "S n"], multipliers: Float[Array, "S m"]) -> Copies:
        """All blocks at once, each at its own point."""

        def visit(chunk: Scenarios, z: Array, mu: Array) -> tuple[None, tuple[Array, ...]]:
            return None, jax.vmap(self.terms)(z, mu, chunk.data)

        width = decisions.shape[1] + multipliers.shape[1]
        _, values = self.scenarios.sweep(visit, decisions, multipliers, width=width)
        return Copies(decisions, multipliers, *values)

    def linearise(self, z: Array, multipliers: Array, theta: Any, weight: Array) -> Local:
        """One block, without ADMM's terms."""

        def terms(z: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
            gradient, force, rows, cost = self.terms(z, multipliers, theta)
            return (weight * gradient + force, rows), (weight * gradient + 0 * cost, rows)

        derivatives, values = jax.jacfwd(terms, has_aux=True)(z)
        return Local(*values, *map(finite_part, derivatives))

    def constraint_derivatives(
        self, z: Array, multipliers: Array, theta: Any
    ) -> tuple[Array, Array]:
        """One block's Jacobian, and the curvature that its multipliers add."""
        theta = theta if self.shift is None else theta[1]
        return jax.jacfwd(self.model.rows_and_force)(z, theta, multipliers)

    def balancing_duals(self, copies: Copies) -> Float[Array, "S n"]:
        """The duals with which every block would stay put, if the copies were at equilibrium.

        What does not balance is the force of the bounds, which the blocks share evenly.
        """
        own = self.restricted(finite_part(copies.own(self.scenarios.weights)))
        return self.restricted(self.seen(self.mean(own)) - own)
