"""Which dimension of xarray's data is that of the scenarios."""

import warnings
from typing import Any

# The first settles it. The others only speak where the order of the dimensions does not.
_NAMES = ("scenario", "sample", "draw", "case")


def _named(dimensions: Any, names: tuple[str, ...]) -> list[Any]:
    return [d for d in dict.fromkeys(dimensions) if str(d).lower().removesuffix("s") in names]


def scenarios_first(leaf: Any) -> Any:
    """A DataArray with its dimension `scenario` in front. Anything else is left as it is."""
    named = [] if hasattr(leaf, "data_vars") else _named(getattr(leaf, "dims", ()), _NAMES[:1])
    return leaf.transpose(named[0], ...) if named else leaf


def variables_of(dataset: Any, where: str) -> dict[Any, Any]:
    """A Dataset's variables and coordinates. A variable without scenarios is the same in each."""
    axis = _axis({name: variable.dims for name, variable in dataset.data_vars.items()}, where)

    def spread(field: Any) -> Any:
        whole = field if axis in field.dims else field.broadcast_like(dataset[axis])
        return whole.transpose(axis, ...)

    return {
        name: spread(dataset[name])
        for name, variable in dataset.variables.items()
        if axis in variable.dims or name in dataset.data_vars
    }


def _axis(dimensions: dict[Any, tuple[Any, ...]], where: str) -> Any:
    every = [d for dims in dimensions.values() for d in dims]
    if named := _named(every, _NAMES[:1]):
        return named[0]
    common = {d for d in every if all(d in dims for dims in dimensions.values())}
    if len(common) > 1:
        common = {dims[0] for dims in dimensions.values()}
    remedy = "Name the dimension of scenarios 'scenario'."
    if len(common) != 1:
        raise ValueError(
            f"{where}: expected a Dataset whose variables all have one dimension of scenarios, "
            f"first if they share several, got {dimensions}. {remedy}"
        )
    (axis,) = common
    rivals = [dims[0] for dims in dimensions.values() if dims[0] != axis]
    if rivals and not _named([axis], _NAMES):
        rival = [*_named(rivals, _NAMES), *rivals][0]
        field = next(name for name, dims in dimensions.items() if rival not in dims)
        doubt = f"{where}[{field!r}] has no dimension {rival!r}"
        if _named([rival], _NAMES):
            raise ValueError(f"{doubt}, which seems to be that of the scenarios. {remedy}")
        warnings.warn(f"{doubt}, so the scenarios are taken along {axis!r}. {remedy}", stacklevel=2)
    return axis
