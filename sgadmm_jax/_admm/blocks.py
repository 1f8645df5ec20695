"""The blocks that ADMM brings to consensus: one for each scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.linearisation import Linearisation
from .._problem.model import Model
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part


class Copies(NamedTuple):
    """Each block's copy of x (the paper's w) and its multipliers, with its functions there.

    Attributes:
        own: The block's part of the stationarity condition, without ADMM's terms.
    """

    decisions: Float[Array, "S n"]
    multipliers: Float[Array, "S m"]
    own: Float[Array, "S n"]
    rows: Float[Array, "S m"]


class Blocks(NamedTuple):
    """With a `shift` for the pseudogradient, a scenario is a pair: for the costs, and the rows."""

    model: Model
    scenarios: Scenarios
    shift: Float[Array, " n"] | None = None

    def terms(self, z: Array, multipliers: Array, theta: Any, weight: Array) -> tuple[Array, ...]:
        """One block's weighted pseudogradient, the force of its multipliers, and its rows."""
        for_costs, for_rows = (theta, theta) if self.shift is None else theta
        gradient = self.model.gradient(z, for_costs)
        gradient = gradient if self.shift is None else gradient + self.shift
        rows, force = self.model.rows_and_force(z, for_rows, multipliers)
        # A slack row needs no derivative: a norm at zero has none.
        return weight * gradient, jnp.where((multipliers != 0).any(), force, 0), rows

    def evaluate(self, decisions: Float[Array, "S n"], multipliers: Float[Array, "S m"]) -> Copies:
        """All blocks at once, each at its own point."""

        def visit(chunk: Scenarios, z: Array, mu: Array) -> tuple[None, tuple[Array, Array]]:
            terms = jax.vmap(self.terms)(z, mu, chunk.data, chunk.weights)
            return None, (terms[0] + terms[1], terms[2])

        width = decisions.shape[1] + multipliers.shape[1]
        _, values = self.scenarios.sweep(visit, decisions, multipliers, width=width)
        return Copies(decisions, multipliers, *values)

    def linearise(self, z: Array, multipliers: Array, theta: Any, weight: Array) -> Linearisation:
        """One block, without ADMM's terms."""

        def terms(z: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
            gradient, force, rows = self.terms(z, multipliers, theta, weight)
            return (gradient + force, rows), (gradient, rows)

        derivatives, values = jax.jacfwd(terms, has_aux=True)(z)
        return Linearisation(*values, *map(finite_part, derivatives))

    def balancing_duals(self, copies: Copies) -> Float[Array, "S n"]:
        """The duals with which every block would stay put, if the copies were at equilibrium.

        What does not balance is the force of the bounds, which the blocks share evenly.
        """
        real = self.scenarios.real[:, None]
        own = jnp.where(real, finite_part(copies.own), 0)
        return jnp.where(real, self.scenarios.sum(own)[None, :] / self.scenarios.count - own, 0)
