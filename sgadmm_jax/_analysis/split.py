"""A game whose costs read one sample of scenarios, and whose constraints read another.

`solve` gives all of a game's functions the same scenarios. `certify` needs independent samples for
the costs and the constraints, and `gains` needs fresh costs under the old constraints. `discard`
must switch off a scenario's constraints and keep its costs. So a scenario of the *split game* is a
pair of the user's scenarios, and each function is wrapped to read its own half.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Function, Game


class SplitScenarios(NamedTuple):
    """The scenarios of a split game, or one of them. The two samples must be equally long.

    Attributes:
        costs: The sample that the costs read.
        constraints: The sample that all constraints read.
        is_imposed: Whether the scenario's constraints must hold. It is data, so switching a
            scenario off changes no shape and compiles nothing.
    """

    costs: PyTree
    constraints: PyTree
    is_imposed: Bool[Array, " S"]


def split_game(game: Game) -> Game:
    """The same game, for scenarios that are `SplitScenarios`."""

    def wrap(function: Function | None, *, value_if_off: int) -> Function | None:
        if function is None:
            return None
        return _SplitConstraints(function=function, value_if_off=value_if_off)

    return Game(
        costs=[_SplitCost(function=cost) for cost in game.costs],
        constraints=wrap(game.constraints, value_if_off=-1),
        equalities=wrap(game.equalities, value_if_off=0),
        player_constraints=[wrap(private, value_if_off=-1) for private in game.player_constraints],
        lower=game.lower,
        upper=game.upper,
        risk=game.risk,
        shares=game.shares,
    )


class _SplitCost(eqx.Module):
    """A user's cost, which reads the sample for the costs."""

    function: Function

    def __call__(self, x: PyTree, theta: SplitScenarios) -> PyTree:
        return self.function(x, theta.costs)


class _SplitConstraints(eqx.Module):
    """A user's constraint function, which reads the sample for the constraints.

    Attributes:
        function: The user's function.
        value_if_off: Its value in a scenario that is not imposed. That value satisfies it, so it is
            negative for an inequality, and zero for an equality.
    """

    function: Function
    value_if_off: int = eqx.field(static=True)

    def __call__(self, x: PyTree, theta: SplitScenarios) -> PyTree:
        values = self.function(x, theta.constraints)
        return jax.tree.map(lambda a: jnp.where(theta.is_imposed, a, self.value_if_off), values)


def split_aggregative_game(game: AggregativeGame) -> AggregativeGame:
    """The same game, for a pair of samples: that of the cost, and that of the shared constraints.

    No scenario can be switched off here.
    """
    constraints = None
    if game.constraints is not None:
        constraints = _OnOneSample(function=game.constraints, sample_index=1)
    return AggregativeGame(
        cost=_OnOneSample(function=game.cost, sample_index=0),
        members=game.members,
        constraints=constraints,
        member_constraints=game.member_constraints,
        lower=game.lower,
        upper=game.upper,
        price_taking=game.price_taking,
    )


class _OnOneSample(eqx.Module):
    """A user's function whose last argument is a scenario, which it now picks from a pair."""

    function: Function
    sample_index: int = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        *others, pair = arguments
        return self.function(*others, pair[self.sample_index])
