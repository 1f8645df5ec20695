"""A sample of the scenarios, whose costs stand in for the mean cost during a round.

The Jacobian of the mean pseudogradient takes one pass over the scenarios for each of the n
variables. So `Screened` estimates it from a sample, during each *round* on one working set. The
sample is a few *strides*, each of which takes evenly spaced scenarios from its own offset. With
F(theta) for the pseudogradient in the scenario theta, the estimate of the mean pseudogradient is

    mean of F over the sample  +  F(mean of all data)  -  F(mean of the sample's data).

The last two terms are a *control variate*. They remove the sample's error wherever F is linear in
the data, as it is for random prices or weight matrices. They are evaluated in two made-up *mean
scenarios*. The estimate of the Jacobian is the derivative of the same formula.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, positive_or
from .._runtime.control import fori_loop
from .._runtime.scalars import AnyFlag, Count, Flag
from .sample_size import sample_step

# The scenarios of a stride fall into groups, which are summed apart. Groups 0 and 1 are the two
# halves of the real sample, which take its scenarios by turns. Group 2 has the two mean scenarios.
_NUM_HALVES = 2
_NUM_GROUPS = 3
# A row of the sample's Hessian is believed up to this many times its part from the smaller half.
_LOPSIDED = 8


class SampledCosts(NamedTuple):
    """The sample's estimate of the mean costs.

    Attributes:
        gradient: Their pseudogradient.
        hessian: Its Jacobian.
        supported: For each row of the Hessian, the fraction of it that the stopping test may rely
            on.
        has_control_variate: Whether the control variate is in use.
    """

    gradient: Float[Array, " n"]
    hessian: Float[Array, "n n"]
    supported: Float[Array, " n"]
    has_control_variate: Flag


def mean_scenarios(problem: Problem) -> PyTree:
    """The two made-up scenarios of the control variate: the mean of all, and of the first stride.

    Each field has those two means along its first axis, or is `None` if it is not floating-point.
    The whole result is `None` if the costs are not sampled.
    """
    step = sample_step(problem)
    if step == 1:
        return None
    scenarios = problem.scenarios
    steps = jnp.where(np.array([[True], [False]]), 1, scenarios.live_stride(step))
    position = jax.lax.broadcasted_iota(np.int32, (2, scenarios.padded_count), 1)
    weights = jnp.where(position % steps == 0, scenarios.weights[None], 0)
    weights /= positive_or(scenarios.sum(weights.T), 1)[:, None]

    def means(field: Array) -> Array | None:
        if not jnp.issubdtype(field.dtype, jnp.floating):
            return None
        return scenarios.sum(jnp.tensordot(weights, field, 1)[None])

    return jax.tree.map(means, scenarios.data)


def sample_costs(
    problem: Problem,
    x: Float[Array, " n"],
    *,
    means: PyTree,
    num_strides: Count,
    opens_round: AnyFlag,
    old: SampledCosts,
) -> SampledCosts:
    """Estimate the costs at x from so many strides, and the `means` of `mean_scenarios`.

    Whether to use the control variate is decided only when a round opens, and otherwise stays as in
    the `old` estimate. A mean scenario can be meaningless. So the control variate is used only if
    it is finite, and changes no diagonal entry of the Hessian by more than that entry's size. The
    sample must also be one stride, since the `means` are for that sample.
    """
    scenarios, step, n = problem.scenarios, sample_step(problem), len(x)
    if step == 1:
        if problem.model.has_same_cost_curvature:
            # The gradient is then off by a constant, which the caller takes from a full pass.
            (first,) = scenarios.take(jnp.zeros(1, jnp.int32))
            scenarios = dataclasses.replace(first, weights=jnp.ones(1, x.dtype))
        in_one_group = jnp.ones((scenarios.padded_count, 1), bool)
        (exact,) = _sums_by_group(problem, x, scenarios, in_one_group)
        return old._replace(gradient=exact[n], hessian=exact[:n].T)

    def add_stride(offset: Count, sums: Array) -> Array:
        stride = _stride_with_means(scenarios, means, offset, step)
        halves = np.arange(stride.padded_count - 2) % _NUM_HALVES
        group = np.append(halves, [_NUM_HALVES, _NUM_HALVES])
        is_member = jnp.asarray(group[:, None] == np.arange(_NUM_GROUPS)[None, :])
        return sums + _sums_by_group(problem, x, stride, is_member)

    sums = fori_loop(num_strides, add_stride, jnp.zeros((_NUM_GROUPS, n + 2, n), x.dtype), x)
    even, odd, correction = sums
    sample_weight = even[-1, 0] + odd[-1, 0]
    sample_mean = (even + odd) / positive_or(sample_weight, 1)

    is_diagonal = jnp.eye(n + 2, n, dtype=bool)
    is_smaller = jnp.abs(correction) <= jnp.abs(sample_mean)
    is_small = jnp.where(is_diagonal, is_smaller, jnp.isfinite(correction)).all()
    is_worth_using = (num_strides == 1) & is_small
    has_control_variate = jnp.where(opens_round, is_worth_using, old.has_control_variate)
    estimate = sample_mean + jnp.where(has_control_variate, finite_part(correction), 0)
    return SampledCosts(
        gradient=estimate[n],
        hessian=estimate[:n].T,
        supported=_supported_part(sums, sample_weight, num_strides, scenarios.live_stride(step)),
        has_control_variate=has_control_variate,
    )


def _supported_part(
    sums: Float[Array, "groups n+2 n"], weight: Array, num_strides: Count, all_strides: Count | int
) -> Float[Array, " n"]:
    """The fraction of each row of the sample's Hessian that the whole game is likely to have.

    The Hessian enlarges the error that the stopping test allows, so one very curved scenario must
    not inflate it. If the row has the sizes a and b in the sample's two halves, the fraction is

        8 min(a, b) / (a + b),    kept between num_strides / all_strides and one.

    If the sample's total `weight` is below num_strides / all_strides, its scenarios are unlikely
    ones, and the fraction shrinks in proportion.
    """
    sizes = jnp.abs(sums[:, : sums.shape[2]]).sum(1)
    in_even, in_odd = sizes[0], sizes[1]
    balance = _LOPSIDED * jnp.minimum(in_even, in_odd) / positive_or(in_even + in_odd, 1)
    likelihood = jnp.minimum(weight * all_strides / num_strides, 1)
    return likelihood * jnp.clip(balance, num_strides / all_strides, 1)


def _sums_by_group(
    problem: Problem, x: Float[Array, " n"], sample: Scenarios, is_member: Bool[Array, "S groups"]
) -> Float[Array, "groups n+2 n"]:
    """Weighted sums over each group of these scenarios.

    For each group, the first n rows are the derivatives of the pseudogradient in each variable.
    Then come the pseudogradient itself, and a row in which every entry is the sum of the weights.
    """

    def in_chunk(chunk: Scenarios, is_member: Array) -> Array:
        def gradients_at(z: Array) -> Float[Array, "S n"]:
            return chunk.map(lambda theta: problem.model.gradient(z, theta))

        # The tangents stay on the first axis, since moving them would cost more than the sums do.
        gradients, derivatives = jax.vmap(
            lambda tangent: jax.jvp(gradients_at, (x,), (tangent,)), out_axes=(None, 0)
        )(jnp.eye(len(x), dtype=x.dtype))
        values = jnp.stack([gradients, jnp.ones_like(gradients)])

        def sum_by_group(rows: Float[Array, "rows S n"]) -> Float[Array, "groups rows n"]:
            # A mean scenario may lie outside the domain, and its NaNs must not reach the halves.
            weighted = rows * chunk.weights[None, :, None]
            by_group = [jnp.where(members[None, :, None], weighted, 0) for members in is_member.T]
            return jnp.stack([of_group.sum(1) for of_group in by_group])

        return jnp.concatenate([sum_by_group(finite_part(derivatives)), sum_by_group(values)], 1)

    outputs = problem.outputs_per_scenario
    return sample.sum_over_chunks(in_chunk, is_member, width=len(x) * outputs // 8 + outputs)


def _stride_with_means(scenarios: Scenarios, means: PyTree, offset: Count, step: int) -> Scenarios:
    """One stride, followed by the two mean scenarios with the weights 1 and -1."""
    stride = scenarios.stride(offset, step, spare=2)
    # It is 0 and 1 for the mean scenarios, and negative for the real ones.
    position = np.arange(stride.padded_count) - stride.padded_count + 2

    def with_means(field: Array, two_means: Array | None) -> Array:
        if two_means is None:
            return field
        is_real = (position < 0).reshape(-1, *[1] * (field.ndim - 1))
        return jnp.where(is_real, field, two_means[position % 2])

    # Every device adds both, and the sum over the devices must count each of them once.
    signs = np.select([position == 0, position == 1], [1, -1]) / scenarios.num_devices
    return dataclasses.replace(
        stride,
        data=jax.tree.map(with_means, stride.data, means),
        weights=stride.weights + signs.astype(stride.weights.dtype),
    )
