"""A sample of the scenarios whose costs stand in for the mean cost during a round."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._problem.survey import Survey
from .._runtime.arrays import positive_or
from .._runtime.control import repeat
from .._runtime.linear import invert

_LEAST, _MOST = 12, 1024
_MANY_VARIABLES = 50
_GROUPS = 12
_MISFIT = 0.03  # The part of the sample's error that calibration may leave.
_MOVED = 2.0  # The weight that it may move, in all.


def sample_step(problem: Problem) -> int:
    """The sample takes every so-manieth scenario, so its Jacobian costs an eighth of a pass."""
    scenarios = problem.scenarios
    # A Jacobian that is not kept is most of the work in a large game, even from a few scenarios.
    large = problem.variables > _MANY_VARIABLES and not problem.model.quadratic_costs
    least = _LEAST // 2 if large else _LEAST
    wanted = min(max(least, scenarios.count // (8 * problem.variables)), _MOST)
    step = max(1, round(scenarios.padded / -(-wanted // scenarios.devices)))
    # An odd step is less likely to fall in with a period of the data.
    return step if step < 3 else step | 1


def centres(problem: Problem) -> PyTree:
    """Two made-up scenarios: the mean of all, and the mean of the first sample.

    The difference of their gradients is a control variate. It removes the sample's error
    wherever that is linear in the data, as it is for random prices or weight matrices.
    """
    step = sample_step(problem)
    if step == 1:
        return None
    means = (problem.scenarios.centre(), problem.scenarios.stride(jnp.int32(0), step).centre())
    return jax.tree.map(lambda *both: jnp.stack(both), *means)


def groups_of(problem: Problem) -> int:
    """Two halves, or more to calibrate: for a fit to be no chance, half as many as equations."""
    calibrates = sample_step(problem) > 1 and problem.model.quadratic_costs
    return min(max(problem.variables // 4 * 2, 2), _GROUPS) if calibrates else 2


class Sums(NamedTuple):
    """Weighted sums of pseudogradients or their Jacobians: by group, and the control variate."""

    groups: Array
    control: Array


class CostModel(NamedTuple):
    """How the sample's pseudogradient stands in for the mean one during a round.

    Attributes:
        controlled: Whether the control variate is in use.
        mix: The factor of each group's sum.
        shift: What makes it exact at the start of the round.
    """

    controlled: Bool[Array, ""]
    mix: Float[Array, " groups"]
    shift: Float[Array, " n"]

    def mean(self, sums: Sums) -> Array:
        """The estimate of the mean over all scenarios, before the shift."""
        mixed = self.mix @ sums.groups.reshape(len(self.mix), -1)
        return mixed.reshape(sums.control.shape) + jnp.where(self.controlled, sums.control, 0)


class Sample:
    """`parts` strides through the scenarios. At `sample_step` parts it is all of them."""

    def __init__(self, problem: Problem, centres: PyTree, parts: Int[Array, ""]) -> None:
        self.problem, self.centres, self.parts = problem, centres, parts
        self.step, self.groups = sample_step(problem), groups_of(problem)

    def sums(self, z: Float[Array, " n"]) -> tuple[Sums, Float[Array, " groups"]]:
        """The sums, and each group's weight. The scenarios are dealt to the groups in turn."""
        problem, groups = self.problem, self.groups

        def dealt(values: Array) -> Array:
            whole = jnp.pad(values, ((0, -len(values) % groups), (0, 0)))
            return whole.reshape(-1, groups, values.shape[1]).sum(0)

        def visit(chunk: Scenarios) -> tuple[None, Array]:
            gradients = chunk.map(lambda theta: problem.model.gradient(z, theta))
            return None, chunk.weights[:, None] * gradients

        def add(offset: Array, totals: tuple[Sums, Array]) -> tuple[Sums, Array]:
            part, width = self._part(offset), problem.variables * problem.width // 8 + problem.width
            terms = part.sweep(visit, width=width)[1]
            # A made-up scenario may lie outside the domain, and must not spoil the real ones.
            real = part.padded - 2 * (self.step > 1)
            sums = Sums(dealt(terms[:real]), terms[real:].sum(0))
            found = (sums, dealt(part.weights[:real, None])[:, 0])
            return jax.tree.map(lambda total, own: total + part.sum(own[None]), totals, found)

        none = jnp.zeros((groups, len(z)), z.dtype)
        totals = (Sums(none, none[0]), none[:, 0])
        return repeat(self.parts, add, totals, z) if self.step > 1 else add(self.parts, totals)

    def _part(self, offset: Int[Array, ""]) -> Scenarios:
        """One stride, and then the two made-up scenarios."""
        scenarios = self.problem.scenarios
        if self.step == 1:
            return scenarios
        part = scenarios.stride(offset, self.step, spare=2)
        place = np.arange(part.padded) - part.padded + 2

        def fill(leaf: Array, both: Array | None) -> Array:
            if both is None:
                return leaf
            return jnp.where((place < 0).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, both[place % 2])

        signs = np.select([place == 0, place == 1], [1, -1]) / scenarios.devices
        weights = part.weights + signs.astype(part.weights.dtype)
        data = jax.tree.map(fill, part.data, self.centres)
        return dataclasses.replace(part, data=data, weights=weights)

    def fitted(
        self, values: Sums, jacobians: Sums, weights: Array, seen: Survey, inexact: Array
    ) -> CostModel:
        """The model for a round that starts where the survey was.

        Until it is known to be `inexact`, calibration could spoil a curvature that is right.
        """
        total = positive_or(weights.sum(), 1)
        controlled = self.may_control(values, jacobians, total) if self.step > 1 else np.False_
        mix = jnp.ones_like(weights) / total
        model = CostModel(jnp.asarray(controlled), mix, seen.gradient)
        if self.groups > 2:
            change = _calibration(values, weights, seen.gradient - model.mean(values), seen)
            model = model._replace(mix=jnp.where(inexact, mix + change, mix))
        return model._replace(shift=seen.gradient - model.mean(values))

    def may_control(self, values: Sums, jacobians: Sums, weight: Array) -> Bool[Array, ""]:
        """Whether the control variate is a small correction, to a sample not yet found wanting.

        The mean of real scenarios can be a singular or meaningless one.
        """
        own = jnp.abs(jnp.diagonal(jacobians.groups, 0, 1, 2).sum(0)) / weight
        small = (jnp.abs(jnp.diagonal(jacobians.control)) <= own).all()
        return (self.parts == 1) & small & jnp.isfinite(values.control).all()

    def sure_curvature(self, jacobians: Sums, weights: Array) -> Float[Array, "n n"]:
        """The sample's curvature, cut down to what both of its halves support.

        It sets the scale of the residual, which one stiff scenario must not inflate.
        """
        even, odd = (sum(jacobians.groups[k] for k in range(h, self.groups, 2)) for h in (0, 1))
        total, lesser = even + odd, jnp.minimum(jnp.abs(even), jnp.abs(odd))
        supported = jnp.maximum(jnp.abs(total), 8 * lesser * self.step / self.parts)
        return jnp.clip(total / positive_or(weights.sum(), 1), -supported, supported)


def _calibration(values: Sums, weights: Array, error: Array, seen: Survey) -> Array:
    """The least change of the mix that explains the error, as in Deville and Särndal; or zero.

    If the costs depend on a few features of a scenario, such as a total and its square, it gives
    the sample their true means. The sample is then exact at every x.
    """
    each, total = positive_or(weights, jnp.inf), positive_or(weights.sum(), 1)
    unit, eps = positive_or(seen.gradient_size, jnp.inf), float(jnp.finfo(error.dtype).eps)
    apart = values.groups - weights[:, None] * values.groups.sum(0)[None, :] / total
    apart, error = apart / each[:, None] / unit[None, :], error / unit
    products = apart @ apart.T
    ridge = eps**0.7 * jnp.trace(products) + eps**1.4
    inverse = invert(products + ridge * np.eye(len(each), dtype=error.dtype))
    moved = inverse @ (apart @ error)
    moved += inverse @ (apart @ (error - moved @ apart))  # The ridge's bias would cost a round.
    explains = jnp.abs(error - moved @ apart).max() < _MISFIT * jnp.abs(error).max()
    change = moved / each - jnp.where(weights > 0, moved, 0).sum() / total
    return jnp.where(explains & (jnp.abs(moved).sum() < _MOVED), change, 0)
