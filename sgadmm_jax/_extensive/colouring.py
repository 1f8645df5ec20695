"""Compute a sparse Jacobian from a few products, by colouring its columns.

If some columns share no row, then the Jacobian times the sum of their unit vectors holds all their
entries. So forward mode needs one product for each *colour* of such columns, and not one for each
column. This is the method of Curtis, Powell and Reid. A row needs as many colours as it has
entries, so the few longest rows are taken in reverse mode instead. `linearise` uses this for a
sparse game.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from .._kkt.pattern import Pattern

Aux = TypeVar("Aux")

_REVERSE_COST = 2  # A product in reverse mode costs as much as so many in forward mode.


class Colouring(NamedTuple):
    """How to compute the entries of one pattern.

    Attributes:
        colour_of_column: Columns of one colour share no row, apart from the dense rows.
        dense_rows: The rows that reverse mode takes.
        positions: Where each entry lies in the forward products and then the reverse ones, when all
            of them are laid end to end.
    """

    colour_of_column: Int[np.ndarray, " columns"]
    dense_rows: Int[np.ndarray, " dense"]
    positions: Int[np.ndarray, " entries"]

    @property
    def num_colours(self) -> int:
        return int(self.colour_of_column.max()) + 1

    @property
    def num_products(self) -> int:
        return self.num_colours + len(self.dense_rows)

    def jacobian(
        self, function: Callable[[Array], tuple[Array, Aux]], z: Float[Array, " columns"]
    ) -> tuple[Float[Array, " entries"], Aux]:
        """The Jacobian's entries for the function's first result at z, and its second result."""
        values, forward, aux = jax.linearize(function, z, has_aux=True)
        colours = jnp.arange(self.num_colours, dtype=jnp.int32)
        tangents = colours[:, None] == self.colour_of_column[None, :]
        products = jax.vmap(forward)(tangents.astype(z.dtype)).ravel()
        if len(self.dense_rows):
            _, backward, _ = jax.vjp(function, z, has_aux=True)
            cotangents = (
                self.dense_rows[:, None] == jnp.arange(len(values), dtype=jnp.int32)[None, :]
            )
            (rows,) = jax.vmap(backward)(cotangents.astype(z.dtype))
            products = jnp.append(products, rows)
        return jnp.take(products, self.positions, mode="clip"), aux


@functools.lru_cache(8)
def colouring_of(pattern: Pattern) -> Colouring:
    """Set the longest rows aside, and colour the columns of the rest."""
    num_rows, num_columns = pattern.columns.shape
    is_dense = _dense_rows(pattern.columns)
    colours = _colour_greedily(pattern.columns[np.flatnonzero(~is_dense)].tocsc())

    rows, columns = pattern.entry_equations, pattern.entry_variables
    in_forward = colours[columns] * num_rows + rows
    rank_among_dense = np.cumsum(is_dense) - 1
    in_reverse = (colours.max() + 1) * num_rows + rank_among_dense[rows] * num_columns + columns
    return Colouring(
        colour_of_column=colours,
        dense_rows=np.flatnonzero(is_dense).astype(np.int32),
        positions=np.where(is_dense[rows], in_reverse, in_forward).astype(np.int32),
    )


def _dense_rows(matrix: sparse.csr_array) -> Bool[np.ndarray, " rows"]:
    """The d longest rows, for the d that minimises 2 d + the length of the longest row left.

    That sum estimates the work in forward products: two for each row that reverse mode takes, and
    one for each colour that the other rows need.
    """
    lengths = np.diff(matrix.indptr)
    longest_first = np.argsort(-lengths, stable=True)
    cost = _REVERSE_COST * np.arange(len(lengths) + 1) + np.append(lengths[longest_first], 0)
    return np.isin(np.arange(len(lengths)), longest_first[: np.argmin(cost)])


def _colour_greedily(matrix: sparse.csc_array) -> Int[np.ndarray, " columns"]:
    """Give each column, longest first, the lowest colour that none of its rows has yet."""
    num_rows, num_columns = matrix.shape
    colours_in_row = np.zeros(num_rows, object)  # Python integers, in which bit c is colour c.
    colours = np.zeros(num_columns, np.int32)
    for column in np.argsort(-np.diff(matrix.indptr), stable=True):
        rows = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]]
        used = np.bitwise_or.reduce(colours_in_row[rows], initial=0)
        lowest_free_bit = ~used & (used + 1)
        colours_in_row[rows] |= lowest_free_bit
        colours[column] = lowest_free_bit.bit_length() - 1
    return colours
