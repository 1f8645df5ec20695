"""mpi-sppy's progressive hedging on LandS, in one process, with HiGHS for its subproblems."""

import contextlib
import io
import time

import numpy as np

from ..harness import SelfTimed
from ..recourse import BUILD, OUTPUT

_PENALTY = 3.0  # The best of 1, 3 and 10.


def by_mpi_sppy(demand, iterations=150):
    """The mean first stage once the scenarios agree to 1e-7, or after so many iterations."""
    import pyomo.environ as pyo
    from mpisppy.opt.ph import PH
    from mpisppy.utils import sputils

    def scenario(name):
        model, plants, modes = pyo.ConcreteModel(), range(4), range(3)
        model.x = x = pyo.Var(plants, bounds=(0, 20))
        model.y = y = pyo.Var(plants, modes, bounds=(0, None))
        building, model.constraints = sum(BUILD[i] * x[i] for i in plants), pyo.ConstraintList()
        model.constraints.add(sum(x[i] for i in plants) >= 12)
        model.constraints.add(building <= 120)
        for i in plants:
            model.constraints.add(sum(y[i, j] for j in modes) <= x[i])
        for j in modes:
            model.constraints.add(sum(y[i, j] for i in plants) >= demand[int(name[1:]), j])
        model.cost = pyo.Objective(expr=building + sum(OUTPUT[at] * y[at] for at in y))
        sputils.attach_root_node(model, building, [x])
        model._mpisppy_probability = 1 / len(demand)
        return model

    options = {"solver_name": "highs", "PHIterLimit": iterations, "defaultPHrho": _PENALTY}
    options |= {"convthresh": 1e-7, "iter0_solver_options": {}, "iterk_solver_options": {}}
    options |= dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    with contextlib.redirect_stdout(io.StringIO()):
        method = PH(options, [f"s{k}" for k in range(len(demand))], scenario)
        start = time.perf_counter()
        method.ph_main(finalize=False)
        seconds = time.perf_counter() - start
    x = [[pyo.value(own.x[i]) for i in range(4)] for own in method.local_scenarios.values()]
    return SelfTimed(np.mean(x, 0), seconds)
