"""A base class for results, such as `Solution`, that print as a few lines of words.

A result is a pytree, so JAX also builds instances whose leaves are tracers, shapes or any other
objects, and `vmap` builds ones that hold a whole batch. Printing must work for all of those too.
"""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .arrays import concrete_or_none
from .compile import is_eager

_MOST_PRINTED_ENTRIES = 12


class Summary(eqx.Module):
    """A pytree that prints in words if it holds concrete results, and as a tree otherwise."""

    @abc.abstractmethod
    def _representative_leaf(self) -> Array:
        """An integer or boolean leaf that is a scalar in a single result, such as its status.

        Printing looks at this leaf to tell one result from a batch, and both from a pytree of the
        same class that holds something else.
        """

    @abc.abstractmethod
    def _lines(self) -> list[str]:
        """The lines that describe a single result, all of whose arrays are concrete."""

    def _batch_line(self) -> str:
        """The line that describes a batch of results."""
        return f"{type(self).__name__} batch of shape {self._representative_leaf().shape}"

    def __repr__(self) -> str:
        leaf = self._representative_leaf()
        values = concrete_or_none(leaf) if eqx.is_array(leaf) else None
        holds_results = values is not None and values.dtype.kind in "ib"
        if not (holds_results and is_eager(self)):
            return eqx.tree_pformat(self)
        return self._batch_line() if leaf.ndim else "\n".join(self._lines())


def format_vector(values: ArrayLike, digits: int = 6) -> str:
    """A vector on one line, to so many significant digits. A long one is cut short with dots."""
    vector = np.asarray(values)
    entries = [f"{value:.{digits}g}" for value in vector[:_MOST_PRINTED_ENTRIES]]
    if len(vector) > _MOST_PRINTED_ENTRIES:
        entries.append("...")
    return "  ".join(entries)
