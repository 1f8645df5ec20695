"""The games that the scenario approach's theorems cover."""

from typing import Any

from .._model.game import AnyGame, MultistageGame, TwoStageGame


def require_one_stage_and_mean_costs(game: Any, guarantee: str) -> None:
    """Refuse any other game, and say why."""
    instead = "Use validate on fresh scenarios, which holds for any game."
    if isinstance(game, MultistageGame):
        raise TypeError(
            f"game: expected a Game, got a MultistageGame. The theorem behind {guarantee} needs "
            "independent scenarios and one decision for all of them."
        )
    if isinstance(game, TwoStageGame):
        raise TypeError(
            f"game: expected a Game, got a TwoStageGame. The theorem behind {guarantee} does not "
            "cover recourse: every scenario has a second stage that shapes x, so no few of them "
            f"decide the answer. {instead}"
        )
    if isinstance(game, AnyGame) and any(risk is not None for risk in game.risk):
        raise ValueError(
            f"game: expected one without risk. The theorem behind {guarantee} needs a single "
            f"equilibrium that few scenarios decide, and CVaR can break both. {instead}"
        )
