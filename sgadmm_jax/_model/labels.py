"""Match labelled arrays with one another, so that no two are silently paired by position.

Arrays from pandas and xarray have labels along their axes, but a user's functions see plain arrays.
So before the labels are dropped, the reader in `data` checks here that each position means the same
in every array.

- Rows, which lie along the first axis, are put into the order of the first labelled field, as
  pandas would match them.
- Any other dimension must already be in one order, or it is refused by name. Reordering it would
  be a guess, since decisions are laid out along it too, and the solution has no labels.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .fields import Field, PandasIndex

_LABELS_TO_SHOW = 4  # A message lists only so many of a dimension's labels.


class Dimension(NamedTuple):
    """The labels that one field has along a dimension.

    Attributes:
        name: The name of the dimension.
        labels: The label of each position along it.
        where: How messages name the field.
    """

    name: Hashable
    labels: PandasIndex
    where: str

    def describe(self) -> str:
        """The first few labels, as text for a message."""
        first = ", ".join(map(repr, self.labels[:_LABELS_TO_SHOW].tolist()))
        ellipsis = ", ..." if len(self.labels) > _LABELS_TO_SHOW else ""
        return f"[{first}{ellipsis}]"


@dataclasses.dataclass(unsafe_hash=True)
class Labels:
    """The labels of the fields that were read so far, against which the next one is matched.

    All instances are equal, so one that is a static field of a game never causes a compile.

    Attributes:
        rows: The labels of the first field that has any on its rows. They set the order of rows.
        dimensions: The labelled dimensions so far, apart from the rows of scenarios or members.
        layouts: The order in which dimensions of equal length have appeared. It maps a pair of
            their names to the name of the first field that had them in that order.
        remarks: Differences that are allowed, but may explain an error in a user's function.
    """

    rows: Dimension | None = dataclasses.field(default=None, compare=False)
    dimensions: list[Dimension] = dataclasses.field(default_factory=list, compare=False)
    layouts: dict[tuple[Hashable, Hashable], str] = dataclasses.field(
        default_factory=dict, compare=False
    )
    remarks: list[str] = dataclasses.field(default_factory=list, compare=False)

    def align(self, field: Field, *, has_rows: bool) -> Any:
        """Record a field's labels, and return its `values` with the rows in the agreed order.

        It raises a `ValueError` if the labels contradict those of an earlier field. `has_rows` says
        that the first axis is that of scenarios, nodes or members. That axis is then not recorded
        as a dimension which other arguments could share.
        """
        if not field.axes:
            return field.values
        self._check_not_transposed(field)
        order = self._row_order(field)
        for dimension in dimensions_of(field, has_rows=has_rows):
            if order is not None and dimension.name == field.axes[0].name:
                dimension = dimension._replace(labels=dimension.labels[order])
            self._add_dimension(dimension)
        return field.values[order] if order is not None and field.is_readable else field.values

    def _row_order(self, field: Field) -> Int[np.ndarray, " rows"] | None:
        """The indices that put the field's rows in order, or `None` if they are to stay.

        They stay if they have no labels, or the same labels as the first labelled field. They also
        stay if their number differs, which is for the caller to judge. Labels that are not a
        permutation of the first field's are refused, unless either set is just 0, 1, 2, ...
        """
        name, labels = field.axes[0]
        if labels is None:
            return None
        field_rows = Dimension(name=name, labels=labels, where=field.where)
        if self.rows is None:
            self.rows = field_rows
        first = self.rows.labels
        if len(labels) != len(first):
            return None
        if labels is first or labels.equals(first):
            return None
        if labels.is_unique and first.is_unique:
            order = labels.get_indexer(first)  # It is -1 for a label that this field lacks.
            if order.min() >= 0:
                return order
        if _are_positions(labels) or _are_positions(first):
            return None  # Mere positions say nothing that the other labels contradict.
        along = "" if name is None else f" along {name!r}"
        raise ValueError(
            f"{field.where}: expected the row labels of {self.rows.where}, {self.rows.describe()}, "
            f"got {field_rows.describe()}{along}. "
            "Match them, or pass an array to go by position."
        )

    def _add_dimension(self, new: Dimension) -> None:
        """Record a dimension, and compare it with the earlier ones of the same name.

        Arrays of equal length along it could be paired by position, so they must have the same
        labels. Unequal lengths only leave a remark.
        """
        for earlier in self.dimensions:
            if earlier.name != new.name:
                continue
            if earlier.labels.equals(new.labels):
                return
            if len(earlier.labels) == len(new.labels):
                raise _mismatch_error(earlier, new)
            self.remarks.append(
                f"Along the dimension {new.name!r}, {earlier.where} has {len(earlier.labels)} "
                f"labels and {new.where} has {len(new.labels)}."
            )
        self.dimensions.append(new)

    def _check_not_transposed(self, field: Field) -> None:
        """Refuse a field that is the transpose of another, where their shapes would not show it."""
        if not field.is_readable:
            return
        lengths = zip(field.axes, field.values.shape, strict=False)
        named = [(axis.name, length) for axis, length in lengths if axis.name is not None]
        for (first, length), (second, other_length) in itertools.combinations(named, 2):
            could_be_confused = first != second and length == other_length and length != 1
            if not could_be_confused:
                continue
            if (second, first) in self.layouts:
                raise ValueError(
                    f"{field.where}: expected the dimension {second!r} before {first!r}, as in "
                    f"{self.layouts[second, first]}. Transpose one of them, or pass an array to go "
                    "by position."
                )
            self.layouts.setdefault((first, second), field.where)


def dimensions_of(field: Field, *, has_rows: bool) -> list[Dimension]:
    """The field's axes that have both a name and labels, less the first if it `has_rows`."""
    return [
        Dimension(name=axis.name, labels=axis.labels, where=field.where)
        for axis in (field.axes[1:] if has_rows else field.axes)
        if axis.name is not None and axis.labels is not None
    ]


def check_same_order(first: Iterable[Dimension], second: Iterable[Dimension]) -> None:
    """Refuse two arguments that have the same labels along a dimension in different orders.

    Other differences are allowed between arguments. For example, one player's decision may cover
    only its own plants, and fresh scenarios may cover another day.
    """
    for earlier, new in itertools.product(first, second):
        is_comparable = earlier.name == new.name and len(earlier.labels) == len(new.labels)
        is_different = is_comparable and not earlier.labels.equals(new.labels)
        if is_different and set(earlier.labels) == set(new.labels):
            raise _mismatch_error(earlier, new)


def _are_positions(labels: PandasIndex) -> bool:
    """Whether the labels are 0, 1, 2, ..., as pandas makes them by default."""
    return list(labels) == list(range(len(labels)))


def _mismatch_error(earlier: Dimension, new: Dimension) -> ValueError:
    """The error for a field whose labels along a dimension differ from an earlier field's."""
    return ValueError(
        f"{new.where}: expected the labels that {earlier.where} has along the dimension "
        f"{new.name!r}, {earlier.describe()}, got {new.describe()}. Put them in one order with "
        ".sel or .reindex, or rename the dimension if the two are unrelated."
    )
