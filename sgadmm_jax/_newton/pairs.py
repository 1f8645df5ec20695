"""The complementarity pairs of a linearised game: a slack and a dual for each finite bound.

`affine` looks for a step d from the present point, within bounds on its N variables and M
multipliers. Each finite bound has a *slack* s, which is the distance to it, and a *dual* v. At the
solution s >= 0, v >= 0 and s v = 0. For the bound mu >= 0 of an inequality's multiplier, the slack
is that multiplier itself, and the dual turns out to be the slack of the constraint.

The P pairs lie in one vector. The upper bounds come first, for those leading variables that can
have one, and then the lower bounds of all unknowns. An infinite bound keeps its place, but is
*absent*: it has a slack of one and a dual of zero throughout.

Let E be the matrix that takes a step to the changes of the slacks. It has -1 for an upper bound and
+1 for a lower one. So s = s_0 + E d, and the bounds add -E' v to the equations.

A game may have many *blocks* of unknowns, such as one for each scenario. Each block may then take a
different fraction of a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import System, Vector
from .._runtime.arrays import leading_mask
from .._runtime.scalars import Scalar
from .linearisation import Linearisation

PerPair = Float[Array, " P"]


class Pairs(NamedTuple):
    """The complementarity pairs of the scaled game, or a change of them.

    Attributes:
        slack: s, the distance to each bound.
        dual: v, the multiplier of each bound.
    """

    slack: PerPair
    dual: PerPair


class StepLengths(NamedTuple):
    """The fractions of a step to take. Both are scalars, unless blocks take different fractions.

    Attributes:
        unknowns: The fraction for each unknown.
        pairs: The fraction for each pair, which is that of its unknown.
    """

    unknowns: Vector | Scalar
    pairs: PerPair | Scalar


class Bounds:
    """The bounds of a linearised game, and the maps between its unknowns and its pairs.

    They are the game's bounds, tightened by a box around the point. The box holds only those
    variables that can have an upper bound anyway, so that it adds no places to the pairs.

    Attributes:
        lower: The lower bounds of the unscaled point, box included.
        upper: Its upper bounds.
        is_present: Which pairs belong to a finite bound of an unknown that is not fixed.
        num_present: How many do on all devices, and at least one.
        first_slack: s_0, the scaled slacks before any step.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        system: System,
        unknown_scales: Vector,
        radius: Scalar | float,
    ) -> None:
        """The box reaches `radius` times each variable's scale to either side of the point.

        `system` is the scaled KKT matrix, which knows how the unknowns lie in blocks.
        """
        point, is_free = linearisation.point, linearisation.is_free
        self._system = system
        self._num_upper = system.num_upper_bounded
        self._has_upper = leading_mask(len(point), self._num_upper)

        half_width = jnp.where(self._has_upper, radius * unknown_scales, jnp.inf)
        self.lower = jnp.maximum(linearisation.lower, point - half_width)
        self.upper = jnp.minimum(linearisation.upper, point + half_width)

        to_upper = ((self.upper - point) / unknown_scales)[: self._num_upper]
        to_lower = (point - self.lower) / unknown_scales
        distances = jnp.concatenate(
            [
                jnp.where(is_free[: self._num_upper], to_upper, jnp.inf),
                jnp.where(is_free, to_lower, jnp.inf),
            ]
        )
        self.is_present = distances < jnp.inf
        self.num_present = jnp.maximum(system.sum(self.is_present.astype(distances.dtype)), 1)
        self.first_slack = jnp.where(self.is_present, distances, 1)

    def to_pairs(self, change: Vector) -> PerPair:
        """E change: what a change of the unknowns does to the slacks that are present."""
        return jnp.where(self.is_present, jnp.concatenate([-change[: self._num_upper], change]), 0)

    def net(self, values: PerPair) -> Vector:
        """E' values: for each unknown, the value at its lower bound minus that at its upper one."""
        return self._combine(jnp.subtract, values)

    def total(self, values: PerPair) -> Vector:
        """The diagonal of E' diag(values) E: for each unknown, the sum over its two bounds."""
        return self._combine(jnp.add, values)

    def larger(self, values: PerPair) -> Vector:
        """For each unknown, the larger value of its two bounds, with zero for a missing one."""
        return self._combine(jnp.maximum, values)

    def _combine(self, operation: Callable[[Array, Array], Array], values: PerPair) -> Vector:
        # The upper bounds' values are lengthened by a mask, since XLA would not fuse a `pad`.
        at_upper = jnp.where(self._has_upper, values[: len(self._has_upper)], 0)
        at_lower = values[self._num_upper :]
        return operation(at_lower, at_upper)

    def step_lengths(self, inverse_lengths: PerPair, order: Scalar) -> StepLengths:
        """The fractions of a step to take, if pair i by itself could take 1 / inverse_lengths_i.

        With one block, all unknowns take the shortest of those. With many, the variables that they
        share are slowed by a power mean of this `order`. `System.step_lengths` has the formula.
        """
        lengths = self._system.step_lengths(self.larger(inverse_lengths), order)
        if lengths.ndim == 0:
            return StepLengths(unknowns=lengths, pairs=lengths)
        for_pairs = jnp.concatenate([lengths[: self._num_upper], lengths])
        return StepLengths(unknowns=lengths, pairs=for_pairs)
