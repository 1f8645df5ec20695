"""Tell violated, active and slack rows apart, whatever their scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._compile import compiled
from .._control import irregular, positive_or
from .._inputs import Inputs
from .._model import Model
from .._problem import Problem
from .._residual import Precision
from .._subgame.subgame import finite_part
from .._survey import violations


class Rows(NamedTuple):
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
    def violated(self) -> Bool[Array, "*k m"]:
        """A NaN counts as a violation."""
        return ~(self.violation <= self.margin)


def examine(model: Model, x: Float[Array, " n"], theta: Any) -> Rows:
    """One scenario's rows. Two slopes stand in for the size of a row's terms."""
    precision, size = Precision.of(x.dtype), _size(x)
    rows, along = jax.linearize(lambda x: model.rows(x, theta), x)
    slopes = finite_part(jax.vmap(along)(jnp.stack([size * irregular(x), size])))
    margin = precision.tol * precision.scale(jnp.abs(slopes).sum(0))
    return Rows(violations(model, rows[None])[0], slopes[0], margin)


@compiled
def examine_all(inputs: Inputs) -> Rows:
    """Every scenario's rows at `inputs.x`."""
    problem = Problem(inputs)
    x = problem.model.flatten(inputs.x)
    _, rows = problem.scenarios.sweep(
        lambda chunk: (None, chunk.map(lambda theta: examine(problem.model, x, theta))),
        width=3 * problem.width,
    )
    return Rows(*(part[: inputs.count] for part in rows))


def examine_bounds(model: Model, x: Float[Array, " n"]) -> Rows:
    """The bounds, as one row for each variable."""
    beyond = jnp.maximum(model.lower - x, x - model.upper)
    return Rows(beyond, _size(x), Precision.of(x.dtype).tol * _size(x))


def cost_slopes(problem: Problem, x: Array, length: Array) -> list[Float[Array, " n"]]:
    """The mean absolute pseudogradient, and its mean absolute change over `length`."""

    def slopes(theta: Any) -> Array:
        step = length * irregular(x)
        both = jax.jvp(lambda x: problem.model.gradient(x, theta), (x,), (step,))
        return jnp.abs(finite_part(jnp.concatenate(both)))

    return jnp.split(problem.scenarios.mean(slopes, 2 * problem.width), 2)


@compiled
def cost_margin(inputs: Inputs) -> Float[Array, ""]:
    """How much of the costs' variation around `inputs.x` the tolerance of `solve` leaves open."""
    problem = Problem(inputs)
    x = problem.model.flatten(inputs.x)
    gradient, bend = cost_slopes(problem, x, _size(x))
    return Precision.of(x.dtype).tol * (gradient + bend) @ _size(x)


def _size(x: Array) -> Array:
    return jnp.abs(x) + 1e-3 * jnp.minimum(positive_or(jnp.abs(x).max(), 1), 1)
