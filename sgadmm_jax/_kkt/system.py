"""The interface between Newton's method and its linear algebra.

A `System` holds the KKT matrix of N variables and M constraints:

    K = [  H   B' ]     H is the Hessian, which in a game need not be symmetric.
        [ -J   0  ]     J is the Jacobian of the constraints.

B is the multiplier Jacobian: J, with zeros for the variables on which a constraint's multiplier
does not act. A `Vector` has an entry for each variable, and then one for each constraint. Those
are either the unknowns (variables and multipliers) or the equations (stationarity and constraints).

`_newton` multiplies by K and by |K|, scales K, and solves with K plus a positive diagonal.

A matrix may consist of many *blocks* of one shape, such as one for each scenario, and of some
variables that all blocks share. The blocks may be spread over several devices, so sums and maxima
over a `Vector` must go through the `System` too. The defaults here are those for a single block.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.reductions import maxima_and_sums
from .._runtime.scalars import Flag, Scalar

T = TypeVar("T")

Vector = Float[Array, " N+M"]
PerVariable = Float[Array, " N"]
PerConstraint = Float[Array, " M"]

Reduction = Callable[..., Array]  # Such as `jnp.sum` or `jnp.max`.
Players = Int[Array, " variables"] | np.ndarray  # The player of each variable. It is never traced.


class Factorisation(NamedTuple):
    """A factorisation of K + D, for a diagonal matrix D.

    Attributes:
        solve: Returns (K + D)^-1 times a right-hand side, with any inertia correction included.
        shift: What the inertia correction added to each variable's diagonal entry, if the caller
            should keep it there in later steps. It is zero if the correction is for one step only.
    """

    solve: Callable[[Vector], Vector]
    shift: Scalar


class System(abc.ABC):
    """The KKT matrix K = [H B'; -J 0] at one point, as some back end stores it."""

    @property
    @abc.abstractmethod
    def num_variables(self) -> int:
        """N, the number of variables in all blocks on this device."""

    @property
    @abc.abstractmethod
    def num_upper_bounded(self) -> int:
        """How many of the leading variables can have an upper bound. No other unknown has one."""

    @property
    def axes(self) -> tuple[str, ...]:
        """The axes of the mesh over which the blocks are spread."""
        return ()

    # Products.

    @abc.abstractmethod
    def times_variables(self, step: PerVariable) -> Vector:
        """The first N columns of K times a step of the variables: H step, and then -J step."""

    @abc.abstractmethod
    def times_multipliers(self, multipliers: PerConstraint) -> PerVariable:
        """B' multipliers, which is what the multipliers add to stationarity."""

    def times(self, vector: Vector) -> Vector:
        """The whole matrix K times a vector of unknowns."""
        step, multipliers = jnp.split(vector, [self.num_variables])
        multiplier_term = jnp.pad(self.times_multipliers(multipliers), (0, len(multipliers)))
        return self.times_variables(step) + multiplier_term

    @abc.abstractmethod
    def transpose_for_variables(self, values: Vector) -> PerVariable:
        """The transpose of `times_variables`, which is [H' -J'] values. K must be unscaled.

        With blocks, it is the transpose in the inner product that `weighted_sum` defines.
        """

    @abc.abstractmethod
    def transpose_for_multipliers(self, values: PerVariable) -> PerConstraint:
        """The transpose of `times_multipliers`, which is B values. K must be unscaled.

        With blocks, it is the transpose in the inner product that `weighted_sum` defines. A `Tree`
        is the exception, and takes the plain transpose.
        """

    def largest_terms(self, step: PerVariable) -> Vector:
        """For each equation i, the largest K_ij step_j over the variables j.

        It is meant for a matrix of absolute values. A back end may return the sum over j instead,
        where that is much cheaper to find, and this default does so.
        """
        return self.times_variables(step)

    def largest_relative_entries(self, equation_sizes: Vector) -> PerVariable:
        """For each variable j, the largest K_ij / equation_sizes_i over the equations i.

        It is meant for a matrix of absolute values. Its inverse is then how far the variable must
        move to change some equation by that equation's size. A back end may return the sum over i
        instead, where that is much cheaper to find, and this default does so.
        """
        return self.transpose_for_variables(1 / equation_sizes)

    # Related matrices.

    @abc.abstractmethod
    def absolute(self) -> Self:
        """|K|, entry by entry. Terms that several blocks add to one entry need not cancel."""

    @abc.abstractmethod
    def without_derivatives(self) -> Self:
        """The same matrix, with `stop_gradient` applied to all its arrays."""

    @abc.abstractmethod
    def scaled(self, unknown_scales: Vector, equation_scales: Vector) -> Self:
        """The matrix with entries K_ij unknown_scales_j / equation_scales_i. K must be unscaled."""

    # Solving.

    @abc.abstractmethod
    def factor(self, diagonal: Vector, convexify: Flag | None) -> Factorisation:
        """Factorise K + diag(diagonal).

        Args:
            diagonal: Positive numbers. An infinite one fixes its unknown: that entry of every
                solution is zero, and its equation is left out.
            convexify: Whether to apply the inertia correction, which adds to the variables'
                diagonal until the problem is convex. With `None` its code is not even traced.
        """

    def with_tight_constraints(self, is_tight: Bool[Array, " M"], use: Callable[[Self], T]) -> T:
        """`use(self)`, for a function that factorises K + D when only these constraints are tight.

        A constraint is *tight* if its entry of D is so small that eliminating its multiplier would
        lose too many digits. If few are, a back end may pass a form of itself that is quicker to
        factorise.
        """
        return use(self)

    def is_convex(self) -> Flag | np.bool_:
        """Whether H is known to need no inertia correction, whatever the diagonal."""
        return np.False_

    # Operations that depend on how the unknowns are divided among blocks and players.

    @abc.abstractmethod
    def by_player(self, reduce: Reduction, arrays: Sequence[PerVariable]) -> list[PerVariable]:
        """For each variable, a reduction over the variables of the same player and the same block.

        Each array is reduced by itself. `reduce` is `jnp.sum`, or `jnp.max` for arrays with no
        negative entry.
        """

    def block_mean(self, values: Vector) -> Array:
        """The shared entries, and then the weighted mean of the blocks' entries.

        The result is as long as a `Vector` would be if there were only one block.
        """
        return values

    def broadcast(self, one_block: Array) -> Vector:
        """A `Vector` that is the same in every block, from one that has a single block."""
        return one_block

    def inherited_cost_scales(self, cost_scales: PerVariable) -> PerVariable:
        """The cost scale that each block needs in order to mend errors in the variables above it.

        A *cost scale* is the size of a variable's equation times the size of that variable, and
        `cost_scales` gives those of the errors. A single block has nothing above it, and gets zero.
        """
        return jnp.zeros_like(cost_scales)

    def step_lengths(self, inverse_lengths: Vector, order: Scalar) -> Vector | Scalar:
        """The fraction of its step that each unknown takes, which is at most one.

        By itself, unknown i could take 1 / inverse_lengths_i. In a single block all unknowns take
        the shortest of those lengths, and the result is a scalar. Several blocks may each take a
        different length. The shared variables are then slowed by a power mean of this `order`.
        """
        return 1 / maxima_and_sums([inverse_lengths], least=1)[0]

    # Reductions over all devices.

    def weighted_sum(self, values: Vector) -> Scalar:
        """The sum of all entries, with each block weighted as its terms are in the matrix."""
        return maxima_and_sums([], [values])[0]

    def sum(self, values: Array) -> Scalar:
        """The plain sum of the entries on all devices."""
        return self.maxima_and_sums([], [values])[0]

    def largest(self, values: Array) -> Scalar:
        """The largest entry on any device, or zero if that is more."""
        return self.maxima_and_sums([values])[0]

    def maxima_and_sums(self, largest: Sequence[Array], sums: Sequence[Array] = ()) -> list[Array]:
        """The `largest` of some arrays and then the `sum` of others, all in one pass.

        The arrays must have one shape. Every device adds in the same order, so all get equal bits.
        """
        local = maxima_and_sums(largest, sums)
        if not self.axes:
            return local
        by_device = list(jax.lax.all_gather(jnp.stack(local), self.axes).T)
        return maxima_and_sums(by_device[: len(largest)], by_device[len(largest) :])


def reduce_by_player(
    reduce: Reduction, values: Array, player_of_entry: Players, axis: int
) -> Array:
    """Replace each entry along an axis by the reduction over all entries of the same player."""
    players, index_of_player = np.unique(player_of_entry, return_inverse=True)
    if len(players) <= 1:
        return jnp.broadcast_to(reduce(values, axis, keepdims=True, initial=0), values.shape)
    # A new axis of players goes before `axis`. Each player sees zeros for the others' entries.
    other_axes = [k for k in range(values.ndim + 1) if k not in (axis, axis + 1)]
    belongs = np.expand_dims(players[:, None] == player_of_entry[None, :], other_axes)
    per_player = reduce(jnp.where(belongs, jnp.expand_dims(values, axis), 0), axis + 1)
    return jnp.take(per_player, index_of_player.astype(np.int32), axis, mode="clip")
