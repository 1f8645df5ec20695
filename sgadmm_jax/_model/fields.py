"""Take apart data as people bring it: frames, datasets, records, lists and labelled arrays.

This is the first of two steps in reading an argument. `fields_of` turns each array or column into a
`Field`, which has its numbers and its labels. It looks at one field at a time. It raises nothing
for a field that it cannot convert, since the game's functions may never read that one. The second
step, in `data`, matches the fields with one another.

A *record* is a dict or a named tuple that holds one row of a table, and a *cell* is one of its
values. Throughout, `where` is the name that messages give to the part at hand, such as
`scenarios['price']`. Tables from pandas, polars, pyarrow and xarray are recognised by their
attributes, so none of those libraries has to be installed.
"""

import collections
import dataclasses
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from .arrays import AnyArray, UserData
from .dimensions import scenarios_first, variables_of
from .unreadable import Unreadable, is_unreadable

PandasIndex: TypeAlias = Any  # A `pandas.Index`, which is also how xarray holds labels.


class Axis(NamedTuple):
    """One axis of a labelled array.

    Attributes:
        name: The name of xarray's dimension or of pandas's index, or `None`.
        labels: The label of each position along it, or `None` if it has no labels.
    """

    name: Hashable = None
    labels: PandasIndex = None


@dataclasses.dataclass(frozen=True, eq=False)
class Field:
    """One array of a user's argument, before it is matched with the others.

    Attributes:
        values: A NumPy or JAX array, or an `Unreadable`.
        where: How messages name the field, such as `scenarios['price']`.
        axes: The names and labels of its leading axes, as far as it has any.
        is_typed: Whether the user chose its precision. Python numbers have none.
    """

    values: Any
    where: str
    axes: tuple[Axis, ...] = ()
    is_typed: bool = False

    @property
    def is_readable(self) -> bool:
        """Whether the values are an array, and not a placeholder."""
        return not is_unreadable(self.values)


def unreadable_field(where: str, reason: str, error: type[Exception] = TypeError) -> Field:
    """A field whose use raises `error`, with its name in front of the `reason`."""
    return Field(values=Unreadable(reason=f"{where}: {reason}", error=error), where=where)


def is_float(array: AnyArray) -> bool:
    """Whether an array holds floating-point numbers of any width."""
    dtype = array.dtype
    return getattr(dtype, "kind", None) == "f" or jnp.issubdtype(dtype, jnp.floating)


def fields_of(tree: UserData, where: str, *, has_rows: bool = False) -> PyTree:
    """The argument as a pytree whose leaves are `Field`s. A table becomes a dict of its columns.

    A list of plain numbers becomes one field, while a tuple stays a pytree. `has_rows` says that
    the argument holds scenarios, nodes or members. It may then be a list with one record for each
    of them, and xarray's dimension `scenario` is moved to the front.
    """
    if type(tree) is np.ndarray or isinstance(tree, jax.Array | float):  # The common case.
        return _table_or_array(tree, where)
    if type(tree) is dict:
        return _named_fields(tree, where, has_rows=has_rows)

    def is_converted_whole(node: UserData) -> bool:
        """Whether a node goes to `convert` as it is, instead of being flattened by JAX."""
        if has_rows and (type(node) is collections.defaultdict or _is_record_list(node)):
            return True
        return type(node) is dict or is_unreadable(node) or _is_column(node)

    def convert(path: KeyPath, leaf: UserData) -> PyTree:
        place = where + jax.tree_util.keystr(path)
        if has_rows and _is_record_list(leaf):
            return _record_fields(leaf, place)
        if isinstance(leaf, Mapping) and not hasattr(leaf, "data_vars"):
            return _named_fields(leaf, place, has_rows=has_rows)
        return _table_or_array(scenarios_first(leaf) if has_rows else leaf, place)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_converted_whole)


def _named_fields(fields: Mapping[Any, UserData], where: str, *, has_rows: bool = False) -> PyTree:
    """The fields of a dict, or of anything like one."""
    return _sorted_dict(
        {name: fields_of(fields[name], f"{where}[{name!r}]", has_rows=has_rows) for name in fields}
    )


def _sorted_dict(fields: dict[Any, PyTree]) -> dict[Any, PyTree]:
    """The fields in a dict that JAX can flatten, sorted by name.

    JAX sorts a plain dict's keys, which fails on a mix such as 0 and 'a'. Such a mix is sorted by
    `repr` instead, into an `OrderedDict`, whose order JAX keeps.
    """
    try:
        return {name: fields[name] for name in sorted(fields)}
    except TypeError:
        return collections.OrderedDict((name, fields[name]) for name in sorted(fields, key=repr))


def _table_or_array(leaf: UserData, where: str) -> PyTree:
    """A dict of fields if the leaf is a table, and otherwise one field."""
    if isinstance(leaf, jax.Array):
        return _numeric_field(leaf, where, is_typed=not jax.typeof(leaf).weak_type)
    if is_unreadable(leaf):  # The data has been read before.
        return Field(values=leaf, where=where)
    if hasattr(leaf, "data_vars"):  # It is an xarray Dataset.
        return _named_fields(variables_of(leaf, where), where)
    is_lazy_frame = hasattr(leaf, "collect_schema") and not hasattr(leaf, "shape")
    if is_lazy_frame:
        return unreadable_field(
            where, f"expected data, got a {type(leaf).__name__}. Call .collect() on it first."
        )
    names = _column_names(leaf)
    if names is None:
        return _array_field(leaf, where)
    occurrences = collections.Counter(names)

    def column(name: Hashable) -> PyTree:
        place = f"{where}[{name!r}]"
        if occurrences[name] > 1:
            return unreadable_field(place, f"expected distinct columns, got {names}", ValueError)
        return _table_or_array(leaf[name], place)

    return _sorted_dict({name: column(name) for name in occurrences})


def _column_names(leaf: UserData) -> list[Hashable] | None:
    """The column names of a pyarrow, pandas, polars or NumPy table, and otherwise `None`."""
    if not hasattr(leaf, "__getitem__"):
        return None
    if hasattr(type(leaf), "column_names"):  # It is from pyarrow, where `columns` are the arrays.
        return list(leaf.column_names)
    if hasattr(type(leaf), "columns"):
        return list(leaf.columns)
    names = getattr(getattr(leaf, "dtype", None), "names", None)  # A structured array has these.
    return list(names) if names else None


def _record_fields(rows: Sequence[UserData], where: str) -> PyTree:
    """Turn a list of records into one record of fields, a dict or a named tuple like the first."""
    records = [row if isinstance(row, dict) else row._asdict() for row in rows]

    def column(name: Hashable) -> PyTree:
        place = f"{where}[{name!r}]" if isinstance(rows[0], dict) else f"{where}.{name}"
        for k, record in enumerate(records):
            if name not in record:
                reason = f"expected the fields of the other rows, got none called {name!r}"
                return unreadable_field(f"{where}[{k}]", reason, ValueError)
        return _cell_fields([record[name] for record in records], place)

    if isinstance(rows[0], dict):
        names = dict.fromkeys(name for record in records for name in record)
        return _sorted_dict({name: column(name) for name in names})
    return type(rows[0])(*map(column, rows[0]._fields))


def _cell_fields(cells: list[UserData], where: str) -> PyTree:
    """The fields of one column of records, whose cells may be records or pytrees themselves."""
    if all(map(_is_record, cells)):
        return _record_fields(cells, where)

    def is_leaf(node: object) -> bool:
        return node is None or _is_column(node) or _is_record(node)

    structures = {jax.tree.structure(cell, is_leaf=is_leaf) for cell in cells}
    if len(structures) > 1:
        return unreadable_field(where, "expected the same structure in every row", ValueError)
    if jax.tree_util.treedef_is_leaf(structures.pop()):
        return _array_field(cells, where)
    return jax.tree.map_with_path(
        lambda path, *parts: _cell_fields(list(parts), where + jax.tree_util.keystr(path)),
        *cells,
        is_leaf=is_leaf,
    )


def _array_field(leaf: UserData, where: str) -> Field:
    """The field for anything that NumPy may be able to turn into one array."""
    if _is_masked(leaf):
        return unreadable_field(
            where,
            "expected numbers, got an array with a mask over some of them. Drop or fill the "
            "masked entries.",
        )
    axes = _axes(leaf)
    row_axes = _axes(leaf[0]) if isinstance(leaf, list) and leaf else ()
    if row_axes:  # It is a list of labelled arrays, which will be stacked by position.
        axis = _first_disputed_axis(row_axes, leaf)
        if axis is not None:
            reason = f"expected the same labels along {axis.name or 'the index'!r} in every row"
            return unreadable_field(where, reason, ValueError)
        axes = (Axis(), *row_axes)
    try:
        array = _as_numpy(leaf)
    except jax.errors.TracerArrayConversionError:  # It holds traced numbers.
        return _numeric_field(jnp.asarray(leaf), where, is_typed=False)
    except Exception as error:  # An object may raise anything when NumPy converts it.
        if isinstance(leaf, list) or getattr(leaf, "ndim", None) == 1:
            return unreadable_field(where, "expected rows of equal length, got ragged", ValueError)
        reason = f"expected an array or a table, got a {type(leaf).__name__}: {error}"
        return unreadable_field(where, reason)
    is_typed = hasattr(leaf, "dtype") or hasattr(leaf, "type")  # pyarrow calls it `type`.
    return dataclasses.replace(_numeric_field(array, where, is_typed=is_typed), axes=axes)


def _numeric_field(array: AnyArray, where: str, *, is_typed: bool) -> Field:
    """The field for an array, which is readable if it holds real numbers, booleans or PRNG keys."""
    dtype = array.dtype
    is_duration = getattr(dtype, "kind", None) == "m"  # NumPy counts these among the integers.
    is_discrete = any(jnp.issubdtype(dtype, k) for k in (jnp.integer, bool, jax.dtypes.prng_key))
    if is_float(array) or (is_discrete and not is_duration):
        return Field(values=array, where=where, is_typed=is_typed)
    return unreadable_field(where, f"expected real numbers or booleans, got dtype {dtype}")


def _as_numpy(leaf: UserData) -> np.ndarray:
    """The leaf as a NumPy array.

    An array of objects is converted to numbers if they are all numbers, or all arrays of one shape.
    """
    array = np.asarray(leaf)
    if array.dtype == object and array.size:
        items = array.ravel().tolist()
        kinds = numbers.Real | np.bool_ | np.ndarray | list
        if all(isinstance(item, kinds) for item in items) and not _is_masked(items):
            return np.array(array.tolist())
    return array


def _axes(leaf: UserData) -> tuple[Axis, ...]:
    """The labelled axes of an xarray DataArray or of a pandas Series. Anything else has none."""
    if hasattr(leaf, "dims") and hasattr(leaf, "indexes"):
        return tuple(Axis(name=name, labels=leaf.indexes.get(name)) for name in leaf.dims)
    index: PandasIndex = getattr(leaf, "index", None)
    return (Axis(name=index.name, labels=index),) if hasattr(index, "get_indexer") else ()


def _first_disputed_axis(axes: tuple[Axis, ...], rows: list[UserData]) -> Axis | None:
    """The first of these axes that one of the rows names or labels differently, or `None`."""
    for row in rows:
        for axis, other in zip(axes, _axes(row), strict=False):
            both_labelled = axis.labels is not None and other.labels is not None
            is_moved = len(axes) > 1 and axis.name != other.name
            if is_moved or (both_labelled and not axis.labels.equals(other.labels)):
                return axis
    return None


def _is_column(value: object) -> bool:
    """Whether a value is a list of plain numbers or strings, or nested lists of them.

    Such a list is read as one field. A list that holds arrays is an ordinary pytree.
    """

    def is_plain(item: object) -> bool:
        if isinstance(item, jax.Array):  # `jit` turns a Python number into a weakly typed tracer.
            return item.ndim == 0 and jax.typeof(item).weak_type
        return isinstance(item, numbers.Number | np.bool_ | str) or _is_column(item)

    return isinstance(value, list) and all(map(is_plain, value))


def _is_record(value: object) -> bool:
    """Whether a value is a dict or a named tuple."""
    return isinstance(value, dict) or (isinstance(value, tuple) and hasattr(value, "_fields"))


def _is_record_list(value: UserData) -> bool:
    """Whether a value is a list or a tuple with one record for each row of a table.

    The first record must hold a scalar. A list of dicts of arrays alone is an ordinary pytree.
    """
    is_sequence = type(value) in (list, tuple) and len(value) > 0
    return is_sequence and all(map(_is_record, value)) and _has_scalar(value[0])


def _has_scalar(value: UserData) -> bool:
    """Whether a record has an item with no axes, which could not be a column of a table."""
    if isinstance(value, dict):
        return any(map(_has_scalar, value.values()))
    items = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, dict) or _is_column(node))
    return any(
        _has_scalar(item) if isinstance(item, dict) else not _has_axes(item) for item in items
    )


def _has_axes(item: object) -> bool:
    """Whether an item could be a whole column: a list, a placeholder, or an array with axes."""
    return isinstance(item, list) or is_unreadable(item) or bool(getattr(item, "shape", ()))


def _is_masked(value: object) -> bool:
    """Whether a value is a NumPy array with some entries masked, or a list that holds one."""
    if isinstance(value, list):
        return any(map(_is_masked, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
