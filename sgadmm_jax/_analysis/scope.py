"""Refuse a game that an analysis does not cover, and say why.

`standard_errors`, `regret` and `study` need independent scenarios, which a tree does not have.
`certify`, `discard` and `assess_risk` rest on the theorems of the scenario approach, which also
need a unique equilibrium that a few of the scenarios decide.
"""

from .._model.aggregative import AggregativeGame
from .._model.game import AnyGame, Game, MultistageGame, TwoStageGame

# The games whose scenarios are independent samples, and not the nodes of a tree.
SampledGame = Game | TwoStageGame | AggregativeGame


def refuse_trees(game: object, caller: str) -> None:
    """Refuse a `MultistageGame`, in a message that names the public function `caller`."""
    if isinstance(game, MultistageGame):
        raise TypeError(
            f"game: expected one of one or two stages, got a MultistageGame. {caller} needs "
            "independent scenarios, and a plan on a tree says nothing of other ones. Compare the "
            "root's decisions over several trees from ScenarioTree.from_paths."
        )


def require_one_stage_and_mean_costs(game: object, caller: str) -> None:
    """Refuse a game with several stages or a CVaR, which the theorem behind `caller` excludes."""
    advice = "Use validate on fresh scenarios, which holds for any game."
    if isinstance(game, MultistageGame):
        raise TypeError(
            f"game: expected a Game, got a MultistageGame. The theorem behind {caller} needs "
            "independent scenarios and one decision for all of them."
        )
    if isinstance(game, TwoStageGame):
        raise TypeError(
            f"game: expected a Game, got a TwoStageGame. The theorem behind {caller} does not "
            "cover recourse: every scenario has a second stage that shapes x, so no few of them "
            f"decide the answer. {advice}"
        )
    if isinstance(game, AnyGame) and any(risk is not None for risk in game.risk):
        raise ValueError(
            f"game: expected one without risk. The theorem behind {caller} needs a single "
            f"equilibrium that few scenarios decide, and CVaR can break both. {advice}"
        )
