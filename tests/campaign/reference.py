"""Plant an equilibrium in dense KKT conditions, and differentiate it. This uses NumPy alone.

`blocks` and `crowds` choose a point and its multipliers mu. `plant` then finds the `offset` and the
`limit` that make it an equilibrium. In *natural* variables u, which are the solver's variables
divided by their units, the conditions are

    stationarity:  matrix u + offset - log / u + (weight * J)' mu = the bound duals
    constraints:   normal u + bend u^2 - limit <= 0, or = 0 for an equality

where J is the Jacobian of the constraints. The derivative is taken in a parameter t, which adds
t * push to the offset, and t * shift to the limits.
"""

from typing import NamedTuple

import numpy as np

LOWER = 1e-12  # The lower bound of every variable, just off the pole of its logarithm.
_WORST_CONDITION = 300  # Skeel's number. Float32 can then find three digits of the answer.


class Conditions(NamedTuple):
    """The coefficients of the KKT conditions, for n variables and m constraints.

    Attributes:
        matrix: The Jacobian of the pseudogradient's affine part, of the shape (n, n).
        log: How many times each variable's logarithm is taken off its player's cost.
        normal: The constraints' linear coefficients, of the shape (m, n).
        bend: Their coefficients of the squared variables, of that shape too.
        weight: How much of each multiplier acts on each variable, of that shape too.
    """

    matrix: np.ndarray
    log: np.ndarray
    normal: np.ndarray
    bend: np.ndarray
    weight: np.ndarray


class Equilibrium(NamedTuple):
    """The point to plant.

    Attributes:
        u: The natural variables.
        bound_duals: They are positive for the variables on their lower bound, and otherwise zero.
        multipliers: They are zero except for the constraints that bind.
        slack: How far each constraint is from binding.
    """

    u: np.ndarray
    bound_duals: np.ndarray
    multipliers: np.ndarray
    slack: np.ndarray


class Planted(NamedTuple):
    """The numbers that make the point an equilibrium, and how it moves with the parameter.

    Attributes:
        offset: The constant term of the pseudogradient.
        limit: The constraints' right-hand sides.
        push: The derivative of the offset in the parameter.
        shift: The derivative of the limits.
        derivative: The derivative of the equilibrium's u.
    """

    offset: np.ndarray
    limit: np.ndarray
    push: np.ndarray
    shift: np.ndarray
    derivative: np.ndarray


def plant(rng, conditions, point):
    """The `Planted` numbers, or `None` if the equilibrium would be badly conditioned."""
    matrix, log, normal, bend, weight = conditions
    u, multipliers = point.u, point.multipliers
    jacobian = normal + 2 * bend * u
    multiplier_jacobian = weight * jacobian
    offset = point.bound_duals - (matrix @ u - log / u + multipliers @ multiplier_jacobian)
    limit = normal @ u + bend @ u**2 + point.slack
    push = np.abs(matrix).sum(1) * rng.normal(size=len(u))
    shift = rng.normal(size=len(limit))

    # The derivative solves the conditions of the free variables and the binding constraints.
    is_free = point.bound_duals == 0
    binds = multipliers != 0
    hessian = matrix + np.diag(log / u**2 + 2 * multipliers @ (weight * bend))
    kkt_matrix = np.block(
        [
            [hessian[is_free][:, is_free], multiplier_jacobian[binds][:, is_free].T],
            [jacobian[binds][:, is_free], np.zeros((binds.sum(),) * 2)],
        ]
    )
    # Each unknown is scaled by its size, and each equation by the size of its terms.
    sizes = np.append(np.maximum(u[is_free], 1), np.abs(multipliers[binds]))
    terms = np.abs(kkt_matrix) @ sizes + np.abs(np.append(offset[is_free], limit[binds]))
    inverse = np.linalg.inv(kkt_matrix * sizes / terms[:, None])
    if np.abs(inverse).sum(1).max() > _WORST_CONDITION:
        return None
    change = sizes * (inverse @ (np.append(-push[is_free], shift[binds]) / terms))
    derivative = np.zeros(len(u))
    derivative[is_free] = change[: is_free.sum()]
    return Planted(offset=offset, limit=limit, push=push, shift=shift, derivative=derivative)
