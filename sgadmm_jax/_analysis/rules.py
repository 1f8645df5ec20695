"""The rules of a deviation: what a player may do when it leaves a point, and what it pays.

A player who deviates changes only its own variables, and its rivals stay where they are. Then:

- It obeys its own constraints and the shared ones. But it need not mend an error that the point
  already has, or a point that is feasible only to a tolerance could leave it no move at all.
- With a radius, none of its variables moves further than that.
- If it takes prices, the shared constraints do not bind it. It pays for them instead (see
  `prices`), and while its response is being found it also pays a proximal term (see `proximal`).

`player_game` applies these rules to a player, and `members` to the members of an aggregative game.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._problem.model import Model
from .._runtime.scalars import Scalar

PlayerIndex = Int[Array | np.ndarray, "*one"]  # It may be traced, and may have an axis of one.


def may_bind(model: Model, *, takes_prices: bool) -> Bool[np.ndarray, " m"]:
    """Which constraints bind some player who deviates: all, or with prices only private ones."""
    is_private = model.owner_of_constraint >= 0
    return is_private | (not takes_prices)


def applies_to(model: Model, player: PlayerIndex) -> Bool[Array | np.ndarray, " m"]:
    """Which constraints are shared or belong to this player, and so are not a rival's."""
    owner = model.owner_of_constraint
    return (owner < 0) | (owner == player)


def without_error_at_point(
    values: Float[Array, "*m"],
    at_point: Float[Array, "*m"],
    is_equality: Bool[np.ndarray, "*m"] | bool = False,
) -> Float[Array, "*m"]:
    """The values of constraints after a deviation, shifted so that the point satisfies them.

    An inequality h(z) <= 0 becomes h(z) - max(h(z0), 0) <= 0, where z0 is the point. An equality
    becomes h(z) - h(z0) = 0.
    """
    is_error = is_equality | (at_point > 0)
    return values - jnp.where(is_error, at_point, 0)


def radius_constraints(move: Float[Array, "*k"], radius: Scalar) -> list[Float[Array, "*k"]]:
    """Two inequalities, which are at most zero where |move| <= radius.

    They limit variables that differ among scenarios, nodes or members, since one pair of bounds
    must serve all of those.
    """
    return [move - radius, -move - radius]


def radius_bounds(
    x: Float[Array, " n"],
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
    radius: Scalar | None,
    xp: ModuleType,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The bounds of a first stage, narrowed to the radius around `x`. `xp` is NumPy or JAX's.

    An `x` outside its bounds is first moved onto them, so that the result is never empty.
    """
    most_move = np.inf if radius is None else radius
    centre = xp.clip(x, lower, upper)
    return xp.maximum(lower, centre - most_move), xp.minimum(upper, centre + most_move)


def share_of_prices(model: Model, player: PlayerIndex) -> Array | int:
    """The multiple of the shared constraints' multipliers that this player pays: Rosen's weight."""
    return 1 if model.shares is None else jnp.asarray(model.shares)[player]


def with_proximal_term(
    payment: Scalar, *, stiffness: Float[Array, " k"], move: Float[Array, " k"]
) -> Scalar:
    """What a price taker is charged while its response is being found.

    That is the payment for the shared constraints, plus sum_i (stiffness_i / 2) move_i^2.
    """
    return payment + (stiffness * move**2).sum() / 2
