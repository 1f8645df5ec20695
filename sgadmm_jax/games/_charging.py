"""Many cars charge from one feeder, as an example of an `AggregativeGame`.

The docstring of `charging` states the model.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._model.aggregative import AggregativeGame
from .._model.scalars import whole_number
from ._example import AggregativeExample, Scenario

_HOURS = 24
_MAX_CHARGE_PER_HOUR = 7.0
_PRICE_SLOPE = 4  # The price rises by this much for each unit that the average car charges.

Hourly = Float[Array, " hours"]
Car = dict[str, Array]  # The data of one member.


class _CarCost(eqx.Module):
    """The cost of one car: what it pays for its charge, plus the wear on its battery."""

    num_cars: int = eqx.field(static=True)

    def __call__(
        self, charge: Hourly, total: Hourly, car: Car, theta: Scenario
    ) -> Float[Array, ""]:
        price = theta["price"] + _PRICE_SLOPE * total / self.num_cars
        return charge @ (price + car["wear"] * charge)


def _feeder_constraints(total: Hourly, theta: Scenario) -> Hourly:
    """In each hour, the cars together draw no more than the feeder's limit."""
    return total - theta["limit"]


def _need_constraint(charge: Hourly, car: Car) -> Float[Array, ""]:
    """Over the day, a car charges at least what it needs."""
    return car["need"] - charge.sum()


def charging(scenarios: int = 200, seed: int = 1, cars: int = 1000) -> AggregativeExample:
    """Many cars charge from one feeder over 24 hours, at a price that rises with their total.

    Car i charges x[i, t] in hour t: between 0 and 7 while it is parked, and nothing while it is
    away. With total[t] for the sum over all cars,

        cost of i = sum over t of x[i, t] (price[t] + 4 total[t] / cars + wear[i] x[i, t])

        sum over t of x[i, t] >= need[i],  for each car
        total[t] <= limit[t],              for each hour, shared

    A scenario's `price` is 20 - 12 cos(2 pi (t - 3) / 24), plus normal noise of deviation 2. Its
    `limit` is uniform between 2.3 and 3 times the number of cars. A car's `need` is uniform in
    [15, 40] and its `wear` in [0.05, 0.3]. It leaves at an hour from 6 to 10, for 2 to 10 hours.

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws the scenarios and then the cars.
        cars: The number of cars, which are the game's members.

    Returns:
        `(game, scenarios, x0)`. A solution's x has the shape (cars, 24).
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    num_cars = whole_number(cars, "cars")
    rng = np.random.default_rng(seed)
    hour = np.arange(_HOURS)

    mean_price = 20 - 12 * np.cos(2 * np.pi * (hour - 3) / _HOURS)
    data = {
        "price": mean_price + rng.normal(0, 2, (num_scenarios, _HOURS)),
        "limit": num_cars * rng.uniform(2.3, 3, (num_scenarios, _HOURS)),
    }

    members = {"need": rng.uniform(15, 40, num_cars), "wear": rng.uniform(0.05, 0.3, num_cars)}
    trips = rng.integers([6, 2], [11, 11], (num_cars, 2))  # The departure, and the hours away.
    departure = trips[:, :1]
    arrival = departure + trips[:, 1:]
    is_parked = (hour < departure) | (hour >= arrival)

    game = AggregativeGame(
        cost=_CarCost(num_cars),
        members=members,
        constraints=_feeder_constraints,
        member_constraints=_need_constraint,
        lower=0.0,
        upper=_MAX_CHARGE_PER_HOUR * is_parked,
    )
    return AggregativeExample(game=game, scenarios=data, x0=np.zeros(_HOURS))
