"""How a round of Newton's method is tried, after so many failures since the residual last halved.

No one way suits every game. So the first try is generous, and each later one differs from those
before it. Only the steps depend on this table, and the stopping test does not. A variable's *scale*
is the size that the solver takes to be typical of it: see `_newton.scaling`.

A *round* is one Newton search to its end. A *block* has the unknowns of one scenario, tree node or
member. *Restoration* is the phase that leaves out the costs and minimises the violation of the
constraints.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from .._runtime.scalars import AnyFlag, Count, Scalar, table_row


class Tactics(NamedTuple):
    """One row of the schedule.

    Attributes:
        has_tight_scales: Take each variable's own size as its scale, which suits those far below
            one.
        has_long_scales: Take as its scale how far its gradient could move it, which suits those far
            above one.
        holds_ancestors: Let unlikely blocks have multipliers large enough to hold back the blocks
            above them. In a deep tree those are so vast that the costs are lost in rounding, so
            not every row has this.
        convexifies: Make each player's problem convex. Blocks are made convex as a whole, which
            can push the steps away from the equilibrium of a game that is not monotone.
        emphasis: The power of ten by which the multipliers of some players' own constraints are
            favoured over those of others: see `safeguards.emphasis`.
        restores_tightly: Give restoration tight scales too, since the barrier of a failed round
            may have pushed small variables far away.
    """

    has_tight_scales: AnyFlag = False
    has_long_scales: AnyFlag = False
    holds_ancestors: AnyFlag = False
    convexifies: AnyFlag = True
    emphasis: Scalar | float = 0.0
    restores_tightly: AnyFlag = False


# Row k is for a round that follows k failures. The last row also serves for any more.
_ONE_BLOCK = (
    Tactics(),
    Tactics(has_tight_scales=True, emphasis=1.0),
    Tactics(has_long_scales=True, emphasis=-1.0),
    Tactics(has_tight_scales=True, emphasis=2.0, restores_tightly=True),
    Tactics(emphasis=-2.0, restores_tightly=True),
    Tactics(has_tight_scales=True, emphasis=2.0),
)

# A game with a block for each scenario has the same rows, with these changes.
_MANY_BLOCKS = (
    _ONE_BLOCK[0],
    _ONE_BLOCK[1],
    _ONE_BLOCK[2]._replace(holds_ancestors=True, convexifies=False),
    _ONE_BLOCK[3]._replace(holds_ancestors=True, convexifies=False),
    _ONE_BLOCK[4]._replace(has_long_scales=True),
    _ONE_BLOCK[5]._replace(holds_ancestors=True),
)


def tactics_after(failures: Count, *, has_blocks: bool, dtype: DTypeLike) -> Tactics:
    """The tactics for a round that follows so many failures."""
    return table_row(_MANY_BLOCKS if has_blocks else _ONE_BLOCK, failures, dtype)
