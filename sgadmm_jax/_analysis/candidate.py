"""A point that may be an equilibrium, with all that is needed to judge it.

`verify` and `gains` build a `Candidate`. `players` judges it, and `player_game` reads it to write
down the game of a player who deviates.
"""

from typing import NamedTuple

from .._model.tree import ScenarioTree
from .._problem.problem import Problem
from .._runtime.scalars import Scalar
from .point import Point
from .prices import Prices


class Candidate(NamedTuple):
    """A point of a game, and the terms on which a player may deviate from it.

    Attributes:
        problem: The game.
        point: The point.
        tol: The gain that counts as none, relative to the size of a cost.
        radius: How far each variable may move, or `None`.
        tree: The tree, if the problem's scenarios are its nodes.
        prices: What the shared constraints cost, or `None` if they bind instead.
    """

    problem: Problem
    point: Point
    tol: Scalar
    radius: Scalar | None = None
    tree: ScenarioTree | None = None
    prices: Prices | None = None
