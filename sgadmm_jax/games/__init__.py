"""Ready-made games. Each returns `(game, scenarios, x0)`, the arguments of `solve`.

Those of two stages add `y0`, and `hydro` has a tree for its scenarios.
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
