"""Count how the solves of games with a known answer ended, for the suites that plant one."""

import collections
from typing import NamedTuple


class Check(NamedTuple):
    """One solve, with an independent measure of its answer.

    Attributes:
        seed: That of the game.
        status: The name of the solve's status.
        error: The error of the KKT conditions at its answer, as NumPy computes it.
    """

    seed: int
    status: str
    error: float


def tally_checks(checks, limit):
    """A suite's record. A `SOLVED` is false unless its error is at most `limit`."""
    errors = [check.error for check in checks if check.status == "SOLVED"]
    return {
        "outcome": "ok",
        "statuses": collections.Counter(check.status for check in checks),
        "false": sum(not error <= limit for error in errors),
        "worst": max([0.0, *errors]),
        "failed": [
            check for check in checks if not (check.status == "SOLVED" and check.error <= limit)
        ],
    }
