"""Results that print as a short summary."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .arrays import concrete_or_none
from .compile import is_eager


class Summary(eqx.Module):
    """A pytree that prints in words when it holds one concrete result, and as a tree otherwise."""

    @abc.abstractmethod
    def _key(self) -> Array:
        """An integer or boolean leaf, which is a scalar unless the result is a batch."""

    @abc.abstractmethod
    def _lines(self) -> list[str]: ...

    def _batch_line(self) -> str:
        return f"{type(self).__name__} batch of shape {self._key().shape}"

    def __repr__(self) -> str:
        key = self._key()
        known = concrete_or_none(key) if eqx.is_array(key) else None
        if known is None or known.dtype.kind not in "ib" or not is_eager(self):
            return eqx.tree_pformat(self)
        return self._batch_line() if self._key().ndim else "\n".join(self._lines())


def format_vector(values: Any, digits: int = 6) -> str:
    """A vector on one line, without the end of a long one."""
    values = np.asarray(values)
    return "  ".join(f"{value:.{digits}g}" for value in values[:12]) + "  ..." * (len(values) > 12)
