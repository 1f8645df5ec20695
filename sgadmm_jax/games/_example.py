"""What each ready-made game returns."""

from typing import Any, NamedTuple

from .._model.aggregative import AggregativeGame
from .._model.game import Game, MultistageGame, TwoStageGame
from .._model.tree import ScenarioTree


class Example(NamedTuple):
    """The arguments of `solve`, in order: `solve(*example)`."""

    game: Game | TwoStageGame
    scenarios: dict[str, Any]
    x0: tuple[Any, ...]


class TwoStageExample(NamedTuple):
    """The arguments of `solve`: `solve(game, scenarios, x0, y0=y0)`."""

    game: TwoStageGame
    scenarios: dict[str, Any]
    x0: tuple[Any, ...]
    y0: tuple[Any, ...]


class CrowdExample(NamedTuple):
    """The arguments of `solve`, in order: `solve(*example)`."""

    game: AggregativeGame
    scenarios: dict[str, Any]
    x0: Any


class TreeExample(NamedTuple):
    """The arguments of `solve`, in order: `solve(*example)`."""

    game: MultistageGame
    tree: ScenarioTree
    x0: tuple[Any, ...]
