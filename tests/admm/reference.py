"""Algorithm 1 in NumPy, for the games of `quadratic`. It shares no code with the package."""

import itertools

import numpy as np


def subgame(matrix, offset, normal, limit):
    """The w and the mu with matrix w + offset + normal' mu = 0, by trying all active sets."""
    for active in map(list, itertools.product([False, True], repeat=len(limit))):
        rows = normal[active]
        system = np.block([[matrix, rows.T], [rows, np.zeros((len(rows),) * 2)]])
        solved = np.linalg.solve(system, np.append(-offset, limit[active]))
        w, multipliers = solved[: len(offset)], np.zeros(len(limit))
        multipliers[active] = solved[len(offset) :]
        if (multipliers >= 0).all() and (normal @ w <= limit + 1e-12).all():
            return w, multipliers
    raise ValueError("The subgame has no solution.")


def iterations(data, x, rho, steps):
    """x, the copies, the duals and the multipliers after each step. rho may differ by scenario."""
    count, n = data["offset"].shape
    rho, duals = np.broadcast_to(rho, count), np.zeros((count, n))
    for _ in range(steps):
        solved = [
            subgame(
                data["matrix"][j] / count + rho[j] * np.eye(n),
                data["offset"][j] / count + duals[j] - rho[j] * x,
                data["normal"][j],
                data["limit"][j],
            )
            for j in range(count)
        ]
        copies, multipliers = map(np.array, zip(*solved, strict=True))
        x = (rho @ copies + duals.sum(0)) / rho.sum()
        duals = duals + rho[:, None] * (copies - x)
        yield x, copies, duals, multipliers


def after(data, x, rho, steps):
    return list(iterations(data, x, rho, steps))[-1]
