"""The interface between Newton's method and its linear algebra.

A flat vector has the N variables, and then the M rows. The matrix is

    [ curvature   normals' ]
    [ -jacobian      0     ]

where `normals` is `jacobian` kept to the variables that each row's multiplier acts on.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.reductions import maxima_and_sums

Vector = Float[Array, " N+M"]


class Factorisation(NamedTuple):
    """Of the matrix plus a diagonal.

    Attributes:
        shift: What was added to the variables' diagonal for convexity, and should stay.
    """

    solve: Callable[[Vector], Vector]
    shift: Float[Array, ""]


class System(abc.ABC):
    """A KKT matrix. If it has many blocks alike, a *pooled* vector has entries for one of them.

    Attributes:
        num_variables: N.
        num_upper_bounded: Only so many leading variables can have an upper bound.
        axes: The axes of the mesh over which its blocks are spread.
    """

    num_variables: int
    num_upper_bounded: int
    axes: tuple[str, ...] = ()

    @abc.abstractmethod
    def times_variables(self, step: Float[Array, " N"]) -> Vector:
        """The matrix's first N columns times a vector."""

    @abc.abstractmethod
    def times_multipliers(self, multipliers: Float[Array, " M"]) -> Float[Array, " N"]:
        """Its other columns times one."""

    @abc.abstractmethod
    def transpose_for_variables(self, values: Vector) -> Float[Array, " N"]:
        """The transpose of `along` in the inner product of `total`, for an unscaled matrix."""

    @abc.abstractmethod
    def transpose_for_multipliers(self, values: Float[Array, " N"]) -> Float[Array, " M"]:
        """Likewise the transpose of `force`."""

    @abc.abstractmethod
    def by_player(
        self, reduce: Callable[..., Array], arrays: Sequence[Float[Array, " N"]]
    ) -> list[Float[Array, " N"]]:
        """For each variable, a reduction over the variables of the same player and block.

        `reduce` is `jnp.sum`, or `jnp.max` for arrays with no negative entry.
        """

    @abc.abstractmethod
    def absolute(self) -> Self:
        """The matrix of absolute values."""

    @abc.abstractmethod
    def without_derivatives(self) -> Self:
        """The same, with no derivatives."""

    @abc.abstractmethod
    def scaled(self, columns: Vector, rows: Vector) -> Self:
        """With its columns multiplied by one vector, and its rows divided by another."""

    @abc.abstractmethod
    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        """The diagonal is positive. Where it is infinite, the solution is zero."""

    def largest_terms(self, step: Float[Array, " N"]) -> Vector:
        """Each equation's largest term in `along`, for a matrix of absolute values.

        The sum of the terms may stand in for it, where that is much cheaper to find.
        """
        return self.times_variables(step)

    def largest_levers(self, sizes: Vector) -> Float[Array, " N"]:
        """Likewise each variable's largest entry, with the equations divided by these sizes."""
        return self.transpose_for_variables(1 / sizes)

    def inherited(self, energy: Float[Array, " N"]) -> Float[Array, " N"]:
        """The energy that each block would need, to hold back this energy in it and above it."""
        return jnp.zeros_like(energy)

    def is_convex(self) -> Any:
        """Whether the curvature is known to need no correction, whatever the diagonal."""
        return np.False_

    def block_mean(self, values: Vector) -> Array:
        """The mean over the blocks."""
        return values

    def broadcast(self, pooled: Array) -> Vector:
        """The same in every block."""
        return pooled

    def weighted_sum(self, values: Vector) -> Float[Array, ""]:
        """The sum, with each block weighted as it is in the matrix."""
        return maxima_and_sums([], [values])[0]

    def step_fractions(self, falls: Vector, order: Any) -> Vector | Float[Array, ""]:
        """The part of its step that each entry takes, if by itself it could take 1 / `falls`.

        Blocks may each go their own way. What they share is then slowed by a mean of this order.
        """
        return 1 / maxima_and_sums([falls], least=1)[0]

    def times(self, vector: Vector) -> Vector:
        step, multipliers = jnp.split(vector, [self.num_variables])
        return self.times_variables(step) + jnp.pad(
            self.times_multipliers(multipliers), (0, len(multipliers))
        )

    def largest(self, values: Array) -> Float[Array, ""]:
        """The largest entry on any device, and at least zero."""
        return self.maxima_and_sums([values])[0]

    def sum(self, values: Array) -> Float[Array, ""]:
        """Over all devices, each of which adds in the same order."""
        return self.maxima_and_sums([], [values])[0]

    def maxima_and_sums(self, largest: Sequence[Array], sums: Sequence[Array] = ()) -> list[Array]:
        """`largest` of some arrays and `sum` of others, which have one shape, in one pass."""
        found = maxima_and_sums(largest, sums)
        if not self.axes:
            return found
        each = list(jax.lax.all_gather(jnp.stack(found), self.axes).T)
        return maxima_and_sums(each[: len(largest)], each[len(largest) :])


def reduce_by_player(reduce: Callable[..., Array], values: Array, owner: Any, axis: int) -> Array:
    """`System.by_player` along one axis, whose entries belong to the players in `owner`."""
    players, player = np.unique(owner, return_inverse=True)
    if len(players) <= 1:
        return jnp.broadcast_to(reduce(values, axis, keepdims=True, initial=0), values.shape)
    others = [k for k in range(values.ndim + 1) if k not in (axis, axis + 1)]
    is_own = np.expand_dims(players[:, None] == owner[None, :], others)
    each = reduce(jnp.where(is_own, jnp.expand_dims(values, axis), 0), axis + 1)
    return jnp.take(each, player.astype(np.int32), axis, mode="clip")
