"""Generalized Nash equilibria of games under uncertainty, by Scenario-Game ADMM in JAX.

Several players each minimise an expected cost, under constraints that they share. You sample
scenarios of the uncertain data, and `solve` finds an equilibrium whose constraints hold in all of
them. To solve a ready-made game:

    import sgadmm_jax as sg

    game, scenarios, x0 = sg.games.market()
    print(sg.solve(game, scenarios, x0))

To write a game:
    `Game` has one decision for each player, and `TwoStageGame` adds one in each scenario.
    `MultistageGame` has one at each node of a `ScenarioTree`.
    `AggregativeGame` is for many similar players.
    `TrajectoryGame` builds a game from the dynamics and the costs of each `Player`.
    `CVaR` makes a player averse to risk.

To solve it:
    `solve` returns a `Solution`, and `respond` solves a second stage with the first one fixed.
    The methods are `Newton`, the default, and `ScenarioADMM`. The module `admm` has ADMM's steps.

To judge an answer:
    `verify` checks that no player can gain, and `diagnose` tests monotonicity and convexity.
    `validate` and `regret` try the answer on fresh scenarios.
    `certify`, `discard`, `assess_risk` and the module `guarantees` bound the chance of a violation.
    `standard_errors` and `study` show how the answer depends on the sample.
    The module `plot` draws the results.
"""

from . import admm, games, guarantees, plot
from ._analysis.certify import certify
from ._analysis.diagnose import diagnose
from ._analysis.discard import discard
from ._analysis.reduce import reduce_scenarios
from ._analysis.regret import regret
from ._analysis.risk import assess_risk
from ._analysis.standard_errors import standard_errors
from ._analysis.study import study
from ._analysis.validate import validate
from ._analysis.verify import verify
from ._model.aggregative import AggregativeGame
from ._model.dynamics import LinearDynamics
from ._model.game import Game, MultistageGame, TwoStageGame
from ._model.risk import CVaR
from ._model.trajectory import Player, TrajectoryGame
from ._model.tree import ScenarioTree
from ._newton.fischer_burmeister import FischerBurmeister
from ._newton.interior_point import InteriorPoint
from ._results.status import SolveWarning, Status
from ._solve.methods import ADMM, Newton, ScenarioADMM
from ._solve.solution import Solution
from ._solve.solve import respond, solve
from ._storage import old_names as _old_names

# A pickle names the module of its class. This public name stays valid when private modules move.
Solution.__module__ = __name__
_old_names.register(Solution)  # Pickles of earlier releases name private modules.

__all__ = [
    "ADMM",
    "AggregativeGame",
    "CVaR",
    "FischerBurmeister",
    "Game",
    "InteriorPoint",
    "LinearDynamics",
    "MultistageGame",
    "Newton",
    "Player",
    "ScenarioADMM",
    "ScenarioTree",
    "Solution",
    "SolveWarning",
    "Status",
    "TrajectoryGame",
    "TwoStageGame",
    "admm",
    "assess_risk",
    "certify",
    "diagnose",
    "discard",
    "games",
    "guarantees",
    "plot",
    "reduce_scenarios",
    "regret",
    "respond",
    "solve",
    "standard_errors",
    "study",
    "validate",
    "verify",
]
