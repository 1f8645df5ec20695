"""Read the decisions that a call passes, such as the starts `x0` and `y0`.

A game states no dimensions, so these decisions also give every variable its shape.
`arguments.check_arguments` calls `read_stages`, and `bounds` then spreads the game's bounds over
those shapes.

A *stage* here is one of the tuples of decisions that a user's function takes before the scenario.
A `Game` has x alone, a `TwoStageGame` has x and y, and a `MultistageGame` has `previous` and x.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._runtime.arrays import concrete_or_none
from .arrays import UserData
from .data import Reader
from .game import AnyGame, MultistageGame, TwoStageGame
from .unreadable import refuse_unreadable


class Stage(NamedTuple):
    """All players' decisions in one stage.

    Attributes:
        decisions: A pytree of arrays for each player.
        readers: For each player, the reader of its decision. It remembers the decision's labels,
            against which the player's bounds are matched.
        name: What messages call the argument, such as "x0".
    """

    decisions: tuple[PyTree, ...]
    readers: list[Reader]
    name: str


def read_stages(
    game: AnyGame, x: UserData, y: UserData, *, x_name: str, y_name: str
) -> list[Stage]:
    """The game's one or two stages. `y` must be given for a `TwoStageGame`, and for no other."""
    num_players = len(game.costs)
    first = _read_stage(x, num_players, x_name)
    if isinstance(game, TwoStageGame):
        if y is None:
            raise TypeError(
                f"{y_name}: expected the second stage of a TwoStageGame, one entry per player, "
                "got None"
            )
        return [first, _read_stage(y, num_players, y_name)]
    if y is not None:
        raise TypeError(f"{y_name}: expected None, since only a TwoStageGame has a second stage")
    if isinstance(game, MultistageGame):
        return [first, first]  # A parent's decisions have the same shapes as its child's.
    return [first]


def _read_stage(argument: UserData, num_players: int, name: str) -> Stage:
    """Turn each player's decision into arrays. Unlike in data, every field must be numeric."""
    entries = one_per_player(argument, num_players, name)
    readers = [Reader() for _ in entries]
    decisions = tuple(readers[i].read(entry, f"{name}[{i}]") for i, entry in enumerate(entries))
    refuse_unreadable(decisions)
    return Stage(decisions=decisions, readers=readers, name=name)


def one_per_player(argument: UserData, num_players: int, name: str) -> tuple[UserData, ...]:
    """The entries of a tuple, a list or an array, which must have one for each player."""
    has_entries = isinstance(argument, tuple | list) or getattr(argument, "ndim", 0) > 0
    if not has_entries:
        raise TypeError(
            f"{name}: expected a tuple with one entry per player, got {type(argument).__name__}"
        )
    if len(argument) != num_players:
        raise ValueError(
            f"{name}: expected {num_players} entries, one per player, got {len(argument)}"
        )
    return tuple(argument)


def check_decisions(stages: list[Stage]) -> None:
    """Refuse a player that has no variable in any stage, or a decision that is not finite."""
    for i in range(len(stages[0].decisions)):
        by_name = {f"{stage.name}[{i}]": stage.decisions[i] for stage in stages}
        if not count_variables(list(by_name.values())):
            raise ValueError(f"{' and '.join(by_name)}: expected at least one variable, got none")
        for where, decision in by_name.items():
            check_finite(decision, where)


def count_variables(decision: PyTree) -> int:
    """The number of entries in all the arrays of a decision."""
    return sum(leaf.size for leaf in jax.tree.leaves(decision))


def check_finite(decision: PyTree, where: str) -> None:
    """Refuse a decision that holds NaN or infinity. A traced array cannot be checked."""
    for leaf in jax.tree.leaves(decision):
        values = concrete_or_none(leaf)
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"{where}: expected finite numbers, got NaN or infinity")
