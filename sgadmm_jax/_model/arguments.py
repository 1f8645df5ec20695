"""Check the arguments that describe a sampled game, and cast them to one precision."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._runtime.arrays import cast, concrete_or_none
from .._tracing.integers import LIMIT
from .aggregative import AggregativeGame
from .data import Reader
from .fields import is_float
from .game import AnyGame, MultistageGame, TwoStageGame
from .labels import Dimension, check_same_order
from .scalars import positive_scalar
from .tree import ScenarioTree
from .unreadable import Unreadable, refuse_unreadable
from .usage import fields_read


class Arguments(NamedTuple):
    """Arrays of one precision. The bounds are flat.

    Attributes:
        x: Each player's decision, or in a game of two stages its pair of them.
        risk: The tail and the weight of each player that has a `CVaR`.
        narrowed: The largest magnitude in each field of 64-bit integers that JAX will hold in
            32 bits, by its place among the scenarios' leaves.
        dimensions: The labelled dimensions of the scenarios, the decisions and the bounds.
        remarks: Differences among the scenarios' labels that may explain an error in a function.
    """

    x: tuple[PyTree, ...]
    lower: Any
    upper: Any
    scenarios: PyTree
    weights: Any
    shares: Any
    risk: tuple[tuple[Any, Any] | None, ...]
    narrowed: dict[int, tuple[str, int]]
    dimensions: list[Dimension]
    remarks: list[str]


class _Stage(NamedTuple):
    """One stage's decisions as read, and the names of their argument and of their bounds."""

    entries: tuple[PyTree, ...]
    readers: list[Reader]
    name: str
    bounds: tuple[str, str]


def check_arguments(
    game: AnyGame,
    scenarios: Any,
    x: Any,
    weights: Any = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
    y: Any = None,
    y_name: str = "y0",
    nodes: bool = False,
    other_dimensions: Sequence[Dimension] = (),
) -> Arguments:
    """Read and check the arguments. Errors name them as the caller knows them.

    A `MultistageGame` is taken only if the scenarios are a tree's `nodes`. `other_dimensions` are
    the labelled ones of data that was read earlier, such as a tree's, and must keep their order.
    """
    if isinstance(game, AggregativeGame):
        raise TypeError(
            "game: expected one with a cost for each player, got an AggregativeGame, which this "
            "call does not take apart. For a few members, write it as a Game."
        )
    if not isinstance(game, AnyGame):
        raise TypeError(f"game: expected a Game, got {type(game).__name__}")
    players, rows = len(game.costs), Reader()
    if isinstance(game, MultistageGame) and not nodes:
        raise TypeError(
            "game: expected a Game or a TwoStageGame, got a MultistageGame. Its plan belongs to "
            "one tree and says nothing of other scenarios, so only solve and verify take one."
        )
    if isinstance(scenarios, ScenarioTree):
        raise TypeError(
            f"{scenarios_name}: expected data with a row for each scenario, got a ScenarioTree, "
            "which only a MultistageGame is played on"
        )
    stages = [_read(x, players, name, ("lower", "upper"))]
    if nodes:
        stages.insert(0, stages[0]._replace(bounds=("initial", "initial")))
    if isinstance(game, TwoStageGame):
        if y is None:
            raise TypeError(
                f"{y_name}: expected the second stage of a TwoStageGame, one entry per player, "
                "got None"
            )
        stages.append(_read(y, players, y_name, ("recourse_lower", "recourse_upper")))
    elif y is not None:
        raise TypeError(f"{y_name}: expected None, since only a TwoStageGame has a second stage")
    readers = [reader for stage in stages for reader in stage.readers]
    if scenarios is not None:
        scenarios = rows.read_table(
            scenarios,
            scenarios_name,
            needed_fields=functools.partial(fields_read, game, [s.entries for s in stages]),
            other_dimensions=[*other_dimensions, *_dimensions(readers)],
        )
    widths = [width for reader in (rows, *readers) for width in reader.widths]
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)
    stages = [s._replace(entries=jax.tree.map(lambda a: cast(a, dtype), s.entries)) for s in stages]
    for i in range(players):
        _check_start({f"{stage.name}[{i}]": stage.entries[i] for stage in stages})
    narrowed: dict[int, tuple[str, int]] = {}
    if scenarios is not None:
        scenarios = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, scenarios)
        if not jax.enable_x64.value:
            scenarios, narrowed = _narrow(scenarios, scenarios_name)
    lower, upper = _flat_bounds(game, stages, dtype)
    # The readers of the decisions now know the dimensions of the bounds too.
    in_data = [*other_dimensions, *rows.labels.dimensions]
    check_same_order(in_data, _dimensions(readers))
    if weights is not None:
        weights = checked_weights(weights, rows, count_scenarios(scenarios), dtype)
    shares = None if game.shares is None else _shares(game.shares, players, dtype)
    risk = tuple(
        None if r is None else (cast(r.tail, dtype), cast(r.weight, dtype)) for r in game.risk
    )
    x = stages[0].entries
    x = tuple(zip(x, stages[1].entries, strict=True)) if len(stages) > 1 else x
    return Arguments(
        x=x,
        lower=lower,
        upper=upper,
        scenarios=scenarios,
        weights=weights,
        shares=shares,
        risk=risk,
        narrowed=narrowed,
        dimensions=in_data + _dimensions(readers),
        remarks=rows.labels.remarks,
    )


def _dimensions(readers: list[Reader]) -> list[Dimension]:
    return [dimension for reader in readers for dimension in reader.labels.dimensions]


def count_scenarios(scenarios: PyTree) -> int:
    """The number of scenarios, which is one for a deterministic game."""
    return 1 if scenarios is None else len(jax.tree.leaves(scenarios)[0])


def _per_player(value: Any, players: int, name: str) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list) and not getattr(value, "ndim", 0):
        raise TypeError(
            f"{name}: expected a tuple with one entry per player, got {type(value).__name__}"
        )
    if len(value) != players:
        raise ValueError(f"{name}: expected {players} entries, one per player, got {len(value)}")
    return tuple(value)


def _read(decisions: Any, players: int, name: str, bounds: tuple[str, str]) -> _Stage:
    given = _per_player(decisions, players, name)
    readers = [Reader() for _ in given]
    entries = tuple(readers[i].read(entry, f"{name}[{i}]") for i, entry in enumerate(given))
    refuse_unreadable(entries)
    return _Stage(entries, readers, name, bounds)


def _check_start(stages: dict[str, PyTree]) -> None:
    """One player's decisions, by name."""
    if not sum(leaf.size for leaf in jax.tree.leaves(list(stages.values()))):
        raise ValueError(f"{' and '.join(stages)}: expected at least one variable, got none")
    for where, entry in stages.items():
        for known in map(concrete_or_none, jax.tree.leaves(entry)):
            if known is not None and not np.isfinite(known).all():
                raise ValueError(f"{where}: expected finite numbers, got NaN or infinity")


def _narrow(scenarios: PyTree, name: str) -> tuple[PyTree, dict[int, tuple[str, int]]]:
    """Without `jax_enable_x64`, JAX would silently wrap integers that need 64 bits."""
    narrowed: dict[int, tuple[str, int]] = {}
    kept: list[Any] = []

    def inspect(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and leaf.itemsize > 4:
            where = name + jax.tree_util.keystr(path)
            most = max(int(leaf.max(initial=0)), -int(leaf.min(initial=0)))
            if most > LIMIT:
                return Unreadable(
                    f"{where}: expected integers that fit in 32 bits, got one of size {most}. "
                    "Convert the field to floats, or enable jax_enable_x64."
                )
            narrowed[len(kept)] = (where, most)
        kept.append(leaf)
        return leaf

    scenarios = jax.tree.map_with_path(inspect, scenarios)
    if not kept:
        refuse_unreadable(scenarios)
    return scenarios, narrowed


def _flat_bounds(game: AnyGame, stages: list[_Stage], dtype: np.dtype) -> list[Any]:
    """The lower and the upper bounds, player by player, and for each stage by stage."""
    sides: list[list[Any]] = [[], []]
    for stage in stages:
        held = stage.bounds[0] == stage.bounds[1]
        lower, upper = (
            _bound(getattr(game, name), stage, 0 if held else free, name, dtype)
            for name, free in zip(stage.bounds, (-np.inf, np.inf), strict=True)
        )
        if held:
            _check_start({f"{stage.bounds[0]}[{i}]": own for i, own in enumerate(lower)})
        _check_order(lower, upper, " and ".join(stage.bounds))
        sides[0].append(lower)
        sides[1].append(upper)
    return [_join([p for own in zip(*side, strict=True) for p in own]) for side in sides]


def _join(pieces: list[Any]) -> Any:
    xp = np if all(isinstance(piece, np.ndarray) for piece in pieces) else jnp
    return xp.concatenate(pieces)


def _bound(bound: Any, stage: _Stage, free: float, name: str, dtype: np.dtype) -> list[Any]:
    """A flat array for each player."""
    x = stage.entries
    if bound is None or type(bound) in (int, float):
        value = cast(free if bound is None else bound, dtype)
        return [np.full(sum(leaf.size for leaf in jax.tree.leaves(own)), value) for own in x]
    if isinstance(bound, numbers.Real) or getattr(bound, "ndim", None) == 0:
        bound = (bound,) * len(x)
    flat = []
    for i, entry in enumerate(_per_player(bound, len(x), name)):
        where, pieces = f"{name}[{i}]", [np.zeros(0, dtype)]
        if isinstance(x[i], np.ndarray | jax.Array) and isinstance(entry, tuple):
            entry = list(entry)
        entry = stage.readers[i].apart().read(entry, where)
        refuse_unreadable(entry)
        structure: Any
        limits, structure = jax.tree.flatten(entry, is_leaf=lambda v: v is None)
        try:
            for limit, part in zip(limits, structure.flatten_up_to(x[i]), strict=True):
                limit = cast(free if limit is None else limit, dtype)
                known = concrete_or_none(limit)
                for leaf in jax.tree.leaves(part):
                    xp, value = (jnp, limit) if known is None else (np, known)
                    pieces.append(xp.full(leaf.shape, value).ravel())
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{where}: expected something that broadcasts to the player's decision, "
                f"{jax.tree.map(np.shape, x[i])}, got {[np.shape(limit) for limit in limits]}"
            ) from error
        flat.append(_join(pieces))
    return flat


def _check_order(lower: list[Any], upper: list[Any], names: str) -> None:
    if not all(isinstance(piece, np.ndarray) for piece in lower + upper):
        return
    low, high = np.concatenate(lower), np.concatenate(upper)
    wrong = np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))
    if wrong.size:
        k = wrong[0]
        player = np.searchsorted(np.cumsum([len(piece) for piece in lower]), k, "right")
        raise ValueError(
            f"{names}: expected lower <= upper with a finite point between them, got "
            f"lower {low[k]} and upper {high[k]} for player {player}"
        )


def _shares(shares: Any, players: int, dtype: np.dtype) -> Any:
    entries = _per_player(shares, players, "shares")
    return _join([positive_scalar(s, f"shares[{i}]", dtype)[None] for i, s in enumerate(entries)])


def checked_weights(weights: Any, rows: Reader, count: int, dtype: np.dtype) -> Any:
    """In the order of the scenarios that `rows` has read."""
    weights = rows.apart().read(list(weights) if isinstance(weights, tuple) else weights, "weights")
    refuse_unreadable(weights)
    shape = getattr(weights, "shape", type(weights).__name__)
    if shape != (count,):
        raise ValueError(f"weights: expected shape ({count},), one per scenario, got {shape}")
    known = concrete_or_none(weights)
    if known is None:
        return cast(weights, dtype)
    wrong = np.flatnonzero(~(np.isfinite(known) & (known >= 0)))
    if wrong.size:
        raise ValueError(
            f"weights: expected finite non-negative numbers, got {known[wrong[0]]} "
            f"for scenario {wrong[0]}"
        )
    if not known.any():
        raise ValueError("weights: expected a positive sum, got all zeros")
    return cast(known / known.max(), dtype)  # Likelihoods may lie beyond the range of float32.
