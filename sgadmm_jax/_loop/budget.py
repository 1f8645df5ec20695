"""How many Newton steps to take before the working set moves.

A screened game imposes the constraints of only a few scenarios, its *working set*. While passes
over all scenarios keep finding violated ones, solving that small game to the end is wasted work. So
`newton` gets a *budget* of steps. When that is spent, it *interrupts* its round. The next pass then
exchanges constraints, and the round goes on from the same point, which is still inside its bounds.
This is constraint reduction, as in Tits, Absil and Woessner's method for linear programmes.

A few steps need not gain anything. So the budget doubles whenever a pass finds a violation that is
not clearly the least so far. A working set that will not settle is therefore soon solved to the end
each time, which is plain constraint generation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._runtime.scalars import Count, Flag, Scalar

UNLIMITED = np.int32(2**20)  # More steps than any round takes.
# A game that is not affine needs several linearisations even if its first working set is right, and
# an interruption would cost it one more. So its first budget is so many times as large.
_FIRST_IF_CURVED = 4
_GAIN = 0.9  # A violation is clearly the least if it is below this part of the least before it.


class Budget(NamedTuple):
    """The Newton steps that may be taken between two passes.

    Attributes:
        allowance: The steps that follow a pass at which the working set has moved.
        left: The steps that are left until the next pass.
        least_violation: The least violation at which the working set has moved.
    """

    allowance: Count
    left: Count
    least_violation: Scalar

    @classmethod
    def first(cls, allowance: int, *, is_affine: bool, dtype: DTypeLike) -> "Budget":
        """The budget at the start, before any pass has shown whether the working set will move."""
        return cls(
            allowance=jnp.int32(allowance),
            left=jnp.int32(allowance if is_affine else _FIRST_IF_CURVED * allowance),
            least_violation=jnp.array(np.inf, dtype),
        )

    def renew(self, violation: Scalar, *, is_moving: Flag) -> "Budget":
        """The budget after a later pass, which has found this largest violation.

        It is unlimited unless the working set `is_moving`, since the next pass may be the last.
        """
        has_gained = is_moving & (violation < _GAIN * self.least_violation)
        doubled = jnp.minimum(2 * self.allowance, UNLIMITED)
        allowance = jnp.where(is_moving & ~has_gained, doubled, self.allowance)
        return Budget(
            allowance=allowance,
            left=jnp.where(is_moving, allowance, UNLIMITED),
            least_violation=jnp.where(has_gained, violation, self.least_violation),
        )

    def spend(self, steps: Count) -> "Budget":
        """The budget after so many more steps."""
        return self._replace(left=self.left - steps)
