"""Decide which dimension of xarray's data is that of the scenarios, and move it to the front.

The rest of the library takes scenarios from the leading axis. But xarray's dimensions go by name
and may be in any order, and a Dataset's variables need not all have the same ones. `fields` calls
`scenarios_first` for a DataArray, and `variables_of` for a Dataset. xarray is never imported.
"""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias

from .._runtime.warn import warn_at_caller
from .arrays import UserData
from .unreadable import Unreadable

Dataset: TypeAlias = Any  # An `xarray.Dataset`.
DataArray: TypeAlias = Any  # An `xarray.DataArray`.

# A dimension with this name is always that of the scenarios.
_CERTAIN_NAMES = ("scenario",)
# These names decide only where the variables' dimensions leave a doubt.
_LIKELY_NAMES = (*_CERTAIN_NAMES, "sample", "draw", "case")

# NumPy's codes for booleans, integers, floats and objects. Text and dates are not among them.
_NUMERIC_KINDS = "biufO"

_REMEDY = "Name the dimension of scenarios 'scenario'."


class _Choice(NamedTuple):
    """The dimension that is taken as that of the scenarios.

    Attributes:
        dimension: Its name.
        is_guessed: Whether it was chosen only because it has one of the likely names.
    """

    dimension: Hashable
    is_guessed: bool


def scenarios_first(leaf: UserData) -> UserData:
    """A DataArray with its dimension `scenario` in front. Anything else is left as it is."""
    is_data_array = hasattr(leaf, "dims") and hasattr(leaf, "coords") and hasattr(leaf, "dtype")
    named = _matching_names(leaf.dims, _CERTAIN_NAMES) if is_data_array else []
    return leaf.transpose(named[0], ...) if named else leaf


def variables_of(dataset: Dataset, where: str) -> dict[Hashable, DataArray | Unreadable]:
    """A Dataset's variables, each with the dimension of scenarios in front.

    The coordinates along that dimension are included. A variable without it is the same in each
    scenario. But if the dimension was only guessed from its name, such a variable casts doubt on
    the guess, and reading it is an error. Messages call the Dataset by the name `where`.
    """
    dimensions_by_variable = {
        name: variable.dims
        for name, variable in dataset.data_vars.items()
        if variable.ndim and variable.dtype.kind in _NUMERIC_KINDS
    }
    dimension, is_guessed = _choose_dimension(dimensions_by_variable, where)

    def with_scenarios_first(name: Hashable) -> DataArray | Unreadable:
        variable = dataset[name]
        if dimension in variable.dims:
            return variable.transpose(dimension, ...)
        if is_guessed and variable.ndim:
            doubt = f"{where}[{name!r}] has no dimension {dimension!r}"
            reason = f"{doubt}, which seems to be that of the scenarios. {_REMEDY}"
            return Unreadable(reason=reason, error=ValueError)
        return variable.broadcast_like(dataset[dimension]).transpose(dimension, ...)

    return {
        name: with_scenarios_first(name)
        for name, variable in dataset.variables.items()
        if dimension in variable.dims or name in dataset.data_vars
    }


def _choose_dimension(by_variable: dict[Hashable, tuple[Hashable, ...]], where: str) -> _Choice:
    """Choose the dimension of the scenarios, given the dimensions of each numeric variable.

    1. A dimension called "scenario" is taken.
    2. Otherwise the candidate is the one dimension that all variables have. If they have several
       in common, it is the one that comes first in all of them.
    3. With no candidate, a dimension is guessed if it alone has a likely name, such as "draw".
       Failing that, the Dataset is refused.
    4. A candidate without a likely name is in doubt if some variable begins with another dimension.
       That rival is guessed if its name is likely. Otherwise the candidate is taken with a warning.
    """
    all_dimensions = [dimension for dims in by_variable.values() for dimension in dims]
    if certain := _matching_names(all_dimensions, _CERTAIN_NAMES):
        return _Choice(dimension=certain[0], is_guessed=False)

    leading = [dims[0] for dims in by_variable.values()]
    candidates = {d for d in all_dimensions if all(d in dims for dims in by_variable.values())}
    if len(candidates) > 1:
        candidates = set(leading)
    if len(candidates) != 1:
        likely = _matching_names(all_dimensions, _LIKELY_NAMES)
        if len(likely) == 1:
            return _Choice(dimension=likely[0], is_guessed=True)
        raise ValueError(
            f"{where}: expected a Dataset whose variables all have one dimension of scenarios, "
            f"first if they share several, got {by_variable}. {_REMEDY}"
        )

    candidate = candidates.pop()
    rivals = [dimension for dimension in leading if dimension != candidate]
    if rivals and not _matching_names([candidate], _LIKELY_NAMES):
        if likely := _matching_names(rivals, _LIKELY_NAMES):
            return _Choice(dimension=likely[0], is_guessed=True)
        lacks_rival = next(name for name, dims in by_variable.items() if rivals[0] not in dims)
        doubt = f"{where}[{lacks_rival!r}] has no dimension {rivals[0]!r}"
        warn_at_caller(f"{doubt}, so the scenarios are taken along {candidate!r}. {_REMEDY}")
    return _Choice(dimension=candidate, is_guessed=False)


def _matching_names(dimensions: Iterable[Hashable], names: tuple[str, ...]) -> list[Hashable]:
    """The distinct dimensions that have one of these names, in any case, singular or plural."""
    distinct = dict.fromkeys(dimensions)
    return [d for d in distinct if str(d).lower().removesuffix("s") in names]
