"""One player's problem with its rivals held, written as a game that `solve` can take.

`deviation` solves it to find best responses. The game has all players' variables, and the player
is a traced number, so that one compiled program serves them all. Bounds hold the rivals' first
stage still. Their second stage comes with each scenario.

A risk-averse player who takes prices needs a second player, the *cashier*. What a player pays for
shared constraints counts by its mean, and stays outside its CVaR. So the cashier has one variable
in each scenario, minimises its mean, and shares the constraint that it covers the payment. That
constraint's multiplier is the scenario's probability, so the player faces the mean payment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._extensive.terms import pick
from .._problem.model import Model
from .point import joined
from .prices import Prices
from .proximal import proximal_term


class Tariff(NamedTuple):
    """What a price taker pays in one scenario or in each, given that the scenario occurs.

    Attributes:
        prices: The prices, times the player's share and over the scenario's probability.
        stiffness: That of the proximal term. See `proximal`.
    """

    prices: Prices
    stiffness: Float[Array, "*S n+k"]


class Situation(NamedTuple):
    """The data of the player's game, in one scenario or in each.

    Attributes:
        x: On a tree, all players' decisions at the parent node. Otherwise it is `None`.
        y: All players' second stage at the point, or on a tree their decisions at the node.
        tariff: It is `None` unless the player takes prices.
        theta: The leaves of the user's scenario.
    """

    x: Float[Array, "*S n"] | None
    y: Float[Array, "*S k"]
    tariff: Tariff | None
    theta: tuple[Array, ...]


class Alone(NamedTuple):
    """The functions of the player's game. Each takes `(x, situation)` or `(x, y, situation)`.

    Attributes:
        model: The user's game.
        x: The first stage of the point that is judged, or `None` on a tree.
        player: Who deviates.
        radius: How far each variable may move, or `None`.
        has_cashier: See the module.
    """

    model: Model
    x: Float[Array, " n"] | None
    player: Int[Array | np.ndarray, "1"]
    radius: Any
    has_cashier: bool

    def owns(self, later: bool) -> Any:
        """Which variables of the first stage, or of the `later` one, are the player's."""
        return self.model.player_of_variable[self.model.structure.later == later] == self.player

    def by_player(self, own: Any, cashier: Any) -> tuple[Any, ...]:
        """An argument of the game that has one entry for each of its players."""
        return (own, cashier) if self.has_cashier else (own,)

    def functions(self) -> dict[str, Any]:
        """The game's costs and constraints, under the names that every kind of game gives them."""
        costs: tuple[Callable[..., Array], ...] = self.by_player(self._cost, _cashier_cost)
        return {"costs": costs, "constraints": self._constraints, "equalities": self._equalities}

    def _variables(self, x: Any, *rest: Any) -> tuple[Array, Array]:
        """All players' variables after the deviation, and at the point."""
        *y, situation = rest
        second = jnp.where(self.owns(True), y[0][0], situation.y) if y else situation.y
        first, first_at_point = x[0], self.x
        if first_at_point is None:
            first_at_point = situation.x
            first = jnp.where(self.owns(False), first, first_at_point)
        return joined(self.model, first, second), joined(self.model, first_at_point, situation.y)

    def _cost(self, *arguments: Any) -> Array:
        """The player's cost, with its payment unless there is a cashier."""
        model, situation = self.model, arguments[-1]
        z, origin = self._variables(*arguments)
        decisions = model.decisions.unflatten(z)
        costs = [
            lambda i=i: model.call(i, decisions, situation.theta) for i in range(model.players)
        ]
        cost = jax.lax.switch(jnp.asarray(self.player)[0], costs)
        if situation.tariff is None or self.has_cashier:
            return cost
        return cost + self._payment(z, origin, situation)

    def _payment(self, z: Array, origin: Array, situation: Any) -> Array:
        prices, stiffness = situation.tariff
        paid = prices.payment(self.model, z, origin, situation.theta)
        return paid + proximal_term(stiffness, z, origin)

    def _rows(self, *arguments: Any) -> Array:
        """The constraints, less their error at the point, which the player need not mend."""
        z, origin = self._variables(*arguments)
        theta = arguments[-1].theta
        rows, at_point = self.model.rows(z, theta), self.model.rows(origin, theta)
        return rows - jnp.where(self.model.is_equality | (at_point > 0), at_point, 0)

    def _constraints(self, *arguments: Any) -> list[Array]:
        """The player's own inequalities, and the shared ones unless it pays for those."""
        owner, situation = self.model.owner_of_row, arguments[-1]
        rows = self._rows(*arguments)
        if (owner >= 0).any():
            rows = jnp.where((owner < 0) | (owner == self.player), rows, -1)
        may_bind = ~self.model.is_equality if situation.tariff is None else owner >= 0
        found = [pick(rows, np.flatnonzero(may_bind))]
        if self.radius is not None and len(arguments) == 3:
            change = jnp.where(self.owns(True), arguments[1][0] - situation.y, 0)
            found += [change - self.radius, -change - self.radius]
        if self.has_cashier:
            payment = self._payment(*self._variables(*arguments), situation)
            found.append(payment - _cashier_cost(*arguments))
        return found

    def _equalities(self, *arguments: Any) -> Array:
        """The equalities, which are all shared. So a price taker has none."""
        may_bind = self.model.is_equality & (arguments[-1].tariff is None)
        return pick(self._rows(*arguments), np.flatnonzero(may_bind))


def _cashier_cost(x: Any, y: Any, situation: Situation) -> Array:
    return y[1]
