"""Take a lifted game's variables apart into its two stages, and put them together again.

A scenario's functions take one vector, in which the variables lie player by player, and so the two
stages are mixed. The solver stores the first stage x once, and a second stage y for each scenario.
It converts with these functions wherever it evaluates the game.

In shapes, n counts the variables of x and k those of y. S stands for any axes of scenarios.

A *lifted* game has more variables, for the subgradients at its kinks and the thresholds of its
CVaRs, and so is smooth.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt.tiles import ByStage
from .lifted import TwoStageProblem


def stage_indices(problem: TwoStageProblem) -> ByStage[np.ndarray]:
    """The indices of each stage's variables in the vector that the model's functions take."""
    is_recourse = problem.lifted.roles.is_recourse
    return ByStage(x=np.flatnonzero(~is_recourse), y=np.flatnonzero(is_recourse))


def take_entries(values: Array, indices: Int[np.ndarray, " count"]) -> Array:
    """`values[..., indices]`, as a slice for each consecutive run. That is faster than a gather."""
    run_starts = np.flatnonzero(np.diff(indices) != 1) + 1
    runs = [run for run in np.split(indices, run_starts) if len(run)]
    slices = [jax.lax.slice_in_dim(values, run[0], run[-1] + 1, axis=-1) for run in runs]
    return jnp.concatenate(slices, -1) if slices else values[..., :0]


def join_stages(problem: TwoStageProblem, x: Float[Array, " n"], y: Float[Array, "*S k"]) -> Array:
    """Both stages' variables in the model's order, with x repeated for each scenario of y."""
    repeated_x = jnp.broadcast_to(x, (*y.shape[:-1], len(x)))
    x_then_y = jnp.concatenate([repeated_x, y], -1)
    model_order = np.argsort(np.concatenate(stage_indices(problem)))
    return take_entries(x_then_y, model_order)
