"""The constraints that an active-set method holds tight, and the inverse of their KKT matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.arrays import take_rows
from .._runtime.control import loop

# Changes that are gathered before the inverse takes them in. Writing to all of it costs several
# times as much as a product with it.
_GATHERED = 24


class Change(NamedTuple):
    """Take `column` times `along` from the inverse, and put `row` in the slot, unless that is n."""

    column: Float[Array, " 2n"]
    along: Float[Array, " 2n"]
    slot: Int[Array, ""]
    row: Int[Array, ""]


class Basis(NamedTuple):
    """Up to n constraints, each in a slot.

    The inverse acts on the n variables and then the n slots. It is `settled - columns @ alongs`,
    and an empty slot's row and column are zero but for rounding.

    Attributes:
        held: Each slot's constraint, or -1.
        changes: How many terms of `columns` and `alongs` are in use.
    """

    held: Int[Array, " n"]
    settled: Float[Array, "2n 2n"]
    columns: Float[Array, "2n k"]
    alongs: Float[Array, "k 2n"]
    changes: Int[Array, ""]

    @classmethod
    def empty(cls, compliance: Float[Array, "n n"]) -> "Basis":
        """From the inverse of the curvature."""
        n = len(compliance)
        return cls._at(jnp.full(n, -1, jnp.int32), jnp.pad(compliance, (0, n)))

    @classmethod
    def _at(cls, held: Array, inverse: Array) -> "Basis":
        none = jnp.zeros((_GATHERED, len(inverse)), inverse.dtype)
        return cls(held, inverse, none.T, none, jnp.int32(0))

    def of(self, values: Array) -> Array:
        """Each slot's entry, and zero for an empty one."""
        return jnp.where(self.held >= 0, take_rows(values, self.held), jnp.zeros((), values.dtype))

    def _in_use(self, vector: Float[Array, " 2n"]) -> Float[Array, " 2n"]:
        return jnp.where(jnp.pad(self.held, (len(self.held), 0)) >= 0, vector, 0)

    def times(self, vector: Float[Array, " 2n"]) -> Float[Array, " 2n"]:
        return self._in_use(self.settled @ vector - self.columns @ (self.alongs @ vector))

    def transposed_times(self, vector: Float[Array, " 2n"]) -> Float[Array, " 2n"]:
        return self._in_use(vector @ self.settled - (vector @ self.columns) @ self.alongs)

    def cross(self, slot: Int[Array, ""]) -> tuple[Float[Array, " 2n"], Float[Array, " 2n"]]:
        """That slot's column and row of the inverse."""
        k = len(self.held) + slot
        return (
            self._in_use(self.settled[:, k] - self.columns @ self.alongs[:, k]),
            self._in_use(self.settled[k] - self.columns[k] @ self.alongs),
        )

    def changed(self, change: Change) -> "Basis":
        """There must be room for it: see `with_room`."""
        here = jax.lax.iota(np.int32, len(self.held)) == change.slot
        columns = jax.lax.dynamic_update_index_in_dim(self.columns, change.column, self.changes, 1)
        alongs = jax.lax.dynamic_update_index_in_dim(self.alongs, change.along, self.changes, 0)
        held = jnp.where(here, change.row, self.held)
        return Basis(held, self.settled, columns, alongs, self.changes + 1)

    def with_room(self) -> "Basis":
        """The same, with room for another change. A loop, unlike a branch, works in place."""
        return loop(
            lambda basis: basis.changes == _GATHERED,
            lambda basis: Basis._at(basis.held, basis.settled - basis.columns @ basis.alongs),
            self,
        )
