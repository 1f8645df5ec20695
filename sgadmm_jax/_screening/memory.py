"""What the screened formulation carries from one point to the next.

The solver's loop holds this `Memory` without looking inside, and `Screened` updates it. The
*working set* is the few scenarios whose constraints are imposed. A *round* is one solve under those
constraints, with the costs of a sample, and it opens with a pass over all scenarios.

In shapes, n counts the variables, S the scenarios, m the constraints of one scenario, and r the
constraints that are selected from the working set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.full_pass import NO_FAULT, FullPass
from .._problem.problem import Problem
from .._runtime.scalars import Count, Flag
from .cost_sample import SampledCosts
from .sample_size import LastGood
from .working_constraints import uses_reverse_mode
from .working_set import WorkingSet, num_working_constraints

# It is tiny, so that any violation counts until the constraints' sizes have been measured.
_FIRST_DIVISOR = 1e-11


class Round(NamedTuple):
    """What is settled when a round opens.

    Attributes:
        working: The working set.
        full_pass: The pass over all scenarios with which the round opened.
        sample_size: The size of the sample of the costs, in strides. A stride is one set of evenly
            spaced scenarios.
        is_newly_screened: Whether the working set was chosen anew.
        is_rejected: Whether the round before is best undone, because its sample misled it.
        is_overlooked: The constraints whose violation in some scenario is small beside their terms
            in the working set, but too large beside that scenario's own terms.
    """

    working: WorkingSet
    full_pass: FullPass
    sample_size: Count
    is_newly_screened: Flag
    is_rejected: Flag
    is_overlooked: Bool[Array, " m"]


class CostModel(NamedTuple):
    """The estimate of the mean costs that a round works with.

    Attributes:
        costs: The sample's costs at `x`, with a gradient that is shifted to be exact where the
            round opened. If they are quadratic, their curvature is kept while the sample is.
        x: The last point that was evaluated.
        shift: The true pseudogradient minus the sample's, where the round opened.
        sample_size: The size of the sample that gave the curvature. Zero forces a new sample.
    """

    costs: SampledCosts
    x: Float[Array, " n"]
    shift: Float[Array, " n"]
    sample_size: Count

    def gradient_at(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The pseudogradient that the model predicts at another point."""
        return self.costs.gradient + self.costs.hessian @ (x - self.x)


class ConstraintScales(NamedTuple):
    """For each of a scenario's constraints, its largest sizes in the working set.

    Attributes:
        divisors: What the stopping test divides its violation by.
        weights: The factor that makes its violation comparable with the others', in screening.
    """

    divisors: Float[Array, " m"]
    weights: Float[Array, " m"]


class Memory(NamedTuple):
    """All that the screened formulation remembers.

    Attributes:
        round: The present round.
        cost_model: Its estimate of the costs.
        last_good: The last opening of a round at which all was well.
        scales: The sizes of the constraints.
        jacobian: The selected constraints' Jacobian, if they are affine and it is taken row by row
            in reverse mode. Otherwise it is `None`.
        multipliers: The multipliers of all scenarios, or `None` if only the working set has any.
    """

    round: Round
    cost_model: CostModel
    last_good: LastGood
    scales: ConstraintScales
    jacobian: Float[Array, "r n"] | None
    multipliers: Float[Array, "S m"] | None

    @classmethod
    def first(cls, problem: Problem, working: WorkingSet, multipliers: Array | None) -> "Memory":
        """Placeholders of the right shapes, which the first evaluation fills in."""
        n, dtype, no = problem.num_variables, problem.dtype, jnp.array(False)
        per_variable = jnp.ones(n, dtype)
        per_constraint = jnp.ones(problem.num_constraints, dtype)
        jacobian = None
        if problem.model.has_affine_constraints and uses_reverse_mode(problem):
            jacobian = jnp.zeros((num_working_constraints(problem), n), dtype)
        full_pass = FullPass(
            costs=jnp.full(problem.model.num_players, jnp.nan, dtype),
            gradient=per_variable,
            gradient_size=per_variable,
            worst_violation=per_constraint,
            fault=jnp.full(2, NO_FAULT),
        )
        costs = SampledCosts(
            gradient=per_variable,
            hessian=jnp.zeros((n, n), dtype),
            supported=per_variable,
            has_control_variate=no,
        )
        return cls(
            round=Round(
                working=working,
                full_pass=full_pass,
                sample_size=jnp.int32(1),
                is_newly_screened=no,
                is_rejected=no,
                is_overlooked=jnp.zeros(problem.num_constraints, bool),
            ),
            cost_model=CostModel(
                costs=costs, x=per_variable, shift=per_variable, sample_size=jnp.int32(0)
            ),
            last_good=LastGood(x=per_variable, gradient=per_variable, equation_scales=per_variable),
            scales=ConstraintScales(
                divisors=_FIRST_DIVISOR * per_constraint,
                weights=per_constraint,
            ),
            jacobian=jacobian,
            multipliers=multipliers,
        )
