"""Ready-made games. Each returns `(game, scenarios, x0)`, the arguments of `solve`."""

from ._market import market
from ._rendezvous import rendezvous, rendezvous_model, unicycle, unicycle_model
from ._vehicles import vehicles, vehicles_model

__all__ = [
    "market",
    "rendezvous",
    "rendezvous_model",
    "unicycle",
    "unicycle_model",
    "vehicles",
    "vehicles_model",
]
