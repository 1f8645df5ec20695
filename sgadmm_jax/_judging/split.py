"""A game whose costs and constraints each have their own sample, with scenarios to switch off."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._modelling.game import Function, Game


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
        shares=game.shares,
    )
