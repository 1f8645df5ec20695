"""Build a `Game`, or a `TwoStageGame`, from dynamics, stage costs and a horizon."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .arguments import check_arguments
from .dynamics import Condensed, LinearDynamics, roll_out
from .game import Game, TwoStageGame
from .scalars import whole_number
from .unreadable import as_seen

T = TypeVar("T")


class Player(eqx.Module):
    """One player of a `TrajectoryGame`.

    `states` and `controls` are tuples with one entry per player, `t` is the time step, and
    `theta` is the scenario, from which disturbances and parameters come.

    Args:
        initial_state: `initial_state(theta)`, or a fixed array.
        dynamics: `dynamics(state, control, t, theta)`, this player's next state, or
            `LinearDynamics`.
        stage_cost: `stage_cost(states, controls, t, theta)`, summed over t = 0..T-1.
        terminal_cost: `terminal_cost(states, theta)`, at time T.
        lower: A bound on each step's control.
        upper: Likewise.
        branch_time: The step at which it learns the scenario. Its controls before that, the
            trunk, are the same in all scenarios, and from then on each has its own branch.
    """

    initial_state: Any
    dynamics: Any
    stage_cost: Callable[..., Array]
    terminal_cost: Callable[..., Array] | None = None
    lower: Any = None
    upper: Any = None
    branch_time: int | None = eqx.field(static=True, default=None)


class TrajectoryGame(eqx.Module):
    """An open-loop dynamic game. A decision is an array of controls with a leading axis of T.

    If any player has a `branch_time`, the game has two stages: x is the trunks, and y the branches.

    Args:
        players: One `Player` each.
        horizon: The number of steps, T.
        constraints: `constraints(states, controls, t, theta) <= 0`, shared, for t = 0..T-1.
            Its `states` are those that the controls of step t lead to.
    """

    _players: tuple[Player, ...]
    horizon: int = eqx.field(static=True)
    constraints: Callable[..., PyTree] | None

    def __init__(
        self,
        players: Sequence[Player],
        horizon: int,
        constraints: Callable[..., PyTree] | None = None,
    ) -> None:
        if not isinstance(players, Sequence) or not all(isinstance(p, Player) for p in players):
            raise TypeError(f"players: expected a tuple of Player, got {players!r}")
        self.horizon = whole_number(horizon, "horizon")
        for i, player in enumerate(players):
            name = f"players[{i}].branch_time"
            given = player.branch_time
            if given is not None and whole_number(given, name, least=0) > self.horizon:
                raise ValueError(f"{name}: expected at most the horizon, {horizon}, got {given}")
        self._players = tuple(
            dataclasses.replace(p, dynamics=Condensed(p.dynamics, self.horizon))
            if isinstance(p.dynamics, LinearDynamics)
            else p
            for p in players
        )
        self.constraints = constraints

    @property
    def game(self) -> Game | TwoStageGame:
        """The game to pass to `solve`."""
        costs: list[Any] = [_Cost(self, i) for i in range(len(self._players))]
        constraints = None if self.constraints is None else _Constraints(self)
        lower, upper = ([getattr(p, side) for p in self._players] for side in ("lower", "upper"))
        if all(player.branch_time is None for player in self._players):
            return Game(costs, constraints, lower=tuple(lower), upper=tuple(upper))
        (lower, later_lower), (upper, later_upper) = self._bounds(lower), self._bounds(upper)
        return TwoStageGame(
            [_Branched(cost) for cost in costs], constraints and _Branched(constraints), None, None,
            lower, upper, later_lower, later_upper,
        )  # fmt: skip

    def split(self, controls: Sequence[PyTree]) -> tuple[tuple[PyTree, ...], tuple[PyTree, ...]]:
        """Each player's controls over the whole horizon, as `x0` and `y0`."""
        if len(controls) != len(self._players):
            raise ValueError(
                f"controls: expected {len(self._players)} entries, one per player, "
                f"got {len(controls)}"
            )
        return self._in_stages(controls, lambda leaf, steps: leaf[steps])

    def _bounds(self, bounds: Sequence[Any]) -> Any:
        """A bound with a row for each step is split like the controls. Others hold throughout."""

        def part(leaf: Any, steps: slice) -> Any:
            return leaf[steps] if np.ndim(leaf) > 1 and len(leaf) == self.horizon else leaf

        return self._in_stages(bounds, part)

    def _in_stages(self, entries: Sequence[Any], part: Callable[[Any, slice], Any]) -> Any:
        def own(entry: Any, steps: slice) -> Any:
            if not range(self.horizon)[steps]:
                return None
            return jax.tree.map(lambda leaf: part(leaf, steps), entry, is_leaf=_is_numbers)

        times = [self.horizon if p.branch_time is None else p.branch_time for p in self._players]
        trunks = tuple(own(entry, slice(int(t))) for entry, t in zip(entries, times, strict=True))
        return trunks, tuple(
            own(e, slice(int(t), None)) for e, t in zip(entries, times, strict=True)
        )

    def shift(self, solution: T) -> T:
        """The solution as a warm start for one step later.

        The controls and the constraints' multipliers move up by a step, and the last is repeated.
        A trunk takes its new last control from the mean of the branches.
        """
        given: Any = solution
        if not hasattr(given, "multipliers"):
            raise TypeError(f"solution: expected a Solution, got {type(solution).__name__}")
        prices, sampled = given.multipliers.constraints, given._sampled
        x, y, prices = _shifted(tuple(given.x), given.y, prices, sampled, self.horizon)
        container, multipliers = type(given.x), given.multipliers
        multipliers = dataclasses.replace(multipliers, constraints=prices)
        return dataclasses.replace(
            given, x=container(x), y=y and container(y), multipliers=multipliers
        )

    def rollout(self, x: Any, scenarios: Any = None, y: Any = None) -> tuple[PyTree, ...]:
        """Each player's states, with leading axes of S and T + 1, or of T + 1 without scenarios.

        With branches, `y` is those of a solution for these scenarios.
        """
        one = y if scenarios is None else jax.tree.map(lambda a: a[0], y)
        given = check_arguments(self.game, scenarios, x, name="x", y=one, y_name="y")

        def states(theta: Any, y: Any) -> tuple[PyTree, ...]:
            x = given.x if y is None else _joined([trunk for trunk, _ in given.x], y)
            return self._states(x, as_seen(theta))

        with jax.default_matmul_precision("highest"):
            return states(None, y) if scenarios is None else jax.vmap(states)(given.scenarios, y)

    def _states(self, x: tuple[PyTree, ...], theta: Any) -> tuple[PyTree, ...]:
        states = []
        for i, (player, controls) in enumerate(zip(self._players, x, strict=True)):
            if any(leaf.shape[:1] != (self.horizon,) for leaf in jax.tree.leaves(controls)):
                raise ValueError(
                    f"x0[{i}]: expected controls with a leading axis of {self.horizon}, the "
                    f"horizon, got {jax.tree.map(jnp.shape, controls)}"
                )
            start = player.initial_state
            start = start(theta) if callable(start) else start
            states.append(roll_out(player.dynamics, start, controls, theta, f"players[{i}]"))
        return tuple(states)

    def _stages(self, function: Callable[..., PyTree], states: Any, x: Any, theta: Any) -> PyTree:
        return jax.vmap(lambda *now: function(*now, theta))(states, x, jnp.arange(self.horizon))


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(entry, int | float) for entry in node)


def _joined(x: Sequence[PyTree], y: Sequence[PyTree]) -> tuple[PyTree, ...]:
    """Each player's trunk, and then its branch."""

    def join(trunk: PyTree, branch: PyTree) -> PyTree:
        parts = [part for part in (trunk, branch) if part is not None]
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)

    return tuple(map(join, x, y))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _shifted(x: Any, y: Any, prices: PyTree, sampled: bool, horizon: int) -> Any:
    """If `sampled`, all but x have a leading axis of scenarios."""

    def moved(leaf: Array, axis: int = sampled) -> Array:
        steps = np.arange(leaf.shape[axis])
        return jnp.take(leaf, np.minimum(steps + 1, steps[-1]), axis)

    mean = jax.tree.map(lambda a: a.mean(0), y) if sampled else y
    whole = x if y is None else _joined(x, mean)
    if any(leaf.shape[:1] != (horizon,) for leaf in jax.tree.leaves(whole)):
        raise ValueError(
            f"solution: expected controls for {horizon} steps, the horizon, "
            f"got {jax.tree.map(jnp.shape, whole)}"
        )
    trunks = [
        None if trunk is None else jax.tree.map(lambda a, b: moved(b, 0)[: len(a)], trunk, own)
        for trunk, own in zip(x, whole, strict=True)
    ]
    return trunks, *jax.tree.map(moved, (y, prices))


class _Branched(eqx.Module):
    function: Callable[..., PyTree]

    def __call__(self, x: tuple[PyTree, ...], y: tuple[PyTree, ...], theta: Any) -> PyTree:
        return self.function(_joined(x, y), theta)


class _Cost(eqx.Module):
    source: TrajectoryGame
    index: int = eqx.field(static=True)

    def __call__(self, x: tuple[PyTree, ...], theta: Any) -> Array:
        player, states = self.source._players[self.index], self.source._states(x, theta)
        stages = self.source._stages(
            player.stage_cost, jax.tree.map(lambda a: a[:-1], states), x, theta
        )
        if jnp.ndim(stages) != 1:
            raise ValueError(
                f"players[{self.index}].stage_cost: expected it to return a scalar, "
                f"got shape {jnp.shape(stages)[1:]}"
            )
        if player.terminal_cost is None:
            return stages.sum()
        return stages.sum() + player.terminal_cost(jax.tree.map(lambda a: a[-1], states), theta)


class _Constraints(eqx.Module):
    source: TrajectoryGame

    def __call__(self, x: tuple[PyTree, ...], theta: Any) -> PyTree:
        assert self.source.constraints is not None
        states = jax.tree.map(lambda a: a[1:], self.source._states(x, theta))
        return self.source._stages(self.source.constraints, states, x, theta)
