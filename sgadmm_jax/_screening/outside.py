"""Measure each scenario's constraints by their own terms, outside the working set too.

The stopping test divides a constraint's violation by the size of its *terms*, which is about
|gradient| |x| plus its own value. It knows those only in the *working set*, the few scenarios whose
constraints are imposed. Before the loop stops, `Screened.check_omitted` calls this module, so that
a scenario whose constraints are tiny beside those cannot be violated unnoticed.

In shapes, m counts the constraints of one scenario.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._newton.linearisation import Linearisation
from .._newton.stopping import relative_error
from .._problem.problem import Problem
from .._problem.scenarios import Scenarios
from .._runtime.arrays import finite_part, generic_direction, max_along_axis
from .._runtime.precision import Precision

# Two directional derivatives stand in for |gradient| |x|. Terms can cancel in them, so their sum is
# multiplied by this.
_CANCELLATION = 10


def violations_by_own_terms(
    problem: Problem, linearisation: Linearisation, rounding: Float[Array, " m"]
) -> Float[Array, " m"]:
    """For each constraint, its largest violation in any scenario, over that scenario's own terms.

    `rounding` is what the stopping test allows for the measured rounding of each constraint.
    """
    model, precision = problem.model, Precision.of(problem.dtype)
    x = linearisation.point[: problem.num_variables]
    directions = jnp.stack(
        [linearisation.magnitude, linearisation.magnitude * generic_direction(x)]
    )

    def scaled_violations(theta: PyTree) -> Float[Array, " m"]:
        values, derivative_along = jax.linearize(lambda x: model.constraints(x, theta), x)
        derivatives = jnp.abs(finite_part(jax.vmap(derivative_along)(directions))).sum(0)
        terms = jnp.where(derivatives > 0, _CANCELLATION * derivatives, precision.floor)
        return relative_error(model.frame.violations(values), terms + jnp.abs(values) + rounding)

    def visit(chunk: Scenarios) -> tuple[Float[Array, " m"], None]:
        return max_along_axis(chunk.map(scaled_violations), 0), None

    worst, _ = problem.scenarios.sweep(visit, width=3 * problem.outputs_per_scenario)
    return problem.scenarios.max(worst)
