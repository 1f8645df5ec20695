"""A sample of the scenarios whose costs stand in for the mean cost during a round."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, positive_or
from .._runtime.control import fori_loop
from .._runtime.scalars import AnyFlag, Count, Flag

_LEAST, _MOST = 12, 1024
# Entries of all scenarios' Jacobians. With so few, a sample saves less than it takes to compile.
_FEW, _FEW_IF_KEPT = 2**13, 2**15
_MANY_VARIABLES = 50
_LOPSIDED = 8  # One half of a sample vouches for this many times its own curvature.
_RUNAWAY = 1e6  # A distance, in multiples of x, that is no mere step out of a domain.
_CHEAP = 16  # The exact Jacobian of quadratic costs is worth so many passes and factorisations.


def sample_step(problem: Problem) -> int:
    """The sample takes every so-manieth scenario, so its Jacobian costs an eighth of a pass."""
    scenarios, entries = (
        problem.scenarios,
        problem.num_scenarios * problem.num_variables * problem.outputs_per_scenario,
    )
    if entries <= (_FEW_IF_KEPT if problem.model.has_quadratic_costs else _FEW):
        return 1
    # A Jacobian that is not kept is most of the work in a large game, even from a few scenarios.
    large = problem.num_variables > _MANY_VARIABLES and not problem.model.has_quadratic_costs
    least = _LEAST // 2 if large else _LEAST
    wanted = min(max(least, scenarios.count // (8 * problem.num_variables)), _MOST)
    step = max(1, round(scenarios.padded_count / -(-wanted // scenarios.devices)))
    # An odd step is less likely to fall in with a period of the data.
    return 1 if step < 3 else step | 1


def mean_scenarios(problem: Problem) -> PyTree:
    """Two made-up scenarios: the mean of all, and the mean of the first sample.

    The difference of their gradients is a control variate. It removes the sample's error
    wherever that is linear in the data, as it is for random prices or weight matrices.
    """
    step = sample_step(problem)
    if step == 1:
        return None
    scenarios = problem.scenarios
    steps = jnp.where(np.array([[True], [False]]), 1, scenarios.live_stride(step))
    place = jax.lax.broadcasted_iota(np.int32, (2, scenarios.padded_count), 1)
    weights = jnp.where(place % steps == 0, scenarios.weights[None], 0)
    weights /= positive_or(scenarios.sum(weights.T), 1)[:, None]

    def means(leaf: Array) -> Array | None:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return None
        return scenarios.sum(jnp.tensordot(weights, leaf, 1)[None])

    return jax.tree.map(means, scenarios.data)


class Costs(NamedTuple):
    """The sample's estimate of the mean pseudogradient and its Jacobian.

    Attributes:
        sure: The part of each row of `curvature` that both halves of the sample support. It sets
            the scale of the residual, which one stiff scenario must not inflate, nor unlikely ones.
        controlled: Whether the control variate is in use.
    """

    gradient: Float[Array, " n"]
    curvature: Float[Array, "n n"]
    sure: Float[Array, " n"]
    controlled: Bool[Array, ""]


def sampled(
    problem: Problem, centres: PyTree, parts: Int[Array, ""], x: Array, fit: AnyFlag, old: Costs
) -> Costs:
    """From `parts` strides through the scenarios. At `sample_step` parts it is all of them.

    Whether to use the control variate is decided anew only if it is to `fit`.
    """
    step, n = sample_step(problem), len(x)
    width = n * problem.outputs_per_scenario // 8 + problem.outputs_per_scenario

    def sums(part: Scenarios, member: Array) -> Float[Array, "groups n n+2"]:
        """Of the Jacobian, the pseudogradient and the weights."""

        def visit(chunk: Scenarios, member: Array) -> Array:
            weights, real = chunk.weights[:, None] * member, member[:, :2].any(1, keepdims=True)

            def total(z: Array) -> tuple[Array, Array]:
                own = chunk.map(lambda theta: problem.model.gradient(z, theta))
                # A made-up scenario may lie outside the domain, and must not spoil the real ones.
                sums = [weights[:, :2].T @ jnp.where(real, own, 0), weights[:, 2:].T @ own]
                return (jnp.vstack(sums),) * 2

            slopes, values = jax.jacfwd(total, has_aux=True)(x)
            totals = jnp.broadcast_to(weights.sum(0)[:, None], values.shape)
            return jnp.concatenate([finite_part(slopes), values[..., None], totals[..., None]], 2)

        return part.total(visit, member, width=width)

    if step == 1:
        (whole,) = sums(problem.scenarios, jnp.ones((problem.scenarios.padded_count, 1), bool))
        return Costs(whole[:, n], whole[:, :n], old.sure, old.controlled)

    def add(offset: Array, total: Array) -> Array:
        part = _part(problem.scenarios, centres, offset, step)
        group = np.append(np.arange(part.padded_count - 2) % 2, [2, 2])
        return total + sums(part, jnp.asarray(group[:, None] == np.arange(3)[None, :]))

    even, odd, control = total = fori_loop(parts, add, jnp.zeros((3, n, n + 2), x.dtype), x)
    real = (even + odd) / positive_or(even[0, -1] + odd[0, -1], 1)
    # The mean of real scenarios can be a singular or meaningless one.
    sizes = jnp.abs(total[:, :, :n]).sum(2)
    own = jnp.eye(n, n + 2, dtype=bool)
    small = jnp.where(own, jnp.abs(control) <= jnp.abs(real), jnp.isfinite(control)).all()
    controlled = jnp.where(fit, (parts == 1) & small, old.controlled)
    mean = real + jnp.where(controlled, finite_part(control), 0)
    sure = _LOPSIDED * jnp.minimum(sizes[0], sizes[1]) / positive_or(sizes[0] + sizes[1], 1)
    whole = problem.scenarios.live_stride(step)
    likely = jnp.minimum((even[0, -1] + odd[0, -1]) * whole / parts, 1)
    return Costs(mean[:, n], mean[:, :n], likely * jnp.clip(sure, parts / whole, 1), controlled)


def _part(scenarios: Scenarios, centres: PyTree, offset: Array, step: int) -> Scenarios:
    """One stride, and then the two made-up scenarios."""
    part = scenarios.stride(offset, step, spare=2)
    place = np.arange(part.padded_count) - part.padded_count + 2

    def fill(leaf: Array, both: Array | None) -> Array:
        if both is None:
            return leaf
        return jnp.where((place < 0).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, both[place % 2])

    signs = np.select([place == 0, place == 1], [1, -1]) / scenarios.devices
    weights = part.weights + signs.astype(part.weights.dtype)
    return dataclasses.replace(part, data=jax.tree.map(fill, part.data, centres), weights=weights)


def _is_cheap(problem: Problem) -> bool:
    """Whether the Jacobian of all costs takes no longer than a few rounds would."""
    n, count = problem.num_variables, problem.num_scenarios
    return count * n**2 <= _CHEAP * (count * problem.outputs_per_scenario + n**3)


class LastGood(NamedTuple):
    """Where a round set out from, with the mean pseudogradient there and that gradient's unit."""

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]
    unit: Float[Array, " n"]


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

    It returns whether the round is best undone, and the size of the next sample. A round is astray
    if the sample missed much of the gradient's change, by an error that is large or that followed a
    long step. The sample then grows sixteenfold. If it was merely poor, it grows fourfold.
    """
    whole, eps = problem.scenarios.live_stride(sample_step(problem)), jnp.finfo(x.dtype).eps
    errors = jnp.abs(gradient - expected) / last_good.unit
    changes = jnp.abs(gradient - last_good.gradient) / last_good.unit
    distances = jnp.abs(x - last_good.x) / (2 * jnp.maximum(jnp.abs(last_good.x), 1))
    error, change, distance = jnp.stack([errors, changes, distances]).max(1)

    # Where each scenario bends the cost in few directions, a small sample finds the others flat.
    has_missed_change = error > 0.3 * change
    errs_after_long_step = (distance > 1) & (error > 1e-3)
    is_astray = has_missed_change & ((error > 3) | errs_after_long_step)
    # It may follow such a direction until the true gradient overflows, and shows no error at all.
    is_astray |= ~jnp.isfinite(error) & ~(distance < _RUNAWAY)
    # A round that has not moved has no error to show, but its sample may be far too stiff.
    is_poor = (distance == 0) | ~(error <= 0.1 * change + 100 * eps)
    wanted = jnp.where(is_astray, 16 * size, jnp.where(is_poor, 4 * size, size))
    if problem.model.has_quadratic_costs and _is_cheap(problem):
        wanted = jnp.where(error > eps**0.5, whole, wanted)
    # Undoing the round helps only if the next try will differ, by a larger sample.
    return is_astray & (size < whole), jnp.minimum(wanted, whole)
