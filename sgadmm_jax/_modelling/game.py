"""What a user writes: the game."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx

Function = Callable[[Any, Any], Any]


class Game(eqx.Module):
    """A game in which each player minimises a mean cost under every scenario's constraints.

    Every function takes `(x, theta)`: a tuple with one decision per player, and one scenario.
    A game is a pytree, so its bounds and any Equinox module in it can be traced and learned.

    Args:
        costs: One function per player, returning a scalar.
        constraints: `h(x, theta) <= 0`, with one multiplier for all players. Like the other
            constraints, it returns any array or pytree.
        equalities: `g(x, theta) == 0`, with one multiplier for all players.
        player_constraints: One entry per player, `None` or `h_i(x, theta) <= 0` with that
            player's own multiplier.
        lower: A scalar, or one entry per player. An entry is `None`, or anything that
            broadcasts to the player's decision. Infinities are allowed.
        upper: As `lower`.
    """

    costs: tuple[Function, ...]
    constraints: Function | None
    equalities: Function | None
    player_constraints: tuple[Function | None, ...]
    lower: Any
    upper: Any

    def __init__(
        self,
        costs: Sequence[Function],
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        if not isinstance(costs, Sequence) or isinstance(costs, str):
            raise TypeError(
                f"costs: expected a tuple with one function per player, got {type(costs).__name__}"
            )
        if not costs:
            raise ValueError("costs: expected at least one player, got none")
        if player_constraints is None:
            player_constraints = (None,) * len(costs)
        if not isinstance(player_constraints, Sequence):
            raise TypeError(
                "player_constraints: expected a tuple with a function or None for each player, "
                f"got {type(player_constraints).__name__}"
            )
        if len(player_constraints) != len(costs):
            raise ValueError(
                f"player_constraints: expected {len(costs)} entries, one per player, "
                f"got {len(player_constraints)}"
            )
        self.costs = tuple(costs)
        self.constraints = constraints
        self.equalities = equalities
        self.player_constraints = tuple(player_constraints)
        self.lower = lower
        self.upper = upper
        for name, function in named_costs(self) + named_constraints(self):
            if not callable(function) and (function is not None or name.startswith("costs")):
                raise TypeError(
                    f"{name}: expected a function of (x, theta), got {type(function).__name__}"
                )


def named_costs(game: Game) -> list[tuple[str, Any]]:
    """Each cost, under the name that messages give it."""
    return [(f"costs[{i}]", cost) for i, cost in enumerate(game.costs)]


def named_constraints(game: Game) -> list[tuple[str, Any]]:
    """Each constraint function or `None`, in the order in which their rows are stacked."""
    own = [(f"player_constraints[{i}]", h) for i, h in enumerate(game.player_constraints)]
    return [("constraints", game.constraints), ("equalities", game.equalities), *own]
