"""Take a lifted game's variables apart into its two stages, and put them together again.

The model has the variables player by player. The solver has x first, and then each scenario's y.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.tiles import ByStage
from .lifted import TwoStageProblem


def stage_indices(problem: TwoStageProblem) -> ByStage[np.ndarray]:
    """Where each stage's variables lie among all."""
    later = problem.lifted.roles.is_recourse
    return ByStage(np.flatnonzero(~later), np.flatnonzero(later))


def take_entries(values: Array, at: np.ndarray) -> Array:
    """These entries of the last axis, by slices, which are faster than a gather."""
    runs = [run for run in np.split(at, np.flatnonzero(np.diff(at) != 1) + 1) if len(run)]
    pieces = [jax.lax.slice_in_dim(values, run[0], run[-1] + 1, axis=-1) for run in runs]
    return jnp.concatenate(pieces, -1) if pieces else values[..., :0]


def join_stages(problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, "*S k"]) -> Array:
    """Both stages' variables in the model's order."""
    whole = jnp.concatenate([jnp.broadcast_to(x, (*y.shape[:-1], len(x))), y], -1)
    return take_entries(whole, np.argsort(np.concatenate(stage_indices(problem))))
