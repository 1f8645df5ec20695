"""The KKT function of one block, which is one scenario's part of a two-stage game.

The model has one vector of variables, player by player. Here the n variables x of the first stage
and the k variables y of the second are kept apart, from the arguments to the results. JAX can then
see which derivatives are zero, or the same in all scenarios. A block also has m constraints.
`linearise` maps these functions over the blocks, and `block_pattern` and `sparsity` read their
zeros.

The game has been *lifted* to make it smooth, so the subgradients at its kinks and the thresholds of
its CVaRs are among the variables.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._kkt.tiles import ByStage, map_stages
from .._problem.layout import flatten
from .._problem.structure import Members
from .._reformulate.lifted import TwoStageProblem
from .._reformulate.stages import join_stages, stage_indices, take_entries
from .._runtime.scalars import AnyFlag, Scalar


class BlockValues(NamedTuple):
    """One block's functions at a point.

    Attributes:
        stationarity: The `gradient`, plus the constraints' gradients times their multipliers.
        constraints: The constraints' values. One with a kink takes its value from the subgradients,
            so that the value fits the derivative: max(a, b) counts as g a + (1 - g) b.
        gradient: The pseudogradient, times the block's cost weight. The subgradients' own entries
            are not weighted.
        costs: The players' costs.
    """

    stationarity: ByStage[Array]
    constraints: Float[Array, " m"]
    gradient: ByStage[Array]
    costs: Float[Array, " players"]

    def equations(self) -> Float[Array, " n+k+m"]:
        """Stationarity in x and in y, and then the constraints, as one vector."""
        return jnp.concatenate([*self.stationarity, self.constraints])


def evaluate_block(
    problem: TwoStageProblem,
    z: ByStage[Array],
    multipliers: Float[Array, " m"],
    theta: PyTree,
    *,
    cost_weight: Scalar,
    shares_multipliers: AnyFlag,
) -> BlockValues:
    """Evaluate the block with the data `theta`, at the variables z and these multipliers.

    The `cost_weight` multiplies the costs' part of stationarity. It is below one for an unlikely
    scenario, and zero while the solver is only minimising the violation. If the block
    `shares_multipliers`, every multiplier acts on all players, whoever owns its constraint.
    """
    model, indices = problem.model, stage_indices(problem)
    decisions = model_decisions(problem, z.x, z.y)
    costs, gradients = model.costs_and_gradients_from_pytrees(decisions, theta)
    _, multiplier_term = model.constraints_and_multiplier_term(
        join_stages(problem, z.x, z.y), theta, multipliers, shares_multipliers
    )

    def weighted(gradient: Array, indices: np.ndarray) -> Array:
        """A subgradient must be a true one, however little the scenario's costs count."""
        return gradient * jnp.where(problem.lifted.roles.is_subgradient[indices], 1, cost_weight)

    gradient = map_stages(weighted, _split_by_stage(problem, gradients), indices)
    if model.structure.members is not None:
        gradient = _with_whole_price(model.structure.members, z, gradient, cost_weight)
    stationarity = map_stages(
        lambda gradient, indices: gradient + take_entries(multiplier_term, indices),
        gradient,
        indices,
    )
    return BlockValues(
        stationarity=stationarity,
        constraints=problem.relaxed_constraints(decisions, theta),
        gradient=gradient,
        costs=costs,
    )


def _with_whole_price(
    members: Members, z: ByStage[Array], gradient: ByStage[Array], cost_weight: Scalar
) -> ByStage[Array]:
    """The gradient of an aggregative game, with the terms of its price back at full weight.

    Such a game has a block for each of its many players, the *members*. Its x begins with a price
    and the members' mean, and its y with one member's decision. The price is the multiplier of the
    equality between that mean and the decisions, although its terms are written as costs. So it
    must go on acting when the costs are left out.
    """
    size = members.decision_size
    price, mean = z.x[: 2 * size].reshape(2, -1)
    price_terms = ByStage(x=jnp.append(mean - z.y[:size], -price), y=price)

    def restore(gradient: Array, terms: Array) -> Array:
        return gradient + (1 - cost_weight) * jnp.pad(terms, (0, len(gradient) - len(terms)))

    return map_stages(restore, gradient, price_terms)


def model_decisions(
    problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, " k"]
) -> PyTree:
    """The model's pytree of decisions. Each leaf depends only on the stages that it lies in."""
    layout, is_recourse = problem.model.decisions, problem.lifted.roles.is_recourse
    index_in_stage = np.where(is_recourse, np.cumsum(is_recourse), np.cumsum(~is_recourse)) - 1

    def leaf(indices: np.ndarray, shape: tuple[int, ...]) -> Array:
        is_in_y = is_recourse[indices]
        if is_in_y.any() and not is_in_y.all():  # Only the vector of subgradients can be in both.
            return take_entries(join_stages(problem, x, y), indices)
        return take_entries(y if is_in_y.any() else x, index_in_stage[indices]).reshape(shape)

    return layout.structure.unflatten(list(map(leaf, layout.leaf_indices, layout.shapes)))


def _split_by_stage(problem: TwoStageProblem, tree: PyTree) -> ByStage[Array]:
    """A vector for x and one for y, from a pytree that is shaped like the model's decisions."""
    is_recourse = problem.lifted.roles.is_recourse
    leaves = list(zip(jax.tree.leaves(tree), problem.model.decisions.leaf_indices, strict=True))

    def entries_where(is_in_stage: np.ndarray) -> Array:
        pieces = [
            take_entries(leaf.ravel(), np.flatnonzero(is_in_stage[indices]))
            for leaf, indices in leaves
            if is_in_stage[indices].any()
        ]
        return flatten(pieces, problem.dtype)

    return ByStage(x=entries_where(~is_recourse), y=entries_where(is_recourse))
