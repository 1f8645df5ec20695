"""Generalized Nash equilibria of games under uncertainty, by Scenario-Game ADMM in JAX."""

from . import games, guarantees, plot
from ._admm.method import ADMM
from ._dynamics import LinearDynamics
from ._game import Game
from ._judging.certify import certify
from ._judging.diagnose import diagnose
from ._judging.discard import discard
from ._judging.risk import assess_risk
from ._judging.validate import validate
from ._judging.verify import verify
from ._solution import Solution
from ._solve import solve
from ._status import SolveWarning, Status
from ._subgame.fischer_burmeister import FischerBurmeister
from ._subgame.interior_point import InteriorPoint
from ._trajectory import Player, TrajectoryGame

__all__ = [
    "ADMM",
    "FischerBurmeister",
    "Game",
    "InteriorPoint",
    "LinearDynamics",
    "Player",
    "Solution",
    "SolveWarning",
    "Status",
    "TrajectoryGame",
    "assess_risk",
    "certify",
    "diagnose",
    "discard",
    "games",
    "guarantees",
    "plot",
    "solve",
    "validate",
    "verify",
]
