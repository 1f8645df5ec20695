"""What a user writes: a game of many similar players."""

from typing import Any

import equinox as eqx

from .data import Reader
from .game import Function
from .labels import Labels


class AggregativeGame(eqx.Module):
    """A game whose members have one cost, and meet only through the total of their decisions.

    The start `x0` is one member's decision, an array or a pytree. A solution's `x` and `costs` have
    a leading axis of members.

    Args:
        cost: `cost(own, total, member, theta)`, a scalar.
        members: Each one's data, read as scenarios are, behind a leading axis of members.
        constraints: `h(total, theta) <= 0` in every scenario, with one multiplier for all.
        member_constraints: `g(own, member) <= 0`, for each member by itself.
        lower: Anything that broadcasts to the solution's `x`. Infinities are allowed.
        upper: As `lower`.
        price_taking: Whether a member ignores its own effect on the `total` in its cost.
    """

    cost: Function
    members: Any
    constraints: Function | None
    member_constraints: Function | None
    lower: Any
    upper: Any
    price_taking: bool = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True)  # Those of `members`, for matching other arguments.

    def __init__(
        self,
        cost: Function,
        members: Any,
        constraints: Function | None = None,
        member_constraints: Function | None = None,
        lower: Any = None,
        upper: Any = None,
        price_taking: bool = False,
    ) -> None:
        for name, function, form in (
            ("cost", cost, "own, total, member, theta"),
            ("constraints", constraints, "total, theta"),
            ("member_constraints", member_constraints, "own, member"),
        ):
            if not callable(function) and (function is not None or name == "cost"):
                raise TypeError(
                    f"{name}: expected a function of ({form}), got {type(function).__name__}"
                )
        if members is None:
            raise TypeError("members: expected data with a row for each member, got None")
        reader = Reader()
        self.members = reader.read_table(members, "members")
        self._labels = reader.labels
        self.cost, self.constraints, self.member_constraints = cost, constraints, member_constraints
        self.lower, self.upper, self.price_taking = lower, upper, bool(price_taking)
