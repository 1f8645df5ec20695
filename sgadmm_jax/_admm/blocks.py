"""The blocks that ADMM brings to consensus, and their functions without ADMM's own terms.

A *block* is the game of one scenario, of one member of an aggregative game, or of one path through
a tree. Its *shared* variables are copies of x, which the paper calls w. Its other variables, such
as a second stage, are its own. A `Splitting` builds the blocks, and `subgame` adds ADMM's terms to
them.

There are S blocks. Each has n variables, of which c are shared, and m constraints. z stands for one
block's variables, and theta for its data. The *pseudogradient* stacks each player's gradient in
that player's own variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._problem.model import Model
from .._problem.scenarios import Scenarios
from .._reformulate.stages import take_entries
from .._results.status import Status
from .._runtime.arrays import finite_part, pytree, static
from .._runtime.scalars import AnyFlag, Scalar
from .consensus import Consensus, PerBlock

# A variable that leaves a bound moves by this times max(|x|, 1).
_MARGIN = 0.01
# A block has room for so many active inequalities, or for a fifth of its variables if that is more.
_LEAST_ACTIVE = 4


class Copies(NamedTuple):
    """Each block's variables and multipliers, with its functions at them.

    Attributes:
        decisions: All of the block's variables, shared or not.
        multipliers: Those of its constraints.
        stationarity: Its weighted pseudogradient, plus its multiplier term.
        constraints: The values of its constraints.
        status: The `Status` of the subgame that these solve.
        newton_steps: The steps that this subgame took.
    """

    decisions: Float[Array, "S n"]
    multipliers: Float[Array, "S m"]
    stationarity: Float[Array, "S n"]
    constraints: Float[Array, "S m"]
    status: Int[Array, " S"]
    newton_steps: Int[Array, " S"]


class Functions(NamedTuple):
    """One block's functions at a point.

    Attributes:
        gradient: The pseudogradient.
        multiplier_term: The constraints' gradients times their multipliers.
        constraints: The values of the constraints.
        cost: The sum of the players' costs. The derivative of a logarithm is finite below zero, so
            only this shows that a point lies outside the domain.
    """

    gradient: Float[Array, " n"]
    multiplier_term: Float[Array, " n"]
    constraints: Float[Array, " m"]
    cost: Scalar


class Derivatives(NamedTuple):
    """One block's functions at a point, with their Jacobians.

    Attributes:
        gradient: The weighted pseudogradient.
        constraints: The values of the constraints.
        hessian: The Jacobian of the stationarity conditions.
        jacobian: That of the constraints.
    """

    gradient: Float[Array, " n"]
    constraints: Float[Array, " m"]
    hessian: Float[Array, "n n"]
    jacobian: Float[Array, "m n"]


@pytree
class Blocks:
    """All blocks. They have the same functions, and each has its own data and weight.

    Attributes:
        model: The functions of one block.
        consensus: Which entries of x each block copies. It has the scenarios and their weights.
        shared: Where the copies of those entries lie among a block's variables, node by node.
        is_affine: Whether a block is known to equal its linearisation.
        can_prove_infeasible: Whether to apply Farkas's test to a block whose subgame fails.
        gradient_shift: If given, it is added to every pseudogradient. Each scenario is then a pair,
            with the data for the costs and the data for the constraints.
    """

    model: Model
    consensus: Consensus
    shared: tuple[int, ...] = static()
    is_affine: bool = static()
    can_prove_infeasible: bool = static()
    gradient_shift: Float[Array, " n"] | None = None

    @property
    def scenarios(self) -> Scenarios:
        return self.consensus.scenarios

    @property
    def num_variables(self) -> int:
        return self.model.decisions.size

    @property
    def num_constraints(self) -> int:
        return self.model.constraint_layout.size

    @property
    def matrix_entries(self) -> int:
        """The number of entries in one block's Hessian and constraint Jacobian."""
        return self.num_variables * (self.num_variables + self.num_constraints)

    @property
    def most_active(self) -> int:
        """How many active constraints the chord method and the penalties have room for in a block.

        Few constraints of any one scenario bind, unless they decide later stages.
        """
        n, m = self.num_variables, self.num_constraints
        if len(self.shared) < n or self.consensus.nodes is not None:
            return min(m, n)
        return min(m, int(self.model.is_equality.sum()) + max(_LEAST_ACTIVE, n // 5))

    def shared_part(self, values: Float[Array, "*S n"]) -> Float[Array, "*S c"]:
        """The entries that belong to the copies of x."""
        return take_entries(values, np.array(self.shared, int))

    def embed(self, values: Float[Array, "*S c"]) -> Float[Array, "*S n"]:
        """The transpose of `shared_part`, which is zero for a block's own variables."""
        unshared = np.setdiff1d(np.arange(self.num_variables), self.shared)
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(unshared))])
        return take_entries(padded, np.argsort(np.append(np.array(self.shared, int), unshared)))

    def off_bounds(self, decisions: Float[Array, "S n"]) -> Float[Array, "S n"]:
        """The variables, moved a little inside any bound that they lie on.

        A bound often marks the pole of a logarithm, whose curvature says nothing of the game.
        """
        if self.is_affine:
            return decisions
        lower, upper = self.model.lower[None, :], self.model.upper[None, :]
        margin = jnp.minimum(_MARGIN * jnp.maximum(jnp.abs(decisions), 1), (upper - lower) / 4)
        return decisions + jnp.where(
            decisions <= lower, margin, jnp.where(decisions >= upper, -margin, 0)
        )

    def functions(
        self, z: Array, multipliers: Array, theta: PyTree, shares_multipliers: AnyFlag = False
    ) -> Functions:
        """One block's functions at z.

        If `shares_multipliers`, every multiplier acts on all players, whoever owns its constraint.
        """
        for_costs, for_constraints = (theta, theta) if self.gradient_shift is None else theta
        costs, gradients = self.model.costs_and_gradients(z, for_costs)
        gradient, start = z, 0
        for leaf in jax.tree.leaves(gradients):  # XLA's fused concatenation is ten times slower.
            gradient = jax.lax.dynamic_update_slice(gradient, leaf.ravel(), (start,))
            start += leaf.size
        if self.gradient_shift is not None:
            gradient += self.gradient_shift

        constraints, multiplier_term = self.model.constraints_and_multiplier_term(
            z, for_constraints, multipliers, shares_multipliers
        )
        # A slack constraint needs no derivative: a norm at zero has none.
        multiplier_term = jnp.where((multipliers != 0).any(), multiplier_term, 0)
        return Functions(
            gradient=gradient,
            multiplier_term=multiplier_term,
            constraints=constraints,
            cost=costs.sum(),
        )

    def evaluate(self, decisions: Float[Array, "S n"], multipliers: Float[Array, "S m"]) -> Copies:
        """The functions of all blocks, at these variables and multipliers.

        A block's status is `NONFINITE` outside a cost's domain, and otherwise `SOLVED`.
        """

        def visit(chunk: Scenarios, z: Array, mu: Array) -> tuple[None, tuple[Array, ...]]:
            values = jax.vmap(self.functions)(z, mu, chunk.data)
            stationarity = chunk.weights[:, None] * values.gradient + values.multiplier_term
            return None, (stationarity, values.constraints, values.cost)

        width = self.num_variables + self.num_constraints
        _, (stationarity, constraints, cost) = self.scenarios.sweep(
            visit, decisions, multipliers, width=width
        )
        return Copies(
            decisions=decisions,
            multipliers=multipliers,
            stationarity=stationarity,
            constraints=constraints,
            status=jnp.where(
                jnp.isfinite(cost), np.int32(Status.SOLVED), np.int32(Status.NONFINITE)
            ),
            newton_steps=jnp.zeros(len(decisions), jnp.int32),
        )

    def differentiate(
        self,
        z: Array,
        multipliers: Array,
        theta: PyTree,
        weight: Scalar,
        shares_multipliers: AnyFlag = False,
    ) -> Derivatives:
        """One block's functions and their Jacobians at z, with this weight on its costs.

        `shares_multipliers` is as in `functions`.
        """

        def conditions(z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            values = self.functions(z, multipliers, theta, shares_multipliers)
            stationarity = weight * values.gradient + values.multiplier_term
            gradient = weight * values.gradient + 0 * values.cost  # NaN outside a cost's domain.
            return (stationarity, values.constraints), (gradient, values.constraints)

        (hessian, jacobian), (gradient, constraints) = jax.jacfwd(conditions, has_aux=True)(z)
        return Derivatives(
            gradient=gradient,
            constraints=constraints,
            hessian=finite_part(hessian),
            jacobian=finite_part(jacobian),
        )

    def differentiate_constraints(
        self, z: Array, multipliers: Array, theta: PyTree
    ) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
        """The Jacobian of one block's constraints, and the curvature that their multipliers add."""
        theta = theta if self.gradient_shift is None else theta[1]
        jacobian, constraint_hessian = jax.jacfwd(self.model.constraints_and_multiplier_term)(
            z, theta, multipliers
        )
        return finite_part(jacobian), finite_part(constraint_hessian)

    def balancing_duals(self, copies: Copies) -> PerBlock:
        """The duals with which every block would stay put, if the copies were at equilibrium.

        Each is the mean stationarity of all blocks, minus the block's own. What does not balance is
        due to the bounds, which the blocks share evenly.
        """
        stationarity = finite_part(self.shared_part(copies.stationarity))
        return self.consensus.broadcast(self.consensus.mean(stationarity)) - stationarity
