"""Spread a game's bounds over its variables, to give two flat vectors.

A user may write a bound as one scalar, or as one entry per player that broadcasts to the player's
decision. The solver needs a lower and an upper limit for each of its n variables. It orders them
player by player, within a player stage by stage, and within a stage as the decision's leaves are
flattened. `arguments.check_arguments` calls `flat_bounds`.
"""

import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._runtime.arrays import cast, concrete_or_none
from .arrays import AnyArray, concatenate
from .data import Reader
from .decisions import Stage, check_finite, count_variables, one_per_player
from .game import AnyGame, MultistageGame, TwoStageGame
from .unreadable import refuse_unreadable


class _StageBounds(NamedTuple):
    """The bounds on the variables of one stage.

    Attributes:
        lower: A flat array of lower limits for each player.
        upper: A flat array of upper limits for each player.
    """

    lower: list[AnyArray]
    upper: list[AnyArray]


def flat_bounds(
    game: AnyGame, stages: list[Stage], dtype: np.dtype
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]]:
    """The lower and the upper bounds of all variables. They are NumPy arrays unless traced."""
    if isinstance(game, MultistageGame):
        previous, node = stages
        by_stage = [
            _fixed_at_initial(game.initial, previous, dtype),
            _stage_bounds(game.lower, game.upper, node, dtype),
        ]
    elif isinstance(game, TwoStageGame):
        first, second = stages
        by_stage = [
            _stage_bounds(game.lower, game.upper, first, dtype),
            _stage_bounds(game.recourse_lower, game.recourse_upper, second, dtype, "recourse_"),
        ]
    else:
        by_stage = [_stage_bounds(game.lower, game.upper, stages[0], dtype)]

    players = range(len(game.costs))
    lower = concatenate([bounds.lower[i] for i in players for bounds in by_stage])
    upper = concatenate([bounds.upper[i] for i in players for bounds in by_stage])
    return lower, upper


def _stage_bounds(
    lower: PyTree, upper: PyTree, stage: Stage, dtype: np.dtype, prefix: str = ""
) -> _StageBounds:
    """Spread and check one stage's bounds. Messages put the `prefix` before their names."""
    bounds = _StageBounds(
        lower=_spread_over_stage(lower, stage, f"{prefix}lower", default=-np.inf, dtype=dtype),
        upper=_spread_over_stage(upper, stage, f"{prefix}upper", default=np.inf, dtype=dtype),
    )
    _check_not_empty(bounds, f"{prefix}lower and {prefix}upper")
    return bounds


def _fixed_at_initial(initial: PyTree, previous: Stage, dtype: np.dtype) -> _StageBounds:
    """Equal lower and upper bounds, which fix the decisions before a tree's root at `initial`."""
    values = _spread_over_stage(initial, previous, "initial", default=0, dtype=dtype)
    for i, of_player in enumerate(values):
        check_finite(of_player, f"initial[{i}]")
    return _StageBounds(lower=values, upper=values)


def _spread_over_stage(
    bound: PyTree, stage: Stage, name: str, *, default: float, dtype: np.dtype
) -> list[AnyArray]:
    """One bound as a flat array for each player. The `default` takes the place of `None`."""
    if bound is None or type(bound) in (int, float):  # The common case needs no reader.
        limit = cast(default if bound is None else bound, dtype)
        return [np.full(count_variables(decision), limit) for decision in stage.decisions]

    num_players = len(stage.decisions)
    is_scalar = isinstance(bound, numbers.Real) or getattr(bound, "ndim", None) == 0
    entries = (bound,) * num_players if is_scalar else one_per_player(bound, num_players, name)
    return [
        _spread_over_decision(
            entry, stage.decisions[i], stage.readers[i], f"{name}[{i}]", default, dtype
        )
        for i, entry in enumerate(entries)
    ]


def _spread_over_decision(
    bound: PyTree, decision: PyTree, reader: Reader, where: str, default: float, dtype: np.dtype
) -> AnyArray:
    """One player's bound as a flat array, with an entry for each variable of its decision.

    The bound is a prefix of the decision's pytree: each of its leaves applies to the whole subtree
    in its place, and is broadcast to every array there. The `default` takes the place of `None`.
    The `reader` is that of the decision, so a labelled bound is put in the decision's order.
    """
    if isinstance(decision, np.ndarray | jax.Array) and isinstance(bound, tuple):
        bound = list(bound)  # A list of numbers is read as one array, and a tuple as a pytree.
    bound = reader.sharing_labels().read(bound, where)
    refuse_unreadable(bound)

    structure: PyTree
    limits, structure = jax.tree.flatten(bound, is_leaf=lambda node: node is None)
    pieces: list[AnyArray] = [np.zeros(0, dtype)]  # The player may have no variable in this stage.
    try:
        for limit, subtree in zip(limits, structure.flatten_up_to(decision), strict=True):
            limit = cast(default if limit is None else limit, dtype)
            concrete = concrete_or_none(limit)
            for leaf in jax.tree.leaves(subtree):
                if concrete is None:
                    pieces.append(jnp.full(leaf.shape, limit).ravel())
                else:
                    pieces.append(np.full(leaf.shape, concrete).ravel())
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{where}: expected something that broadcasts to the player's decision, "
            f"{jax.tree.map(np.shape, decision)}, got {[np.shape(limit) for limit in limits]}"
        ) from error
    return concatenate(pieces)


def _check_not_empty(bounds: _StageBounds, names: str) -> None:
    """Refuse bounds that leave some variable no finite value. Traced ones cannot be checked."""
    if not all(isinstance(piece, np.ndarray) for piece in bounds.lower + bounds.upper):
        return
    lower = np.concatenate(bounds.lower)
    upper = np.concatenate(bounds.upper)
    has_finite_point = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if has_finite_point.all():
        return
    variable = np.flatnonzero(~has_finite_point)[0]
    player_ends = np.cumsum([len(piece) for piece in bounds.lower])
    player = np.searchsorted(player_ends, variable, side="right")
    raise ValueError(
        f"{names}: expected lower <= upper with a finite point between them, got "
        f"lower {lower[variable]} and upper {upper[variable]} for player {player}"
    )
