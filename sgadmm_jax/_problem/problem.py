"""A sampled game: the functions of one scenario, together with all the scenarios.

`prepare` makes a `Problem` from a user's call, and every solver and analysis starts from one. It is
a pytree, so it passes through `jit` as one argument, and derivatives are taken with respect to it.

A *sweep* evaluates a function in all scenarios, one *chunk* of them at a time. In shapes, n counts
the variables, and S the scenarios.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.arrays import pytree, static
from .._runtime.mesh import PerScenario
from .._runtime.scalars import Count
from .layout import Layout
from .model import Model
from .scenarios import Scenarios


@pytree
class Problem:
    """Everything that an equilibrium depends on, as one pytree of arrays.

    Attributes:
        model: The costs, the constraints and the bounds.
        per_scenario: The pair of `data` and `weights`, marked so that a mesh shards them.
        num_scenarios: The number of scenarios, which is one for a deterministic game.
        axes: The axes of the mesh, if `per_scenario` holds just one device's shard.
        num_live: If given, only so many scenarios count. The others repeat the last of those, and
            sweeps skip them. So one compiled program serves many sample sizes. It works only for a
            smooth game of one stage, and with no mesh.
    """

    model: Model
    per_scenario: PerScenario
    num_scenarios: int = static()
    axes: tuple[str, ...] = static(default=())
    num_live: Count | None = dataclasses.field(default=None, kw_only=True)

    @property
    def data(self) -> PyTree:
        """The scenarios along the first axis of each leaf, or `None` if the game has none."""
        return self.per_scenario.arrays[0]

    @property
    def weights(self) -> Float[Array, " S"] | None:
        """The user's weights, which need not sum to one, or `None` if all are equal."""
        return self.per_scenario.arrays[1]

    @property
    def scenarios(self) -> Scenarios:
        """The data with normalised weights, in the form that can be swept and reduced."""
        scenarios = Scenarios.build(
            data=self.data,
            weights=self.weights,
            count=self.num_scenarios,
            axes=self.axes,
            dtype=self.dtype,
        )
        return scenarios if self.num_live is None else scenarios.with_num_live(self.num_live)

    @property
    def dtype(self) -> jnp.dtype:
        """The floating-point type in which the game is solved."""
        return self.model.lower.dtype

    @property
    def num_variables(self) -> int:
        """The number of variables that one scenario's functions take, of all players together."""
        return self.model.decisions.size

    @property
    def num_constraints(self) -> int:
        """The number of constraints in one scenario."""
        return self.model.constraint_layout.size

    @property
    def outputs_per_scenario(self) -> int:
        """The entries of one scenario's pseudogradient and constraints, for sizing a sweep."""
        return self.num_variables + self.num_constraints

    def range_checks(self) -> list[Bool[Array, "..."]]:
        """Arrays that are all true if the bounds, the shares and the weights are in range.

        These numbers may be tracers, in which case reading the arguments could not check them.
        """
        model, scenarios = self.model, self.scenarios
        checks = [model.lower <= model.upper]
        if model.shares is not None:
            checks.append(model.shares > 0)
        if self.weights is not None:
            # The normalised weights are not finite if the user's sum to zero.
            checks.append(scenarios.min((self.weights >= 0) & jnp.isfinite(scenarios.weights)))
        return checks

    def mean_costs(self, x: Float[Array, " n"]) -> Float[Array, " players"]:
        """Each player's cost, averaged over the scenarios with their weights."""
        return self.scenarios.mean(
            lambda theta: self.model.costs(x, theta), width=self.outputs_per_scenario
        )

    def mean_jacobian(self, x: Float[Array, " n"]) -> Float[Array, "n n"]:
        """The Jacobian of the mean pseudogradient over all scenarios.

        A player's rows of it are rows of the Hessian of that player's cost. A Hessian is symmetric,
        so they are computed as its columns. In forward mode, that takes only as many tangents as
        the player has variables, and not n.
        """
        model = self.model
        decisions = model.decisions.unflatten(x)

        def rows_of_player(player: int, chunk: Scenarios) -> Array:
            def weighted_cost(decisions: PyTree) -> Array:
                return chunk.weights @ chunk.map(lambda theta: model.call(player, decisions, theta))

            def gradient_in_all_variables(flat_decision: Array) -> Float[Array, " n"]:
                decision = Layout.of(decisions[player]).unflatten(flat_decision)
                changed = (*decisions[:player], decision, *decisions[player + 1 :])
                return model.flatten(jax.grad(weighted_cost)(changed))

            columns = jax.jacfwd(gradient_in_all_variables)(model.flatten(decisions[player]))
            return model.divide_by_share(player, columns.T)

        def jacobian_of_chunk(chunk: Scenarios) -> Float[Array, "n n"]:
            return jnp.vstack([rows_of_player(player, chunk) for player in range(len(decisions))])

        most_tangents = max(model.decisions.part_sizes)
        return self.scenarios.sum_over_chunks(
            jacobian_of_chunk, width=self.num_variables * most_tangents
        )
