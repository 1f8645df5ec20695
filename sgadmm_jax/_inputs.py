"""Turn arguments, as people bring them, into checked arrays of one precision."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._control import cast, concrete
from ._game import Game


class Inputs(NamedTuple):
    """The arguments that describe a sampled game and a point in it, with flat bounds."""

    game: Game
    scenarios: PyTree
    x: tuple[PyTree, ...]
    weights: Any

    @property
    def dtype(self) -> np.dtype:
        return self.game.lower.dtype

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of scenarios, which is one for a deterministic game."""
        return 1 if self.scenarios is None else len(jax.tree.leaves(self.scenarios)[0])


def prepare(
    game: Game,
    scenarios: Any,
    x: Any,
    weights: Any = None,
    name: str = "x0",
    scenarios_name: str = "scenarios",
) -> Inputs:
    """Check the arguments, named as the caller knows them, and cast them to one precision."""
    if not isinstance(game, Game):
        raise TypeError(f"game: expected a Game, got {type(game).__name__}")
    players = len(game.costs)
    given = (
        tuple(_arrays(e, f"{name}[{i}]") for i, e in enumerate(_per_player(x, players, name))),
        _arrays(scenarios, scenarios_name),
    )
    dtype = _precision((x, scenarios))
    x = jax.tree.map(lambda leaf: cast(leaf, dtype), given[0])
    for i, entry in enumerate(x):
        if not sum(leaf.size for leaf in jax.tree.leaves(entry)):
            raise ValueError(f"{name}[{i}]: expected at least one variable, got none")
        for known in map(concrete, jax.tree.leaves(entry)):
            if known is not None and not np.isfinite(known).all():
                raise ValueError(f"{name}[{i}]: expected finite numbers, got NaN or infinity")
    scenarios = jax.tree.map(lambda a: cast(a, dtype) if _is_float(a) else a, given[1])
    if scenarios is not None:
        _check_leading_axes(scenarios, scenarios_name)
    lower = _flat_bound(game.lower, x, -np.inf, "lower", dtype)
    upper = _flat_bound(game.upper, x, np.inf, "upper", dtype)
    _check_order(lower, upper, x)
    flat = Game(
        game.costs, game.constraints, game.equalities, game.player_constraints, lower, upper
    )
    inputs = Inputs(flat, scenarios, x, None)
    if weights is None:
        return inputs
    return inputs._replace(weights=_weights(weights, inputs.count, dtype))


def _per_player(value: Any, players: int, name: str) -> tuple[Any, ...]:
    if not isinstance(value, tuple | list) and not getattr(value, "ndim", 0):
        raise TypeError(
            f"{name}: expected a tuple with one entry per player, got {type(value).__name__}"
        )
    if len(value) != players:
        raise ValueError(f"{name}: expected {players} entries, one per player, got {len(value)}")
    return tuple(value)


def _is_numbers(value: Any) -> bool:
    """Whether a value is a list of plain numbers. `jit` makes those weakly typed tracers."""

    def plain(item: Any) -> bool:
        if isinstance(item, jax.Array):
            return item.ndim == 0 and jax.typeof(item).weak_type
        return isinstance(item, numbers.Number | np.bool_) or _is_numbers(item)

    return isinstance(value, list) and all(map(plain, value))


def _arrays(tree: Any, name: str) -> PyTree:
    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if hasattr(leaf, "columns"):
            if len(set(leaf.columns)) < len(leaf.columns):
                raise ValueError(f"{where}: expected distinct columns, got {list(leaf.columns)}")
            return _arrays({column: leaf[column].to_numpy() for column in leaf.columns}, where)
        if not isinstance(leaf, jax.Array):
            try:
                leaf = np.asarray(leaf)
            except jax.errors.TracerArrayConversionError:
                leaf = jnp.asarray(leaf)
            except ValueError as error:
                raise ValueError(f"{where}: expected rows of equal length, got ragged") from error
        kinds = (jnp.floating, jnp.integer, jnp.bool_, jax.dtypes.prng_key)
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds):
            raise TypeError(f"{where}: expected real numbers or booleans, got dtype {leaf.dtype}")
        return leaf

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_numbers)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _precision(tree: Any) -> np.dtype:
    """The widest precision of the arrays, and at least float32. Python numbers have no say."""
    widths = []
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.typeof(leaf).weak_type:
            continue
        dtypes = leaf.dtypes if hasattr(leaf, "columns") else [getattr(leaf, "dtype", None)]
        known = [d for d in dtypes if isinstance(d, np.dtype)]
        widths += [d.itemsize for d in known if jnp.issubdtype(d, jnp.floating)]
    widest = np.float64 if max(widths, default=8) >= 8 else np.float32
    return jax.dtypes.canonicalize_dtype(widest)


def _check_leading_axes(scenarios: PyTree, name: str) -> None:
    leaves = [
        (name + jax.tree_util.keystr(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(scenarios)
    ]
    if not leaves:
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


def _flat_bound(bound: Any, x: tuple[Any, ...], free: float, name: str, dtype: np.dtype) -> Any:
    if bound is None or isinstance(bound, numbers.Real) or getattr(bound, "ndim", None) == 0:
        bound = (bound,) * len(x)
    pieces = []
    for i, entry in enumerate(_per_player(bound, len(x), name)):
        where = f"{name}[{i}]"
        if isinstance(x[i], np.ndarray | jax.Array) and isinstance(entry, tuple):
            entry = list(entry)
        structure: Any
        limits, structure = jax.tree.flatten(_arrays(entry, where), is_leaf=lambda v: v is None)
        try:
            for limit, part in zip(limits, structure.flatten_up_to(x[i]), strict=True):
                limit = cast(free if limit is None else limit, dtype)
                known = concrete(limit)
                for leaf in jax.tree.leaves(part):
                    xp, value = (jnp, limit) if known is None else (np, known)
                    pieces.append(xp.broadcast_to(value, leaf.shape).ravel())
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
    weights = _arrays(list(weights) if isinstance(weights, tuple) else weights, "weights")
    shape = getattr(weights, "shape", type(weights).__name__)
    if shape != (count,):
        raise ValueError(f"weights: expected shape ({count},), one per scenario, got {shape}")
    known = concrete(weights)
    if known is not None:
        wrong = np.flatnonzero(~(np.isfinite(known) & (known >= 0)))
        if wrong.size:
            raise ValueError(
                f"weights: expected finite non-negative numbers, got {known[wrong[0]]} "
                f"for scenario {wrong[0]}"
            )
        if not known.any():
            raise ValueError("weights: expected a positive sum, got all zeros")
    return cast(weights, dtype)
