"""Many cars charge from one feeder, at a price that rises with their total."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._model.aggregative import AggregativeGame
from .._model.scalars import whole_number
from ._example import CrowdExample

_HOURS, _FASTEST = 24, 7.0


class _Bill(eqx.Module):
    cars: int = eqx.field(static=True)

    def __call__(self, own: Array, total: Array, car: Any, theta: Any) -> Array:
        return own @ (theta["price"] + 4 * total / self.cars + car["wear"] * own)


def _feeder(total: Array, theta: Any) -> Array:
    return total - theta["limit"]


def _need(own: Array, car: Any) -> Array:
    return car["need"] - own.sum()


def charging(scenarios: int = 200, seed: int = 1, cars: int = 1000) -> CrowdExample:
    """Each car needs 15 to 40 units over 24 hours, at up to 7 an hour while it is parked.

    The price is an uncertain base, plus 4 times the cars' mean. In each hour the feeder carries an
    uncertain 2.3 to 3 units for each car.
    """
    count, cars = whole_number(scenarios, "scenarios"), whole_number(cars, "cars")
    rng, hour = np.random.default_rng(seed), np.arange(_HOURS)
    base = 20 - 12 * np.cos(2 * np.pi * (hour - 3) / _HOURS)
    data = {
        "price": base + rng.normal(0, 2, (count, _HOURS)),
        "limit": cars * rng.uniform(2.3, 3, (count, _HOURS)),
    }
    members = {"need": rng.uniform(15, 40, cars), "wear": rng.uniform(0.05, 0.3, cars)}
    leaves, away = rng.integers([6, 2], [11, 11], (cars, 2)).T[:, :, None]
    parked = (hour < leaves) | (hour >= leaves + away)
    game = AggregativeGame(_Bill(cars), members, _feeder, _need, 0.0, _FASTEST * parked)
    return CrowdExample(game, data, np.zeros(_HOURS))
