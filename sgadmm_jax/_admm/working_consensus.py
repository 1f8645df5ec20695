"""ADMM over the working set alone, which takes the polish's place when that is switched off."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._control import largest, positive_or
from .._residual import Sizes
from .._scenarios import Scenarios
from .consensus import Blocks, Consensus, balancing_duals, consensus_step
from .method import ADMM
from .penalty import adapt, first_penalty
from .working_game import Move, WorkingGame

_MAX_ITERATIONS = 500


class _WorkingBlocks(Blocks):
    """Each working scenario's constraints, paired with the shifted cost of a sampled one."""

    def __init__(self, game: WorkingGame) -> None:
        index, held = game.working.index, game.rows.scenarios
        everything, model, k = game.problem.scenarios, game.problem.model, len(index)
        spread = np.arange(k) * everything.count // k
        (sample,) = everything.take(jnp.asarray(spread, jnp.int32))
        weights = positive_or(sample.weights / sample.weights.sum(), 1e-9 / k)
        sampled = weights @ sample.map(lambda theta: model.gradient(game.x, theta))
        self.shift = (game.seen.gradient - sampled) / weights.sum()
        super().__init__(model, Scenarios((sample.data, held.data), weights, index, k))

    def terms(self, z: Array, theta: Any, weight: Array, multipliers: Array) -> tuple[Array, Array]:
        rows, force = self.model.rows_and_force(z, theta[1], multipliers)
        return weight * (self.model.gradient(z, theta[0]) + self.shift) + force, rows


def working_consensus(
    game: WorkingGame, method: ADMM, sizes: Sizes, row_weight: Array, active: Bool[Array, ""]
) -> Move:
    """Iterate until the blocks disagree a hundred times less than they first did."""
    blocks, multipliers = _WorkingBlocks(game), game.working.multipliers
    state = Consensus.at(game.x, multipliers, first_penalty(blocks.scenarios, sizes, method.rho))
    state = state._replace(duals=balancing_duals(blocks, game.x, multipliers))

    def unfinished(carry: tuple[Consensus, Array, Array, Array]) -> Array:
        state, error, peak, _ = carry
        return active & (error >= 0.01 * peak) & (state.iterations < _MAX_ITERATIONS)

    def iterate(
        carry: tuple[Consensus, Array, Array, Array],
    ) -> tuple[Consensus, Array, Array, Array]:
        state, _, peak, steps = carry
        if method.rho is None:
            state = adapt(blocks.scenarios, state, sizes, row_weight)
        new, report = consensus_step(blocks, method.subgame, state, sizes.length, active)
        error = largest(jnp.abs(new.copies - state.x[None, :]) / sizes.length[None, :])
        return new, error, jnp.maximum(peak, error), steps + report.newton_steps

    zero = jnp.zeros((), game.x.dtype)
    state, _, _, steps = jax.lax.while_loop(unfinished, iterate, (state, zero, zero, jnp.int32(0)))
    x = jnp.clip(state.x, blocks.model.lower, blocks.model.upper)
    return Move(x, state.multipliers, jnp.array(True), jnp.array(False), state.iterations, steps)
