"""Ready-made games, to try the solver on or to copy as a start for your own.

Each function samples its scenarios from a seed, and returns the arguments of `solve` as a named
tuple. Its docstring states the model.

    game, scenarios, x0 = sg.games.market(scenarios=1000, seed=1)
    solution = sg.solve(game, scenarios, x0)

    Function    Kind of game      What it is
    market      Game              Firms sell over shared lines. It has no potential.
    rendezvous  TrajectoryGame    Two spacecraft meet. This is the example in the paper.
    unicycle    TrajectoryGame    The same with nonlinear dynamics. It is not convex.
    vehicles    TrajectoryGame    Three vehicles cross a junction. It is not convex.
    farmer      TwoStageGame      A textbook linear programme, with one player.
    capacity    TwoStageGame      Firms build plants, and then compete.
    storage     TwoStageGame      A large and sparse electricity market.
    hydro       MultistageGame    Two firms with reservoirs compete on a scenario tree.
    charging    AggregativeGame   Many cars charge from one feeder.

A game of two stages also returns `y0`, and `hydro` returns a tree in place of the scenarios. For a
trajectory game, the function whose name ends in `_model` returns the `TrajectoryGame` itself.

If you copy one of these files, take its classes, such as `Game`, from `sgadmm_jax`. It needs
nothing else from here but `whole_number` and `positive_scalar`, which only check arguments, and the
named tuple that it returns.
"""

from ._capacity import capacity
from ._charging import charging
from ._farmer import farmer
from ._hydro import hydro
from ._market import market
from ._rendezvous import rendezvous, rendezvous_model, unicycle, unicycle_model
from ._storage import storage
from ._vehicles import vehicles, vehicles_model

__all__ = [
    "capacity",
    "charging",
    "farmer",
    "hydro",
    "market",
    "rendezvous",
    "rendezvous_model",
    "storage",
    "unicycle",
    "unicycle_model",
    "vehicles",
    "vehicles_model",
]
