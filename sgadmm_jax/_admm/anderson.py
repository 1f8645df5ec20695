"""Anderson acceleration of ADMM's fixed-point map, with a safeguard that keeps it convergent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._problem.scenarios import Scenarios
from .._runtime.linear import solve

MEMORY = 10
# A mixed point stands only if it lowers the residual by this factor. Plain steps never raise it,
# so either it falls to zero, or in the end all steps are plain.
_SUFFICIENT = 0.999


class Anderson(NamedTuple):
    """The last few results of the map, in a ring, with their residuals.

    Attributes:
        gram: The residuals' inner products, in the penalties' metric.
        count: How many were entered since the last restart.
    """

    x: Float[Array, "M n"]
    duals: Float[Array, "M S*n"]
    residuals: Float[Array, "M S*n"]
    gram: Float[Array, "M M"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @classmethod
    def empty(cls, x: Float[Array, " n"], duals: Float[Array, "S n"]) -> "Anderson":
        sizes = (len(x), duals.size, duals.size, MEMORY)
        xs, ring, residuals, gram = (jnp.zeros((MEMORY, size), duals.dtype) for size in sizes)
        return cls(xs, ring, residuals, gram, jnp.int32(0))

    def mix(
        self,
        scenarios: Scenarios,
        x: Float[Array, " n"],
        duals: Float[Array, "S n"],
        residual: Float[Array, "S n"],
        weighted: Float[Array, "S n"],
    ) -> tuple["Anderson", Float[Array, " n"], Float[Array, "S n"]]:
        """The next x and duals to try. `weighted` is the residual times the penalties."""
        count = self.count
        slot, last, slots = count % MEMORY, (count - 1) % MEMORY, np.arange(MEMORY, dtype=np.int32)
        xs, ring, residuals = (
            jax.lax.dynamic_update_index_in_dim(old, new.ravel(), slot, 0)
            for old, new in zip(self[:3], (x, duals, residual), strict=True)
        )
        products = scenarios.sum((residuals @ weighted.ravel())[None])
        new = slots == slot
        gram = jnp.where(new[:, None], products[None, :], self.gram)
        gram = jnp.where(new[None, :], products[:, None], gram)
        squares, used = jnp.diagonal(gram), slots <= count
        refused = (count > 1) & ~(squares[slot] <= _SUFFICIENT**2 * squares[last])

        # The mix of least residual whose weights sum to one.
        scale = jnp.where(used & (squares > 0), jax.lax.rsqrt(squares), 0)
        ridge = np.eye(MEMORY, dtype=x.dtype) * float(jnp.finfo(x.dtype).eps) ** 0.7
        cosines = jnp.where(
            used[:, None] & used[None, :], gram * scale[:, None] * scale[None, :], 0
        )
        weights = scale * solve(cosines + ridge, scale / scale.max())
        weights /= weights.sum()
        weights = jnp.where(jnp.isfinite(weights).all(), weights, new)
        weights = jnp.where(refused, slots == last, weights)
        mixed = (weights @ ring).reshape(duals.shape)
        return (
            Anderson(xs, ring, residuals, gram, jnp.where(refused, 0, count + 1)),
            weights @ xs,
            mixed,
        )
