"""Build the `Solver` that the settings name."""

from .._problem.formulation import Formulation
from .admm import AdmmOnAll
from .admm_on_working_set import AdmmOnWorkingSet
from .check_only import CheckOnly
from .inputs import Inputs, SolverKind
from .newton import Newton
from .solver import Solver

_SOLVERS: dict[SolverKind, type[Solver]] = {
    SolverKind.NEWTON: Newton,
    SolverKind.ADMM_ON_WORKING_SET: AdmmOnWorkingSet,
    SolverKind.ADMM_ON_ALL: AdmmOnAll,
    SolverKind.CHECK_ONLY: CheckOnly,
}


def solver_for(formulation: Formulation, inputs: Inputs) -> Solver:
    """The solver of this run."""
    return _SOLVERS[inputs.settings.solver](formulation, inputs)
