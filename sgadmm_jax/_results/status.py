"""How a solve ended, and what to do about it.

The solver's loop carries a `Status` as an integer, and `Solution.message` looks up its advice here.
"""

import enum

import numpy as np


class Status(enum.IntEnum):
    """How a solve ended. `solution.status == Status.SOLVED` works inside and outside `jit`.

    Attributes:
        SOLVED: Every KKT equation holds to `tol`, relative to the size of its own terms.
        MAX_ITERATIONS: The limit on iterations was reached.
        INFEASIBLE: Farkas's test has shown that the constraints conflict.
        NONFINITE: A function or its derivative gave a NaN or an infinity.
        STALLED: The residual stopped falling.
        DIVERGED: The decisions grew without limit.
        STOPPED_EARLY: ADMM has met the user's `stop_below`, but the residual is above `tol`.
        INVALID_INPUT: A traced argument, which could not be checked beforehand, is out of range.
        TIME_LIMIT: The limit on time was reached.
    """

    SOLVED = 0
    MAX_ITERATIONS = 1
    INFEASIBLE = 2
    NONFINITE = 3
    STALLED = 4
    DIVERGED = 5
    STOPPED_EARLY = 6
    INVALID_INPUT = 7
    TIME_LIMIT = 8


def tally(statuses: np.ndarray) -> str:
    """How many there are of each, by name, as in "3 SOLVED, 1 STALLED"."""
    codes, counts = np.unique(statuses, return_counts=True)
    return ", ".join(
        f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)
    )


class SolveWarning(RuntimeWarning):
    """Issued when a solve outside `jit` ends with any status but `SOLVED`."""


RUNNING = -1  # The status of a solve that has not ended. It never reaches a user.

_KINK = (
    "A kink at the answer can also cause this status, unless it is written with abs, maximum or a "
    "norm. Write abs(v) <= c as two constraints if c can be near zero."
)

# It is added to the advice for a solve that has stalled without any iteration of ADMM on all
# scenarios.
FALLBACK = (
    " ADMM has not been tried, and may help if the game is monotone: give"
    " method=Newton(fallback=True)."
)

ADVICE = {
    Status.SOLVED: "The KKT residual over all scenarios is within tolerance.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise max_iterations, or continue with warm_start. "
        + _KINK
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached. Raise time_limit, or continue with warm_start. " + _KINK
    ),
    Status.INFEASIBLE: (
        "No decision meets the constraints of every scenario. Relax them, or drop the scenarios "
        "in conflict. If a constraint is not convex, the verdict is local: try another x0."
    ),
    Status.NONFINITE: (
        "Check that scenario's data, and give bounds and an x0 inside each function's domain. "
        + _KINK
    ),
    Status.STALLED: (
        "The residual stopped falling. If it is small, loosen tol or use float64. If not, the "
        "game may have no equilibrium or not be monotone: run diagnose, or try another x0. " + _KINK
    ),
    Status.DIVERGED: (
        "The decisions grew without limit. A cost may be unbounded below or the game not "
        "monotone: add bounds, check the signs of the costs, or run diagnose."
    ),
    Status.STOPPED_EARLY: (
        "The paper's stopping rule fired while the KKT residual was above tolerance, so x is "
        "not known to be an equilibrium. Lower stop_below, or leave it out."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is out of range: lower is above upper, weights are negative or all "
        "zero, tol or a share is not positive, a CVaR's numbers are not fractions, or x0 is not "
        "finite. Outside jit, the error names it."
    ),
}
