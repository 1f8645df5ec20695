"""The public class `AggregativeGame`, for games of many similar players.

The class only holds the user's functions and reads the members' data. `_reformulate` turns it into
a game with a block for each member, and checks the bounds against the start.
"""

import equinox as eqx
from jaxtyping import PyTree

from .arrays import UserData
from .data import Reader
from .game import Function, check_function
from .labels import Labels


class AggregativeGame(eqx.Module):
    """A game of many similar players, its members, who meet only through their total decision.

    Member i has the data `members[i]`. With total = x_1 + ... + x_N, it chooses x_i to

        minimise    the mean over scenarios theta of cost(x_i, total, members[i], theta)
        subject to  constraints(total, theta) <= 0  in every scenario,
                    member_constraints(x_i, members[i]) <= 0,
                    lower <= x_i <= upper.

    The `x0` that you pass to `solve` is one member's decision, an array or a pytree. The solution's
    `x` and `costs` have a leading axis of members.

    Args:
        cost: `cost(own, total, member, theta)` returns a scalar. Its arguments are one member's own
            decision, the total of all decisions, that member's data, and one scenario.
        members: The members' data, with a leading axis of members. It may take any form that the
            scenarios of `solve` may, such as a dict of arrays or a data frame.
        constraints: The shared constraints, `h(total, theta) <= 0`. All members face the same
            multipliers.
        member_constraints: The constraints `g(own, member) <= 0`, which each member must meet by
            itself.
        lower: Lower bounds on the decisions: anything that broadcasts to the solution's `x`, so
            they may differ among the members. `None` or minus infinity means no bound.
        upper: Upper bounds, in the same form as `lower`. `None` or infinity means no bound.
        price_taking: Whether a member ignores its own effect on the `total` in its cost. By default
            it allows for that effect.
    """

    cost: Function
    members: PyTree
    constraints: Function | None
    member_constraints: Function | None
    lower: PyTree
    upper: PyTree
    price_taking: bool = eqx.field(static=True)
    # The labels that `members` came with, against which other labelled arguments are matched.
    _labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        cost: Function,
        members: UserData,
        constraints: Function | None = None,
        member_constraints: Function | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        price_taking: bool = False,
    ) -> None:
        check_function(cost, "cost", "(own, total, member, theta)")
        if constraints is not None:
            check_function(constraints, "constraints", "(total, theta)")
        if member_constraints is not None:
            check_function(member_constraints, "member_constraints", "(own, member)")
        if members is None:
            raise TypeError("members: expected data with a row for each member, got None")

        reader = Reader()
        self.members = reader.read_table(members, "members")
        self._labels = reader.labels
        self.cost = cost
        self.constraints = constraints
        self.member_constraints = member_constraints
        self.lower = lower
        self.upper = upper
        self.price_taking = bool(price_taking)
