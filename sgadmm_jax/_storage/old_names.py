"""Let pickle find the classes that versions 1 to 3 of a stored `Solution` refer to.

Those pickles name private modules, which may since have moved or gone. Pickle looks a module up in
`sys.modules`, so `register` puts each old name there. The table is fixed by what was released:
when a class moves, only its import here changes.
"""

import sys
import types
from typing import Any, NamedTuple

from .._results.fields import History, Multipliers, Work
from .._runtime.mesh import PerScenario


class _Fault(NamedTuple):
    """Where version 1 had found a NaN."""

    scenario: Any
    source: Any


def register(solution: type) -> None:
    """Make every old name importable, given the class `Solution`.

    Call it once all the package's own modules are imported.
    """
    parts = {"Solution": solution, "Multipliers": Multipliers}
    modules: dict[str, dict[str, type]] = {
        # Version 1.
        "sgadmm_jax._solution": parts,
        "sgadmm_jax._admm.state": {"Work": Work},
        "sgadmm_jax._survey": {"Fault": _Fault},
        # Versions 1 to 3.
        "sgadmm_jax._admm.history": {"History": History},
        # Versions 2 and 3.
        "sgadmm_jax._solve.solution": parts | {"Work": Work},
        "sgadmm_jax._runtime.mesh": {"Each": PerScenario},
    }
    for name, classes in modules.items():
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update(classes)
