"""The measures by which scenarios and constraints compete for a place in the working set.

Places are given out by `lax.top_k`, which is fast only in single precision. So each priority is one
float32: a whole number for its tier, plus a fraction that orders the candidates within that tier.
The functions here make such fractions.

In shapes, k counts some scenarios, and m the constraints of each.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.arrays import positive_or

LARGEST_FRACTION = 0.9  # It leaves a gap between two tiers, which rounding cannot close.
_LARGEST_VALUE = 1e30  # Float32 can hold it.
_LOG_RANGE = 200  # Multipliers keep their order from exp(-0.4 * 200) to exp(0.4 * 200).
# It stands in for 1 / weight if a constraint's weight is zero, so that its multiplier still counts.
_SMALL_SCALE = 1e-9


def as_fraction(values: Array) -> Array:
    """0.9 v / (1 + |v|), which keeps the order of the values. A NaN counts as the largest."""
    values = jnp.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE).astype(jnp.float32)
    fractions = LARGEST_FRACTION * values / (1 + jnp.abs(values))
    return jnp.where(jnp.isnan(values), LARGEST_FRACTION, fractions)


def multiplier_size(
    multipliers: Float[Array, "k m"], weights: Float[Array, " m"]
) -> Float[Array, " k"]:
    """For each scenario, a fraction that grows with the sum of its |multiplier| / weight.

    `weights` has one number for each constraint, which makes their multipliers comparable. The
    fraction is zero for a scenario with no multiplier. Otherwise it follows the logarithm of that
    sum, between 0.1 and 0.9.
    """
    total = jnp.abs(multipliers) @ jnp.where(weights > 0, 1 / weights, _SMALL_SCALE)
    fraction = jnp.clip(0.5 + jnp.log(total) / _LOG_RANGE, 0.1, LARGEST_FRACTION)
    return jnp.where(total > 0, fraction, 0).astype(jnp.float32)


def nearness(
    values: Float[Array, "k m"], *, worst: Float[Array, " m"], mean: Float[Array, " m"]
) -> Float[Array, "k m"]:
    """How near each value of a constraint is to binding next: (value - max(worst, 0)) / spread.

    The spread is worst - mean, over the scenarios. So for a violated constraint, the result is zero
    in its worst scenario and -1 at its mean. For one that is slack everywhere, it is lower. It is
    minus infinity if there is no spread.
    """
    spread = positive_or(worst - mean, 0)
    relative = (values - jnp.maximum(worst, 0)[None, :]) / spread[None, :]
    return jnp.where(spread[None, :] > 0, relative, -jnp.inf)
