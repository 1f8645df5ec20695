"""How many scenarios the sample of the costs takes, at first and after each round.

`Screened` solves a game in *rounds*, each with the costs of a sample of the scenarios. The sample
is made of *strides*. A stride is every `sample_step`-th scenario from some offset, so `sample_step`
strides are all scenarios. The first sample is one stride. When a round ends, `review_sample` adds
more if the sample has predicted the true pseudogradient badly. `cost_sample` evaluates the sample.

In shapes, n counts the variables. A *pass* evaluates the game once in every scenario.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.problem import Problem
from .._runtime.scalars import Count, Flag

# The fewest and the most scenarios that one stride aims for.
_LEAST_SCENARIOS = 12
_MOST_SCENARIOS = 1024
# Between those limits, the Jacobian of a stride costs as much as a pass divided by this.
_PART_OF_PASS = 8
# With more variables than this, and costs that are not quadratic, the fewest scenarios are halved.
_MANY_VARIABLES = 50
# The costs are not sampled if all scenarios' Jacobians together have at most so many entries, since
# a sample would save less than it takes to compile. The Jacobian of quadratic costs is computed
# only once, so it may be larger.
_FEW_ENTRIES = 2**13
_FEW_ENTRIES_IF_QUADRATIC = 2**15
# The exact Jacobian of quadratic costs is cheap if it costs at most so many passes, each with a
# factorisation.
_EXACT_IS_WORTH = 16

# A sample is poor if its error is above the first of these fractions of the pseudogradient's true
# change over the round. Above the second, it has missed that change.
_POOR = 0.1
_MISSED = 0.3
# In the equations' scales, an error is large above the first of these, and noticeable above the
# second. Up to the third, in multiples of epsilon, it is put down to rounding.
_LARGE_ERROR = 3
_NOTICEABLE_ERROR = 1e-3
_ROUNDINGS = 100
# If a step is at least this many times a long one, a gradient that is not finite is put down to
# overflow, and not to leaving a cost's domain.
_RUNAWAY = 1e6
# The factors by which the sample grows. `review_sample` has the rule.
_GROWTH_IF_POOR = 4
_GROWTH_IF_ASTRAY = 16


def has_many_costs(problem: Problem) -> bool:
    """Whether there are so many scenarios that a round should work with the costs of only some."""
    entries = problem.num_scenarios * problem.num_variables * problem.outputs_per_scenario
    is_quadratic = problem.model.has_quadratic_costs
    few = _FEW_ENTRIES_IF_QUADRATIC if is_quadratic else _FEW_ENTRIES
    return problem.num_scenarios > 1 and entries > few


def sample_step(problem: Problem) -> int:
    """A stride takes one in so many scenarios. If that is one, the costs are not sampled.

    A Jacobian costs n evaluations. So a stride aims for 1 / (8 n) of the scenarios, within limits.
    A Jacobian that is the same in every scenario needs no sample, since any one of them gives it.
    """
    scenarios, n = problem.scenarios, problem.num_variables
    is_quadratic = problem.model.has_quadratic_costs
    if problem.model.has_same_cost_curvature or not has_many_costs(problem):
        return 1

    # A Jacobian that is not kept is most of the work in a large game, even from a few scenarios.
    is_costly = n > _MANY_VARIABLES and not is_quadratic
    least = _LEAST_SCENARIOS // 2 if is_costly else _LEAST_SCENARIOS
    wanted = min(max(least, scenarios.count // (_PART_OF_PASS * n)), _MOST_SCENARIOS)
    per_device = math.ceil(wanted / scenarios.num_devices)
    step = round(scenarios.padded_count / per_device)
    # An odd step is less likely to fall in with a period of the data.
    return 1 if step < 3 else step | 1


class LastGood(NamedTuple):
    """Where a round set out from.

    Attributes:
        x: The decisions.
        gradient: The true mean pseudogradient there.
        equation_scales: The typical size of each entry of that gradient.
    """

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]
    equation_scales: Float[Array, " n"]


def review_sample(
    problem: Problem,
    *,
    size: Count,
    last_good: LastGood,
    x: Float[Array, " n"],
    gradient: Float[Array, " n"],
    expected: Float[Array, " n"],
) -> tuple[Flag, Count]:
    """Compare the true `gradient` after a round with the one that its sample `expected`.

    It returns whether the round is best undone, and the number of strides in the next sample, given
    that this one has `size` of them. The round led from `last_good` to x. Its step is *long* if
    some variable has moved by more than twice max(|x|, 1).

    A round is *astray* if the sample missed much of the gradient's change, by an error that is
    large, or that is noticeable and followed a long step. The sample then grows sixteenfold, and
    the round is undone. If the sample was merely poor, it grows fourfold. Quadratic costs go
    straight to all scenarios if that is cheap, and the error is above the root of epsilon.
    """
    all_strides = problem.scenarios.live_stride(sample_step(problem))
    eps = jnp.finfo(x.dtype).eps
    errors = jnp.abs(gradient - expected) / last_good.equation_scales
    changes = jnp.abs(gradient - last_good.gradient) / last_good.equation_scales
    distances = jnp.abs(x - last_good.x) / (2 * jnp.maximum(jnp.abs(last_good.x), 1))
    error, change, distance = jnp.stack([errors, changes, distances]).max(1)

    # If each scenario's cost is curved in few directions, a small sample finds the others flat.
    has_missed_change = error > _MISSED * change
    errs_after_long_step = (distance > 1) & (error > _NOTICEABLE_ERROR)
    is_astray = has_missed_change & ((error > _LARGE_ERROR) | errs_after_long_step)
    # A round may follow a flat direction until the true gradient overflows, so that the error
    # cannot be measured.
    is_astray |= ~jnp.isfinite(error) & ~(distance < _RUNAWAY)
    # A round that has not moved has no error to show, but its sample may be far too curved.
    is_poor = (distance == 0) | ~(error <= _POOR * change + _ROUNDINGS * eps)

    wanted = jnp.where(is_poor, _GROWTH_IF_POOR * size, size)
    wanted = jnp.where(is_astray, _GROWTH_IF_ASTRAY * size, wanted)
    if problem.model.has_quadratic_costs and _is_exact_jacobian_cheap(problem):
        wanted = jnp.where(error > eps**0.5, all_strides, wanted)
    # Undoing the round helps only if the next try will differ, by a larger sample.
    return is_astray & (size < all_strides), jnp.minimum(wanted, all_strides)


def _is_exact_jacobian_cheap(problem: Problem) -> bool:
    """Whether the Jacobian of all costs takes no longer than a few rounds would."""
    n, count = problem.num_variables, problem.num_scenarios
    pass_and_factorisation = count * problem.outputs_per_scenario + n**3
    return count * n**2 <= _EXACT_IS_WORTH * pass_and_factorisation
