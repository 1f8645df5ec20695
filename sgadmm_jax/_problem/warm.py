"""An earlier solution, as a warm start or a reference."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.mesh import Each
from .layout import flatten
from .problem import Problem


class Earlier(NamedTuple):
    """Its multipliers are `None` unless they fit this game.

    Attributes:
        hidden: The variables and multipliers that lifting added, if they fit too.
    """

    x: tuple[Any, ...]
    status: Any
    multipliers: Each | None
    recourse: Each | None = None
    hidden: Any = None

    @property
    def solved(self) -> Bool[Array, ""]:
        return self.status == 0


def multipliers_of(problem: Problem, earlier: Earlier) -> Float[Array, "S m"] | None:
    """They are zero unless it succeeded."""
    if earlier.multipliers is None:
        return None
    model, scenarios = problem.model, problem.scenarios
    given = flatten(earlier.multipliers.rows, problem.dtype, (scenarios.padded,))
    given = jnp.pad(given, ((0, 0), (0, problem.rows - given.shape[1])))
    if model.shares is not None:
        owner = model.owner_of_row
        given /= jnp.where(owner >= 0, jnp.asarray(model.shares)[np.maximum(owner, 0)], 1)[None, :]
    # An inequality's multiplier must not be negative, whatever game it came from.
    usable = model.is_equality[None, :] | (given > 0)
    return jnp.where(earlier.solved & usable & scenarios.real[:, None], given, 0)
