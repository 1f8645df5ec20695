"""The interface between Newton's method and its linear algebra.

A flat vector has the N variables, and then the M rows. The matrix is

    [ curvature   normals' ]
    [ -jacobian      0     ]

where `normals` is `jacobian` kept to the variables that each row's multiplier acts on.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.reductions import reduced

Vector = Float[Array, " N+M"]


class Factorisation(NamedTuple):
    """Of the matrix plus a diagonal.

    Attributes:
        shift: What was added to the variables' diagonal for convexity, and should stay.
    """

    solve: Callable[[Vector], Vector]
    shift: Float[Array, ""]


class Typical(Protocol):
    """A pooled matrix of absolute values, as the scaling sees it."""

    @property
    def owner(self) -> Any:
        """Each variable's player."""

    def along(self, step: Array) -> Array:
        """As in `System`, and so is `force`."""

    def force(self, multipliers: Array) -> Array: ...

    def back_along(self, values: Array) -> Array:
        """The transpose of `along`, as `back_force` is of `force`."""

    def back_force(self, values: Array) -> Array: ...

    def largest_terms(self, step: Array) -> Array:
        """Each equation's, in `along`."""

    def largest_levers(self, sizes: Array) -> Array:
        """Each variable's largest entry, with the equations divided by these sizes."""


class System(abc.ABC):
    """A KKT matrix. If it has many blocks alike, a *pooled* vector has entries for one of them.

    Attributes:
        variables: N.
        capped: Only so many leading variables can have an upper bound.
        axes: The axes of the mesh over which its blocks are spread.
    """

    variables: int
    capped: int
    axes: tuple[str, ...] = ()

    @abc.abstractmethod
    def along(self, step: Float[Array, " N"]) -> Vector:
        """The matrix's first N columns times a vector."""

    @abc.abstractmethod
    def force(self, multipliers: Float[Array, " M"]) -> Float[Array, " N"]:
        """Its other columns times one."""

    @abc.abstractmethod
    def absolute(self) -> Self:
        """The matrix of absolute values."""

    @abc.abstractmethod
    def frozen(self) -> Self:
        """The same, with no derivatives."""

    @abc.abstractmethod
    def scaled(self, columns: Array, rows: Array) -> Self:
        """With its columns multiplied by one pooled vector, and its rows divided by another."""

    @abc.abstractmethod
    def factor(self, diagonal: Vector, convexify: Bool[Array, ""] | None) -> Factorisation:
        """The diagonal is positive. Where it is infinite, the solution is zero."""

    @abc.abstractmethod
    def typical(self) -> Typical:
        """The pooled matrix."""

    def is_convex(self) -> Any:
        """Whether the curvature is known to need no correction, whatever the diagonal."""
        return np.False_

    def pool(self, values: Vector) -> Array:
        """The mean over the blocks."""
        return values

    def highest(self, values: Vector) -> Array:
        """The largest in any block."""
        return values

    def spread(self, pooled: Array) -> Vector:
        """The same in every block."""
        return pooled

    def total(self, values: Vector) -> Float[Array, ""]:
        """The sum, with each block weighted as it is in the matrix."""
        return reduced([], [values])[0]

    def reach(self, falls: Vector, order: Any) -> Vector | Float[Array, ""]:
        """The part of its step that each entry takes, if by itself it could take 1 / `falls`.

        Blocks may each go their own way. What they share is then slowed by a mean of this order.
        """
        return 1 / reduced([falls], least=1)[0]

    def times(self, vector: Vector) -> Vector:
        step, multipliers = jnp.split(vector, [self.variables])
        return self.along(step) + jnp.pad(self.force(multipliers), (0, len(multipliers)))

    def largest(self, values: Array) -> Float[Array, ""]:
        """The largest entry on any device, and at least zero."""
        return self.reduced([values])[0]

    def sum(self, values: Array) -> Float[Array, ""]:
        """Over all devices, each of which adds in the same order."""
        return self.reduced([], [values])[0]

    def reduced(self, largest: Sequence[Array], sums: Sequence[Array] = ()) -> list[Array]:
        """`largest` of some arrays and `sum` of others, which have one shape, in one pass."""
        found = reduced(largest, sums)
        if not self.axes:
            return found
        each = list(jax.lax.all_gather(jnp.stack(found), self.axes).T)
        return reduced(each[: len(largest)], each[len(largest) :])
