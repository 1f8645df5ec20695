"""An electricity market with wind and storage, as an example of a large, sparse `TwoStageGame`.

The docstring of `storage` states the model.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.game import TwoStageGame
from .._model.scalars import whole_number
from ._example import Scenario, TwoStageExample

_NUM_BUSES = 3
_MEAN_DEMAND = (70, 80, 110)  # By bus.
_PRICE_SLOPE = 0.2  # The price at a bus falls by this much for each unit that is sold there.
_LINE_LIMIT = 60.0
# The flow on each line of the loop (first axis), for a unit that is fed in at each bus (second).
_FLOW_PER_INJECTION = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 3

_MAX_OUTPUT = 250.0
_MAX_RAMP = 40.0  # The most by which a plant's output may change from one hour to the next.
_MAX_DEVIATION = 80.0  # The most by which it may differ from the schedule.

_STORE_SIZE = 300.0
_MAX_STORE_RATE = 60.0  # Of both charging and discharging.
_EFFICIENCY = 0.95  # Of both charging and discharging.

Hourly = Float[Array, " hours"]
# What a firm does in one scenario: its "output", "charge" and "discharge" by hour, and its "sales"
# by bus and hour.
Operation = dict[str, Array]


class _FirmCost(eqx.Module):
    """The cost of one firm: its fuel, its store's wear and its deviations, less its revenue."""

    firm: int = eqx.field(static=True)

    def __call__(
        self, schedules: tuple[Hourly, ...], operations: tuple[Operation, ...], theta: Scenario
    ) -> Float[Array, ""]:
        operation = operations[self.firm]
        output = operation["output"]
        charge = operation["charge"]
        discharge = operation["discharge"]

        price = theta["demand"] - _PRICE_SLOPE * sum(firm["sales"] for firm in operations)
        fuel = output * (20 + 4 * self.firm + 0.02 * output)
        wear = 0.5 * discharge + 0.01 * (charge**2 + discharge**2)
        deviation_penalty = 0.05 * (output - schedules[self.firm]) ** 2
        return (fuel + wear + deviation_penalty).sum() - (price * operation["sales"]).sum()


def _firm_constraints(
    schedule: Hourly, operation: Operation, sold: Hourly, wind: Hourly
) -> dict[str, Array]:
    """The limits on one firm in each hour. `sold` is the sum of its sales over the buses."""
    stored = _EFFICIENCY * operation["charge"] - operation["discharge"] / _EFFICIENCY
    level = jnp.cumsum(stored)
    ramp = jnp.diff(operation["output"])
    deviation = operation["output"] - schedule
    supply = operation["output"] + operation["discharge"] - operation["charge"] + wind
    return {
        "supply": sold - supply,
        "store": jnp.stack([-level, level - _STORE_SIZE]),
        "ramp": jnp.stack([ramp, -ramp]) - _MAX_RAMP,
        "plan": jnp.stack([deviation, -deviation]) - _MAX_DEVIATION,
    }


def _constraints(
    schedules: tuple[Hourly, ...], operations: tuple[Operation, ...], theta: Scenario
) -> dict[str, Array | list[dict[str, Array]]]:
    """Every firm's limits, and those of the lines in both directions.

    A firm's constraints involve only its own decisions, so it makes no difference that they are
    among the shared ones.
    """
    of_firms = []
    injections = -jnp.stack([firm["sales"] for firm in operations]).sum(axis=0)
    for i, (schedule, operation) in enumerate(zip(schedules, operations, strict=True)):
        sold = operation["sales"].sum(axis=0)
        of_firms.append(_firm_constraints(schedule, operation, sold, theta["wind"][i]))
        injections = injections.at[i % _NUM_BUSES].add(sold)
    flows = _FLOW_PER_INJECTION.astype(injections.dtype) @ injections
    return {"firms": of_firms, "lines": jnp.stack([flows, -flows]) - _LINE_LIMIT}


def storage(
    scenarios: int = 100, seed: int = 1, firms: int = 4, hours: int = 24
) -> TwoStageExample:
    """Firms with a plant, wind and a store each sell over a day, on a loop of three buses.

    It is a Cournot market. Firm i, counted from 0, fixes an hourly `schedule` for its plant a day
    ahead. Then the wind and the demand are known. For each hour it chooses the plant's `output`,
    the store's `charge` and `discharge`, and its `sales` at each bus. In each hour,

        price[bus] = demand[bus] - 0.2 (all firms' sales at that bus)
        cost of i  = output (20 + 4 i + 0.02 output)
                   + 0.5 discharge + 0.01 (charge^2 + discharge^2)
                   + 0.05 (output - schedule)^2
                   - sum over buses of price[bus] sales[bus]

        sum of sales <= output + discharge - charge + wind[i]               ("supply")
        0 <= the sum so far of (0.95 charge - discharge / 0.95) <= 300      ("store")
        |output - the last hour's output| <= 40                             ("ramp")
        |output - schedule| <= 80                                           ("plan")
        |the flow on each line| <= 60                                       ("lines")

    All decisions are at least 0. A schedule and an output are at most 250, and a charge and a
    discharge at most 60. Firm i feeds all that it sells in at bus i mod 3. The flow from one bus to
    the next is a third of the difference between their net injections.

    The `demand` is (70, 80, 110) times a daily wave of 35%, times a factor for each bus that is
    uniform in [0.9, 1.1]. The `wind` is a random walk from 30 with normal steps of deviation 8,
    clipped to [0, 100].

    Args:
        scenarios: How many scenarios to sample.
        seed: The seed of NumPy's generator, which draws them.
        firms: The number of firms.
        hours: The number of hours in the day.

    Returns:
        `(game, scenarios, x0, y0)`. A firm's x is its schedule. Its y is a dict of its "output",
        "charge" and "discharge" by hour, and of its "sales" by bus and hour.
    """
    num_scenarios = whole_number(scenarios, "scenarios")
    num_firms = whole_number(firms, "firms")
    rng = np.random.default_rng(seed)
    num_hours = whole_number(hours, "hours")

    daily_wave = 1 - 0.35 * np.cos(2 * np.pi * np.arange(num_hours) / num_hours)
    demand_factor = rng.uniform(0.9, 1.1, (num_scenarios, _NUM_BUSES, 1))
    wind_steps = rng.normal(0, 8, (num_scenarios, num_firms, num_hours))
    data = {
        "demand": demand_factor * np.outer(_MEAN_DEMAND, daily_wave),
        "wind": (30 + wind_steps.cumsum(axis=2)).clip(0, 100),
    }

    operation_upper = {
        "sales": None,
        "output": _MAX_OUTPUT,
        "charge": _MAX_STORE_RATE,
        "discharge": _MAX_STORE_RATE,
    }
    game = TwoStageGame(
        costs=[_FirmCost(firm) for firm in range(num_firms)],
        constraints=_constraints,
        lower=0.0,
        upper=_MAX_OUTPUT,
        recourse_lower=0.0,
        recourse_upper=(operation_upper,) * num_firms,
    )
    operation_start = {
        "sales": np.zeros((_NUM_BUSES, num_hours)),
        "output": np.zeros(num_hours),
        "charge": np.zeros(num_hours),
        "discharge": np.zeros(num_hours),
    }
    return TwoStageExample(
        game=game,
        scenarios=data,
        x0=(np.zeros(num_hours),) * num_firms,
        y0=(operation_start,) * num_firms,
    )
