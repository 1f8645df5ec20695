"""The result of `verify`, which `players` and `members` both build."""

from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.summary import Summary, format_vector

# A common mistake is to verify a two-stage solution on new scenarios, for which its y was not made.
OTHER_SCENARIOS_HINT = (
    "The solution's y may belong to other scenarios. For new ones, call respond first, or "
    "use validate."
)


class Verification(Summary):
    """The result of `verify`.

    Attributes:
        success: Whether `x` is feasible and no player gains by deviating, within tolerance.
        regret: What each player gains by its best response. It is infinite if that diverged,
            and NaN if it could not be solved and no gain was found.
        violation: The largest violation of a constraint or a bound, in any scenario.
        best_responses: Each player's best response to the others' decisions in `x`. In a game of
            two stages it is a pair, for x and for y. On a tree it has a leading axis of nodes. For
            an `AggregativeGame`, all members' responses are stacked as they are in `x`.
    """

    success: Bool[Array, ""]
    regret: Float[Array, " players"]
    violation: Float[Array, ""]
    best_responses: PyTree
    _foreign: Bool[Array, ""] | None = None  # Whether y seems to be that of other scenarios.

    def _representative_leaf(self) -> Array:
        return self.success

    def _lines(self) -> list[str]:
        lines = [
            f"Verification: {'an equilibrium' if self.success else 'no equilibrium confirmed'}",
            f"  regret     {format_vector(self.regret, 3)}",
            f"  violation  {float(self.violation):.3g}",
        ]
        if self._foreign:
            lines.append(f"  {OTHER_SCENARIOS_HINT}")
        return lines
