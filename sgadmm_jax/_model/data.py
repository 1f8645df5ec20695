"""Turn a user's arguments into pytrees of arrays that agree with one another.

`fields` takes an argument apart, and `labels` matches the parts. The `Reader` here joins those two
steps, and checks that a table has the same number of rows in every field. Every argument that holds
data is read through it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from .fields import Field, fields_of, is_float, unreadable_field
from .labels import Dimension, Labels, check_same_order, dimensions_of
from .unreadable import Unreadable, refuse_unreadable


class Reader:
    """Reads arguments whose labelled rows are all to be in one order.

    Attributes:
        labels: What the arguments so far have shown of their labels.
        widths: The bytes of each floating-point array read. Python numbers have no say.
    """

    def __init__(self, labels: Labels | None = None) -> None:
        self.labels = labels or Labels()
        self.widths: list[int] = []

    def read(self, tree: Any, name: str) -> PyTree:
        """The arrays of an argument such as a start or a bound, with an `Unreadable` for others."""
        return self._arrays(fields_of(tree, name), has_rows=False)

    def read_table(
        self,
        table: Any,
        name: str,
        *,
        needed_fields: Callable[[PyTree], list[Field]] | None = None,
        other_dimensions: Sequence[Dimension] = (),
    ) -> PyTree:
        """The arrays of an argument with a row for each scenario, node or member.

        A field that no function reads must not cause an error. So if the fields disagree in their
        number of rows or in their labels, it tries again with only those that are needed.

        Args:
            table: The argument.
            name: What messages call it.
            needed_fields: Picks from a pytree of fields those that matter. It is called only
                after a disagreement. By default, all fields that hold numbers matter.
            other_dimensions: Those of other arguments, whose order the table must keep to.
        """
        fields = jax.tree.map(_with_rows, fields_of(table, name, has_rows=True))
        try:
            return self._table(fields, name, other_dimensions)
        except ValueError as disagreement:
            candidates = jax.tree.leaves(fields) if needed_fields is None else needed_fields(fields)
            needed = [field for field in candidates if field.is_readable]
            if not needed:
                raise
            left_out = Unreadable(str(disagreement), ValueError)

        def unless_needed(field: Field) -> Field:
            if field in needed:
                return field
            return Field(values=left_out if field.is_readable else field.values, where=field.where)

        return self._table(jax.tree.map(unless_needed, fields), name, other_dimensions)

    def apart(self) -> "Reader":
        """A reader of arguments that share these labels, but have no say in the precision."""
        return Reader(self.labels)

    def _table(self, fields: PyTree, name: str, other_dimensions: Sequence[Dimension]) -> PyTree:
        self.labels, self.widths = Labels(), []
        arrays = self._arrays(fields, has_rows=True)
        _check_rows(arrays, name)
        check_same_order(other_dimensions, self.labels.dimensions)
        return arrays

    def _arrays(self, fields: PyTree, *, has_rows: bool) -> PyTree:
        def array(field: Field) -> Any:
            if field.is_readable and field.is_typed and is_float(field.values):
                self.widths.append(field.values.dtype.itemsize)
            return self.labels.align(field, has_rows=has_rows)

        return jax.tree.map(array, fields)


def dimensions_in(table: Any, name: str) -> list[Dimension]:
    """The labelled dimensions of a table's numeric fields, apart from their rows."""
    fields = jax.tree.leaves(fields_of(table, name, has_rows=True))
    return [d for field in fields if field.is_readable for d in dimensions_of(field, has_rows=True)]


def _with_rows(field: Field) -> Field:
    """The field itself, or an unreadable one if it has no rows to take a scenario from."""
    if not field.is_readable or (field.values.ndim and len(field.values)):
        return field
    if field.values.ndim:
        reason = f"expected at least one scenario, got shape {field.values.shape}"
    else:
        reason = "expected a leading axis of scenarios, got a scalar"
    return unreadable_field(field.where, reason, ValueError)


def _check_rows(table: PyTree, name: str) -> None:
    """Refuse a table with no arrays, or with arrays that differ in their number of rows."""
    leaves = jax.tree.leaves_with_path(table)
    if not leaves:
        refuse_unreadable(table)
        raise ValueError(f"{name}: expected arrays, or None for a deterministic game, got none")
    first_path, first = leaves[0]
    for path, leaf in leaves:
        if len(leaf) != len(first):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)}: expected a leading axis of {len(first)}, "
                f"like {name}{jax.tree_util.keystr(first_path)}, got shape {leaf.shape}"
            )
