"""How many Newton steps to take before the working set moves.

A screened game imposes the constraints of only a few scenarios, its *working set*. While passes
over all scenarios keep finding violated ones, solving that small game to the end is wasted work. So
`newton` gets a *budget* of steps. When that is spent, it *interrupts* its round. The next pass then
exchanges constraints, and the round goes on from the point that it has reached.
This is constraint reduction, as in Tits, Absil and Woessner's method for linear programmes.

A few steps need not gain anything. A pass shows a *gain* if its largest violation is clearly below
that of the last gain, and the first pass always does. After any other, budgets are twice as large
for the rest of the solve. A working set that will not settle is therefore soon solved to the end
each time, which is plain constraint generation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._runtime.scalars import Count, Flag, Scalar

UNLIMITED = np.int32(2**20)  # More steps than any round takes.
# A game that is not affine needs several linearisations even if its first working set is right, and
# an interruption would cost it one more. So its first budget is this many times as large.
_FIRST_IF_CURVED = 4
_GAIN = 0.9  # A gain brings the violation below this part of that at the last gain.


class Budget(NamedTuple):
    """The Newton steps that may be taken between two passes.

    Attributes:
        allowance: The steps that follow a pass at which the working set has moved.
        left: The steps that are left until the next pass.
        violation_at_gain: The violation at the last gain.
    """

    allowance: Count
    left: Count
    violation_at_gain: Scalar

    @classmethod
    def first(cls, allowance: int, *, is_affine: bool, dtype: DTypeLike) -> "Budget":
        """The budget at the start, before any pass has shown whether the working set will move."""
        return cls(
            allowance=jnp.int32(allowance),
            left=jnp.int32(allowance if is_affine else _FIRST_IF_CURVED * allowance),
            violation_at_gain=jnp.array(np.inf, dtype),
        )

    def renew(self, violation: Scalar, *, is_moving: Flag) -> "Budget":
        """The budget after any pass but the one at the start, which found this largest violation.

        Unless the working set `is_moving`, it may well be the right one. The budget is then
        unlimited, so that the next pass can find the answer.
        """
        has_gained = is_moving & (violation < _GAIN * self.violation_at_gain)
        doubled = jnp.minimum(2 * self.allowance, UNLIMITED)
        allowance = jnp.where(is_moving & ~has_gained, doubled, self.allowance)
        return Budget(
            allowance=allowance,
            left=jnp.where(is_moving, allowance, UNLIMITED),
            violation_at_gain=jnp.where(has_gained, violation, self.violation_at_gain),
        )

    def spend(self, steps: Count) -> "Budget":
        """The budget after so many more steps."""
        return self._replace(left=self.left - steps)
