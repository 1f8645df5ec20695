"""Birge and Louveaux's farmer, who plants before the yields are known and trades after."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.game import TwoStageGame
from .._model.risk import CVaR
from .._model.scalars import whole_number
from ._example import TwoStageExample


def _cost(acres: tuple[Array], trade: tuple[dict[str, Array]], theta: Any) -> Array:
    def worth(amounts: Array, *prices: float) -> Array:
        return jnp.array(prices, amounts.dtype) @ amounts

    planting, buying = worth(acres[0], 150, 230, 260), worth(trade[0]["buy"], 238, 210)
    return planting + buying - worth(trade[0]["sell"], 170, 150, 36, 10)


def _limits(acres: tuple[Array], trade: tuple[dict[str, Array]], theta: Any) -> dict[str, Array]:
    harvest, buy, sell = theta["yield"] * acres[0], trade[0]["buy"], trade[0]["sell"]
    return {
        "land": acres[0].sum() - 500,
        "feed": jnp.array([200, 240], buy.dtype) - (harvest[:2] + buy - sell[:2]),
        "beets": sell[2:].sum() - harvest[2],
        "quota": sell[2] - 6000,
    }


def farmer(scenarios: int = 3, seed: int = 1, *, risk: CVaR | None = None) -> TwoStageExample:
    """Acres of wheat, corn and beets; then wheat and corn to buy, and all three to sell.

    Beets sell at two prices: within the quota, and beyond it. Three scenarios are the book's, with
    all yields at 0.8, 1 or 1.2 times their mean. Any other number are drawn from that range.
    """
    count = whole_number(scenarios, "scenarios")
    factors = np.random.default_rng(seed).uniform(0.8, 1.2, (count, 3))
    factors = np.array([[0.8], [1.0], [1.2]]) if count == 3 else factors
    game = TwoStageGame([_cost], _limits, lower=0.0, recourse_lower=0.0, risk=(risk,))
    y0 = ({"buy": np.zeros(2), "sell": np.zeros(4)},)
    return TwoStageExample(game, {"yield": factors * [2.5, 3, 20]}, (np.zeros(3),), y0)
