"""Some of the rows of a few scenarios, as one vector."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.arrays import positions_among, pytree, static, take_rows


@pytree
class Selection:
    """Distinct entries of a table with a line for each of k scenarios and a column for each row.

    Attributes:
        chosen: The entries, counted along the lines, or `None` for all in their own order.
        place: Each entry's position among the chosen, or their number if it is left out.
    """

    chosen: Int[Array, " r"] | None
    place: Int[Array, " k*m"] | None
    shape: tuple[int, int] = static()

    @classmethod
    def of(cls, chosen: Int[Array, " r"], shape: tuple[int, int]) -> "Selection":
        return cls(chosen, positions_among(chosen, shape[0] * shape[1]), shape)

    @property
    def entries(self) -> Int[Array, " r"] | np.ndarray:
        if self.chosen is None:
            return np.arange(self.shape[0] * self.shape[1], dtype=np.int32)
        return self.chosen

    @property
    def scenario(self) -> Int[Array, " r"] | np.ndarray:
        return self.entries // max(self.shape[1], 1)

    @property
    def row(self) -> Int[Array, " r"] | np.ndarray:
        return self.entries % max(self.shape[1], 1)

    def take(self, table: Float[Array, "k m"]) -> Float[Array, " r"]:
        return table.ravel() if self.chosen is None else take_rows(table.ravel(), self.chosen)

    def spread(self, values: Array, otherwise: float = 0) -> Array:
        """The table with these values at the selected entries."""
        if self.place is not None:
            values = jnp.where(self.place < len(values), take_rows(values, self.place), otherwise)
        return values.reshape(self.shape)

    def by_row(self, values: Float[Array, " m"]) -> Float[Array, " r"]:
        """Each selected entry's value, from a value for each row."""
        if self.chosen is None:
            return jnp.broadcast_to(values[None, :], self.shape).ravel()
        return take_rows(values, self.row)
