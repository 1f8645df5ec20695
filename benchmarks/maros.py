"""Maros and Meszaros's convex quadratic programmes, as one-player games that start from zero.

The suite `maros` runs `problems`. Its folder holds the `.mat` files of
qpsolvers/maros_meszaros_qpbenchmark, and `values.csv` with each one's name and optimal value. A
file's arrays say: minimise z'Pz / 2 + q'z + r, with l <= A z <= u. The last n rows of A are the
bounds on the n variables.
"""

import csv
import warnings
from pathlib import Path

import numpy as np
from scipy import io

import sgadmm_jax as sg

_INFINITE = 1e19  # A limit beyond this is no limit.
_ACCURACY = 1e-6  # Of the optimal value and of each constraint, relative to their terms.


def compare(path, value, spread):
    """Solve one programme with no fallback, and check the answer against the optimal `value`.

    The solver sees each variable times a random factor between 1 / spread and spread.
    """
    arrays = io.loadmat(path)
    hessian, matrix = (arrays[name].toarray().astype(float) for name in ("P", "A"))
    linear, low, high = (arrays[name].ravel().astype(float) for name in ("q", "l", "u"))
    constant = arrays["r"].item()
    low = np.where(low < -_INFINITE, -np.inf, low)
    high = np.where(high > _INFINITE, np.inf, high)
    scale = spread ** np.random.default_rng(0).uniform(-1, 1, len(linear))

    game = _scaled_game(hessian, linear, matrix, low, high, scale)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SolveWarning)
        solution = sg.solve(game, None, (np.zeros(len(linear)),), method=sg.Newton(fallback=False))

    z = np.asarray(solution.x[0]) / scale
    violations = np.maximum(low - matrix @ z, matrix @ z - high) / (1 + np.abs(matrix) @ np.abs(z))
    gap = abs(float(solution.costs[0]) + constant - value) / max(1, abs(value), abs(constant))
    is_right = max(gap, violations.max()) <= _ACCURACY
    status = sg.Status(int(solution.status))
    return {
        "name": path.stem,
        "spread": spread,
        "status": status.name,
        "solved": bool(solution.success and is_right),
        "false": status == sg.Status.INFEASIBLE or bool(solution.success and not is_right),
        "steps": int(solution.work.newton_steps),
    }


def _scaled_game(hessian, linear, matrix, low, high, scale):
    """The programme, without its constant, as a game in the variables `scale * z`."""
    n = len(linear)
    lower, upper = low[-n:], high[-n:]
    matrix, low, high = matrix[:-n], low[:-n], high[:-n]
    is_equality = low == high
    has_high = ~is_equality & np.isfinite(high)
    has_low = ~is_equality & np.isfinite(low)
    inequality_matrix = np.vstack([matrix[has_high], -matrix[has_low]])
    inequality_limit = np.r_[high[has_high], -low[has_low]]

    def cost(x, _):
        z = x[0] / scale
        return z @ (hessian @ z / 2 + linear)

    return sg.Game(
        [cost],
        constraints=lambda x, _: inequality_matrix @ (x[0] / scale) - inequality_limit,
        equalities=lambda x, _: matrix[is_equality] @ (x[0] / scale) - low[is_equality],
        lower=(lower * scale,),
        upper=(upper * scale,),
    )


def problems(folder, part=0, parts=1, spreads=(1.0, 1e3)):
    """Solve and check every `parts`-th programme from number `part` on, at each of the spreads."""
    with (Path(folder) / "values.csv").open() as file:
        values = [(row["name"], float(row["value"])) for row in csv.DictReader(file)]
    results = [
        compare(Path(folder) / f"{name}.mat", value, spread)
        for name, value in values[part::parts]
        for spread in spreads
    ]
    return {"outcome": "ok", "problems": results, "false": sum(r["false"] for r in results)}
