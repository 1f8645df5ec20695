"""Check the arguments that describe a sampled game, and cast them to one precision."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._runtime.arrays import cast, concrete
from .._runtime.integers import LIMIT
from .data import Reader, Unreadable, is_float, refuse_unreadable
from .game import Game


class Arguments(NamedTuple):
    """Arrays of one precision. The bounds are flat.

    Attributes:
        narrowed: The largest magnitude in each field of 64-bit integers that JAX will hold in
            32 bits, by its place among the scenarios' leaves.
    """

    x: tuple[PyTree, ...]
    lower: Any
    upper: Any
    scenarios: PyTree
    weights: Any
    narrowed: dict[int, tuple[str, int]]


def check(
    game: Game,
    scenarios: Any,
    x: Any,
    weights: Any = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
) -> Arguments:
    """Errors name the arguments as the caller knows them."""
    if not isinstance(game, Game):
        raise TypeError(f"game: expected a Game, got {type(game).__name__}")
    rows = Reader()
    entries = _per_player(x, len(game.costs), name)
    readers = [Reader() for _ in entries]
    x = tuple(readers[i].read(entry, f"{name}[{i}]") for i, entry in enumerate(entries))
    refuse_unreadable(x)
    scenarios = rows.read(scenarios, scenarios_name, records=True)
    widths = [width for reader in (rows, *readers) for width in reader.widths]
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if max(widths, default=8) >= 8 else np.float32)
    x = jax.tree.map(lambda leaf: cast(leaf, dtype), x)
    for i, entry in enumerate(x):
        _check_start(entry, f"{name}[{i}]")
    narrowed: dict[int, tuple[str, int]] = {}
    if scenarios is not None:
        _check_leading_axes(scenarios, scenarios_name)
        scenarios = jax.tree.map(lambda a: cast(a, dtype) if is_float(a) else a, scenarios)
        if not jax.enable_x64.value:
            scenarios, narrowed = _narrow(scenarios, scenarios_name)
    lower = _flat_bound(game.lower, x, readers, -np.inf, "lower", dtype)
    upper = _flat_bound(game.upper, x, readers, np.inf, "upper", dtype)
    _check_order(lower, upper, x)
    if weights is not None:
        given = rows.apart()(list(weights) if isinstance(weights, tuple) else weights, "weights")
        weights = _weights(given, count_of(scenarios), dtype)
    return Arguments(x, lower, upper, scenarios, weights, narrowed)


def count_of(scenarios: PyTree) -> int:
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


def _check_start(entry: PyTree, where: str) -> None:
    leaves = jax.tree.leaves(entry)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{where}: expected at least one variable, got none")
    for known in map(concrete, leaves):
        if known is not None and not np.isfinite(known).all():
            raise ValueError(f"{where}: expected finite numbers, got NaN or infinity")


def _check_leading_axes(scenarios: PyTree, name: str) -> None:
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


def _flat_bound(
    bound: Any, x: tuple[Any, ...], readers: list[Reader], free: float, name: str, dtype: np.dtype
) -> Any:
    if bound is None or type(bound) in (int, float):
        size = sum(leaf.size for leaf in jax.tree.leaves(x))
        return np.full(size, cast(free if bound is None else bound, dtype))
    if isinstance(bound, numbers.Real) or getattr(bound, "ndim", None) == 0:
        bound = (bound,) * len(x)
    pieces = []
    for i, entry in enumerate(_per_player(bound, len(x), name)):
        where = f"{name}[{i}]"
        if isinstance(x[i], np.ndarray | jax.Array) and isinstance(entry, tuple):
            entry = list(entry)
        entry = readers[i].apart()(entry, where)
        refuse_unreadable(entry)
        structure: Any
        limits, structure = jax.tree.flatten(entry, is_leaf=lambda v: v is None)
        try:
            for limit, part in zip(limits, structure.flatten_up_to(x[i]), strict=True):
                limit = cast(free if limit is None else limit, dtype)
                known = concrete(limit)
                for leaf in jax.tree.leaves(part):
                    xp, value = (jnp, limit) if known is None else (np, known)
                    pieces.append(xp.full(leaf.shape, value).ravel())
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{where}: expected something that broadcasts to the player's decision, "
                f"{jax.tree.map(np.shape, x[i])}, got {[np.shape(limit) for limit in limits]}"
            ) from error
    xp = np if all(isinstance(piece, np.ndarray) for piece in pieces) else jnp
    return xp.concatenate(pieces)


def _check_order(lower: Any, upper: Any, x: tuple[Any, ...]) -> None:
    if not (isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)):
        return
    wrong = np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))
    if wrong.size:
        ends = np.cumsum([sum(leaf.size for leaf in jax.tree.leaves(entry)) for entry in x])
        k = wrong[0]
        raise ValueError(
            "lower and upper: expected lower <= upper with a finite point between them, got "
            f"lower {lower[k]} and upper {upper[k]} for player {np.searchsorted(ends, k, 'right')}"
        )


def _weights(weights: Any, count: int, dtype: np.dtype) -> Any:
    refuse_unreadable(weights)
    shape = getattr(weights, "shape", type(weights).__name__)
    if shape != (count,):
        raise ValueError(f"weights: expected shape ({count},), one per scenario, got {shape}")
    known = concrete(weights)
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
