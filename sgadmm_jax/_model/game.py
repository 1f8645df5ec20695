"""The public classes `Game`, `TwoStageGame` and `MultistageGame`.

A game only holds the user's functions, bounds and attitudes to risk. It knows no shapes, so it
checks little beyond the number of players. The rest is checked by `arguments.check_arguments`, once
a call has supplied the scenarios and a start.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
from jaxtyping import PyTree

from .risk import CVaR

T = TypeVar("T")

# A cost or a constraint function, as the user wrote it. Its arguments depend on the kind of game.
Function = Callable[..., PyTree]


class AnyGame(eqx.Module):
    """The fields that games of any number of stages have in common.

    They hold the constructor's arguments of the same names, which `Game` describes. The fields
    `costs`, `player_constraints` and `risk` are always tuples with one entry per player.
    """

    costs: tuple[Function, ...]
    constraints: Function | None
    equalities: Function | None
    player_constraints: tuple[Function | None, ...]
    lower: PyTree
    upper: PyTree
    risk: tuple[CVaR | None, ...]
    shares: PyTree

    def __check_init__(self) -> None:
        """Check the types of the functions and of `risk`. Equinox calls this after `__init__`."""
        parameters = parameter_list(self)
        for name, cost in named_costs(self):
            check_function(cost, name, parameters)
        for name, function in named_constraints(self):
            if function is not None:
                check_function(function, name, parameters)
        for i, attitude in enumerate(self.risk):
            if not isinstance(attitude, CVaR | None):
                raise TypeError(f"risk[{i}]: expected a CVaR or None, got {attitude!r}")


class Game(AnyGame):
    """A game in which each player minimises a mean cost under every scenario's constraints.

    Every function takes `(x, theta)`. Here `x` is a tuple with one decision per player, an array or
    a pytree, and `theta` is one scenario. Given the others' decisions, player i chooses x[i] to

        minimise    the mean over scenarios theta of costs[i](x, theta)
        subject to  constraints(x, theta) <= 0            in every scenario,
                    equalities(x, theta) == 0             in every scenario,
                    player_constraints[i](x, theta) <= 0  in every scenario,
                    lower[i] <= x[i] <= upper[i].

    A constraint function may return any array or pytree, and each entry is one constraint. A game
    is itself a pytree, so its bounds and any Equinox module in it can be traced and learned.

    Args:
        costs: One function per player, which returns a scalar.
        constraints: The shared inequalities, `h(x, theta) <= 0`. All players face the same
            multiplier, like a common price.
        equalities: The shared equalities, `g(x, theta) == 0`, also with one multiplier for all.
        player_constraints: One entry per player: `None`, or a function `h_i(x, theta) <= 0` whose
            multiplier acts on that player alone.
        lower: Lower bounds on the decisions: one scalar for all, or one entry per player. An entry
            is anything that broadcasts to the player's decision. `None` or minus infinity means no
            bound.
        upper: Upper bounds, in the same form as `lower`. `None` or infinity means no bound.
        risk: One entry per player: a `CVaR` that it minimises, or `None` for its mean cost.
        shares: One positive number per player, who faces that multiple of each shared multiplier.
            This is Rosen's normalised equilibrium, in which a larger share gives way more.
    """

    def __init__(
        self,
        costs: Sequence[Function],
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        *,
        risk: Sequence[CVaR | None] | None = None,
        shares: PyTree = None,
    ) -> None:
        self.costs = _costs_as_tuple(costs)
        self.constraints = constraints
        self.equalities = equalities
        self.player_constraints = _player_constraints_as_tuple(player_constraints, len(costs))
        self.lower = lower
        self.upper = upper
        self.risk = _risk_as_tuple(risk, len(costs))
        self.shares = shares


class TwoStageGame(AnyGame):
    """A game in which the players decide x now, and y in each scenario once they know it.

    Every function takes `(x, y, theta)`: the first stage, the second stage or recourse, and one
    scenario. Both decisions are tuples with one entry per player, which is `None` if the player
    has nothing to decide in that stage. Player i chooses x[i], and a y_j[i] for each scenario j, to

        minimise  the mean over j of costs[i](x, y_j, theta_j),

    within its bounds, and subject to the constraints at (x, y_j, theta_j) for every j. A constraint
    function may return any array or pytree. Give `solve` one scenario's start for y as `y0`.

    Args:
        costs: One function per player, which returns a scalar.
        constraints: The shared inequalities, `h(x, y, theta) <= 0`. All players face the same
            multiplier, like a common price.
        equalities: The shared equalities, `g(x, y, theta) == 0`, also with one multiplier for all.
        player_constraints: One entry per player: `None`, or a function `h_i(x, y, theta) <= 0`
            whose multiplier acts on that player alone.
        lower: Lower bounds on x: one scalar for all, or one entry per player. An entry is anything
            that broadcasts to the player's decision. `None` or minus infinity means no bound.
        upper: Upper bounds on x, in the same form as `lower`.
        recourse_lower: Lower bounds on y, in the same form as `lower`. They are the same in all
            scenarios. Write a bound that depends on the scenario as a constraint.
        recourse_upper: Upper bounds on y, in the same form as `recourse_lower`.
        risk: One entry per player: a `CVaR` that it minimises, or `None` for its mean cost.
        shares: One positive number per player, who faces that multiple of each shared multiplier.
    """

    recourse_lower: PyTree
    recourse_upper: PyTree

    def __init__(
        self,
        costs: Sequence[Function],
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        recourse_lower: PyTree = None,
        recourse_upper: PyTree = None,
        *,
        risk: Sequence[CVaR | None] | None = None,
        shares: PyTree = None,
    ) -> None:
        self.costs = _costs_as_tuple(costs)
        self.constraints = constraints
        self.equalities = equalities
        self.player_constraints = _player_constraints_as_tuple(player_constraints, len(costs))
        self.lower = lower
        self.upper = upper
        self.recourse_lower = recourse_lower
        self.recourse_upper = recourse_upper
        self.risk = _risk_as_tuple(risk, len(costs))
        self.shares = shares


class MultistageGame(AnyGame):
    """A game in which the players decide at each node of a `ScenarioTree`.

    Every function takes `(previous, x, theta)`: the decisions at the parent node, those at this
    node, and this node's data. Both decisions are tuples with one entry per player. With p_n for
    the probability of reaching node n, player i chooses its decision x_n[i] at every node to

        minimise  the sum over n of p_n costs[i](x_parent(n), x_n, theta_n),

    within its bounds, and subject to the constraints at every node. Its plan adapts to the tree,
    and not to its rivals' moves, so the equilibrium is an open-loop one. A constraint function may
    return any array or pytree. Give `solve` the tree as its scenarios, and one node's start as
    `x0`.

    Args:
        costs: One function per player, which returns its cost at one node as a scalar.
        initial: What the root receives as `previous`: one scalar for all, or one entry per player.
            An entry is anything that broadcasts to the player's decision. `None` stands for zero.
        constraints: The shared inequalities, `h(previous, x, theta) <= 0`. All players face the
            same multiplier, like a common price.
        equalities: The shared equalities, `g(previous, x, theta) == 0`, also with one multiplier
            for all.
        player_constraints: One entry per player: `None`, or a function
            `h_i(previous, x, theta) <= 0` whose multiplier acts on that player alone.
        lower: Lower bounds on the decisions at every node, in the same form as `initial`. Here
            `None` or minus infinity means no bound.
        upper: Upper bounds, in the same form as `lower`. `None` or infinity means no bound.
        risk: One entry per player: a `CVaR`, or `None` for the expected cost. A `CVaR` is nested:
            a node's value is its cost, plus the `CVaR` of its children's values.
        shares: One positive number per player, who faces that multiple of each shared multiplier.
    """

    initial: PyTree

    def __init__(
        self,
        costs: Sequence[Function],
        initial: PyTree,
        constraints: Function | None = None,
        equalities: Function | None = None,
        player_constraints: Sequence[Function | None] | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        risk: Sequence[CVaR | None] | None = None,
        shares: PyTree = None,
    ) -> None:
        self.costs = _costs_as_tuple(costs)
        self.initial = initial
        self.constraints = constraints
        self.equalities = equalities
        self.player_constraints = _player_constraints_as_tuple(player_constraints, len(costs))
        self.lower = lower
        self.upper = upper
        self.risk = _risk_as_tuple(risk, len(costs))
        self.shares = shares


def parameter_list(game: AnyGame) -> str:
    """The parameters of the game's functions as messages show them, such as "(x, theta)"."""
    if isinstance(game, MultistageGame):
        return "(previous, x, theta)"
    if isinstance(game, TwoStageGame):
        return "(x, y, theta)"
    return "(x, theta)"


def named_costs(game: AnyGame) -> list[tuple[str, Function | None]]:
    """A pair for each cost: the name that messages give it, and the function.

    No cost is `None`. The type allows it so that this list can be joined to `named_constraints`.
    """
    return [(f"costs[{i}]", cost) for i, cost in enumerate(game.costs)]


def named_constraints(game: AnyGame) -> list[tuple[str, Function | None]]:
    """A pair for each constraint function: its name in messages, and the function or `None`.

    The solver stacks the functions' outputs in this order.
    """
    shared = [("constraints", game.constraints), ("equalities", game.equalities)]
    of_players = [(f"player_constraints[{i}]", h) for i, h in enumerate(game.player_constraints)]
    return shared + of_players


def check_function(function: object, name: str, parameters: str) -> None:
    """Refuse the argument of this name unless it is callable. The message shows its parameters."""
    if not callable(function):
        raise TypeError(
            f"{name}: expected a function of {parameters}, got {type(function).__name__}"
        )


def _costs_as_tuple(costs: Sequence[Function]) -> tuple[Function, ...]:
    """The costs, which must be a sequence of at least one. They decide the number of players."""
    if not isinstance(costs, Sequence) or isinstance(costs, str):
        raise TypeError(
            f"costs: expected a tuple with one function per player, got {type(costs).__name__}"
        )
    if not costs:
        raise ValueError("costs: expected at least one player, got none")
    return tuple(costs)


def _player_constraints_as_tuple(
    functions: Sequence[Function | None] | None, num_players: int
) -> tuple[Function | None, ...]:
    return _optional_per_player(functions, num_players, "player_constraints", kind="a function")


def _risk_as_tuple(risk: Sequence[CVaR | None] | None, num_players: int) -> tuple[CVaR | None, ...]:
    return _optional_per_player(risk, num_players, "risk", kind="a CVaR")


def _optional_per_player(
    entries: Sequence[T | None] | None, num_players: int, name: str, *, kind: str
) -> tuple[T | None, ...]:
    """An argument as a tuple with one entry per player. `None` stands for `None` in every entry.

    A message calls the argument by its `name`, and says what `kind` of entry it should hold.
    """
    if entries is None:
        return (None,) * num_players
    if not isinstance(entries, Sequence):
        raise TypeError(
            f"{name}: expected a tuple with {kind} or None for each player, "
            f"got {type(entries).__name__}"
        )
    if len(entries) != num_players:
        raise ValueError(
            f"{name}: expected {num_players} entries, one per player, got {len(entries)}"
        )
    return tuple(entries)
