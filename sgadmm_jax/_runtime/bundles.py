"""Many small arrays as two, because each array that a program returns costs microseconds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import pytree, static

_SMALL = 2**13  # Entries. A larger array would cost more to copy than to return.


class _Contents:
    """Where each leaf of a pytree lies. There is one such object for each layout."""

    def __init__(self, structure: Any, forms: tuple[tuple[tuple[int, ...], Any], ...]) -> None:
        self.structure, self.forms = structure, forms
        kinds = [_kind(*form) for form in forms]
        # Integers, floats, and those left alone; in the first two, scalars come first.
        self.members = [
            sorted(
                (k for k in range(len(forms)) if kinds[k] == kind), key=lambda k: bool(forms[k][0])
            )
            for kind in range(3)
        ]
        self._places: dict[Any, Any] = {}
        floats = [forms[k][1] for k in self.members[1]]
        self.float_type = max(floats, key=lambda d: d.itemsize, default=None)

    def locate(self, pick: Callable[[Any], Any]) -> tuple[int, int]:
        """Which array holds the scalar that `pick` takes from the pytree, and where."""
        if pick not in self._places:
            leaf = pick(jax.tree.unflatten(self.structure, range(len(self.forms))))
            kind = _kind(*self.forms[leaf])
            self._places[pick] = kind, self.members[kind].index(leaf)
        return self._places[pick]


_contents = functools.lru_cache(4096)(_Contents)


def _kind(shape: tuple[int, ...], dtype: Any) -> int:
    if math.prod(shape) > _SMALL or not isinstance(dtype, np.dtype):
        return 2
    return 0 if dtype in (np.int32, np.int8, np.bool_) else 1 if dtype.kind == "f" else 2


@pytree
class Bundle:
    """A pytree with its small integer leaves in one array, and its small floats in another."""

    flat: tuple[Array | None, Array | None]
    large: list[Array]
    contents: _Contents = static()

    @classmethod
    def of(cls, tree: Any) -> "Bundle":
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        contents = _contents(jax.tree.structure(tree), tuple((a.shape, a.dtype) for a in leaves))
        integers, floats, large = ([leaves[k] for k in members] for members in contents.members)
        return cls((_join(integers, np.int32), _join(floats, contents.float_type)), large, contents)

    def open(self) -> Any:
        forms, members = self.contents.forms, self.contents.members
        leaves = dict(zip(members[2], self.large, strict=True))
        for flat, own in zip(self.flat, members, strict=False):
            if flat is not None:
                pieces = lax.split(flat, [math.prod(forms[k][0]) for k in own])
                for k, piece in zip(own, pieces, strict=True):
                    leaves[k] = _as(lax.reshape(piece, forms[k][0]), forms[k][1])
        return jax.tree.unflatten(self.contents.structure, [leaves[k] for k in range(len(forms))])


def _is_bundle(node: Any) -> bool:
    return isinstance(node, Bundle)


def opened(tree: Any) -> Any:
    """With every bundle in it replaced by its contents."""
    return jax.tree.map(lambda n: n.open() if _is_bundle(n) else n, tree, is_leaf=_is_bundle)


def _as(array: Array, dtype: Any) -> Array:
    return array if array.dtype == dtype else lax.convert_element_type(array, dtype)


def _join(leaves: list[Array], dtype: Any) -> Array | None:
    if not leaves:
        return None
    scalars = [_as(leaf, dtype) for leaf in leaves if not leaf.ndim]
    pieces = [lax.reshape(_as(leaf, dtype), (leaf.size,)) for leaf in leaves if leaf.ndim]
    if scalars:  # XLA gives each operand of a concatenation a kernel, but fuses selections.
        place = lax.iota(np.int32, len(scalars))
        copies = [lax.broadcast(scalar, (len(scalars),)) for scalar in scalars]
        vector = lax.select_n(place, *copies) if len(copies) > 1 else copies[0]
        pieces.insert(0, vector)
    return lax.concatenate(pieces, 0)
