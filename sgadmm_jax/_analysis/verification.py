"""The result of `verify`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.summary import Summary, format_vector

FOREIGN = (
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
        best_responses: Each player's answer to the others' decisions in `x`. In a game of two
            stages it is a pair, for x and for y. On a tree it has a leading axis of nodes. For an
            `AggregativeGame` all are one array, like `x`.
    """

    success: Bool[Array, ""]
    regret: Float[Array, " players"]
    violation: Float[Array, ""]
    best_responses: Any
    _foreign: Bool[Array, ""] | None = None  # Whether y seems to be that of other scenarios.

    def _key(self) -> Array:
        return self.success

    def _lines(self) -> list[str]:
        return [
            f"Verification: {'an equilibrium' if self.success else 'no equilibrium confirmed'}",
            f"  regret     {format_vector(self.regret, 3)}",
            f"  violation  {float(self.violation):.3g}",
            *([f"  {FOREIGN}"] if self._foreign else []),
        ]


def length_of(x: Array, width: Array, xp: Any = jnp) -> Array:
    """How far a deviation is taken to go, for starts and for the size of a cost."""
    return xp.maximum(xp.abs(x), xp.minimum(width, 1))
