"""Two firms with reservoirs compete, as an example of a `MultistageGame` on a `ScenarioTree`.

The docstring of `hydro` states the model.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.game import MultistageGame
from .._model.risk import CVaR
from .._model.scalars import whole_number
from .._model.tree import ScenarioTree
from ._example import Scenario, TreeExample

_PRICE_SLOPE = 0.3  # The price falls by this much for each unit that is made.
_FUEL_COST = (40.0, 30.0)  # By firm.
_QUADRATIC_FUEL_COST = 0.1
_MEAN_INFLOW = np.array([50.0, 35.0])  # By firm.
_INITIAL_LEVEL = 100.0
_MAX_LEVEL = 200.0
_MAX_HYDRO = 90.0
_WATER_VALUE = 10.0  # Of each unit that is left at the end.

# The decisions at one node. Each firm has a dict with the keys "hydro", "thermal" and "level".
Decisions = tuple[dict[str, Array], ...]


class _FirmCost(eqx.Module):
    """One firm's cost at one node: its fuel, less its revenue and the value of its final water."""

    firm: int = eqx.field(static=True)

    def __call__(self, previous: Decisions, x: Decisions, theta: Scenario) -> Float[Array, ""]:
        decision = x[self.firm]
        total_output = sum(firm["hydro"] + firm["thermal"] for firm in x)
        price = theta["demand"] - _PRICE_SLOPE * total_output
        thermal = decision["thermal"]
        fuel = thermal * (_FUEL_COST[self.firm] + _QUADRATIC_FUEL_COST * thermal)
        final_water = jnp.where(theta["last"], _WATER_VALUE * decision["level"], 0)
        revenue = price * (decision["hydro"] + thermal)
        return fuel - revenue - final_water


def _water_balance(previous: Decisions, x: Decisions, theta: Scenario) -> Float[Array, " firms"]:
    """A firm stores or releases no more new water than flows in. It may spill the rest."""
    inflow_needed = [
        now["level"] + now["hydro"] - before["level"]
        for before, now in zip(previous, x, strict=True)
    ]
    return jnp.stack(inflow_needed) - theta["inflow"]


def _for_both_firms(**entry: float | None) -> tuple[dict[str, float | None], ...]:
    """The same dict for each firm, as a start or a bound."""
    return (entry, entry)


def hydro(
    stages: int = 6, branches: int = 3, seed: int = 1, risk: Sequence[CVaR | None] | None = None
) -> TreeExample:
    """Two firms with reservoirs compete stage after stage, while the inflows come to light.

    At each node, firm i chooses its `hydro` output in [0, 90], its `thermal` output of at least 0,
    and the closing `level` of its reservoir in [0, 200]. It is a Cournot duopoly:

        price     = demand - 0.3 sum over i of (hydro[i] + thermal[i])
        cost of i = thermal[i] (fuel[i] + 0.1 thermal[i]) - price (hydro[i] + thermal[i]),
                    less 10 level[i] in the last stage

        level[i] + hydro[i] <= the parent node's level[i] + inflow[i]

    Here fuel = (40, 30), and both reservoirs hold 100 at first. The stages are independent, and the
    outcomes of each are equally likely. An outcome's `demand` is uniform in [110, 130]. Its
    `inflow` is (50, 35) times one factor that is uniform in [0.2, 1.8].

    Args:
        stages: The number of stages, including the root's.
        branches: The number of outcomes in each stage after the root's.
        seed: The seed of NumPy's generator, which draws the outcomes.
        risk: For each firm, a `CVaR` or `None`. By default both minimise their expected cost.

    Returns:
        `(game, tree, x0)`. A firm's decision is a dict of its "hydro", "thermal" and "level".
    """
    num_stages = whole_number(stages, "stages")
    num_branches = whole_number(branches, "branches")
    rng = np.random.default_rng(seed)

    outcomes_by_stage = []
    for stage in range(num_stages):
        num_outcomes = 1 if stage == 0 else num_branches
        outcomes = {
            "inflow": _MEAN_INFLOW * rng.uniform(0.2, 1.8, (num_outcomes, 1)),
            "demand": rng.uniform(110, 130, num_outcomes),
            "last": np.full(num_outcomes, stage == num_stages - 1),
        }
        outcomes_by_stage.append(outcomes)

    game = MultistageGame(
        costs=[_FirmCost(firm=0), _FirmCost(firm=1)],
        initial=_for_both_firms(hydro=0, thermal=0, level=_INITIAL_LEVEL),
        constraints=_water_balance,
        lower=0.0,
        upper=_for_both_firms(hydro=_MAX_HYDRO, thermal=None, level=_MAX_LEVEL),
        risk=risk,
    )
    return TreeExample(
        game=game,
        tree=ScenarioTree.from_stages(outcomes_by_stage),
        x0=_for_both_firms(hydro=0.0, thermal=0.0, level=0.0),
    )
