"""A sampled game: the flattened functions together with their scenarios."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.arrays import pytree, static
from .._runtime.mesh import PerScenario
from .layout import Layout
from .model import Model
from .scenarios import Scenarios


@pytree
class Problem:
    """Everything that an equilibrium depends on, as one pytree of arrays.

    Attributes:
        per_scenario: The scenarios and their weights, either of which may be `None`.
        num_scenarios: The number of scenarios, which is one for a deterministic game.
        axes: The axes of the mesh, if `per_scenario` is one device's share.
        num_live: If given, only so many scenarios count. The rest repeat the last of them, and
            passes
            skip them, so that one program serves many counts. It is for screening with no mesh.
    """

    model: Model
    per_scenario: PerScenario
    num_scenarios: int = static()
    axes: tuple[str, ...] = static(default=())
    num_live: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def data(self) -> PyTree:
        return self.per_scenario.arrays[0]

    @property
    def weights(self) -> Float[Array, " S"] | None:
        return self.per_scenario.arrays[1]

    @property
    def scenarios(self) -> Scenarios:
        whole = Scenarios.build(self.data, self.weights, self.num_scenarios, self.axes, self.dtype)
        return whole if self.num_live is None else whole.first(self.num_live)

    @property
    def dtype(self) -> jnp.dtype:
        return self.model.lower.dtype

    @property
    def num_variables(self) -> int:
        return self.model.decisions.size

    @property
    def num_constraints(self) -> int:
        return self.model.outputs.size

    @property
    def outputs_per_scenario(self) -> int:
        """The numbers that one scenario's pseudogradient and rows take."""
        return self.num_variables + self.num_constraints

    def range_checks(self) -> list[Bool[Array, "..."]]:
        """Whether the numbers that may be traced, and so could not be checked, are in range."""
        model, scenarios = self.model, self.scenarios
        checks = [model.lower <= model.upper]
        if model.shares is not None:
            checks.append(model.shares > 0)
        if self.weights is not None:
            checks.append(scenarios.min((self.weights >= 0) & jnp.isfinite(scenarios.weights)))
        return checks

    def mean_costs(self, x: Float[Array, " n"]) -> Float[Array, " players"]:
        return self.scenarios.mean(
            lambda theta: self.model.costs(x, theta), self.outputs_per_scenario
        )

    def mean_jacobian(self, x: Float[Array, " n"]) -> Float[Array, "n n"]:
        """The Jacobian of the mean pseudogradient over all scenarios.

        A player's rows are also columns of its cost's Hessian, which take only as many tangents
        as that player has variables.
        """
        model, decisions = self.model, self.model.decisions.unflatten(x)

        def rows_of(i: int, chunk: Scenarios) -> Array:
            def total(decisions: PyTree) -> Array:
                return chunk.weights @ chunk.map(lambda theta: model.call(i, decisions, theta))

            def gradient(own: Array) -> Array:
                mine = Layout.of(decisions[i]).unflatten(own)
                return model.flatten(jax.grad(total)((*decisions[:i], mine, *decisions[i + 1 :])))

            return model.per_share(i, jax.jacfwd(gradient)(model.flatten(decisions[i])).T)

        return self.scenarios.total(
            lambda chunk: jnp.vstack([rows_of(i, chunk) for i in range(len(decisions))]),
            width=self.num_variables * max(model.decisions.part_sizes),
        )
