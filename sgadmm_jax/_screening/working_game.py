"""The working game: all the costs, under only the selected constraints of a few scenarios.

If the constraints that are left out are slack, its equilibrium is that of the whole game. So
`formulation` solves it, with an estimate of the costs, and `tangents` differentiates it.

In shapes, n counts the variables, and k those few scenarios.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt.system import Vector
from .._newton.complementarity import ComplementarityProblem
from .._newton.linearisation import Linearisation, point_bounds
from .._problem.problem import Problem
from .._runtime.arrays import finite_part
from .selection import Selection
from .working_constraints import WorkingConstraints


class WorkingGame(ComplementarityProblem):
    """The working game's KKT conditions. A point has x, and then the selected multipliers.

    Args:
        problem: The whole game.
        indices: The working scenarios.
        selection: The constraints of those scenarios that the working game has.
        has_gradient: Whether `linearise` gives the pseudogradient. A caller that needs only the
            Jacobian saves a pass over the scenarios without it.
    """

    def __init__(
        self,
        problem: Problem,
        indices: Int[Array, " k"],
        selection: Selection,
        *,
        has_gradient: bool = True,
    ) -> None:
        self.has_gradient = has_gradient
        self.problem = problem
        self.selection = selection
        self.frame = problem.model.frame.with_constraints(selection.constraint)
        (self.scenarios,) = problem.scenarios.take(indices)

    def split(self, point: Vector) -> list[Array]:
        """x and the multipliers."""
        return jnp.split(point, [self.problem.num_variables])

    def mean_gradient(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The pseudogradient, as a mean over all scenarios."""
        problem = self.problem
        return problem.scenarios.mean(
            lambda theta: problem.model.gradient(x, theta), problem.outputs_per_scenario
        )

    def bounds(self, point: Vector) -> tuple[Vector, Vector]:
        return point_bounds(self.frame.lower, self.frame.upper, self.frame.is_equality, np.True_)

    def kkt_function(self, point: Vector, gradient: Float[Array, " n"] | None = None) -> Vector:
        """Stationarity, then minus the constraints. A `gradient` stands in for the true one."""
        x, multipliers = self.split(point)
        if gradient is None:
            gradient = self.mean_gradient(x)
        table = self.selection.to_table(multipliers)
        values, multiplier_term = self.problem.model.constraints_and_multiplier_term(
            x, self.scenarios.data, table
        )
        return jnp.concatenate([gradient + multiplier_term, -self.selection.take(values)])

    def linearise(self, point: Vector) -> Linearisation:
        """The game at a point, with the exact Jacobian of the costs of all scenarios."""
        x, multipliers = self.split(point)
        constraints = WorkingConstraints(self.problem, self.scenarios, self.selection, multipliers)
        linearised = constraints.linearise_in_forward_mode(x, shares_multipliers=False)
        gradient = self.mean_gradient(x) if self.has_gradient else 0 * x
        return self.frame.linearisation(
            point,
            gradient=gradient,
            gradient_size=jnp.abs(gradient),
            hessian=finite_part(self.problem.mean_jacobian(x)) + linearised.hessian,
            constraints=linearised.values,
            jacobian=finite_part(linearised.jacobian),
        )
