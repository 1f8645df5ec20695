"""Firms with plants, wind and storage sell over a day on a loop of three buses."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.game import TwoStageGame
from .._model.scalars import whole_number
from ._example import TwoStageExample

_SLOPE, _EFFICIENCY, _STORE, _RAMP, _LEEWAY, _LINE = 0.2, 0.95, 300.0, 40.0, 80.0, 60.0
# The flow on each line, for a unit that is fed in at each bus.
_FLOWS = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 3


class _Firm(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, x: Any, y: Any, theta: Any) -> Array:
        schedule, own = x[self.index], y[self.index]
        price = theta["demand"] - _SLOPE * sum(firm["sales"] for firm in y)
        fuel = own["output"] * (20 + 4 * self.index + 0.02 * own["output"])
        wear = 0.5 * own["discharge"] + 0.01 * (own["charge"] ** 2 + own["discharge"] ** 2)
        off_plan = 0.05 * (own["output"] - schedule) ** 2
        return (fuel + wear + off_plan).sum() - (price * own["sales"]).sum()


def _limits(x: Any, y: Any, theta: Any) -> dict[str, Any]:
    """A firm's rows involve only itself, so it makes no difference that all are shared."""
    rows, net = [], -jnp.stack([firm["sales"] for firm in y]).sum(0)
    for i, (schedule, own) in enumerate(zip(x, y, strict=True)):
        stored = _EFFICIENCY * own["charge"] - own["discharge"] / _EFFICIENCY
        level, ramp = jnp.cumsum(stored), jnp.diff(own["output"])
        off_plan, sold = own["output"] - schedule, own["sales"].sum(0)
        supply = own["output"] + own["discharge"] - own["charge"] + theta["wind"][i]
        rows.append({
            "supply": sold - supply,
            "store": jnp.stack([-level, level - _STORE]),
            "ramp": jnp.stack([ramp, -ramp]) - _RAMP,
            "plan": jnp.stack([off_plan, -off_plan]) - _LEEWAY,
        })  # fmt: skip
        net = net.at[i % 3].add(sold)
    flows = _FLOWS.astype(net.dtype) @ net
    return {"firms": rows, "lines": jnp.stack([flows, -flows]) - _LINE}


def storage(
    scenarios: int = 100, seed: int = 1, firms: int = 4, hours: int = 24
) -> TwoStageExample:
    """A Cournot market. Each firm schedules its plant a day ahead, and then the wind is known.

    In each hour it picks its `output`, `charge`, `discharge`, and `sales` at each bus. Output ramps
    by at most 40 and stays within 80 of the schedule. A store holds 300, and a line carries 60.
    """
    count, firms = whole_number(scenarios, "scenarios"), whole_number(firms, "firms")
    rng, hours = np.random.default_rng(seed), whole_number(hours, "hours")
    daily = 1 - 0.35 * np.cos(2 * np.pi * np.arange(hours) / hours)
    demand = rng.uniform(0.9, 1.1, (count, 3, 1)) * np.outer([70, 80, 110], daily)
    wind = (30 + rng.normal(0, 8, (count, firms, hours)).cumsum(2)).clip(0, 100)
    limits = {"sales": None, "output": 250.0, "charge": 60.0, "discharge": 60.0}
    y0 = {name: np.zeros((3, hours) if name == "sales" else hours) for name in limits}
    game = TwoStageGame(
        list(map(_Firm, range(firms))), _limits, lower=0.0, upper=250.0, recourse_lower=0.0,
        recourse_upper=(limits,) * firms,
    )  # fmt: skip
    data = {"demand": demand, "wind": wind}
    return TwoStageExample(game, data, (np.zeros(hours),) * firms, (y0,) * firms)
