"""What each player minimises: its mean cost, or a mix of that and its conditional value at risk."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.tree import ScenarioTree
from .._problem.model import Model


def objectives(
    model: Model, costs: Float[Array, "S players"], weights: Float[Array, " S"]
) -> Float[Array, " players"]:
    """From the costs in each scenario, and probabilities that sum to one."""

    def one(own: Array, risk: tuple[Array, Array] | None) -> Array:
        mean = (weights * own).sum()
        if risk is None:
            return mean
        (tail, weight), order = risk, jnp.argsort(-own)
        shares = jnp.diff(jnp.minimum(jnp.cumsum(weights[order]), tail), prepend=0) / tail
        return (1 - weight) * mean + weight * (shares @ own[order])

    return jnp.stack([one(costs[:, i], risk) for i, risk in enumerate(model.risk)])


def nested_objectives(
    model: Model, costs: Float[Array, "nodes players"], tree: ScenarioTree
) -> Float[Array, " players"]:
    """The root's values: a node's is its cost, plus the risk of its children's values."""
    chance, parents = jnp.asarray(tree.probabilities, costs.dtype), jnp.asarray(tree.parents)

    def one(own: Array, risk: tuple[Array, Array] | None) -> Array:
        if risk is None:
            return jnp.asarray(tree.weights, own.dtype) @ own
        tail, weight = risk

        def once_more(_: Array, value: Array) -> Array:
            """Each pass settles one more level."""
            order = jnp.lexsort((-value, parents))
            group, mass = parents[order], chance[order]
            reached = jax.lax.associative_scan(_within_groups, (group, mass))[1]
            in_tail = jnp.minimum(reached, tail) - jnp.minimum(reached - mass, tail)
            terms = ((1 - weight) * mass + weight * in_tail / tail) * value[order]
            return own.at[group[1:]].add(terms[1:])

        return jax.lax.fori_loop(0, int(tree.stage.max()), once_more, own)[0]

    return jnp.stack([one(costs[:, i], risk) for i, risk in enumerate(model.risk)])


def _within_groups(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return b[0], b[1] + jnp.where(a[0] == b[0], a[1], 0)
