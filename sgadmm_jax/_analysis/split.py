"""A game whose costs and constraints each have their own sample, with scenarios to switch off."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Function, Game


class Split(NamedTuple):
    """The scenarios of a `split_game`."""

    costs: PyTree
    constraints: PyTree
    keep: Bool[Array, " S"]


class _Cost(eqx.Module):
    function: Function

    def __call__(self, x: Any, theta: Split) -> Any:
        return self.function(x, theta.costs)


class _Constraint(eqx.Module):
    function: Function
    satisfied: int = eqx.field(static=True)

    def __call__(self, x: Any, theta: Split) -> Any:
        rows = self.function(x, theta.constraints)
        return jax.tree.map(lambda row: jnp.where(theta.keep, row, self.satisfied), rows)


def split_game(game: Game) -> Game:
    """The same game, for scenarios that are a `Split`."""

    def wrap(function: Function | None, satisfied: int = -1) -> Function | None:
        return None if function is None else _Constraint(function, satisfied)

    return Game(
        [_Cost(cost) for cost in game.costs],
        wrap(game.constraints),
        wrap(game.equalities, 0),
        [wrap(own) for own in game.player_constraints],
        game.lower,
        game.upper,
        risk=game.risk,
        shares=game.shares,
    )


class _OnOne(eqx.Module):
    function: Function
    sample: int = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments[:-1], arguments[-1][self.sample])


def split_crowd(game: AggregativeGame) -> AggregativeGame:
    """The same game, for scenarios that are pairs: one for the cost, and one for the rows."""
    rows = None if game.constraints is None else _OnOne(game.constraints, 1)
    others = (game.member_constraints, game.lower, game.upper, game.price_taking)
    return AggregativeGame(_OnOne(game.cost, 0), game.members, rows, *others)
