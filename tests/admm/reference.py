"""Algorithm 1 in NumPy, for the games of `quadratic`. It shares no code with the package.

Each of the S scenarios j has a copy w_j of x, and a dual lambda_j. An iteration solves the subgame
of every scenario, under that scenario's constraints. Its pseudogradient is

    (matrix_j w + offset_j) / S + lambda_j + rho_j (w - x).

Then x becomes sum(rho_j w_j + lambda_j) / sum(rho_j), and each lambda_j gains rho_j (w_j - x).
"""

import itertools

import numpy as np


def subgame(matrix, offset, normal, limit):
    """Solve matrix w + offset + normal' mu = 0 under normal w <= limit, for w and mu.

    It tries every set of binding constraints.
    """
    n = len(offset)
    for binds in map(list, itertools.product([False, True], repeat=len(limit))):
        jacobian = normal[binds]
        kkt_matrix = np.block([[matrix, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])
        point = np.linalg.solve(kkt_matrix, np.append(-offset, limit[binds]))
        w = point[:n]
        multipliers = np.zeros(len(limit))
        multipliers[binds] = point[n:]
        if (multipliers >= 0).all() and (normal @ w <= limit + 1e-12).all():
            return w, multipliers
    raise ValueError("The subgame has no solution.")


def iterations(data, x, rho, steps):
    """x, the copies, the duals and the multipliers after each step. rho may differ by scenario."""
    count, n = data["offset"].shape
    rho = np.broadcast_to(rho, count)
    duals = np.zeros((count, n))
    for _ in range(steps):
        solved = [
            subgame(
                matrix=data["matrix"][j] / count + rho[j] * np.eye(n),
                offset=data["offset"][j] / count + duals[j] - rho[j] * x,
                normal=data["normal"][j],
                limit=data["limit"][j],
            )
            for j in range(count)
        ]
        copies, multipliers = map(np.array, zip(*solved, strict=True))
        x = (rho @ copies + duals.sum(0)) / rho.sum()
        duals = duals + rho[:, None] * (copies - x)
        yield x, copies, duals, multipliers


def after(data, x, rho, steps):
    """x, the copies, the duals and the multipliers after so many steps."""
    return list(iterations(data, x, rho, steps))[-1]
