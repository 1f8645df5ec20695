"""Choose which of the working scenarios' constraints a round imposes.

If a scenario has many constraints, most of them are far from binding. The k working scenarios have
m constraints each, but the KKT matrix has places for only r of those. `screening` gives the places
to the highest priorities that this module computes. They go, in this order, to:

1. each constraint's worst scenario, so that no constraint is ever left out altogether;
2. the inequalities that have a multiplier, and then the equalities that have one;
3. each constraint that has a multiplier somewhere and *ties*, which is to have the same value in
   all k scenarios. It gets a place in the few *busy* scenarios, which have the most multipliers;
4. the rest, for being near their constraint's worst value, or for lying at its limit. Rounds can
   cycle if constraints that bind with no multiplier are dropped.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._problem.model import Model
from .._runtime.arrays import positive_or
from .priorities import as_fraction, nearness

# The tiers of priority, in the order of the list above. The last lies between -1 and 0.
_WORST_SCENARIO = 6
_INEQUALITY_WITH_MULTIPLIER = 4
_EQUALITY_WITH_MULTIPLIER = 3
_TIED_IN_BUSY_SCENARIO = 1
_NO_CLAIM = -1

# Distance from a constraint's limit counts against a value this many times as much as distance from
# its worst value does. So only a value that is almost exactly at the limit gains by that.
_AT_LIMIT = 1e5
# The number of busy scenarios. Among them are usually the two extremes of what matters most.
_NUM_BUSY = 3
_TINY_SPREAD = 1e-30  # It stands in for zero as a worst value minus the mean, which is a divisor.


def constraint_priorities(
    model: Model,
    values: Float[Array, "k m"],
    multipliers: Float[Array, "k m"],
    *,
    weights: Float[Array, " m"],
    is_violated: Bool[Array, " m"],
) -> Float[Array, "k m"]:
    """Each constraint's claim to a place, in each working scenario.

    Args:
        model: The game's functions.
        values: The constraints at the present x.
        multipliers: Their multipliers.
        weights: One over each constraint's scale, or zero if it is the same in all scenarios.
        is_violated: Whether each constraint is violated in any scenario of the whole game.
    """
    violations = model.frame.violations(values)
    has_multiplier = multipliers != 0
    ties = (values == values[:1]).all(0)[None, :]

    tier = np.where(model.is_equality, _EQUALITY_WITH_MULTIPLIER, _INEQUALITY_WITH_MULTIPLIER)
    size = as_fraction(jnp.abs(multipliers) / positive_or(weights, 1)[None, :])
    without_multiplier = jnp.where(ties, _NO_CLAIM, _closeness(violations))
    priority = jnp.where(
        has_multiplier, tier.astype(np.float32)[None, :] + size, without_multiplier
    )

    # A tie may end at the next point. The constraint is then likely to bind where others do.
    is_tied_and_binding = ties & has_multiplier.any(0)[None, :]
    is_busy = _busiest_scenarios(has_multiplier & ~ties)
    may_bind_next = is_tied_and_binding & is_busy[:, None] & ~has_multiplier
    priority = jnp.where(may_bind_next, _TIED_IN_BUSY_SCENARIO, priority)

    is_worst = _worst_scenarios(violations, is_settled=has_multiplier & ~is_violated[None, :])
    return jnp.where(is_worst, _WORST_SCENARIO, priority)


def _closeness(violations: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """The priority of a constraint with no multiplier, which lies between -0.9 and zero.

    It is zero at the constraint's limit, and at its worst value if that is violated. It falls with
    the distance from those, measured in the constraint's spread: its worst value minus its mean.
    """
    worst, mean = violations.max(0), violations.mean(0)
    spread = positive_or(worst - mean, _TINY_SPREAD)[None, :]
    from_limit = _AT_LIMIT * jnp.abs(violations) / spread
    return as_fraction(jnp.maximum(nearness(violations, worst=worst, mean=mean), -from_limit))


def _busiest_scenarios(counts: Bool[Array, "k m"]) -> Bool[Array, " k"]:
    """The few scenarios in which `counts` marks the most constraints. The earlier wins a tie."""
    k = len(counts)
    scenario = np.arange(k, dtype=np.int32)
    load = counts.sum(1).astype(jnp.float32) - scenario / np.float32(k)
    highest_loads, _ = jax.lax.top_k(load, _NUM_BUSY)
    return load >= highest_loads[-1]


def _worst_scenarios(
    violations: Float[Array, "k m"], *, is_settled: Bool[Array, "k m"]
) -> Bool[Array, "k m"]:
    """Mark one scenario for each constraint: the first in which it is worst.

    A constraint `is_settled` in a scenario if it has a multiplier there, and is violated nowhere.
    That scenario is as good as the worst, and is taken instead.
    """
    k = len(violations)
    scenario = np.arange(k, dtype=np.int32)[:, None]
    claim = jnp.where(is_settled, jnp.inf, violations)
    first_worst = jnp.where(claim < claim.max(0)[None, :], k, scenario).min(0)
    return scenario == first_worst[None, :]
