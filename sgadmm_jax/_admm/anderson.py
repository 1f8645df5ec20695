"""Anderson acceleration, with a safeguard that takes back a step if it fails.

An iteration of ADMM maps the consensus x and the duals lambda to a new pair. If w has each
subgame's copy of x, and M repeats x once for each subgame, then its residual is w - M x. `driver`
passes every outcome to `Anderson.mix`, which remembers the last H pairs, and starts the next
iteration from that mix of them whose residual is least. It is Walker and Ni's method, in the metric
of the penalties. A *plain* step is one that ADMM takes by itself.

No mix helps while ADMM *drifts*, which is to take the same step again and again. It does so as x
slides along a face of a linear programme, or as a multiplier drains away. `mix` then takes ever
longer *strides* along that step, as in the line search of Giselsson, Fält and Boyd.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.control import update_small_if
from .._runtime.linear import solve
from .._runtime.scalars import Count, Flag, Scalar
from .consensus import Consensus, PerBlock, Shared
from .penalty import Penalty

HISTORY_SIZE = 10  # H in the shapes.
# A mixed point stands only if it lowers the residual by this factor. Plain steps never raise it.
_SUFFICIENT = 0.999
# Residuals become nearly dependent as they converge, so their scaled Gram matrix is regularised by
# epsilon to this power.
_RIDGE = 0.7
_NO_GAIN = 0.95  # ADMM is drifting if even the best mix keeps this part of the residual.
# A stride is meant to end past the next change of the active set, so the residual may rise by the
# first factor. After a larger rise it is refused, and the stride is divided by the second.
_MOST_RISE, _RETREAT = 5, 8
_LONGEST_STRIDE = 1e6  # In plain steps.


class Outcome(NamedTuple):
    """What an iteration led to.

    Attributes:
        x: The new consensus, and `x_step` its change.
        duals: The new duals.
        residual: w - M x, with the x at which the iteration began.
    """

    x: Shared
    x_step: Shared
    duals: PerBlock
    residual: PerBlock


class Anderson(NamedTuple):
    """The last few iterations.

    Attributes:
        ring: Their outcomes, each flattened into a row. The newest overwrites the oldest.
        gram: The inner products of their residuals.
        entered: How many have been entered since the last restart.
        stride: The length of the last stride or, after a refusal, half that of the next.
        has_strode: Whether the present iteration began after a stride.
    """

    ring: Outcome
    gram: Float[Array, "H H"]
    entered: Count
    stride: Scalar
    has_strode: Flag

    @classmethod
    def blank(cls, x: Shared, duals: PerBlock) -> "Anderson":
        like = Outcome(x=x, x_step=x, duals=duals, residual=duals)
        return cls(
            ring=jax.tree.map(lambda part: jnp.zeros((HISTORY_SIZE, part.size), x.dtype), like),
            gram=jnp.zeros((HISTORY_SIZE, HISTORY_SIZE), x.dtype),
            entered=jnp.int32(0),
            stride=jnp.zeros((), x.dtype),
            has_strode=jnp.array(False),
        )

    def restarted(self, if_so: Flag) -> "Anderson":
        """With the history and the stride forgotten, if a condition holds."""
        return self._replace(
            entered=jnp.where(if_so, 0, self.entered), stride=jnp.where(if_so, 0, self.stride)
        )

    def mix(
        self, consensus: Consensus, rho: Penalty, outcome: Outcome, rho_residual: PerBlock
    ) -> tuple["Anderson", Shared, PerBlock]:
        """Enter an iteration's outcome, and give the x and the duals for the next to start from.

        `rho_residual` is the penalty times the residual. If this iteration began at a point that is
        refused, the next begins at the plain outcome before it, with an empty history.
        """
        slots = np.arange(HISTORY_SIZE, dtype=np.int32)
        latest, previous = self.entered % HISTORY_SIZE, (self.entered - 1) % HISTORY_SIZE
        is_latest = slots == latest
        ring = jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row.ravel(), latest, 0),
            self.ring,
            outcome._replace(residual=consensus.without_padding(outcome.residual)),
        )
        products = consensus.scenarios.sum((ring.residual @ rho_residual.ravel())[None])
        gram = jnp.where(is_latest[:, None], products[None, :], self.gram)
        gram = jnp.where(is_latest[None, :], products[:, None], gram)

        squares = jnp.diagonal(gram)
        allowed = jnp.where(self.has_strode, _MOST_RISE, _SUFFICIENT) ** 2 * squares[previous]
        is_refused = (self.entered > 1) & ~(squares[latest] <= allowed)
        weights = _least_residual_weights(gram, is_used=slots <= self.entered)
        part_kept = weights @ gram @ weights / squares[latest]  # Of the residual's square.
        # If the residuals differ only by noise, the weights are vast and mean nothing.
        weights = jnp.where(part_kept < _SUFFICIENT**2, weights, is_latest)
        is_drifting = part_kept > _NO_GAIN**2
        strides = is_drifting & (self.entered > 0) & ~is_refused
        stride = jnp.where(strides, jnp.clip(2 * self.stride, 2, _LONGEST_STRIDE), self.stride)
        stride = jnp.where(is_refused, stride / _RETREAT, stride)
        weights = jnp.where(is_refused, slots == previous, weights)

        def take_stride(start: tuple[Shared, PerBlock]) -> tuple[Shared, PerBlock]:
            x_step = stride * (weights @ ring.x_step)
            residual = stride * (weights @ ring.residual).reshape(rho_residual.shape)
            return start[0] + x_step, start[1] + rho.times(residual - consensus.broadcast(x_step))

        mixed = weights @ ring.x, (weights @ ring.duals).reshape(rho_residual.shape)
        entered = jnp.where(is_refused, 0, self.entered + 1)
        new = Anderson(ring=ring, gram=gram, entered=entered, stride=stride, has_strode=strides)
        return new, *update_small_if(strides, take_stride, mixed)


def _least_residual_weights(
    gram: Float[Array, "H H"], *, is_used: Array | np.ndarray
) -> Float[Array, " H"]:
    """The weights a that minimise a' gram a, and sum to one. Unused slots get zero."""
    squares, eps = jnp.diagonal(gram), float(jnp.finfo(gram.dtype).eps)
    scale = jnp.where(is_used & (squares > 0), jax.lax.rsqrt(squares), 0)
    cosines = gram * scale[:, None] * scale[None, :]
    cosines = jnp.where(is_used[:, None] & is_used[None, :], cosines, 0)
    ridge = eps**_RIDGE * np.eye(HISTORY_SIZE, dtype=gram.dtype)
    weights = scale * solve(cosines + ridge, scale / scale.max())
    return weights / weights.sum()
