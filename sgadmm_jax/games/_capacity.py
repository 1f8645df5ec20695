"""Firms build plants before they know demand, fuel prices and outages, and then compete."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.game import TwoStageGame
from .._model.scalars import whole_number
from ._example import TwoStageExample

_BUILD = np.array([[12.0, 5.0], [11.0, 6.0], [14.0, 4.0]])
_RUN = np.array([[10.0, 30.0], [12.0, 26.0], [8.0, 34.0]])
_LINE = 70.0


class _Firm(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, built: tuple[Array, ...], sold: tuple[Array, ...], theta: Any) -> Array:
        x, y = built[self.index], sold[self.index]
        price = theta["demand"] - jnp.stack(sold).sum((0, 1))
        fuel = theta["fuel"] * jnp.asarray(_RUN[self.index], x.dtype)
        building = x * (jnp.asarray(_BUILD[self.index], x.dtype) + 0.05 * x)
        return building.sum() + (y * (fuel[:, None] + 0.05 * y - price[None, :])).sum()


def _limits(built: tuple[Array, ...], sold: tuple[Array, ...], theta: Any) -> dict[str, Array]:
    output, usable = jnp.stack(sold), theta["available"] * jnp.stack(built)
    return {"plants": output - usable[:, :, None], "line": output.sum((0, 1)) - _LINE}


def capacity(scenarios: int = 1000, seed: int = 1) -> TwoStageExample:
    """Three firms build two kinds of plant, and then sell in two periods over a shared line.

    A firm's x has an entry for each kind. Its y has a row for each kind, and a column per period.
    """
    count, uniform = whole_number(scenarios, "scenarios"), np.random.default_rng(seed).uniform
    data = {
        "demand": uniform([40, 80], [80, 160], (count, 2)),
        "available": uniform(0.6, 1, (count, 3, 2)),
        "fuel": uniform(0.7, 1.3, count),
    }
    game = TwoStageGame([_Firm(i) for i in range(3)], _limits, lower=0.0, recourse_lower=0.0)
    return TwoStageExample(game, data, (np.zeros(2),) * 3, (np.zeros((2, 2)),) * 3)
