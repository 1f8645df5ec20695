"""The constraints that an active-set method holds tight, and the inverse of their KKT matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.arrays import take_rows
from .._runtime.control import loop
from .._runtime.linear import outer_sum

T = TypeVar("T")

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

    The inverse acts on the n variables and then the n slots. It is `settled - columns.T @ alongs`,
    and an empty slot's row and column are zero but for rounding.

    Attributes:
        held: Each slot's constraint, or -1.
        settled: In four blocks, since most vectors have nothing for the slots.
        changes: How many terms of `columns` and `alongs` are in use.
    """

    held: Int[Array, " n"]
    settled: tuple[tuple[Float[Array, "n n"], ...], ...]
    columns: Float[Array, "k 2n"]
    alongs: Float[Array, "k 2n"]
    changes: Int[Array, ""]

    @classmethod
    def empty(cls, compliance: Float[Array, "n n"]) -> "Basis":
        """From the inverse of the curvature."""
        n, zero = len(compliance), jnp.zeros_like(compliance)
        none, held = jnp.zeros((_GATHERED, 2 * n), zero.dtype), jnp.full(n, -1, jnp.int32)
        return cls(held, ((compliance, zero), (zero, zero)), none, none, jnp.int32(0))

    def taken_in(self) -> "Basis":
        """The same, with no changes gathered."""
        alongs, none = jnp.split(self.alongs, 2, 1), jnp.zeros_like(self.alongs)
        settled = tuple(
            tuple(block - outer_sum(own, b) for block, b in zip(line, alongs, strict=True))
            for line, own in zip(self.settled, jnp.split(self.columns, 2, 1), strict=True)
        )
        return Basis(self.held, settled, none, none, jnp.int32(0))

    def of(self, values: Array) -> Array:
        """Each slot's entry, and zero for an empty one."""
        return jnp.where(self.held >= 0, take_rows(values, self.held), jnp.zeros((), values.dtype))

    def _in_use(self, vector: Float[Array, " 2n"]) -> Float[Array, " 2n"]:
        return jnp.where(jnp.pad(self.held, (len(self.held), 0)) >= 0, vector, 0)

    def times(self, *halves: Float[Array, " n"]) -> Float[Array, " 2n"]:
        """The product with a vector, whose second half may be left out if it is zero."""
        parts = [sum(map(jnp.matmul, line, halves)) for line in self.settled]
        vector = jnp.concatenate([*halves, jnp.zeros_like(halves[0])][:2])
        return self._in_use(jnp.concatenate(parts) - (self.alongs @ vector) @ self.columns)

    def transposed_times(self, half: Float[Array, " n"]) -> Float[Array, " 2n"]:
        parts, vector = [half @ block for block in self.settled[0]], jnp.pad(half, (0, len(half)))
        return self._in_use(jnp.concatenate(parts) - (self.columns @ vector) @ self.alongs)

    def cross(self, slot: Int[Array, ""]) -> tuple[Float[Array, " 2n"], Float[Array, " 2n"]]:
        """That slot's column and row of the inverse."""
        k, column = len(self.held) + slot, [line[1][:, slot] for line in self.settled]
        row = [block[slot] for block in self.settled[1]]
        return (
            self._in_use(jnp.concatenate(column) - self.alongs[:, k] @ self.columns),
            self._in_use(jnp.concatenate(row) - self.columns[:, k] @ self.alongs),
        )

    def changed(self, change: Change) -> "Basis":
        """There must be room for it: see `changing`."""
        here = jax.lax.iota(np.int32, len(self.held)) == change.slot
        columns = jax.lax.dynamic_update_index_in_dim(self.columns, change.column, self.changes, 0)
        alongs = jax.lax.dynamic_update_index_in_dim(self.alongs, change.along, self.changes, 0)
        held = jnp.where(here, change.row, self.held)
        return Basis(held, self.settled, columns, alongs, self.changes + 1)


def changing(
    going: Callable[[T], Array], step: Callable[[Basis, T], tuple[Basis, T]], basis: Basis, state: T
) -> tuple[Basis, T]:
    """Take steps that each change the basis once, for as long as the state is `going`."""

    def has_room(carry: tuple[Basis, T]) -> Array:
        return going(carry[1]) & (carry[0].changes < _GATHERED)

    def some(carry: tuple[Basis, T]) -> tuple[Basis, T]:
        # A loop, unlike a branch, works in place.
        basis = loop(lambda basis: basis.changes == _GATHERED, Basis.taken_in, carry[0])

        def once(carry: tuple[Basis, T]) -> tuple[Basis, T]:
            new, state = step(carry[0]._replace(settled=basis.settled), carry[1])
            return new._replace(settled=()), state  # Under `vmap` a loop copies what it carries.

        new, state = loop(has_room, once, (basis._replace(settled=()), carry[1]))
        return new._replace(settled=basis.settled), state

    return loop(lambda carry: going(carry[1]), some, (basis, state))
