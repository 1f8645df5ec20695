"""The entries that an iteration of ADMM adds to a `History`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .algorithm import Admm
from .blocks import Blocks


class Reference(NamedTuple):
    """An equilibrium and its duals: the paper's x* and lambda*."""

    x: Float[Array, " n"]
    duals: Float[Array, "S n"]

    @classmethod
    def at(cls, blocks: Blocks, x: Array, multipliers: Float[Array, "S m"]) -> "Reference":
        copies = jnp.broadcast_to(x[None, :], (len(multipliers), len(x)))
        return cls(x, blocks.balancing_duals(blocks.evaluate(copies, multipliers)))


def admm_entries(blocks: Blocks, state: Admm, reference: Reference | None) -> Float[Array, "5"]:
    """The last five fields of a `History`, for one iteration."""
    scenarios, penalty, nan = blocks.scenarios, state.penalty, jnp.nan * state.report.primal
    norms = [jnp.where(state.iterations > 0, norm, nan) for norm in state.report[:3]]
    if reference is None:
        return jnp.stack([*norms, nan, nan])
    apart = jnp.broadcast_to((state.x - reference.x)[None, :], state.duals.shape)
    error = state.duals - reference.duals
    share = penalty.share + ~scenarios.real[:, None]
    if penalty.normals is None:
        scaled = error / (share * penalty.base[None, :])
    else:
        matrices = jax.vmap(penalty.matrix)(share, penalty.normals)
        scaled = jnp.linalg.solve(matrices, error[:, :, None])[:, :, 0]
    parts = [apart * penalty.times(apart), error * scaled]
    return jnp.stack([*norms, *(scenarios.sum(part).sum() for part in parts)])
