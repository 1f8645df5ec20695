"""The retry rules, in the order in which they are asked.

After each *attempt*, which is one run of the solver's loop, the first rule that proposes another
gets it. So the rules nest like loops, with the first one innermost: a later rule sees a result only
once all earlier ones are content with it.
"""

from .._loop.inputs import SolverKind
from .alternation import AlternateWithAdmm, ProveInfeasibility
from .cold_start import DropWarmStart
from .constraint_generation import AddSharedConstraints
from .continuation import RaiseRisk
from .job import Job
from .kinks import LeaveKink
from .rule import Rule

_RULES: tuple[type[Rule], ...] = (
    RaiseRisk,
    AlternateWithAdmm,
    ProveInfeasibility,
    LeaveKink,
    DropWarmStart,
    AddSharedConstraints,
)


def rules_for(job: Job) -> list[Rule]:
    """The rules that can act on this job."""
    return [rule(job) for rule in _RULES if rule.applies_to(job)]


def solvers_for(job: Job) -> list[SolverKind]:
    """The solvers that any attempt of this job may use."""
    return sorted({job.settings.solver}.union(*(rule.solvers for rule in rules_for(job))))
