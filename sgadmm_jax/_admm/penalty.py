"""Penalties that are scaled to the game and adapt to which blocks bind."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import choose, largest, positive_or
from .._residual import Sizes
from .._scenarios import Scenarios
from .consensus import Consensus, Penalty


def first_penalty(scenarios: Scenarios, sizes: Sizes, rho: Array | None) -> Penalty:
    """The fixed `rho`, or each block's part of the game's curvature."""
    if rho is not None:
        ones = jnp.ones_like(sizes.length)
        return Penalty(jnp.ones_like(scenarios.weights), rho.astype(ones.dtype) * ones)
    return Penalty(_slack_share(scenarios), _scale(sizes))


def adapt(
    scenarios: Scenarios, state: Consensus, sizes: Sizes, row_weight: Float[Array, " m"]
) -> Consensus:
    """Give each block a penalty in proportion to the part of the constraint force it carries.

    A slack block wants its own small curvature, and a binding one about the whole game's.
    Changes grow rarer, leaving ever longer runs of plain ADMM, which converges.
    """
    k = state.iterations
    due = (k > 0) & (k % (1 << jnp.maximum(jnp.log2(k + 1.0).astype(jnp.int32) - 3, 0)) == 0)
    scale = _scale(sizes)
    force = jnp.abs(state.multipliers) @ (1 / positive_or(row_weight, jnp.inf))
    share = _slack_share(scenarios) + _STIFFNESS * force / positive_or(scenarios.sum(force), 1)
    wanted = Penalty(
        jnp.sqrt(share * state.penalty.share), jnp.sqrt(scale) * jnp.sqrt(state.penalty.scale)
    )
    return state._replace(penalty=choose(due, wanted, state.penalty))


_STIFFNESS = 4.0


def _slack_share(scenarios: Scenarios) -> Float[Array, " S"]:
    return (scenarios.weights + 1 / scenarios.count) / 2


def _scale(sizes: Sizes) -> Float[Array, " n"]:
    force = jnp.maximum(sizes.force, sizes.stiffness)
    energy = positive_or(largest(force * sizes.length), 1)
    return positive_or(force, energy / sizes.length) / sizes.length
