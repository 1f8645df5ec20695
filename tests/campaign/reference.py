"""Plant an equilibrium in dense KKT conditions, and differentiate it. This uses NumPy alone.

In natural variables u with multipliers mu, the conditions are

    stationarity:  matrix u + offset - log / u + (weight * gradient of the rows)' mu = bound forces
    rows:          normal u + bend u^2 - limit <= 0, or = 0 for an equality

The parameter t adds t * push to the offset, and t * shift to the limits.
"""

from typing import NamedTuple

import numpy as np

LOWER = 1e-12  # The lower bound of every variable, just off the pole of its logarithm.
_WORST_CONDITION = 300  # Skeel's number. Float32 can then find three digits of the answer.


class Conditions(NamedTuple):
    """See the module. `weight` says how much of each multiplier acts on each variable."""

    matrix: np.ndarray
    log: np.ndarray
    normal: np.ndarray
    bend: np.ndarray
    weight: np.ndarray


class Equilibrium(NamedTuple):
    """The point to plant. A variable with a bound force is held, and a row with a price binds."""

    u: np.ndarray
    bound_force: np.ndarray
    price: np.ndarray
    slack: np.ndarray


class Planted(NamedTuple):
    """The numbers that make the point an equilibrium, and how it moves with the parameter."""

    offset: np.ndarray
    limit: np.ndarray
    push: np.ndarray
    shift: np.ndarray
    derivative: np.ndarray


def plant(rng, conditions, point):
    """The `Planted` numbers, or `None` if the equilibrium would be badly conditioned."""
    matrix, log, normal, bend, weight = conditions
    u, price = point.u, point.price
    gradient = normal + 2 * bend * u
    offset = point.bound_force - (matrix @ u - log / u + price @ (weight * gradient))
    limit = normal @ u + bend @ u**2 + point.slack
    force = np.abs(matrix).sum(1)
    push = force * rng.normal(size=len(u))
    shift = rng.normal(size=len(limit))

    # The derivative solves the conditions of the free variables and the binding rows.
    free, binding = point.bound_force == 0, price != 0
    curvature = matrix + np.diag(log / u**2 + 2 * price @ (weight * bend))
    jacobian = np.block(
        [
            [curvature[free][:, free], (weight * gradient)[binding][:, free].T],
            [gradient[binding][:, free], np.zeros((binding.sum(),) * 2)],
        ]
    )
    sizes = np.append(np.maximum(u[free], 1), np.abs(price[binding]))
    terms = np.abs(jacobian) @ sizes + np.abs(np.append(offset[free], limit[binding]))
    inverse = np.linalg.inv(jacobian * sizes / terms[:, None])
    if np.abs(inverse).sum(1).max() > _WORST_CONDITION:
        return None
    change = sizes * (inverse @ (np.append(-push[free], shift[binding]) / terms))
    derivative = np.zeros(len(u))
    derivative[free] = change[: free.sum()]
    return Planted(offset=offset, limit=limit, push=push, shift=shift, derivative=derivative)
