"""What each ready-made game returns."""

from typing import Any, NamedTuple

from .._modelling.game import Game


class Example(NamedTuple):
    """The arguments of `solve`, in order: `solve(*example)`."""

    game: Game
    scenarios: dict[str, Any]
    x0: tuple[Any, ...]
