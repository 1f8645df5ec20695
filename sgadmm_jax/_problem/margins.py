"""Tell violated, active and slack rows apart, whatever their scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.compile import compiled
from .._runtime.precision import Precision
from .model import Model
from .problem import Problem


class ConstraintMargins(NamedTuple):
    """Rows at a point, in one scenario or many.

    Attributes:
        violation: Negative where a row is slack.
        slope: The derivative in one fixed direction, which tells equal rows from unequal ones.
        margin: How far from zero `solve` may leave a row that is zero in exact arithmetic.
    """

    violation: Float[Array, "*k m"]
    slope: Float[Array, "*k m"]
    margin: Float[Array, "*k m"]

    @property
    def is_violated(self) -> Bool[Array, "*k m"]:
        """A NaN counts as a violation."""
        return ~(self.violation <= self.margin)


def constraint_margins(model: Model, x: Float[Array, " n"], theta: Any) -> ConstraintMargins:
    """One scenario's rows. Two slopes stand in for the size of a row's terms."""
    precision, size = Precision.of(x.dtype), _size(x)
    rows, along = jax.linearize(lambda x: model.constraints(x, theta), jnp.asarray(x))
    slopes = finite_part(jax.vmap(along)(jnp.stack([size * generic_direction(x), size])))
    margin = precision.tol * precision.error_divisor(jnp.abs(slopes).sum(0))
    return ConstraintMargins(model.frame.violations(rows), slopes[0], margin)


@compiled
def all_constraint_margins(problem: Problem, x: Float[Array, " n"]) -> ConstraintMargins:
    """Every scenario's rows."""
    _, rows = problem.scenarios.sweep(
        lambda chunk: (None, chunk.map(lambda theta: constraint_margins(problem.model, x, theta))),
        width=3 * problem.outputs_per_scenario,
    )
    return rows


def bound_margins(model: Model, x: Float[Array, " n"]) -> ConstraintMargins:
    """The bounds, as one row for each variable."""
    beyond = jnp.maximum(model.lower - x, x - model.upper)
    return ConstraintMargins(beyond, _size(x), Precision.of(x.dtype).tol * _size(x))


def cost_slopes(problem: Problem, x: Array, length: Array) -> list[Float[Array, " n"]]:
    """The mean absolute pseudogradient, and its mean absolute change over `length`."""

    def slopes(theta: Any) -> Array:
        step = length * generic_direction(x)
        both = jax.jvp(lambda x: problem.model.gradient(x, theta), (x,), (step,))
        return jnp.abs(finite_part(jnp.concatenate(both)))

    return jnp.split(problem.scenarios.mean(slopes, 2 * problem.outputs_per_scenario), 2)


@compiled
def cost_margin(problem: Problem, x: Float[Array, " n"]) -> Float[Array, ""]:
    """How much of the costs' variation around `x` the tolerance of `solve` leaves open."""
    gradient, bend = cost_slopes(problem, x, _size(x))
    return Precision.of(x.dtype).tol * (gradient + bend) @ _size(x)


def _size(x: Array) -> Array:
    return jnp.abs(x) + 1e-3 * jnp.minimum(positive_or(jnp.abs(x).max(), 1), 1)
