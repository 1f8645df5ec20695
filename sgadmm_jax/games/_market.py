"""A Cournot market with shared lines, as an example of a plain `Game`.

The docstring of `market` states the model.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.game import Game
from .._model.scalars import whole_number
from ._example import Example, Scenario

_NUM_FIRMS = 5
_NUM_LINES = 3
_MEAN_UNIT_COST = np.array([10, 8, 6, 4, 2])  # By firm.
_QUADRATIC_COST = 0.1
_ELASTICITY = 1.1  # Of demand, with respect to the price.
_LINE_LIMIT_PER_VARIABLE = 12.5  # The lines grow with the game. With four markets they carry 250.

Sales = tuple[Float[Array, " markets"], ...]  # By firm.


class _FirmCost(eqx.Module):
    """The cost of one firm: what its production costs, less its revenue."""

    firm: int = eqx.field(static=True)

    def __call__(self, sales: Sales, theta: Scenario) -> Float[Array, ""]:
        price = (theta["demand"] / sum(sales)) ** (1 / _ELASTICITY)
        quantity = sales[self.firm]
        average_cost = theta["unit_cost"][self.firm] + _QUADRATIC_COST * quantity
        return (quantity * (average_cost - price)).sum()


def _line_constraints(sales: Sales, theta: Scenario) -> Float[Array, " lines"]:
    """The flow on each line, less its limit."""
    all_sales = jnp.concatenate(sales)
    flows = theta["load"].reshape(-1, all_sales.size) @ all_sales
    return flows - _LINE_LIMIT_PER_VARIABLE * all_sales.size


def market(scenarios: int = 1000, seed: int = 1, *, markets: int = 4) -> Example:
    """Five firms sell in several markets, with uncertain demand, costs and line loads.

    Firm i sells q[i, k] in market k, between 0.1 and 50. All sales load three shared lines l.

        price[k]  = (demand[k] / sum over i of q[i, k]) ^ (1 / 1.1)
        cost of i = sum over k of q[i, k] (unit_cost[i, k] + 0.1 q[i, k] - price[k])

        sum over i and k of load[l, i, k] q[i, k] <= 62.5 markets,  for each line l

    The data is uniform: `demand` in [4000, 6000], `load` in [0.5, 1.5], and `unit_cost` within 20%
    of 10, 8, 6, 4 and 2 for the five firms.

    The game has no potential, so no optimiser can solve it.

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.
        markets: The number of markets.

    Returns:
        `(game, scenarios, x0)`. A firm's decision is its sales in each market, which start at 5.
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    rng = np.random.default_rng(seed)
    num_markets = whole_number(markets, "markets")

    demand = rng.uniform(4000, 6000, (num_scenarios, num_markets))
    cost_factor = rng.uniform(0.8, 1.2, (num_scenarios, _NUM_FIRMS, num_markets))
    load = rng.uniform(0.5, 1.5, (num_scenarios, _NUM_LINES, _NUM_FIRMS, num_markets))
    data = {"demand": demand, "unit_cost": cost_factor * _MEAN_UNIT_COST[:, None], "load": load}

    game = Game(
        costs=[_FirmCost(firm) for firm in range(_NUM_FIRMS)],
        constraints=_line_constraints,
        lower=0.1,
        upper=50.0,
    )
    x0 = tuple(np.full(num_markets, 5.0) for _ in range(_NUM_FIRMS))
    return Example(game=game, scenarios=data, x0=x0)
