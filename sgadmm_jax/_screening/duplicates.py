"""Merge the selected constraints that several working scenarios repeat.

A constraint that does not depend on the scenario appears once for each of them. Its copies would
share one multiplier between them, and so every one would keep its place in the working set.
`Screened` therefore puts the whole multiplier on the first copy, and switches the others off.

In shapes, n counts the variables, k the working scenarios, and r the constraints that are selected
among the m of each of those.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import generic_direction, max_along_axis, positive_or, take_rows
from .._runtime.reductions import maxima_and_sums
from .selection import Selection


def merge_duplicates(
    selection: Selection,
    values: Float[Array, " r"],
    jacobian: Float[Array, "r n"],
    multipliers: Float[Array, " r"],
) -> tuple[Bool[Array, " r"] | bool, Float[Array, " r"]]:
    """Which of the selected constraints are first copies, and the multipliers after the merge.

    Two entries are copies if they are the same constraint in two scenarios, and agree exactly in
    their value and in their derivative along one direction with no pattern.
    """
    k, m = selection.shape
    if k == 1 or m == 0:
        return True, multipliers

    def in_all_scenarios(vector: Float[Array, " r"], otherwise: float) -> Float[Array, "r k"]:
        """For each entry, what the same constraint has in each of the working scenarios."""
        return take_rows(selection.to_table(vector, otherwise).T, jnp.asarray(selection.constraint))

    column_sizes = positive_or(max_along_axis(jnp.abs(jacobian), 0), 1)
    direction = generic_direction(jacobian[0]) / column_sizes
    derivatives = (jacobian * direction[None, :]).sum(1)
    has_same_value = in_all_scenarios(values, np.nan) == values[:, None]
    has_same_derivative = in_all_scenarios(derivatives, np.nan) == derivatives[:, None]
    is_copy = has_same_value & has_same_derivative

    is_earlier = np.arange(k, dtype=np.int32)[None, :] < selection.scenario[:, None]
    multipliers_of_copies = jnp.where(is_copy, in_all_scenarios(multipliers, 0), 0)
    is_repeat, total = maxima_and_sums([is_copy & is_earlier], [multipliers_of_copies], axis=1)
    return ~is_repeat, jnp.where(is_repeat, 0, total)
