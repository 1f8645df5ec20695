"""What each player minimises: its mean cost, or a mix of that and its conditional value at risk."""

import jax.numpy as jnp
from jaxtyping import Array, Float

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
