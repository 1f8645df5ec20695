"""Even out the multipliers of an equality that every scenario repeats.

An equality in the first stage x alone is written once for each scenario. Only the sum of the
copies' multipliers is determined, so Newton's method can leave them vast and of opposite signs. The
stopping test measures an equation's error against the size of its terms, so such multipliers would
hide real errors from it. `linearise` calls this module before it forms the KKT function.

Each scenario has a second stage y and m constraints. The scenarios lie in T *tiles* of c, so d
entries for each have the shape "T d c".
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.arrow import Arrow
from .._kkt.system import Vector
from .._runtime.arrays import positive_or
from .block_layout import BlockLayout


def with_even_copies(
    layout: BlockLayout,
    system: Arrow,
    point: Vector,
    constraints: Float[Array, "T m c"],
    is_live: Array,
) -> Vector:
    """The point, with the multipliers of each repeated equality replaced by their weighted mean.

    An equality is repeated if it does not depend on y, and has the same value and the same gradient
    in every scenario. Only the scenarios that take part in the solve, as `is_live` says, are
    changed.
    """
    tiles, (x, y, multipliers) = layout.tiles, layout.split(point)

    def is_same_everywhere(values: Float[Array, "#T d #c"]) -> Bool[Array, "1 d 1"]:
        highest = tiles.max_over_scenarios(jnp.where(layout.is_real, values, -jnp.inf))
        lowest = -tiles.max_over_scenarios(jnp.where(layout.is_real, -values, -jnp.inf))
        return highest == lowest

    jacobian = system.minus_jacobian.x.values
    flat_jacobian = jacobian.reshape(len(jacobian), -1, jacobian.shape[3])
    has_same_gradient = is_same_everywhere(flat_jacobian).reshape(1, *jacobian.shape[1:3], 1).all(2)
    has_no_recourse = tiles.max_over_scenarios(jnp.abs(system.minus_jacobian.y).sum(2)) == 0
    is_copy = (
        layout.is_equality & has_no_recourse & has_same_gradient & is_same_everywhere(constraints)
    )

    live_weight = tiles.weighted_sum(is_live.astype(multipliers.dtype))
    mean = tiles.weighted_sum(multipliers) / positive_or(live_weight, 1)
    return tiles.join(x, y, jnp.where(is_copy & is_live, mean, multipliers))
