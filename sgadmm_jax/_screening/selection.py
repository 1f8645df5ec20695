"""Some of the constraints of a few scenarios, as one vector.

The solver imposes the constraints of only k *working scenarios*. Those have m constraints each,
which make a *table* of k rows and m columns. Newton's method sees only r of its entries. A
`Selection` moves values between the table and the vector of those r.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .._runtime.arrays import positions_among, pytree, static, take_rows
from .._runtime.reductions import maxima_and_sums


@pytree
class Selection:
    """Distinct entries of a table with a row for each scenario and a column for each constraint.

    Attributes:
        chosen: The entries' indices in the flattened table, or `None` for all in their own order.
        position: For each entry of the table, its position among the chosen. It is r for one that
            is left out, and `None` if all are chosen.
        shape: That of the table.
    """

    chosen: Int[Array, " r"] | None
    position: Int[Array, " k*m"] | None
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, chosen: Int[Array, " r"], shape: tuple[int, int]) -> "Selection":
        position = positions_among(chosen, shape[0] * shape[1])
        return cls(chosen=chosen, position=position, shape=shape)

    @classmethod
    def everything(cls, shape: tuple[int, int]) -> "Selection":
        return cls(chosen=None, position=None, shape=shape)

    @property
    def entries(self) -> Int[Array, " r"] | np.ndarray:
        """The index of each selected entry in the flattened table."""
        if self.chosen is None:
            return np.arange(self.shape[0] * self.shape[1], dtype=np.int32)
        return self.chosen

    @property
    def scenario(self) -> Int[Array, " r"] | np.ndarray:
        """The row of each selected entry, which is its scenario's place in the working set."""
        return self.entries // max(self.shape[1], 1)

    @property
    def constraint(self) -> Int[Array, " r"] | np.ndarray:
        """The column of each selected entry, which says which of the m constraints it is."""
        return self.entries % max(self.shape[1], 1)

    def take(self, table: Float[Array, "k m"]) -> Float[Array, " r"]:
        """The selected entries of a table."""
        return table.ravel() if self.chosen is None else take_rows(table.ravel(), self.chosen)

    def to_table(self, values: Float[Array, " r"], otherwise: float = 0) -> Float[Array, "k m"]:
        """The table with these values at the selected entries, and `otherwise` at the others."""
        if self.position is not None:
            is_selected = self.position < len(values)
            values = jnp.where(is_selected, take_rows(values, self.position), otherwise)
        return values.reshape(self.shape)

    def by_constraint(self, values: Shaped[Array, " m"]) -> Shaped[Array, " r"]:
        """A value for each selected entry, from one for each of the m constraints."""
        if self.chosen is None:
            return jnp.broadcast_to(values[None, :], self.shape).ravel()
        return take_rows(values, self.constraint)

    def largest_by_constraint(
        self, arrays: Sequence[Float[Array, " r"]], least: float = 0
    ) -> list[Float[Array, " m"]]:
        """For each array, the largest entry of each column of its table, and at least `least`.

        A table may be far larger than its selection, so it is formed only if all are selected.
        """
        if self.chosen is None:
            return maxima_and_sums([a.reshape(self.shape) for a in arrays], axis=0, least=least)
        entries = jnp.stack(arrays, axis=1)
        largest = jnp.full((self.shape[1], len(arrays)), least, entries.dtype)
        return list(largest.at[self.constraint].max(entries, mode="promise_in_bounds").T)
