"""Turn best responses into regrets, and regrets into a verdict.

A player's regret is what it saves by its best response. No point is exact, so each player also has
an *allowance*, which is the saving that counts as none. A feasible point is an equilibrium if every
regret is within its allowance. `players` and `members` value their responses, and call this module.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.margins import ConstraintMargins
from .._problem.model import Model
from .._runtime.arrays import finite_part, generic_direction
from .._runtime.precision import Precision
from .rules import Scalar
from .verification import length_of

PerPlayer = Float[Array, " players"]

_ROUNDINGS = 30  # A saving is a difference of two costs, and may be off by so many of their ulps.


class Stakes(NamedTuple):
    """How much each player has at stake at the point, which sets its allowance.

    Attributes:
        cost: Its cost, in its own risk measure.
        change_over_decision: How much the cost changes over its decision. See `cost_changes`.
        change_over_length: How much the cost changes over a length.
        payments: The size of what it pays or earns at the prices. A player with no costs has no
            other scale.
    """

    cost: PerPlayer
    change_over_decision: PerPlayer
    change_over_length: PerPlayer
    payments: PerPlayer | float = 0.0


class Attempts(NamedTuple):
    """What came of each player's search for a best response, from each of its starts.

    Attributes:
        saving: Its cost at the point, less its cost and any payment after the deviation.
        is_solved: Whether the solve succeeded.
        is_allowed: Whether the response obeys the constraints that bind the player.
        is_unbounded: Whether the player could gain without limit.
    """

    saving: Float[Array, "players starts"]
    is_solved: Bool[Array, "players starts"]
    is_allowed: Bool[Array, "players starts"]
    is_unbounded: Bool[Array, "players starts"]


class Regrets(NamedTuple):
    """Each player's regret.

    Attributes:
        regret: Its largest gain from any start, or NaN if that is not known.
        allowance: The gain that counts as none.
        best_start: The start that gave the largest gain.
    """

    regret: PerPlayer
    allowance: PerPlayer
    best_start: Int[Array, " players"]


def regrets_of(attempts: Attempts, stakes: Stakes, tol: Scalar) -> Regrets:
    """Each player's regret and allowance.

    A saving is a gain if the solve succeeded. One that failed still shows a gain if it ended at a
    point that is allowed, but it cannot show that there is none. So the regret is NaN unless some
    solve succeeded or the gain is beyond the allowance. It is also NaN if the cost is not finite.

    The allowance is `tol` times the size of the cost and of the payments, plus the cost's rounding.
    A cost's size is at least one, but no more than its change over a length, or else a player whose
    costs are all tiny would pass at any point.
    """
    magnitude = jnp.abs(stakes.cost)
    size = jnp.maximum(1, magnitude + stakes.change_over_decision)
    size = jnp.minimum(size, stakes.change_over_length)
    rounding = _ROUNDINGS * Precision.of(tol.dtype).eps * magnitude
    allowance = tol * size + rounding + tol * stakes.payments

    is_gain = (attempts.is_solved | attempts.is_allowed) & (attempts.saving > 0)
    gains = jnp.where(attempts.is_unbounded, jnp.inf, jnp.where(is_gain, attempts.saving, 0))
    gain = gains.max(1)
    is_known = (attempts.is_solved.any(1) & jnp.isfinite(stakes.cost)) | (gain > allowance)
    return Regrets(
        regret=jnp.where(is_known, gain, jnp.nan), allowance=allowance, best_start=gains.argmax(1)
    )


def cost_changes(model: Model, z: Float[Array, " n"], theta: PyTree) -> Float[Array, "2 players"]:
    """How much each cost changes in one scenario: over its player's decision, and over a length.

    With g the cost's gradient in the player's variables, the first is |g| . |z|. The second is
    (|g| + |the change in g over a length|) . length, where the lengths are those of `length_of`.
    """
    length = length_of(z, model.upper - model.lower)
    derivatives = jax.jvp(
        lambda z: model.gradient(z, theta), (z,), (length * generic_direction(z),)
    )
    gradient, gradient_change = (jnp.abs(finite_part(a)) for a in derivatives)
    by_variable = jnp.stack([gradient * jnp.abs(z), (gradient + gradient_change) * length])
    return sum_by_player(model, by_variable)


def sum_by_player(model: Model, values: Float[Array, "*k n"]) -> Float[Array, "*k players"]:
    """For each player, the sum of the entries that belong to its variables."""
    is_owner = model.player_of_variable[:, None] == np.arange(model.num_players)
    return values @ is_owner.astype(values.dtype)


def tolerated_violation(constraints: ConstraintMargins, tol: Scalar) -> Float[Array, "*k m"]:
    """How far each constraint may be from zero at the tolerance `tol`, and still count as zero."""
    return tol / Precision.of(tol.dtype).tol * constraints.margin


def is_satisfied(constraints: ConstraintMargins, tol: Scalar) -> Bool[Array, "*k m"]:
    """Whether each constraint holds to the tolerance `tol`. One that is NaN does not."""
    return constraints.violation <= tolerated_violation(constraints, tol)


def has_no_regret(
    regrets: Regrets,
    constraints: ConstraintMargins,
    prices: Float[Array, "S m"] | None,
    tol: Scalar,
) -> Bool[Array, ""]:
    """Whether every regret is within its allowance, and any prices of the constraints are due.

    Prices support an equilibrium only if no constraint that has one is slack. So the sum of price
    times slack must be within the sum of the allowances.
    """
    is_within_allowance = (regrets.regret <= regrets.allowance).all()
    if prices is None:
        return is_within_allowance
    slack = jnp.maximum(-constraints.violation - tolerated_violation(constraints, tol), 0)
    is_complementary = (jnp.abs(prices) * slack).sum() <= regrets.allowance.sum()
    return is_within_allowance & is_complementary
