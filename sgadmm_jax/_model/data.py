"""Turn a user's arguments into pytrees of arrays that agree with one another.

Every argument that holds data is read by a `Reader`, in two steps. `fields` takes the argument
apart into *fields*, which are arrays that may have labels. Then `labels` checks that the fields'
labels agree, and drops them. A field that cannot become an array is replaced by an `Unreadable`,
which is an error only if something uses it.

A *table* is an argument with a row for each scenario, node or member. All its fields must have the
same number of rows.
"""

from collections.abc import Callable, Sequence

import jax
from jaxtyping import PyTree

from .arrays import AnyArray, UserData
from .fields import Field, fields_of, is_float, unreadable_field
from .labels import Dimension, Labels, check_same_order, dimensions_of
from .unreadable import Unreadable, refuse_unreadable


class Reader:
    """Reads arguments that belong together, and puts their labelled rows in one order.

    For example, one reader takes the scenarios and then their weights. Another takes a player's
    start and then its bounds.

    Attributes:
        labels: The labels of the arguments that were read so far.
        float_itemsizes: The bytes per number of each floating-point array that was read, from which
            the call's precision is chosen. Python numbers are left out, since they have none.
    """

    def __init__(self, labels: Labels | None = None) -> None:
        self.labels = labels or Labels()
        self.float_itemsizes: list[int] = []

    def read(self, argument: UserData, name: str) -> PyTree:
        """The arrays of an argument that is no table, such as a start or a bound.

        A field that cannot become an array is an `Unreadable`. Messages use the argument's `name`.
        """
        return self._aligned_arrays(fields_of(argument, name), has_rows=False)

    def read_table(
        self,
        table: UserData,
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
            other_dimensions: The labelled dimensions of other arguments. The table must have its
                labels in the same order.
        """
        fields = jax.tree.map(_unreadable_if_no_rows, fields_of(table, name, has_rows=True))
        try:
            return self._table_arrays(fields, name, other_dimensions)
        except ValueError as disagreement:
            candidates = jax.tree.leaves(fields) if needed_fields is None else needed_fields(fields)
            needed = [field for field in candidates if field.is_readable]
            if not needed:
                raise
            left_out = Unreadable(reason=str(disagreement), error=ValueError)

        def unreadable_unless_needed(field: Field) -> Field:
            if field in needed:
                return field
            return Field(values=left_out if field.is_readable else field.values, where=field.where)

        fields = jax.tree.map(unreadable_unless_needed, fields)
        return self._table_arrays(fields, name, other_dimensions)

    def sharing_labels(self) -> "Reader":
        """A reader that shares these labels, but whose arrays do not count for the precision."""
        return Reader(self.labels)

    def _table_arrays(
        self, fields: PyTree, name: str, other_dimensions: Sequence[Dimension]
    ) -> PyTree:
        """The arrays of a table's fields. It raises a `ValueError` if the fields disagree.

        The reader first forgets what it has read, so that a failed try leaves no trace.
        """
        self.labels = Labels()
        self.float_itemsizes = []
        arrays = self._aligned_arrays(fields, has_rows=True)
        _check_rows(arrays, name)
        check_same_order(other_dimensions, self.labels.dimensions)
        return arrays

    def _aligned_arrays(self, fields: PyTree, *, has_rows: bool) -> PyTree:
        """Each field's values with its rows in order. It records their labels and precisions."""

        def align(field: Field) -> AnyArray | Unreadable:
            has_precision = field.is_readable and field.is_typed and is_float(field.values)
            if has_precision:
                self.float_itemsizes.append(field.values.dtype.itemsize)
            return self.labels.align(field, has_rows=has_rows)

        return jax.tree.map(align, fields)


def dimensions_in(table: UserData, name: str) -> list[Dimension]:
    """The labelled dimensions of a table's numeric fields, apart from their rows."""
    fields = jax.tree.leaves(fields_of(table, name, has_rows=True))
    return [d for field in fields if field.is_readable for d in dimensions_of(field, has_rows=True)]


def _unreadable_if_no_rows(field: Field) -> Field:
    """The field itself, or an unreadable one if it has no rows to take a scenario from."""
    if not field.is_readable:
        return field
    if field.values.ndim == 0:
        reason = "expected a leading axis of scenarios, got a scalar"
    elif len(field.values) == 0:
        reason = f"expected at least one scenario, got shape {field.values.shape}"
    else:
        return field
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
