"""Which dimension of xarray's data is that of the scenarios."""

from typing import Any

from .._runtime.warn import warn_at_caller
from .unreadable import Unreadable

# The first settles it. The others only speak where the order of the dimensions does not.
_NAMES = ("scenario", "sample", "draw", "case")
_REMEDY = "Name the dimension of scenarios 'scenario'."


def _named(dimensions: Any, names: tuple[str, ...]) -> list[Any]:
    return [d for d in dict.fromkeys(dimensions) if str(d).lower().removesuffix("s") in names]


def scenarios_first(leaf: Any) -> Any:
    """A DataArray with its dimension `scenario` in front. Anything else is left as it is."""
    is_data_array = hasattr(leaf, "dims") and hasattr(leaf, "coords") and hasattr(leaf, "dtype")
    named = _named(leaf.dims, _NAMES[:1]) if is_data_array else []
    return leaf.transpose(named[0], ...) if named else leaf


def variables_of(dataset: Any, where: str) -> dict[Any, Any]:
    """A Dataset's variables and coordinates, each with the dimension of scenarios in front.

    A variable without that dimension is the same in each scenario. But if the dimension was only
    guessed from its name, such a variable casts doubt on the guess, and reading it is an error.
    """
    dimensions = {
        name: variable.dims
        for name, variable in dataset.data_vars.items()
        if variable.ndim and variable.dtype.kind in "biufO"  # Text and dates have no say.
    }
    axis, is_guessed = _axis(dimensions, where)

    def with_scenarios(name: Any) -> Any:
        variable = dataset[name]
        if axis in variable.dims:
            return variable.transpose(axis, ...)
        if is_guessed and variable.ndim:
            doubt = f"{where}[{name!r}] has no dimension {axis!r}"
            reason = f"{doubt}, which seems to be that of the scenarios. {_REMEDY}"
            return Unreadable(reason, ValueError)
        return variable.broadcast_like(dataset[axis]).transpose(axis, ...)

    return {
        name: with_scenarios(name)
        for name, variable in dataset.variables.items()
        if axis in variable.dims or name in dataset.data_vars
    }


def _axis(dimensions: dict[Any, tuple[Any, ...]], where: str) -> tuple[Any, bool]:
    """The dimension of the scenarios, and whether it was only guessed from its name."""
    every = [d for dims in dimensions.values() for d in dims]
    if named := _named(every, _NAMES[:1]):
        return named[0], False
    common = {d for d in every if all(d in dims for dims in dimensions.values())}
    if len(common) > 1:
        common = {dims[0] for dims in dimensions.values()}
    if len(common) != 1:
        if len(likely := _named(every, _NAMES)) == 1:
            return likely[0], True
        raise ValueError(
            f"{where}: expected a Dataset whose variables all have one dimension of scenarios, "
            f"first if they share several, got {dimensions}. {_REMEDY}"
        )
    (axis,) = common
    rivals = [dims[0] for dims in dimensions.values() if dims[0] != axis]
    if rivals and not _named([axis], _NAMES):
        if likely := _named(rivals, _NAMES):
            return likely[0], True
        field = next(name for name, dims in dimensions.items() if rivals[0] not in dims)
        doubt = f"{where}[{field!r}] has no dimension {rivals[0]!r}"
        warn_at_caller(f"{doubt}, so the scenarios are taken along {axis!r}. {_REMEDY}")
    return axis, False
