"""What the check of a point has found, as a few scalars.

`check` fills in this record. `progress`, `termination` and `phases` decide from it alone, so a test
can call them without a game.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves. A *round*
is one Newton search to its end, or one run of ADMM's iterations.
"""

from typing import NamedTuple

from .._newton.search import Outcome
from .._runtime.scalars import AnyFlag, Code, Flag, Scalar


class Findings(NamedTuple):
    """What is known of a point, for the problem that the loop is solving in its present phase.

    Attributes:
        opens_round: Whether the last round has ended or been interrupted here.
        outcome: How that round stands, as an `Outcome`.
        is_finite: Whether the user's functions and the residual are finite.
        is_sound: Whether moreover all scenarios were visited, the round is not to be undone, and
            the method has not flung the point far away.
        residual: The KKT residual.
        violation: The largest scaled violation of a constraint.
        is_feasible: Whether that is within tolerance.
        is_solved: Whether the point is sound and passes the stopping test.
        is_sharp: Whether, if it passes, no further round is worth trying to improve it.
        follows_pass: Whether a round has just ended, and an earlier point had passed the test.
        has_negligible: Whether some second stages have yet to be solved by themselves, because
            their costs count for so little that the residual cannot vouch for them.
        is_proof: Whether the point's multipliers pass Farkas's test of infeasibility.
        is_infeasible: Whether the solve can end with the verdict that the game is infeasible.
        is_far: Whether the decisions are beyond any plausible size.
        has_diverged: Whether moreover it is the game that has driven them there.
        meets_stop_rule: Whether ADMM's own residual meets the user's `stop_below`.
    """

    opens_round: Flag
    outcome: Code
    is_finite: Flag
    is_sound: Flag
    residual: Scalar
    violation: Scalar
    is_feasible: Flag
    is_solved: Flag
    is_sharp: Flag
    follows_pass: Flag
    has_negligible: AnyFlag
    is_proof: AnyFlag
    is_infeasible: Flag
    is_far: Flag
    has_diverged: Flag
    meets_stop_rule: AnyFlag

    @property
    def ends_round(self) -> Flag:
        """Whether the last round is over here, and has not merely been interrupted."""
        return self.opens_round & (self.outcome != Outcome.INTERRUPTED)
