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
from .._runtime.scalars import Flag, Scalar
from .point import primal_scales

PerPlayer = Float[Array, " players"]

_ROUNDINGS = 30  # A saving is a difference of two costs, and may be off by so many of their ulps.

# The default tolerance of a verdict is this many times that of `solve`, whose answers it judges.
_SOLVER_TOLERANCES = 100


def default_tol(dtype: np.dtype) -> float:
    """The default `tol` of `verify`: 1e-6 in float64, and 1e-3 in float32."""
    return _SOLVER_TOLERANCES * Precision.of(dtype).tol


class CostScales(NamedTuple):
    """How large each player's costs are at the point, which sets its allowance.

    Attributes:
        cost: Its cost, in its own risk measure.
        change_over_decision: How much the cost changes over its decision. See `cost_changes`.
        change_over_scale: How much the cost changes over its variables' primal scales.
        payments: The size of what it pays or earns at the prices. A player with no costs has no
            other scale.
    """

    cost: PerPlayer
    change_over_decision: PerPlayer
    change_over_scale: PerPlayer
    payments: PerPlayer | float = 0.0


class ResponseValues(NamedTuple):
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


def regrets_of(values: ResponseValues, scales: CostScales, tol: Scalar) -> Regrets:
    """Each player's regret and allowance.

    A saving is a gain if the solve succeeded. One that failed still shows a gain if it ended at a
    point that is allowed, but it cannot show that there is none. So the regret is NaN unless some
    solve succeeded or the gain is beyond the allowance. It is also NaN if the cost is not finite.

    In terms of the fields of `CostScales`, and with eps for the machine epsilon,

        size      = min(max(1, |cost| + change_over_decision), change_over_scale),
        allowance = tol (size + payments) + 30 eps |cost|.

    Without the cap on the size, a player whose costs are all tiny would pass at any point.
    """
    magnitude = jnp.abs(scales.cost)
    size = jnp.maximum(1, magnitude + scales.change_over_decision)
    size = jnp.minimum(size, scales.change_over_scale)
    rounding = _ROUNDINGS * Precision.of(tol.dtype).eps * magnitude
    allowance = tol * size + rounding + tol * scales.payments

    is_gain = (values.is_solved | values.is_allowed) & (values.saving > 0)
    gains = jnp.where(values.is_unbounded, jnp.inf, jnp.where(is_gain, values.saving, 0))
    gain = gains.max(1)
    is_conclusive = values.is_solved.any(1) & jnp.isfinite(scales.cost)
    is_known = is_conclusive | (gain > allowance)
    return Regrets(
        regret=jnp.where(is_known, gain, jnp.nan), allowance=allowance, best_start=gains.argmax(1)
    )


def cost_changes(model: Model, z: Float[Array, " n"], theta: PyTree) -> Float[Array, "2 players"]:
    """How much each cost changes in one scenario: over its player's decision, and over its scale.

    With g for the cost's gradient in the player's variables z, the first is |g| . |z|. With s for
    their `primal_scales`, the second is (|g| + |dg|) . s, where dg is the change in g over a step
    of about s in a fixed direction.
    """
    scale = primal_scales(z, model.upper - model.lower)
    derivatives = jax.jvp(lambda z: model.gradient(z, theta), (z,), (scale * generic_direction(z),))
    gradient, gradient_change = (jnp.abs(finite_part(a)) for a in derivatives)
    by_variable = jnp.stack([gradient * jnp.abs(z), (gradient + gradient_change) * scale])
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
) -> Flag:
    """Whether every regret is within its allowance, and no slack constraint has a price.

    Prices support an equilibrium only if no constraint that has one is slack. So the sum of price
    times slack must be within the sum of the allowances.
    """
    is_within_allowance = (regrets.regret <= regrets.allowance).all()
    if prices is None:
        return is_within_allowance
    slack = jnp.maximum(-constraints.violation - tolerated_violation(constraints, tol), 0)
    is_complementary = (jnp.abs(prices) * slack).sum() <= regrets.allowance.sum()
    return is_within_allowance & is_complementary
