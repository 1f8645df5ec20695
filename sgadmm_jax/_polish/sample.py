"""A sample of the scenarios whose costs stand in for the mean cost during a round."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import positive_or
from .._runtime.control import repeat

_LEAST, _MOST = 12, 1024


def sample_step(problem: Problem) -> int:
    """The sample takes every so-manieth scenario, so its Jacobian costs an eighth of a pass."""
    scenarios = problem.scenarios
    wanted = min(max(_LEAST, scenarios.count // (8 * problem.variables)), _MOST)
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


class Sums(NamedTuple):
    """Weighted sums of pseudogradients, or their Jacobians."""

    even: Array
    odd: Array
    control: Array


class CostModel(NamedTuple):
    """How the sample's pseudogradient stands in for the mean one during a round.

    Attributes:
        controlled: Whether the control variate is in use.
        shift: What makes it exact at the start of the round.
    """

    controlled: Bool[Array, ""]
    shift: Float[Array, " n"]


class Sample:
    """`parts` strides through the scenarios. At `sample_step` parts it is all of them."""

    def __init__(self, problem: Problem, centres: PyTree, parts: Int[Array, ""]) -> None:
        self.problem, self.centres, self.parts = problem, centres, parts
        self.step = sample_step(problem)

    def sums(self, z: Float[Array, " n"]) -> tuple[Sums, Float[Array, ""]]:
        """Over each half of the sample, and the control variate; then the sample's weight."""
        problem = self.problem

        def visit(chunk: Scenarios, halves: Array, made_up: Array) -> Array:
            gradients = chunk.map(lambda theta: problem.model.gradient(z, theta))
            # A made-up scenario may lie outside the domain, and must not spoil the real ones.
            real = (halves * chunk.weights[:, None]).T @ jnp.where(made_up, 0, gradients)
            return jnp.vstack([real, chunk.weights @ jnp.where(made_up, gradients, 0)])

        def add(offset: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            part, weight = self._part(offset)
            place = np.arange(part.padded)
            made_up = jnp.asarray((place[:, None] >= part.padded - 2) & (self.step > 1))
            halves = jnp.asarray(np.eye(2)[place % 2], z.dtype)
            width = problem.variables * problem.width // 8 + problem.width
            sums = part.total(visit, halves, made_up, width=width)
            return totals[0] + sums, totals[1] + weight

        totals = (jnp.zeros((3, len(z)), z.dtype), jnp.zeros((), z.dtype))
        sums, weight = (
            repeat(self.parts, add, totals, z) if self.step > 1 else add(self.parts, totals)
        )
        return Sums(*sums), weight

    def _part(self, offset: Int[Array, ""]) -> tuple[Scenarios, Float[Array, ""]]:
        """One stride, then the two made-up scenarios; and the weight of the stride."""
        scenarios = self.problem.scenarios
        if self.step == 1:
            return scenarios, jnp.ones((), scenarios.weights.dtype)
        part = scenarios.stride(offset, self.step, spare=2)
        place = np.arange(part.padded) - part.padded + 2

        def fill(leaf: Array, both: Array | None) -> Array:
            if both is None:
                return leaf
            return jnp.where((place < 0).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, both[place % 2])

        signs = np.select([place == 0, place == 1], [1, -1]) / scenarios.devices
        weights = part.weights + signs.astype(part.weights.dtype)
        data = jax.tree.map(fill, part.data, self.centres)
        return dataclasses.replace(part, data=data, weights=weights), part.sum(part.weights)

    def may_control(self, values: Sums, jacobians: Sums, weight: Array) -> Bool[Array, ""]:
        """Whether the control variate is a small correction, to a sample not yet found wanting.

        The mean of real scenarios can be a singular or meaningless one.
        """
        own = jnp.abs(jnp.diagonal(jacobians.even + jacobians.odd)) / positive_or(weight, 1)
        small = (jnp.abs(jnp.diagonal(jacobians.control)) <= own).all()
        return (self.parts == 1) & small & jnp.isfinite(values.control).all()

    def sure_curvature(self, jacobians: Sums, weight: Array) -> Float[Array, "n n"]:
        """The sample's curvature, cut down to what both of its halves support.

        It sets the scale of the residual, which one stiff scenario must not inflate.
        """
        total = jacobians.even + jacobians.odd
        lesser = jnp.minimum(jnp.abs(jacobians.even), jnp.abs(jacobians.odd))
        supported = jnp.maximum(jnp.abs(total), 8 * lesser * self.step / self.parts)
        return jnp.clip(total / positive_or(weight, 1), -supported, supported)


def mean_of(sums: Sums, weight: Array, controlled: Bool[Array, ""]) -> Array:
    """The sample's estimate of the mean over all scenarios."""
    return (sums.even + sums.odd) / positive_or(weight, 1) + jnp.where(controlled, sums.control, 0)
