"""Generalized Nash equilibria of games under uncertainty, by Scenario-Game ADMM in JAX."""

from . import games, guarantees, plot
from ._judging.certify import certify
from ._judging.diagnose import diagnose
from ._judging.discard import discard
from ._judging.risk import assess_risk
from ._judging.validate import validate
from ._judging.verify import verify
from ._modelling.crowd import AggregativeGame
from ._modelling.dynamics import LinearDynamics
from ._modelling.game import Game, MultistageGame, TwoStageGame
from ._modelling.risk import CVaR
from ._modelling.trajectory import Player, TrajectoryGame
from ._modelling.tree import ScenarioTree
from ._newton.fischer_burmeister import FischerBurmeister
from ._newton.interior_point import InteriorPoint
from ._sampling.errors import standard_errors
from ._sampling.reduce import reduce_scenarios
from ._sampling.regret import regret
from ._sampling.study import study
from ._solve.method import ADMM
from ._solve.solution import Solution
from ._solve.solve import respond, solve
from ._solve.status import SolveWarning, Status
from ._storage import old_names as _old_names

# A pickle names the module of its class. This public name stays when private modules move.
Solution.__module__ = __name__
_old_names.register()

__all__ = [
    "ADMM",
    "AggregativeGame",
    "CVaR",
    "FischerBurmeister",
    "Game",
    "InteriorPoint",
    "LinearDynamics",
    "MultistageGame",
    "Player",
    "ScenarioTree",
    "Solution",
    "SolveWarning",
    "Status",
    "TrajectoryGame",
    "TwoStageGame",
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
