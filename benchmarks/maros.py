"""Maros and Meszaros's convex quadratic programmes, as one-player games from zero.

The folder holds the `.mat` files of qpsolvers/maros_meszaros_qpbenchmark, and `values.csv` with
each one's name and optimal value.
"""

import csv
import warnings
from pathlib import Path

import numpy as np
from scipy import io

import sgadmm_jax as sg

_INFINITE, _ACCURACY = 1e19, 1e-6


def compare(path, value, spread):
    """With each variable in a unit of up to `spread` times its own, or as much less."""
    given = io.loadmat(path)
    square, matrix = (given[name].toarray().astype(float) for name in "PA")
    linear, low, high = (given[name].ravel().astype(float) for name in "qlu")
    low, high = np.where(low < -_INFINITE, -np.inf, low), np.where(high > _INFINITE, np.inf, high)
    n, rows = len(linear), matrix[: -len(linear)]
    unit = spread ** np.random.default_rng(0).uniform(-1, 1, n)
    equal = low[:-n] == high[:-n]
    above, below = ~equal & np.isfinite(high[:-n]), ~equal & np.isfinite(low[:-n])
    sides = np.vstack([rows[above], -rows[below]]), np.r_[high[:-n][above], -low[:-n][below]]
    game = sg.Game(
        [lambda x, _: (z := x[0] / unit) @ (square @ z / 2 + linear)],
        lambda x, _: sides[0] @ (x[0] / unit) - sides[1],
        lambda x, _: rows[equal] @ (x[0] / unit) - low[:-n][equal],
        lower=(low[-n:] * unit,),
        upper=(high[-n:] * unit,),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.SolveWarning)
        solution = sg.solve(game, None, (np.zeros(n),), method=sg.Newton(fallback=False))
    z, constant = np.asarray(solution.x[0]) / unit, given["r"].item()
    beyond = np.maximum(low - matrix @ z, matrix @ z - high) / (1 + np.abs(matrix) @ np.abs(z))
    gap = abs(float(solution.costs[0]) + constant - value) / max(1, abs(value), abs(constant))
    right, status = max(gap, beyond.max()) <= _ACCURACY, sg.Status(int(solution.status))
    return {
        "name": path.stem,
        "spread": spread,
        "status": status.name,
        "solved": bool(solution.success and right),
        "false": status == sg.Status.INFEASIBLE or bool(solution.success and not right),
        "steps": int(solution.work.newton_steps),
    }


def problems(folder, part=0, parts=1, spreads=(1.0, 1e3)):
    """Every `parts`-th problem, from number `part` on."""
    with (Path(folder) / "values.csv").open() as file:
        values = [(row["name"], float(row["value"])) for row in csv.DictReader(file)]
    results = [
        compare(Path(folder) / f"{name}.mat", value, spread)
        for name, value in values[part::parts]
        for spread in spreads
    ]
    return {"outcome": "ok", "problems": results, "false": sum(r["false"] for r in results)}
