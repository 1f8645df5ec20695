"""The derivatives of each scenario's constraints in the shared variables x, stored compactly.

A constraint often depends on few entries of x, as the limit on a plant's output depends on that
plant's capacity alone. An `Arrow` then stores only those entries of the Jacobian.

Each scenario has m constraints, and x has n entries, of which w are stored for each constraint.
The scenarios lie in T tiles of c, and a matrix that they all share has T = c = 1 (see `tiles`).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import pytree, static
from .parts import IndexGroups
from .tiles import Tiles, map_tiles, materialise, matvec, sum_along


@pytree
class Coupling:
    """An m by n matrix for each scenario.

    Attributes:
        values: The entries that are stored.
        columns: For each row, the columns of its w entries. It is `None` if all n are stored.
        num_columns: n, which is needed only with `columns`.
    """

    values: Float[Array, "#T m w #c"]
    columns: IndexGroups | None = static(default=None)
    num_columns: int = static(default=0)

    @classmethod
    def of(cls, whole: Float[Array, "#T m n #c"], columns: IndexGroups | None) -> "Coupling":
        """Keep only these `columns` of each row, given that the other entries are zero.

        A matrix that all scenarios share stays whole, since it is too small to gain anything.
        """
        if columns is None or whole.shape[3] == 1:
            return cls(values=whole)
        return cls(
            values=columns.take_from_rows(whole) * columns.is_real,
            columns=columns,
            num_columns=whole.shape[2],
        )

    def where(self, mask: Bool[Array, "1 m n 1"]) -> "Coupling":
        """The same matrices, with zeros wherever the mask is false."""
        if self.columns is not None:
            mask = self.columns.take_from_rows(mask)
        return dataclasses.replace(self, values=jnp.where(mask, self.values, 0))

    def expand(self, compact: Float[Array, "T m w c"]) -> Float[Array, "T m n c"]:
        """Move the entries of an array that is laid out like `values` to their true columns."""
        if self.columns is None:
            return compact
        whole: Array | int = 0
        for slot, column_of_row in enumerate(np.transpose(self.columns.table)):
            is_there = column_of_row[None, :, None, None] == np.arange(self.num_columns)[:, None]
            whole = jnp.where(is_there, compact[:, :, slot, None], whole)
        assert not isinstance(whole, int)  # At least one entry of a row is stored.
        return whole

    def times(self, x: Float[Array, "1 n 1"]) -> Float[Array, "T m c"]:
        """Each scenario's matrix times x."""
        if self.columns is None:
            return matvec(self.values, x)
        return sum_along(self.values * self.columns.split(x), 2)

    def weighted_vecmat(self, tiles: Tiles, vector: Float[Array, "T m c"]) -> Float[Array, "1 n 1"]:
        """The sum of weight_j matrix_j' vector_j over the scenarios j of all devices."""
        if self.columns is None:
            return tiles.weighted_vecmat(vector, self.values)
        summed_in_tiles = self.values @ (tiles.weight * vector)[..., None]
        return tiles.reduce_over_tiles(self.expand(summed_in_tiles).sum(1))

    def sum_of_products(
        self, weights: Float[Array, "T m c"], other: "Coupling"
    ) -> Float[Array, "1 n n 1"]:
        """The sum of self_j' diag(weights_j) other_j over the scenarios j of this device."""
        if self.values.shape[3] == other.values.shape[3] == 1:
            weights = weights.sum(2, keepdims=True)  # Only the weights differ between scenarios.

        def sum_in_tile(left: Array, weights: Array, right: Array) -> Float[Array, "1 n n 1"]:
            left = left * weights[:, :, None]
            right = jnp.broadcast_to(right, (*right.shape[:3], weights.shape[2]))
            if self.columns is None and other.columns is None:
                # The sum over both rows and scenarios is one product of two n by (m c) matrices.
                left = jax.lax.collapse(left[0].swapaxes(0, 1), 1, 3)
                right = jax.lax.collapse(right[0].swapaxes(0, 1), 1, 3)
                return (materialise(left) @ materialise(right).T)[None, :, :, None]
            # Each row gives a w by w outer product. Its two axes are expanded one after the other.
            outer_products = jnp.einsum("tlic,tljc->tlij", left, right)
            half_expanded = self.expand(outer_products).swapaxes(2, 3)
            return other.expand(half_expanded).sum(1).swapaxes(1, 2)[..., None]

        return map_tiles(sum_in_tile, self.values, weights, other.values).sum(0, keepdims=True)
