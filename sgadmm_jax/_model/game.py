"""What a user writes: the game."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx

from .risk import CVaR

Function = Callable[..., Any]


class AnyGame(eqx.Module):
    """What games of any number of stages have in common."""

    costs: tuple[Function, ...]
    constraints: Function | None
    equalities: Function | None
    player_constraints: tuple[Function | None, ...]
    lower: Any
    upper: Any
    risk: tuple[CVaR | None, ...]
    shares: Any

    def __check_init__(self) -> None:
        for name, function in named_costs(self) + named_constraints(self):
            if not callable(function) and (function is not None or name.startswith("costs")):
                raise TypeError(
                    f"{name}: expected a function of {signature(self)}, "
                    f"got {type(function).__name__}"
                )
        for i, attitude in enumerate(self.risk):
            if not isinstance(attitude, CVaR | None):
                raise TypeError(f"risk[{i}]: expected a CVaR or None, got {attitude!r}")


class Game(AnyGame):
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
        risk: One entry per player: a `CVaR`, or `None` for one that minimises its mean cost.
        shares: One positive number per player, who faces that multiple of each shared multiplier.
    """

    def __init__(
        self,
        costs: Sequence[Function],
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: Any = None,
        upper: Any = None,
        *,
        risk: Sequence[CVaR | None] | None = None,
        shares: Any = None,
    ) -> None:
        self.costs, self.player_constraints, self.risk = _players(costs, player_constraints, risk)
        self.constraints, self.equalities = constraints, equalities
        self.lower, self.upper, self.shares = lower, upper, shares


class TwoStageGame(AnyGame):
    """A game in which the players decide x now, and y in each scenario once they know it.

    Every function takes `(x, y, theta)`. Both decisions are tuples with one entry per player,
    which is `None` if the player has nothing to decide in that stage. The arguments are those of
    `Game`, where `lower` and `upper` bound x, and these:

    Args:
        recourse_lower: As `lower`, for y. A bound that depends on the scenario is a constraint.
        recourse_upper: Likewise.
    """

    recourse_lower: Any
    recourse_upper: Any

    def __init__(
        self,
        costs: Sequence[Function],
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: Any = None,
        upper: Any = None,
        recourse_lower: Any = None,
        recourse_upper: Any = None,
        *,
        risk: Sequence[CVaR | None] | None = None,
        shares: Any = None,
    ) -> None:
        self.costs, self.player_constraints, self.risk = _players(costs, player_constraints, risk)
        self.constraints, self.equalities = constraints, equalities
        self.lower, self.upper, self.shares = lower, upper, shares
        self.recourse_lower, self.recourse_upper = recourse_lower, recourse_upper


class MultistageGame(AnyGame):
    """A game in which the players decide at each node of a `ScenarioTree`.

    Every function takes `(previous, x, theta)`: the decisions of the parent node and of this one,
    and this node's data. A player minimises the expected sum of its node costs. Plans adapt to the
    tree, and not to the rivals' moves. The arguments are those of `Game`, for one node, and:

    Args:
        initial: The root's `previous`, given as `lower` is. `None` stands for zero.
        risk: One entry per player. A `CVaR` is nested: a node's value is its cost, plus the risk
            of its children's values.
    """

    initial: Any

    def __init__(
        self,
        costs: Sequence[Function],
        initial: Any,
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: Any = None,
        upper: Any = None,
        risk: Sequence[CVaR | None] | None = None,
        shares: Any = None,
    ) -> None:
        self.costs, self.player_constraints, self.risk = _players(costs, player_constraints, risk)
        self.initial, self.constraints, self.equalities = initial, constraints, equalities
        self.lower, self.upper, self.shares = lower, upper, shares


def _players(costs: Any, player_constraints: Any, risk: Any) -> tuple[tuple[Any, ...], ...]:
    """The arguments with an entry for each player, as tuples of one length."""
    if not isinstance(costs, Sequence) or isinstance(costs, str):
        raise TypeError(
            f"costs: expected a tuple with one function per player, got {type(costs).__name__}"
        )
    if not costs:
        raise ValueError("costs: expected at least one player, got none")

    def optional(given: Any, name: str, entry: str) -> tuple[Any, ...]:
        given = (None,) * len(costs) if given is None else given
        if not isinstance(given, Sequence):
            raise TypeError(
                f"{name}: expected a tuple with {entry} or None for each player, "
                f"got {type(given).__name__}"
            )
        if len(given) != len(costs):
            raise ValueError(
                f"{name}: expected {len(costs)} entries, one per player, got {len(given)}"
            )
        return tuple(given)

    own = optional(player_constraints, "player_constraints", "a function")
    return tuple(costs), own, optional(risk, "risk", "a CVaR")


def signature(game: AnyGame) -> str:
    """The arguments of the game's functions, for messages."""
    if isinstance(game, MultistageGame):
        return "(previous, x, theta)"
    return "(x, y, theta)" if isinstance(game, TwoStageGame) else "(x, theta)"


def named_costs(game: AnyGame) -> list[tuple[str, Any]]:
    """Each cost, under the name that messages give it."""
    return [(f"costs[{i}]", cost) for i, cost in enumerate(game.costs)]


def named_constraints(game: AnyGame) -> list[tuple[str, Any]]:
    """Each constraint function or `None`, in the order in which their rows are stacked."""
    own = [(f"player_constraints[{i}]", h) for i, h in enumerate(game.player_constraints)]
    return [("constraints", game.constraints), ("equalities", game.equalities), *own]
