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
        # For the host: each small leaf's number, place in its array, shape and type.
        self.pieces: list[list[tuple[int, Any, Any, Any]]] = [[], []]
        self.sizes = [0, 0]
        for kind in range(2):
            for k in self.members[kind]:
                start, (shape, dtype) = self.sizes[kind], forms[k]
                self.sizes[kind] += math.prod(shape)
                self.pieces[kind].append(
                    (k, slice(start, self.sizes[kind]) if shape else start, shape, dtype)
                )
        floats = [forms[k][1] for k in self.members[1]]
        self.types = np.dtype(np.int32), max(floats, key=lambda d: d.itemsize, default=None)

    def pack_on_host(self, leaves: list[Any]) -> "Bundle":
        """A bundle of NumPy arrays."""
        flat: list[Any] = [None, None]
        for kind, pieces in enumerate(self.pieces):
            if pieces:
                flat[kind] = array = np.empty(self.sizes[kind], self.types[kind])
                for k, where, shape, _ in pieces:
                    array[where] = leaves[k].ravel() if len(shape) > 1 else leaves[k]
        return Bundle((flat[0], flat[1]), [leaves[k] for k in self.members[2]], self)

    def abstract(self) -> "Bundle":
        """A bundle of shapes and types."""
        flat: Any = tuple(
            jax.ShapeDtypeStruct((size,), dtype) if pieces else None
            for pieces, size, dtype in zip(self.pieces, self.sizes, self.types, strict=True)
        )
        large: Any = [jax.ShapeDtypeStruct(*self.forms[k]) for k in self.members[2]]
        return Bundle(flat, large, self)

    def locate(self, pick: Callable[[Any], Any]) -> tuple[int, int]:
        """Which array holds the scalar that `pick` takes from the pytree, and where."""
        if pick not in self._places:
            leaf = pick(jax.tree.unflatten(self.structure, range(len(self.forms))))
            kind = _kind(*self.forms[leaf])
            self._places[pick] = kind, self.members[kind].index(leaf)
        return self._places[pick]


_contents = functools.lru_cache(4096)(_Contents)


def contents_of(tree: Any, leaves: list[Any]) -> _Contents:
    """The layout of a pytree with these leaves."""
    return _contents(jax.tree.structure(tree), tuple((leaf.shape, leaf.dtype) for leaf in leaves))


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
        contents = contents_of(tree, leaves)
        integers, floats, large = ([leaves[k] for k in members] for members in contents.members)
        return cls((_join(integers, np.int32), _join(floats, contents.types[1])), large, contents)

    def leaves_on_host(self) -> list[Any]:
        """Its leaves as NumPy arrays and scalars."""
        leaves: list[Any] = [None] * len(self.contents.forms)
        for k, large in zip(self.contents.members[2], self.large, strict=True):
            leaves[k] = np.asarray(large)
        for flat, pieces in zip(self.flat, self.contents.pieces, strict=True):
            array = np.asarray(flat)
            own = array.dtype
            for k, where, shape, dtype in pieces:
                leaf = array[where].reshape(shape) if len(shape) > 1 else array[where]
                leaves[k] = leaf if dtype is own else leaf.astype(dtype)
        return leaves

    def abstract_contents(self) -> Any:
        forms = self.contents.forms
        return self.contents.structure.unflatten([jax.ShapeDtypeStruct(*form) for form in forms])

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


def opened(tree: Any, open_one: Callable[[Bundle], Any] = Bundle.open) -> Any:
    """With every bundle in it replaced by its contents."""
    return jax.tree.map(lambda n: open_one(n) if _is_bundle(n) else n, tree, is_leaf=_is_bundle)


def on_host(tree: Any) -> list[Any]:
    """The leaves of `opened(tree)`, as NumPy arrays and scalars."""
    leaves: list[Any] = []
    for node in jax.tree.leaves(tree, is_leaf=_is_bundle):
        leaves += node.leaves_on_host() if _is_bundle(node) else [np.asarray(node)[()]]
    return leaves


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
