"""Match labelled arrays with one another, so that no two are silently paired by position.

A user's functions see plain arrays. So before the labels are dropped, the reader in `data` checks
here that each position means the same in every array.

- Rows are put into the order of the first labelled field, as pandas would match them.
- Any other dimension must already be in one order, or it is refused by name. Reordering it would
  be a guess, since decisions are laid out along it too, and the solution has no labels.
"""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from .fields import Field


class Dimension(NamedTuple):
    """The labels that one field has along a dimension.

    Attributes:
        name: The name of the dimension.
        labels: A pandas index.
        where: How messages name the field.
    """

    name: Hashable
    labels: Any
    where: str

    def describe(self) -> str:
        first = ", ".join(map(repr, self.labels[:4].tolist()))
        return f"[{first}{', ...' if len(self.labels) > 4 else ''}]"


@dataclasses.dataclass(unsafe_hash=True)
class Labels:
    """What is known of the labels of one argument. All are equal, so they never cause a compile.

    Attributes:
        rows: The labels of the first field that has any on its rows.
        dimensions: The labelled dimensions so far. Those of scenarios or members are left out.
        layouts: For two dimensions of equal length, in their order, a field that has them so.
        remarks: Differences that are allowed, but may explain an error in a user's function.
    """

    rows: Dimension | None = dataclasses.field(default=None, compare=False)
    dimensions: list[Dimension] = dataclasses.field(default_factory=list, compare=False)
    layouts: dict[tuple[Any, Any], str] = dataclasses.field(default_factory=dict, compare=False)
    remarks: list[str] = dataclasses.field(default_factory=list, compare=False)

    def align(self, field: Field, *, has_rows: bool) -> Any:
        """The field's values with its rows in order. It raises if its labels contradict others.

        If it `has_rows` of scenarios, nodes or members, its first axis is no dimension that
        another argument could share.
        """
        if not field.axes:
            return field.values
        self._check_layout(field)
        order = self._row_order(field)
        for dimension in dimensions_of(field, has_rows=has_rows):
            if order is not None and dimension.name == field.axes[0].name:
                dimension = dimension._replace(labels=dimension.labels[order])
            self._add(dimension)
        return field.values[order] if order is not None and field.is_readable else field.values

    def _row_order(self, field: Field) -> Any:
        """The indices that put the field's rows in order, or `None` if they need no moving."""
        name, labels = field.axes[0]
        if labels is None:
            return None
        own = Dimension(name=name, labels=labels, where=field.where)
        self.rows = self.rows or own
        first = self.rows.labels
        if labels is first or len(labels) != len(first) or labels.equals(first):
            return None
        if labels.is_unique and first.is_unique and (order := labels.get_indexer(first)).min() >= 0:
            return order
        if any(list(index) == list(range(len(index))) for index in (labels, first)):
            return None  # Mere positions say nothing that the other labels contradict.
        along = "" if name is None else f" along {name!r}"
        raise ValueError(
            f"{field.where}: expected the row labels of {self.rows.where}, {self.rows.describe()}, "
            f"got {own.describe()}{along}. Match them, or pass an array to go by position."
        )

    def _add(self, new: Dimension) -> None:
        """Record a dimension. Arrays that could be paired along it must have the same labels."""
        for known in self.dimensions:
            if known.name != new.name:
                continue
            if known.labels.equals(new.labels):
                return
            if len(known.labels) == len(new.labels):
                raise _mismatch(known, new)
            self.remarks.append(
                f"Along the dimension {new.name!r}, {known.where} has {len(known.labels)} labels "
                f"and {new.where} has {len(new.labels)}."
            )
        self.dimensions.append(new)

    def _check_layout(self, field: Field) -> None:
        """Refuse a field that is the transpose of another, where their shapes would not show it."""
        if not field.is_readable:
            return
        lengths = zip(field.axes, field.values.shape, strict=False)
        named = [(axis.name, length) for axis, length in lengths if axis.name is not None]
        for (first, length), (second, other_length) in itertools.combinations(named, 2):
            if length != other_length or length == 1 or first == second:
                continue
            if (second, first) in self.layouts:
                raise ValueError(
                    f"{field.where}: expected the dimension {second!r} before {first!r}, as in "
                    f"{self.layouts[second, first]}. Transpose one of them, or pass an array to go "
                    "by position."
                )
            self.layouts.setdefault((first, second), field.where)


def dimensions_of(field: Field, *, has_rows: bool) -> list[Dimension]:
    """The field's axes that have both a name and labels, apart from any rows."""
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
    for known, new in itertools.product(first, second):
        is_comparable = known.name == new.name and len(known.labels) == len(new.labels)
        is_different = is_comparable and not known.labels.equals(new.labels)
        if is_different and set(known.labels) == set(new.labels):
            raise _mismatch(known, new)


def _mismatch(known: Dimension, new: Dimension) -> ValueError:
    return ValueError(
        f"{new.where}: expected the labels that {known.where} has along the dimension "
        f"{new.name!r}, {known.describe()}, got {new.describe()}. Put them in one order with .sel "
        "or .reindex, or rename the dimension if the two are unrelated."
    )
