"""Tell violated, binding and slack constraints apart, whatever their scale.

A solution is exact only to a tolerance, so a binding constraint is never exactly zero. How far from
zero it may be depends on the size of its terms. This module estimates that distance, which it calls
the constraint's *margin*. A constraint is violated above its margin, and slack below minus that.
The analyses use margins to count violations and binding scenarios, and screening to rank them.

In shapes, n counts the variables, and m the constraints of one scenario. `*k` is an axis of
scenarios, if there is one. Here `tol` is the default tolerance of the floating-point type.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.compile import cached_jit
from .._runtime.precision import Precision
from .._runtime.scalars import Scalar
from .model import Model
from .problem import Problem
from .scenarios import Scenarios

# A variable at zero has no size of its own. It is given this fraction of the largest variable's.
_LEAST_RELATIVE_SIZE = 1e-3


class ConstraintMargins(NamedTuple):
    """The constraints at a point, in one scenario or in many.

    Attributes:
        violation: Each constraint's value, or for an equality its absolute value.
        derivative: Its derivative in one fixed direction. Two constraints that agree in this as
            well as in their violation can be taken for copies of each other.
        margin: How far from zero `solve` may leave it, if it is zero in exact arithmetic.
    """

    violation: Float[Array, "*k m"]
    derivative: Float[Array, "*k m"]
    margin: Float[Array, "*k m"]

    @property
    def is_violated(self) -> Bool[Array, "*k m"]:
        """Whether each violation is beyond its margin. A NaN counts as such."""
        return ~(self.violation <= self.margin)


def constraint_margins(model: Model, x: Float[Array, " n"], theta: PyTree) -> ConstraintMargins:
    """The margins of one scenario's constraints, at the default tolerance.

    The stopping test measures a constraint by the size of its terms, |gradient| |x|. That would
    take the whole Jacobian. Two directional derivatives stand in for it here: along the variables'
    sizes, and along those with irregular signs. The sum of their absolute values is the estimate.
    """
    precision = Precision.of(x.dtype)
    sizes = _variable_sizes(x)
    constraints, derivative_along = jax.linearize(
        lambda x: model.constraints(x, theta), jnp.asarray(x)
    )
    directions = jnp.stack([sizes * generic_direction(x), sizes])
    derivatives = finite_part(jax.vmap(derivative_along)(directions))
    term_size = jnp.abs(derivatives).sum(0)
    return ConstraintMargins(
        violation=model.frame.violations(constraints),
        derivative=derivatives[0],
        margin=precision.tol * precision.error_divisor(term_size),
    )


@cached_jit
def all_constraint_margins(problem: Problem, x: Float[Array, " n"]) -> ConstraintMargins:
    """The margins of the constraints in every scenario, with the scenarios along the first axis."""

    def of_chunk(chunk: Scenarios) -> tuple[None, ConstraintMargins]:
        return None, chunk.map(lambda theta: constraint_margins(problem.model, x, theta))

    # Each scenario needs room for its values and for two derivatives.
    _, margins = problem.scenarios.sweep(of_chunk, width=3 * problem.outputs_per_scenario)
    return margins


def bound_margins(model: Model, x: Float[Array, " n"]) -> ConstraintMargins:
    """The margins of the bounds. Each variable's two bounds count as one constraint."""
    sizes = _variable_sizes(x)
    return ConstraintMargins(
        violation=jnp.maximum(model.lower - x, x - model.upper),
        derivative=sizes,
        margin=Precision.of(x.dtype).tol * sizes,
    )


@cached_jit
def cost_margin(problem: Problem, x: Float[Array, " n"]) -> Scalar:
    """By how much the costs may change over a move of x that is within the default tolerance.

    It is tol (|F| + |H v|) . s, averaged over the scenarios. F is the pseudogradient, H its
    Jacobian, s the variables' sizes, and v is s with irregular signs. The term with H gives the
    costs a scale even at a minimum, where F is zero.
    """
    sizes = _variable_sizes(x)

    def gradient_and_change(theta: PyTree) -> Array:
        direction = sizes * generic_direction(x)
        pair = jax.jvp(lambda x: problem.model.gradient(x, theta), (x,), (direction,))
        return jnp.abs(finite_part(jnp.concatenate(pair)))

    means = problem.scenarios.mean(gradient_and_change, width=2 * problem.outputs_per_scenario)
    gradient_size, change_size = jnp.split(means, 2)
    return Precision.of(x.dtype).tol * (gradient_size + change_size) @ sizes


def _variable_sizes(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """A positive size for each variable: |x| plus a small fraction of the largest |x|.

    That largest counts as one if it is above one, and also if it is zero.
    """
    largest = jnp.minimum(positive_or(jnp.abs(x).max(), 1), 1)
    return jnp.abs(x) + _LEAST_RELATIVE_SIZE * largest
