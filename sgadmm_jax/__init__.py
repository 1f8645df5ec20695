"""Generalized Nash equilibria of games under uncertainty, by Scenario-Game ADMM in JAX."""

from . import admm, games, guarantees, plot
from ._analysis.certify import certify
from ._analysis.diagnose import diagnose
from ._analysis.discard import discard
from ._analysis.errors import standard_errors
from ._analysis.reduce import reduce_scenarios
from ._analysis.regret import regret
from ._analysis.risk import assess_risk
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

# A pickle names the module of its class. This public name stays when private modules move.
Solution.__module__ = __name__
_old_names.register(Solution)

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
