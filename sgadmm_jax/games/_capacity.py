"""Firms build plants and then compete, as an example of a `TwoStageGame` of several players.

The docstring of `capacity` states the model.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.game import TwoStageGame
from .._model.scalars import whole_number
from ._example import Scenario, TwoStageExample

_NUM_FIRMS = 3
_NUM_KINDS = 2  # Of plant.
_NUM_PERIODS = 2
_BUILD_COST = np.array([[12.0, 5.0], [11.0, 6.0], [14.0, 4.0]])  # By firm and kind of plant.
_RUN_COST = np.array([[10.0, 30.0], [12.0, 26.0], [8.0, 34.0]])  # By firm and kind of plant.
_QUADRATIC_COST = 0.05  # Of both building and running.
_LINE_LIMIT = 70.0

Capacities = tuple[Float[Array, " kinds"], ...]  # The first stage, by firm.
Outputs = tuple[Float[Array, "kinds periods"], ...]  # The second stage, by firm.


class _FirmCost(eqx.Module):
    """The cost of one firm: what it spends on building and on running, less its revenue."""

    firm: int = eqx.field(static=True)

    def __call__(
        self, capacities: Capacities, outputs: Outputs, theta: Scenario
    ) -> Float[Array, ""]:
        built = capacities[self.firm]
        sold = outputs[self.firm]
        price = theta["demand"] - jnp.stack(outputs).sum(axis=(0, 1))
        # The constants take the decisions' precision, so that a float32 game stays in float32.
        run_cost = theta["fuel"] * jnp.asarray(_RUN_COST[self.firm], built.dtype)
        build_cost = jnp.asarray(_BUILD_COST[self.firm], built.dtype)
        building = built * (build_cost + _QUADRATIC_COST * built)
        running = sold * (run_cost[:, None] + _QUADRATIC_COST * sold - price[None, :])
        return building.sum() + running.sum()


def _constraints(capacities: Capacities, outputs: Outputs, theta: Scenario) -> dict[str, Array]:
    """No plant makes more than its available capacity, and the line carries all that is made."""
    sold = jnp.stack(outputs)
    available = theta["available"] * jnp.stack(capacities)
    return {
        "plants": sold - available[:, :, None],
        "line": sold.sum(axis=(0, 1)) - _LINE_LIMIT,
    }


def capacity(scenarios: int = 1000, seed: int = 1) -> TwoStageExample:
    """Three firms build two kinds of plant, and then sell in two periods over a shared line.

    Firm i builds x[i, k] >= 0 of kind k before it knows the demand, the price of fuel and the
    outages. Once it does, it sells y[i, k, t] >= 0 from those plants in period t.

        price[t]  = demand[t] - sum over i and k of y[i, k, t]
        cost of i = sum over k of x[i, k] (build[i, k] + 0.05 x[i, k])
                  + sum over k and t of y[i, k, t] (fuel run[i, k] + 0.05 y[i, k, t] - price[t])

        y[i, k, t] <= available[i, k] x[i, k]    ("plants")
        sum over i and k of y[i, k, t] <= 70     ("line")

    Here build = ((12, 5), (11, 6), (14, 4)) and run = ((10, 30), (12, 26), (8, 34)). The data is
    uniform: `demand` in [40, 80] and in [80, 160] for the two periods, `available` in [0.6, 1], and
    `fuel` in [0.7, 1.3].

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.

    Returns:
        `(game, scenarios, x0, y0)`. A firm's x has the shape (kinds,), and its y (kinds, periods).
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    rng = np.random.default_rng(seed)
    data = {
        "demand": rng.uniform([40, 80], [80, 160], (num_scenarios, _NUM_PERIODS)),
        "available": rng.uniform(0.6, 1, (num_scenarios, _NUM_FIRMS, _NUM_KINDS)),
        "fuel": rng.uniform(0.7, 1.3, num_scenarios),
    }
    game = TwoStageGame(
        costs=[_FirmCost(firm) for firm in range(_NUM_FIRMS)],
        constraints=_constraints,
        lower=0.0,
        recourse_lower=0.0,
    )
    x0 = (np.zeros(_NUM_KINDS),) * _NUM_FIRMS
    y0 = (np.zeros((_NUM_KINDS, _NUM_PERIODS)),) * _NUM_FIRMS
    return TwoStageExample(game=game, scenarios=data, x0=x0, y0=y0)
