"""How a round of Newton's method is tried, after so many failures since the residual last halved.

No one way suits every game. So the first try is generous, and each later one differs from those
before it. Only the steps depend on this table, and the stopping test does not. `_newton.scaling`
explains lengths and energy.
"""

from typing import NamedTuple

from jax.typing import DTypeLike

from .._runtime.scalars import AnyFlag, Count, Scalar, table_row


class Try(NamedTuple):
    """One row of the schedule.

    Attributes:
        has_tight_lengths: For variables that are far below one.
        has_long_lengths: For variables that are far above one.
        follows_curvature: Each long length follows its own curvature, so that a small block does
            not take a large one's lengths.
        holds_ancestors: Unlikely blocks get the energy to hold back those above them. In a deep
            tree that energy is vast and drowns the costs, so not every try has it.
        convexifies: Each player's problem is made convex. Blocks are made convex as a whole, which
            can repel from the equilibrium of a game that is not monotone.
        least_distance: How far from the boundary the interior-point method starts, in units.
        emphasis: The power of ten by which some players' own multipliers are favoured.
        restores_tightly: Restoration has tight lengths, since the barrier may have pushed small
            variables far away.
        damps_restoration: An affine game's restoration is damped. Without that it is quickest, but
            can drift so far that its proof drowns in rounding.
    """

    has_tight_lengths: AnyFlag = False
    has_long_lengths: AnyFlag = False
    follows_curvature: AnyFlag = False
    holds_ancestors: AnyFlag = False
    convexifies: AnyFlag = True
    least_distance: Scalar | float = 1.0
    emphasis: Scalar | float = 0.0
    restores_tightly: AnyFlag = False
    damps_restoration: AnyFlag = False


_ONE_BLOCK = (
    Try(),
    Try(has_tight_lengths=True, emphasis=1.0),
    Try(has_long_lengths=True, least_distance=10.0, emphasis=-1.0),
    Try(has_tight_lengths=True, least_distance=10.0, emphasis=2.0, restores_tightly=True),
    Try(least_distance=100.0, emphasis=-2.0, restores_tightly=True, damps_restoration=True),
    Try(has_tight_lengths=True, least_distance=100.0, emphasis=2.0, damps_restoration=True),
    Try(least_distance=1000.0, emphasis=-2.0, damps_restoration=True),
)

_MANY_BLOCKS = (
    _ONE_BLOCK[0],
    _ONE_BLOCK[1],
    _ONE_BLOCK[2]._replace(follows_curvature=True, holds_ancestors=True, convexifies=False),
    _ONE_BLOCK[3]._replace(holds_ancestors=True, convexifies=False),
    _ONE_BLOCK[4]._replace(has_long_lengths=True),
    _ONE_BLOCK[5]._replace(holds_ancestors=True),
    _ONE_BLOCK[6]._replace(holds_ancestors=True, convexifies=False),
)

FIRST_TO_HOLD = next(index for index, row in enumerate(_MANY_BLOCKS) if row.holds_ancestors)


def try_after(failures: Count, *, has_blocks: bool, dtype: DTypeLike) -> Try:
    """The row for a round that follows so many failures."""
    return table_row(_MANY_BLOCKS if has_blocks else _ONE_BLOCK, failures, dtype)
