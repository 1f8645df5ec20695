"""Read data as people bring it: frames, datasets, records, masked arrays and labelled series."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .dimensions import scenarios_first, variables_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unreadable:
    """A field that cannot become an array with its meaning intact. Only its use is an error."""

    reason: str


class _Refusal:
    """What a function sees of an `Unreadable` field."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(self._reason)

    def __getattr__(self, name: str) -> NoReturn:
        self._refuse()

    def __repr__(self) -> str:
        return f"<{self._reason}>"


_BINARY = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_OTHER = "eq ne lt le gt ge neg pos abs invert bool int float index getitem iter len contains"
for _name in f"{_BINARY} r{_BINARY.replace(' ', ' r')} {_OTHER} array jax_array".split():
    setattr(_Refusal, f"__{_name}__", _Refusal._refuse)


def _is_unreadable(node: Any) -> bool:
    return isinstance(node, Unreadable)


def as_seen(theta: PyTree) -> PyTree:
    """A scenario in which each unreadable field raises its reason when it is used."""
    return jax.tree.map(
        lambda node: _Refusal(node.reason) if _is_unreadable(node) else node,
        theta,
        is_leaf=_is_unreadable,
    )


def refuse_unreadable(tree: PyTree) -> None:
    """Raise the reason of the first unreadable field, if there is one."""
    for node in jax.tree.leaves(tree, is_leaf=_is_unreadable):
        if _is_unreadable(node):
            raise TypeError(node.reason)


def check_leading_axes(scenarios: PyTree, name: str) -> None:
    """Refuse arrays that do not all have the same number of rows."""
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(scenarios)}
    if len(lengths) == 1 and lengths.isdisjoint([(), (0,)]):
        return
    leaves = [
        (name + jax.tree_util.keystr(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(scenarios)
    ]
    if not leaves:
        refuse_unreadable(scenarios)
        raise ValueError(f"{name}: expected arrays, or None for a deterministic game, got none")
    for where, leaf in leaves:
        if not leaf.ndim:
            raise ValueError(f"{where}: expected a leading axis of scenarios, got a scalar")
        if not len(leaf):
            raise ValueError(f"{where}: expected at least one scenario, got shape {leaf.shape}")
        if len(leaf) != len(leaves[0][1]):
            raise ValueError(
                f"{where}: expected a leading axis of {len(leaves[0][1])}, like {leaves[0][0]}, "
                f"got shape {leaf.shape}"
            )


class Reader:
    """Turns arguments into pytrees of arrays, with labelled rows all in the first one's order.

    Attributes:
        widths: The bytes of each floating-point array read. Python numbers have no say.
    """

    def __init__(self) -> None:
        self.widths: list[int] = []
        self._labels: tuple[Any, str] | None = None

    def read(self, tree: Any, name: str, records: bool = False) -> PyTree:
        """`records` allows a list with one dict or named tuple for each row."""
        if type(tree) is dict and all(type(key) is str for key in tree):  # The quick way.
            return {key: self.read(tree[key], f"{name}[{key!r}]", records) for key in sorted(tree)}
        if type(tree) is np.ndarray or isinstance(tree, jax.Array | float):
            return self._leaf(tree, name)

        def convert(path: Any, leaf: Any) -> Any:
            where = name + jax.tree_util.keystr(path)
            if records and _is_records(leaf):
                return self._records(leaf, where)
            return self._leaf(scenarios_first(leaf) if records else leaf, where)

        def is_leaf(node: Any) -> bool:
            return _is_column(node) or (records and _is_records(node))

        return jax.tree.map_with_path(convert, tree, is_leaf=is_leaf)

    def _records(self, rows: Any, where: str) -> PyTree:
        def is_leaf(node: Any) -> bool:
            return node is None or _is_column(node)

        shape: Any = jax.tree.structure(rows[0], is_leaf=is_leaf)
        for k, row in enumerate(rows):
            if shape != jax.tree.structure(row, is_leaf=is_leaf):
                raise ValueError(f"{where}[{k}]: expected the fields of {where}[0], got {row!r}")
        return jax.tree.map_with_path(
            lambda path, *column: self._leaf(list(column), where + jax.tree_util.keystr(path)),
            *rows,
            is_leaf=is_leaf,
        )

    def _leaf(self, leaf: Any, where: str) -> Any:
        if isinstance(leaf, jax.Array):
            return self._checked(leaf, where, not jax.typeof(leaf).weak_type)
        if hasattr(leaf, "data_vars"):
            return self.read(variables_of(leaf, where), where)
        if hasattr(leaf, "columns") or getattr(getattr(leaf, "dtype", None), "names", None):
            names = list(leaf.columns if hasattr(leaf, "columns") else leaf.dtype.names)
            if len(set(names)) < len(names):
                raise ValueError(f"{where}: expected distinct columns, got {names}")
            return {name: self._leaf(leaf[name], f"{where}[{name!r}]") for name in names}
        if _is_masked(leaf):
            return Unreadable(
                f"{where}: expected numbers, got an array with a mask over some of them. "
                "Drop or fill the masked entries."
            )
        try:
            array = _values(leaf)
        except jax.errors.TracerArrayConversionError:
            return self._checked(jnp.asarray(leaf), where, False)
        except ValueError as error:
            raise ValueError(f"{where}: expected rows of equal length, got ragged") from error
        return self._checked(self._aligned(leaf, array, where), where, hasattr(leaf, "dtype"))

    def _checked(self, array: Any, where: str, typed: bool) -> Any:
        dtype = array.dtype
        if is_float(array):
            self.widths += [dtype.itemsize] if typed else []
        elif not any(jnp.issubdtype(dtype, k) for k in (jnp.integer, bool, jax.dtypes.prng_key)):
            return Unreadable(f"{where}: expected real numbers or booleans, got dtype {dtype}")
        return array

    def _aligned(self, leaf: Any, array: np.ndarray, where: str) -> np.ndarray:
        """Rows in the order of the first labelled argument, as pandas would match them."""
        labels = _labels(leaf)
        if labels is None:
            return array
        self._labels = self._labels or (labels, where)
        first, source = self._labels
        if labels is first or len(labels) != len(first) or labels.equals(first):
            return array
        if labels.is_unique and first.is_unique and (order := labels.get_indexer(first)).min() >= 0:
            return array[order]
        if any(list(index) == list(range(len(index))) for index in (labels, first)):
            return array  # Mere positions say nothing that the other labels contradict.
        raise ValueError(
            f"{where}: expected the row labels of {source}, {list(first[:4])}..., "
            f"got {list(labels[:4])}... Match them, or pass an array to go by position."
        )

    def apart(self) -> Callable[[Any, str], PyTree]:
        """A reader of arguments that share these labels, but have no say in the precision."""
        other = Reader()
        other._labels = self._labels
        return other.read


def is_float(array: Any) -> bool:
    """Whether an array holds floating-point numbers of any width."""
    dtype = array.dtype
    return getattr(dtype, "kind", None) == "f" or jnp.issubdtype(dtype, jnp.floating)


def _is_column(value: Any) -> bool:
    """Whether a value is a list of plain items. `jit` makes numbers weakly typed tracers."""

    def plain(item: Any) -> bool:
        if isinstance(item, jax.Array):
            return item.ndim == 0 and jax.typeof(item).weak_type
        return isinstance(item, numbers.Number | np.bool_ | str) or _is_column(item)

    return isinstance(value, list) and all(map(plain, value))


def _is_records(value: Any) -> bool:
    """Whether a list holds rows. A list of dicts of arrays alone is an ordinary pytree."""
    if type(value) not in (list, tuple) or not value:
        return False
    if not all(isinstance(row, dict) or hasattr(row, "_fields") for row in value):
        return False
    fields = jax.tree.leaves(value[0], is_leaf=_is_column)
    return any(not isinstance(f, list) and not getattr(f, "shape", ()) for f in fields)


def _is_masked(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_masked, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _values(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf)
    if array.dtype == object and array.size:  # Numbers, or a column with an array in each row.
        items = array.ravel().tolist()
        numeric = all(
            isinstance(item, numbers.Real | np.bool_ | np.ndarray | list) for item in items
        )
        if numeric and len({np.shape(item) for item in items}) == 1 and not _is_masked(items):
            return np.array(array.tolist())
    return array


def _labels(leaf: Any) -> Any:
    """The pandas index of a series, or of a labelled array's first dimension."""
    if hasattr(leaf, "dims") and hasattr(leaf, "indexes"):
        return leaf.indexes.get(leaf.dims[0]) if leaf.dims else None
    index = getattr(leaf, "index", None)
    return index if hasattr(index, "get_indexer") else None
