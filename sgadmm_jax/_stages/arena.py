"""What stays fixed in a solve of a game with two stages, beside its functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kkt.parts import Parts
from .._kkt.tiles import Both, Tiles, both, shape_for, tiled
from .._lifting.lifted import Staged
from .terms import parts_of, places

_FAINTEST = 1e-12  # The least probability to count on, as a part of an even one.
_SMALL = 2**16  # Entries of all scenarios' matrices. With fewer, their zeros are not worth finding.


class Variables(NamedTuple):
    """Those of one stage.

    Attributes:
        faces: Whether each row's multiplier acts on each variable.
    """

    lower: Float[Array, "1 d 1"]
    upper: Float[Array, "1 d 1"]
    slope: Bool[np.ndarray, "1 d 1"]
    faces: Bool[np.ndarray, "1 m d 1"]


class Arena:
    """A multiplier here is that of the whole game over its scenario's weight in `tiles`.

    Attributes:
        cost: The weight of each scenario's costs, likewise.
        real: The scenarios that are no padding.
        worth: The weight in `tiles`, for padding too.
        written: The rows that the user wrote.
        hinge: The slopes that say whether a scenario is in a player's tail.
        parts: Where a scenario's matrices are zero, or `None` if its variables are all slopes in
            boxes, which never meet.
    """

    def __init__(self, problem: Staged) -> None:
        model, scenarios, lifted = problem.model, problem.scenarios, problem.lifted
        roles, self.places = lifted.roles, places(problem)
        shape = shape_for(scenarios.padded, problem.variables * problem.width)
        place = jnp.arange(shape[0] * shape[1], dtype=jnp.int32).reshape(shape[0], 1, shape[1])
        self.real = place < scenarios.padded
        if problem.axes:
            self.real &= tiled(scenarios.real[:, None], shape)
        self.worth = jnp.full(place.shape, 1 / problem.count, problem.dtype)
        self.cost = jnp.ones_like(self.worth)
        if problem.weights is not None:
            chance = tiled(scenarios.weights[:, None] + _FAINTEST / problem.count, shape)
            # An unlikely scenario may still hold x back, so its barrier has an even weight.
            self.worth = jax.lax.stop_gradient(jnp.maximum(chance, self.worth))
            self.cost = chance / self.worth
        self.tiles = Tiles(jnp.where(self.real, self.worth, 0), problem.axes)
        self.written = np.arange(problem.rows) < lifted.base.outputs.size
        self.is_equality = model.is_equality[None, :, None]
        self.hinge = roles.hinge[roles.later][None, :, None]
        self.player = model.player_of_variable[np.concatenate(self.places)]
        self.sizes = (*map(len, self.places), problem.rows)

        def variables(own: np.ndarray) -> Variables:
            lower, upper = (jnp.asarray(a)[own][None, :, None] for a in (model.lower, model.upper))
            owner = model.owner_of_row[:, None]
            faces = (owner < 0) | (owner == model.player_of_variable[own][None, :])
            if lifted.in_rows:  # A row moves with its slopes, but has no say in them.
                faces &= ~(self.written[:, None] & roles.slope[own][None, :])
            return Variables(lower, upper, roles.slope[own][None, :, None], faces[None, :, :, None])

        self.variables: Both[Variables] = both(variables, self.places)
        self.reacts = bool((roles.later & roles.original).any())
        meet = lifted.balls[:, roles.later[roles.slope]].any()
        self.parts: Parts | None = None
        if self.reacts or meet or any(slope.varies for slope in lifted.in_rows):
            small = shape[0] * shape[1] * problem.variables**2 < _SMALL
            self.parts = Parts.whole(*self.sizes[1:]) if small else parts_of(problem)

    def split(self, flat: Array) -> list[Array]:
        """x, y and the rows."""
        return self.tiles.split(flat, self.sizes)
