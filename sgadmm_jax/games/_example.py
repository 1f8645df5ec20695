"""The named tuples in which the ready-made games return the arguments of `solve`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from .._model.aggregative import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.tree import ScenarioTree

# The uncertain data of one scenario, as a game's functions receive it.
Scenario = dict[str, Array]


class Example(NamedTuple):
    """The arguments of `solve` for a game of one stage, in order: call `solve(*example)`.

    Attributes:
        game: The game.
        scenarios: The sampled data. Each array has a leading axis of scenarios.
        x0: Each player's start.
    """

    game: Game | TwoStageGame
    scenarios: dict[str, np.ndarray]
    x0: tuple[PyTree, ...]


class TwoStageExample(NamedTuple):
    """The arguments of `solve` for a game of two stages: call `solve(game, scenarios, x0, y0=y0)`.

    Attributes:
        game: The game.
        scenarios: The sampled data. Each array has a leading axis of scenarios.
        x0: Each player's start for the first stage.
        y0: Each player's start for the second stage, in one scenario.
    """

    game: TwoStageGame
    scenarios: dict[str, np.ndarray]
    x0: tuple[PyTree, ...]
    y0: tuple[PyTree, ...]


class AggregativeExample(NamedTuple):
    """The arguments of `solve` for an aggregative game, in order: call `solve(*example)`.

    Attributes:
        game: The game, which holds the members' data.
        scenarios: The sampled data. Each array has a leading axis of scenarios.
        x0: One member's start, which all members use.
    """

    game: AggregativeGame
    scenarios: dict[str, np.ndarray]
    x0: PyTree


class TreeExample(NamedTuple):
    """The arguments of `solve` for a game on a scenario tree, in order: call `solve(*example)`.

    Attributes:
        game: The game.
        tree: The tree, which holds the nodes' data.
        x0: Each player's start at one node, which all nodes use.
    """

    game: MultistageGame
    tree: ScenarioTree
    x0: tuple[PyTree, ...]
