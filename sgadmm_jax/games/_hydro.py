"""Two firms with reservoirs compete stage after stage, while the inflows come to light."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.game import MultistageGame
from .._model.scalars import whole_number
from .._model.tree import ScenarioTree
from ._example import TreeExample

_FUEL, _FIRST_LEVEL, _FULL, _TURBINE, _WATER_VALUE = (40.0, 30.0), 100.0, 200.0, 90.0, 10.0
_MEAN_INFLOW = np.array([50.0, 35.0])


class _Firm(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, previous: Any, x: Any, theta: Any) -> Array:
        own = x[self.index]
        price = theta["demand"] - 0.3 * sum(firm["hydro"] + firm["thermal"] for firm in x)
        fuel = own["thermal"] * (_FUEL[self.index] + 0.1 * own["thermal"])
        left = jnp.where(theta["last"], _WATER_VALUE * own["level"], 0)
        return fuel - price * (own["hydro"] + own["thermal"]) - left


def _water(previous: Any, x: Any, theta: Any) -> Array:
    used = [
        now["level"] + now["hydro"] - old["level"] for old, now in zip(previous, x, strict=True)
    ]
    return jnp.stack(used) - theta["inflow"]


def hydro(stages: int = 6, branches: int = 3, seed: int = 1, risk: Any = None) -> TreeExample:
    """A Cournot duopoly. At each node a firm picks its `hydro` and `thermal` output, and `level`.

    Each stage has so many equally likely outcomes of inflow and demand. Water that is left at the
    end is worth 10. `risk` is as for `MultistageGame`.
    """
    stages, branches = whole_number(stages, "stages"), whole_number(branches, "branches")
    uniform = np.random.default_rng(seed).uniform
    outcomes = [
        {
            "inflow": _MEAN_INFLOW * uniform(0.2, 1.8, (count, 1)),
            "demand": uniform(110, 130, count),
            "last": np.full(count, t == stages - 1),
        }
        for t, count in enumerate([1] + [branches] * (stages - 1))
    ]

    def both(hydro: Any, thermal: Any, level: Any) -> tuple[Any, ...]:
        return ({"hydro": hydro, "thermal": thermal, "level": level},) * 2

    limits: dict[str, Any] = {"lower": 0.0, "upper": both(_TURBINE, None, _FULL), "risk": risk}
    game = MultistageGame([_Firm(0), _Firm(1)], both(0, 0, _FIRST_LEVEL), _water, **limits)
    return TreeExample(game, ScenarioTree.from_stages(outcomes), both(0.0, 0.0, 0.0))
