"""A sampled game: the flattened functions together with their scenarios."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ._inputs import Inputs
from ._model import Layout, Model
from ._scenarios import Scenarios, chunk_budget


class Problem(eqx.Module):
    """Everything that an equilibrium depends on, as one pytree."""

    model: Model
    scenarios: Scenarios

    def __init__(
        self, inputs: Inputs, count: int | None = None, axes: tuple[str, ...] = ()
    ) -> None:
        """Under a mesh with these `axes`, `inputs` has this device's share of `count` scenarios."""
        data = jax.tree.map(jnp.asarray, inputs.scenarios)
        theta = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data)
        self.model = Model(inputs.game, inputs.x, theta)
        weights = jnp.ones(inputs.count, inputs.dtype) if inputs.weights is None else inputs.weights
        self.scenarios = Scenarios.build(
            data, jnp.asarray(weights), count or inputs.count, axes, self.width
        )

    @property
    def variables(self) -> int:
        return self.model.decisions.size

    @property
    def rows(self) -> int:
        return self.model.outputs.size

    @property
    def width(self) -> int:
        """The numbers that one scenario's pseudogradient and rows take."""
        return self.variables + self.rows

    @property
    def working_size(self) -> int:
        """Room for as many binding scenarios as variables, and for newcomers beside them."""
        wanted = self.variables + max(8, self.variables // 2) if self.rows else 1
        return min(self.scenarios.count, wanted)

    @property
    def working_rows(self) -> int:
        """How many of the working set's rows enter the Newton system."""
        wanted, present = self.rows + 3 * self.variables + 16, self.working_size * self.rows
        return wanted if present > 2 * wanted else present

    @property
    def lanes(self) -> int:
        """How many games of this size are worth solving side by side."""
        sweep = min(2 * self.scenarios.padded * self.width, chunk_budget())
        return max(
            1, 2 * chunk_budget() // max(sweep, self.working_size * self.variables * self.width)
        )

    def mean_costs(self, x: Float[Array, " n"]) -> Float[Array, " players"]:
        return self.scenarios.mean(lambda theta: self.model.costs(x, theta), self.width)

    def mean_jacobian(self, x: Float[Array, " n"]) -> Float[Array, "n n"]:
        """The Jacobian of the mean pseudogradient over all scenarios.

        A player's rows are also columns of its cost's Hessian, which take only as many tangents
        as that player has variables.
        """
        model, decisions = self.model, self.model.decisions.unflatten(x)

        def rows_of(i: int, chunk: Scenarios) -> Array:
            def total(decisions: PyTree) -> Array:
                return chunk.weights @ chunk.map(lambda t: model.cost_functions[i](decisions, t))

            def gradient(own: Array) -> Array:
                mine = Layout.of(decisions[i]).unflatten(own)
                return model.flatten(jax.grad(total)((*decisions[:i], mine, *decisions[i + 1 :])))

            return jax.jacfwd(gradient)(model.flatten(decisions[i])).T

        return self.scenarios.total(
            lambda chunk: jnp.vstack([rows_of(i, chunk) for i in range(len(decisions))]),
            width=self.variables * max(model.decisions.part_sizes),
        )
