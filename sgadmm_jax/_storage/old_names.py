"""Let pickle find the classes that versions 1 to 3 of a stored `Solution` refer to.

Those pickles name private modules, which may since have moved or gone. Pickle looks a module up in
`sys.modules`, so `register` puts each old name there. The table is fixed by what was released:
when a class moves, only its import here changes.
"""

import sys
import types
from typing import Any, NamedTuple

from .._admm.history import History
from .._runtime.mesh import Each
from .._solve.solution import Multipliers, Solution, Work


class _Fault(NamedTuple):
    """Where version 1 had found a NaN."""

    scenario: Any
    source: Any


_CLASSES: dict[str, dict[str, type]] = {
    # Version 1.
    "sgadmm_jax._solution": {"Solution": Solution, "Multipliers": Multipliers},
    "sgadmm_jax._admm.state": {"Work": Work},
    "sgadmm_jax._survey": {"Fault": _Fault},
    # Versions 1 to 3.
    "sgadmm_jax._admm.history": {"History": History},
    # Versions 2 and 3.
    "sgadmm_jax._solve.solution": {"Solution": Solution, "Multipliers": Multipliers, "Work": Work},
    "sgadmm_jax._runtime.mesh": {"Each": Each},
}


def register() -> None:
    """Make every old name importable. Call it once all the package's own modules are imported."""
    for name, classes in _CLASSES.items():
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update(classes)
