"""A Cournot market with shared lines. It has no potential, so no optimiser can solve it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.game import Game
from .._model.scalars import whole_number
from ._example import Example


class _Firm(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, sales: tuple[Array, ...], theta: Any) -> Array:
        price = (theta["demand"] / sum(sales)) ** (1 / 1.1)
        own = sales[self.index]
        return (own * (theta["unit_cost"][self.index] + 0.1 * own - price)).sum()


def _lines(sales: tuple[Array, ...], theta: Any) -> Array:
    flat = jnp.concatenate(sales)
    return theta["load"].reshape(-1, flat.size) @ flat - 12.5 * flat.size


def market(scenarios: int = 1000, seed: int = 1, *, markets: int = 4) -> Example:
    """Five firms sell in several markets, with uncertain demand, costs and line loads."""
    count, uniform = whole_number(scenarios, "scenarios"), np.random.default_rng(seed).uniform
    markets = whole_number(markets, "markets")
    data = {
        "demand": uniform(4000, 6000, (count, markets)),
        "unit_cost": uniform(0.8, 1.2, (count, 5, markets)) * np.array([10, 8, 6, 4, 2])[:, None],
        "load": uniform(0.5, 1.5, (count, 3, 5, markets)),
    }
    game = Game([_Firm(i) for i in range(5)], constraints=_lines, lower=0.1, upper=50.0)
    return Example(game, data, tuple(np.full(markets, 5.0) for _ in range(5)))
