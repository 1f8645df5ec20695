"""Some of the rows of a few scenarios, as one vector."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Selection(NamedTuple):
    """Distinct entries of a table with a line for each of k scenarios and a column for each row.

    `entries` counts along the lines. `place` is each entry's position among the selected ones,
    or their number if it is left out, and `None` if all are selected in their own order.
    """

    entries: Int[Array, " r"] | np.ndarray
    place: Int[Array, " k*m"] | None
    shape: tuple[int, int]

    @classmethod
    def everything(cls, shape: tuple[int, int]) -> "Selection":
        return cls(np.arange(shape[0] * shape[1], dtype=np.int32), None, shape)

    @classmethod
    def of(cls, entries: Int[Array, " r"], shape: tuple[int, int]) -> "Selection":
        place = jnp.full(shape[0] * shape[1], len(entries), jnp.int32)
        order = jnp.arange(len(entries), dtype=jnp.int32)
        return cls(entries, place.at[entries].set(order, unique_indices=True), shape)

    @property
    def scenario(self) -> Int[Array, " r"] | np.ndarray:
        return self.entries // max(self.shape[1], 1)

    @property
    def row(self) -> Int[Array, " r"] | np.ndarray:
        return self.entries % max(self.shape[1], 1)

    def take(self, table: Float[Array, "k m"]) -> Float[Array, " r"]:
        return table.ravel() if self.place is None else table.ravel()[self.entries]

    def spread(self, values: Array, otherwise: float = 0) -> Array:
        """The table with these values at the selected entries."""
        if self.place is not None:
            values = values.at[self.place].get(mode="fill", fill_value=otherwise)
        return values.reshape(self.shape)

    def by_row(self, values: np.ndarray) -> Array | np.ndarray:
        """Each selected entry's value, from a value for each row. What is constant stays so."""
        if len(values) and (values == values[0]).all():
            return np.broadcast_to(values[0], (len(self.entries), *values.shape[1:]))
        return (values if self.place is None else jnp.asarray(values))[self.row]
