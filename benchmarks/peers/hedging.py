"""mpi-sppy's progressive hedging on LandS, in one process, with HiGHS for its subproblems.

It is the peer of ADMM alone in the suite `recourse`. Building its models is not timed.
"""

import contextlib
import io
import time

import numpy as np

from ..harness import SelfTimed
from ..recourse import BUILD, OUTPUT

_PENALTY = 3.0  # The best of 1, 3 and 10.
_PLANTS = range(4)
_MODES = range(3)


def by_mpi_sppy(demand, iterations=150):
    """The mean first stage once the scenarios agree to 1e-7, or after so many iterations."""
    import pyomo.environ as pyo
    from mpisppy.opt.ph import PH

    demand_by_name = {f"s{k}": levels for k, levels in enumerate(demand)}
    options = {
        "solver_name": "highs",
        "PHIterLimit": iterations,
        "defaultPHrho": _PENALTY,
        "convthresh": 1e-7,
        "iter0_solver_options": {},
        "iterk_solver_options": {},
        "verbose": False,
        "display_progress": False,
        "display_timing": False,
    }

    def create_scenario(name):
        return _scenario_model(demand_by_name[name], probability=1 / len(demand))

    with contextlib.redirect_stdout(io.StringIO()):
        method = PH(options, list(demand_by_name), create_scenario)
        start = time.perf_counter()
        method.ph_main(finalize=False)
        seconds = time.perf_counter() - start
    copies = [[pyo.value(model.x[i]) for i in _PLANTS] for model in method.local_scenarios.values()]
    return SelfTimed(value=np.mean(copies, 0), seconds=seconds)


def _scenario_model(demand, probability):
    """One scenario of `recourse.lands`, at its default settings, in Pyomo."""
    import pyomo.environ as pyo
    from mpisppy.utils import sputils

    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(_PLANTS, bounds=(0, 20))
    model.y = y = pyo.Var(_PLANTS, _MODES, bounds=(0, None))
    building = sum(BUILD[i] * x[i] for i in _PLANTS)
    model.constraints = pyo.ConstraintList()
    model.constraints.add(sum(x[i] for i in _PLANTS) >= 12)
    model.constraints.add(building <= 120)
    for i in _PLANTS:
        model.constraints.add(sum(y[i, j] for j in _MODES) <= x[i])
    for j in _MODES:
        model.constraints.add(sum(y[i, j] for i in _PLANTS) >= demand[j])
    model.cost = pyo.Objective(expr=building + sum(OUTPUT[i, j] * y[i, j] for i, j in y))
    sputils.attach_root_node(model, building, [x])
    model._mpisppy_probability = probability
    return model
