"""The method of a solve, as the solver reads it.

Users give a `Newton`, a `ScenarioADMM` or an `ADMM`. `_solve.methods` has those classes, and turns
each of them into this one record. The paper, with its Algorithm 1, is Li et al., "Scenario-Game
ADMM".
"""

from .._newton.solver import SubgameSolver
from .._runtime.arrays import pytree, static
from .._runtime.scalars import Scalar


@pytree
class Method:
    """The `method=` of a call, as the solver reads it.

    Attributes:
        subgame: The solver of a linearised game, for Newton's method and for ADMM's subgames.
        rho: A fixed penalty, or `None` for penalties that adapt.
        stop_below: If given, ADMM stops once its squared consensus residual is at most this, as in
            the paper.
        screening: Whether to begin on a *working set*, which is the few scenarios whose constraints
            are imposed for the time being. Otherwise ADMM begins on all scenarios.
        polish: Whether Newton's method takes part.
        reuse_factors: Whether each subgame is first tried with the inverse of an earlier Newton
            matrix, by the method in `chord`.
        fallback: Whether the other method may go on after a failure, or `None` if it may only in a
            call that is not traced.
        is_older_spelling: Whether the user wrote `ADMM(polish=False)`. Programs may rely on two
            things that only this spelling does: see `_retries.alternation.ProveInfeasibility` and
            `_solve.jobs._returns_admm_state`.
    """

    subgame: SubgameSolver
    rho: Scalar | None = None
    stop_below: Scalar | None = None
    screening: bool = static(default=True)
    polish: bool = static(default=True)
    reuse_factors: bool = static(default=True)
    fallback: bool | None = static(default=None)
    is_older_spelling: bool = static(default=False)

    @property
    def is_newton(self) -> bool:
        """Whether ADMM has no part, unless as a fallback."""
        return self.screening and self.polish

    @property
    def is_admm_alone(self) -> bool:
        """Whether ADMM over all scenarios does all the work."""
        return not self.screening and not self.polish

    @property
    def is_as_printed(self) -> bool:
        """Whether the method is Algorithm 1 with one fixed penalty, and nothing added."""
        return self.is_admm_alone and self.rho is not None
