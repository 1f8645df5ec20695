"""Birge and Louveaux's farmer, as an example of a `TwoStageGame` with one player.

With one player, a game is an optimisation problem. This one is a linear programme, which the
docstring of `farmer` states.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.game import TwoStageGame
from .._model.risk import CVaR
from .._model.scalars import whole_number
from ._example import Scenario, TwoStageExample

_LAND = 500
_MEAN_YIELD = (2.5, 3, 20)  # Per acre of wheat, corn and beets.
_PLANTING_COST = (150, 230, 260)  # Per acre of wheat, corn and beets.
_FEED_NEEDED = (200, 240)  # Of wheat and corn.
_PURCHASE_PRICE = (238, 210)  # Of wheat and corn.
_SALE_PRICE = (170, 150, 36, 10)  # Of wheat, corn, beets within the quota, and beets beyond it.
_BEET_QUOTA = 6000

# Each stage is a tuple with one entry, that of the only player.
Acres = tuple[Float[Array, " 3"]]
Trade = tuple[dict[str, Array]]


def _cost(x: Acres, y: Trade, theta: Scenario) -> Float[Array, ""]:
    """What the farmer spends on planting and on purchases, less what the sales bring in."""
    acres = x[0]
    trade = y[0]
    planting = jnp.array(_PLANTING_COST, acres.dtype) @ acres
    purchases = jnp.array(_PURCHASE_PRICE, acres.dtype) @ trade["buy"]
    sales = jnp.array(_SALE_PRICE, acres.dtype) @ trade["sell"]
    return planting + purchases - sales


def _constraints(x: Acres, y: Trade, theta: Scenario) -> dict[str, Array]:
    """The land suffices, enough feed is kept, and no more beets are sold than were grown."""
    acres = x[0]
    buy = y[0]["buy"]
    sell = y[0]["sell"]
    harvest = theta["yield"] * acres
    return {
        "land": acres.sum() - _LAND,
        "feed": jnp.array(_FEED_NEEDED, buy.dtype) - (harvest[:2] + buy - sell[:2]),
        "beets": sell[2:].sum() - harvest[2],
        "quota": sell[2] - _BEET_QUOTA,
    }


def farmer(scenarios: int = 3, seed: int = 1, *, risk: CVaR | None = None) -> TwoStageExample:
    """Birge and Louveaux's farmer, who plants before the yields are known, and trades after.

    The farmer plants x acres of wheat, corn and beets. After the harvest it may `buy` wheat and
    corn, and `sell` wheat, corn, beets within a quota, and beets beyond it. All amounts are at
    least zero. With harvest = yield * x,

        cost = (150, 230, 260) . x + (238, 210) . buy - (170, 150, 36, 10) . sell

        sum of x <= 500                               ("land")
        harvest[:2] + buy - sell[:2] >= (200, 240)    ("feed")
        sell[2] + sell[3] <= harvest[2]               ("beets")
        sell[2] <= 6000                               ("quota")

    The mean `yield` is (2.5, 3, 20). Three scenarios are those of the book, with all yields at 0.8,
    1 or 1.2 times their mean. The answer is then x = (170, 80, 250), at a mean cost of -108390. For
    any other number of scenarios, each crop's factor is drawn uniformly from [0.8, 1.2].

    Args:
        scenarios: The number of scenarios.
        seed: The seed of NumPy's generator, which draws them unless there are three.
        risk: The farmer's `CVaR`, or `None` to minimise the mean cost.

    Returns:
        `(game, scenarios, x0, y0)`. The farmer's y is a dict with the keys "buy" and "sell".
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    rng = np.random.default_rng(seed)
    if num_scenarios == 3:
        yield_factor = np.array([[0.8], [1.0], [1.2]])
    else:
        yield_factor = rng.uniform(0.8, 1.2, (num_scenarios, 3))

    game = TwoStageGame(
        costs=[_cost], constraints=_constraints, lower=0.0, recourse_lower=0.0, risk=(risk,)
    )
    return TwoStageExample(
        game=game,
        scenarios={"yield": yield_factor * _MEAN_YIELD},
        x0=(np.zeros(3),),
        y0=({"buy": np.zeros(2), "sell": np.zeros(4)},),
    )
