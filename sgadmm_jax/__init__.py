"""Generalized Nash equilibria of games under uncertainty, by Scenario-Game ADMM in JAX."""

from . import games
from ._admm.method import ADMM
from ._game import Game
from ._solution import Solution
from ._solve import solve
from ._status import SolveWarning, Status
from ._subgame.fischer_burmeister import FischerBurmeister
from ._subgame.interior_point import InteriorPoint
from ._trajectory import Player, TrajectoryGame
