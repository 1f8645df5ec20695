"""What each player minimises: its mean cost, or a mix of that and its conditional value at risk.

A player with `CVaR(tail, weight)` and the cost f minimises

    (1 - weight) mean(f)  +  weight CVaR(f),

where CVaR(f) is the mean of the worst outcomes, whose probabilities add up to `tail`. The solver
reaches CVaR through a threshold variable. Here the costs are known, so they are simply sorted.
`validate` reports these objectives, and `players` and `gains` measure regret by them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.tree import ScenarioTree
from .._problem.model import Model
from .._runtime.scalars import Scalar

# The tail and the weight of a player's CVaR, or `None` if the player minimises its mean cost.
RiskMeasure = tuple[Scalar, Scalar] | None


def objectives(
    model: Model, costs: Float[Array, "S players"], probabilities: Float[Array, " S"]
) -> Float[Array, " players"]:
    """Each player's objective, from its cost in every scenario. The probabilities sum to one."""
    return jnp.stack(
        [_objective(costs[:, i], probabilities, risk) for i, risk in enumerate(model.risk)]
    )


def _objective(
    costs: Float[Array, " S"], probabilities: Float[Array, " S"], risk: RiskMeasure
) -> Scalar:
    """One player's objective. The scenario at the edge of the tail counts in part."""
    mean = (probabilities * costs).sum()
    if risk is None:
        return mean
    tail, weight = risk
    worst_first = jnp.argsort(-costs)
    cumulative = jnp.cumsum(probabilities[worst_first])
    fraction_of_tail = jnp.diff(jnp.minimum(cumulative, tail), prepend=0) / tail
    cvar = fraction_of_tail @ costs[worst_first]
    return (1 - weight) * mean + weight * cvar


def nested_objectives(
    model: Model, costs: Float[Array, "nodes players"], tree: ScenarioTree
) -> Float[Array, " players"]:
    """Each player's objective on a tree, which is the *value* of the root.

    A node's value is its cost, plus the player's risk measure of its children's values. Without
    risk, the root's value is just the sum of the costs times the probabilities of reaching them.
    """
    conditional = jnp.asarray(tree.probabilities, costs.dtype)  # Given the node's parent.
    parents = jnp.asarray(tree.parents)

    def root_value(node_costs: Float[Array, " nodes"], risk: RiskMeasure) -> Scalar:
        if risk is None:
            return jnp.asarray(tree.weights, node_costs.dtype) @ node_costs
        tail, weight = risk

        def update(_: Int[Array, ""], values: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
            # Siblings become neighbours, with the worst first. The root is at the very front.
            order = jnp.lexsort((-values, parents))
            parent = parents[order]
            probability = conditional[order]
            cumulative = _cumsum_within_groups(probability, groups=parent)
            in_tail = jnp.minimum(cumulative, tail) - jnp.minimum(cumulative - probability, tail)
            terms = ((1 - weight) * probability + weight * in_tail / tail) * values[order]
            return node_costs.at[parent[1:]].add(terms[1:])

        # The leaves' values are right from the start, and each update makes one more level right.
        return jax.lax.fori_loop(0, int(tree.stage.max()), update, node_costs)[0]

    return jnp.stack([root_value(costs[:, i], risk) for i, risk in enumerate(model.risk)])


def _cumsum_within_groups(
    values: Float[Array, " nodes"], *, groups: Int[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """A cumulative sum that starts anew with each group. The `groups` must be sorted."""

    def combine(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        left_group, left_sum = left
        right_group, right_sum = right
        return right_group, right_sum + jnp.where(left_group == right_group, left_sum, 0)

    _, sums = jax.lax.associative_scan(combine, (groups, values))
    return sums
