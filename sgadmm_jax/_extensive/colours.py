"""Take a sparse Jacobian in a few products, by colouring its columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt.pattern import Pattern

_REVERSE = 2  # What a product in reverse mode costs, in forward ones.


class Colours(NamedTuple):
    """Columns of one colour share no row, but for the `dense` rows, which reverse mode takes.

    Attributes:
        place: Each entry's, among the forward products and then the reverse ones.
    """

    of_column: Int[np.ndarray, " n"]
    dense: Int[np.ndarray, " d"]
    place: Int[np.ndarray, " e"]

    @property
    def products(self) -> int:
        return int(self.of_column.max()) + 1 + len(self.dense)

    def jacobian(
        self, function: Callable[[Array], tuple[Array, Any]], z: Float[Array, " n"]
    ) -> tuple[Float[Array, " e"], Any]:
        """The entries for the function's first result, and its second."""
        colours = jnp.arange(self.products - len(self.dense), dtype=jnp.int32)
        values, push, others = jax.linearize(function, z, has_aux=True)
        found = jax.vmap(push)(
            (colours[:, None] == self.of_column[None, :]).astype(z.dtype)
        ).ravel()
        if len(self.dense):
            seeds = self.dense[:, None] == jnp.arange(len(values), dtype=jnp.int32)[None, :]
            (rows,) = jax.vmap(jax.vjp(function, z, has_aux=True)[1])(seeds.astype(z.dtype))
            found = jnp.append(found, rows)
        return jnp.take(found, self.place, mode="clip"), others


@functools.lru_cache(8)
def colours_of(pattern: Pattern) -> Colours:
    """Greedily. A row needs as many colours as it has entries, so the longest may be left out."""
    matrix, (down, along) = pattern.columns, (pattern.entry_equations, pattern.entry_variables)
    (rows, columns), lengths = matrix.shape, np.diff(matrix.indptr)
    longest = np.argsort(-lengths, stable=True)
    count = np.argmin(_REVERSE * np.arange(rows + 1) + np.append(lengths[longest], 0))
    is_dense = np.isin(np.arange(rows), longest[:count])
    light, taken = matrix[np.flatnonzero(~is_dense)].tocsc(), np.zeros(rows, object)
    colour = np.zeros(columns, np.int32)
    for column in np.argsort(-np.diff(light.indptr), stable=True):
        own = light.indices[light.indptr[column] : light.indptr[column + 1]]
        used = np.bitwise_or.reduce(taken[own], initial=0)
        free = ~used & (used + 1)  # The lowest bit that is not set.
        taken[own] |= free
        colour[column] = free.bit_length() - 1
    reverse = (colour.max() + 1) * rows + (np.cumsum(is_dense) - 1)[down] * columns + along
    place = np.where(is_dense[down], reverse, colour[along] * rows + down)
    return Colours(colour, np.flatnonzero(is_dense).astype(np.int32), place.astype(np.int32))
