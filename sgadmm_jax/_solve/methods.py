"""The methods that `solve` takes: `Newton`, `ScenarioADMM`, and their older spelling `ADMM`.

Each only checks and holds its arguments. The solver reads the `Method` that it turns them into. The
paper, with its Algorithm 1, is Li et al., "Scenario-Game ADMM".
"""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._admm.method import Method
from .._model.scalars import positive_scalar
from .._newton.interior_point import InteriorPoint
from .._newton.solver import SubgameSolver
from .._runtime.scalars import Scalar


class AnyMethod(eqx.Module):
    """What `method=` accepts."""

    @abc.abstractmethod
    def _for_solver(self) -> Method: ...


class Newton(AnyMethod):
    """Newton's method on the few scenarios that bind. It is the default, and has nothing to tune.

    Args:
        solver: `InteriorPoint()`, the default, or `FischerBurmeister()`. It solves the game
            linearised at each point.
        fallback: Whether to go on by `ScenarioADMM` if Newton's method fails. By default a call
            under `jit` or `vmap` does not, since it would have to compile it whether or not it
            runs.
    """

    solver: SubgameSolver
    fallback: bool | None = eqx.field(static=True)

    def __init__(self, solver: SubgameSolver | None = None, fallback: bool | None = None) -> None:
        self.solver = checked_solver(solver, "solver")
        self.fallback = _checked_fallback(fallback)

    def _for_solver(self) -> Method:
        return Method(subgame=self.solver, fallback=self.fallback)


class ScenarioADMM(AnyMethod):
    """Scenario-Game ADMM: solve every scenario's subgame, take their consensus, update the duals.

    `solution.admm` has its last state, and `warm_start=` resumes from there. The module
    `sgadmm_jax.admm` takes the same steps one at a time.

    Args:
        rho: By default each scenario has a matrix penalty that adapts to the game, and the
            iterations are accelerated. A number gives Algorithm 1 as printed, like `paper`.
        subgame: `InteriorPoint()`, the default, or `FischerBurmeister()`.
        reuse_factors: Whether each scenario keeps the inverse of its Newton matrix, and solves its
            subgame with that wherever it can. That is many times quicker. If false, the `subgame`
            solver does all the work.
        stop_below: The paper's stopping rule, as in `paper`.
    """

    rho: Scalar | None
    subgame: SubgameSolver
    reuse_factors: bool = eqx.field(static=True)
    stop_below: Scalar | None

    def __init__(
        self,
        rho: ArrayLike | None = None,
        subgame: SubgameSolver | None = None,
        reuse_factors: bool = True,
        *,
        stop_below: ArrayLike | None = None,
    ) -> None:
        self.rho = _positive_or_none(rho, "rho")
        self.subgame = checked_solver(subgame, "subgame")
        self.reuse_factors = _checked_switch(reuse_factors, "reuse_factors")
        self.stop_below = _positive_or_none(stop_below, "stop_below")

    @classmethod
    def paper(
        cls,
        rho: ArrayLike = 5.0,
        subgame: SubgameSolver | None = None,
        stop_below: ArrayLike | None = None,
        reuse_factors: bool = True,
    ) -> "ScenarioADMM":
        """Algorithm 1 as printed: costs f/S in the subgames, one fixed rho, and duals from zero.

        With `stop_below`, it stops once the squared norm of w(k+1) - M x(k) is at most that. Here w
        has each of the S scenarios' copies of x, and M repeats x for each. The KKT residual still
        decides `success`.
        """
        rho = positive_scalar(rho, "rho", np.dtype(float))
        return cls(rho, subgame, reuse_factors, stop_below=stop_below)

    def _for_solver(self) -> Method:
        return Method(
            subgame=self.subgame,
            rho=self.rho,
            stop_below=self.stop_below,
            screening=False,
            polish=False,
            reuse_factors=self.reuse_factors,
        )


class ADMM(AnyMethod):
    """The older spelling of both methods.

    `ADMM()` is `Newton()`, `ADMM(screening=False, polish=False)` is `ScenarioADMM()`, and
    `ADMM.paper` is `ScenarioADMM.paper`.

    Args:
        subgame: `InteriorPoint()`, the default, or `FischerBurmeister()`.
        screening: Work on the few scenarios that bind. Otherwise start with ADMM over all.
        polish: Let Newton's method solve the working set, or finish what ADMM began.
        rho: A fixed penalty. By default penalties are scaled to the game, and adapt.
        stop_below: As in `ScenarioADMM.paper`.
        fallback: As in `Newton`.
    """

    subgame: SubgameSolver
    screening: bool = eqx.field(static=True)
    polish: bool = eqx.field(static=True)
    rho: Scalar | None
    stop_below: Scalar | None
    fallback: bool | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        subgame: SubgameSolver | None = None,
        screening: bool = True,
        polish: bool = True,
        rho: ArrayLike | None = None,
        stop_below: ArrayLike | None = None,
        fallback: bool | None = None,
    ) -> None:
        self.subgame = checked_solver(subgame, "subgame")
        self.screening = _checked_switch(screening, "screening")
        self.polish = _checked_switch(polish, "polish")
        self.fallback = _checked_fallback(fallback)
        self.rho = _positive_or_none(rho, "rho")
        self.stop_below = _positive_or_none(stop_below, "stop_below")

    @classmethod
    def paper(
        cls,
        rho: ArrayLike = 5.0,
        subgame: SubgameSolver | None = None,
        *,
        stop_below: ArrayLike | None = None,
    ) -> "ADMM":
        """See `ScenarioADMM.paper`."""
        rho = positive_scalar(rho, "rho", np.dtype(float))
        return cls(subgame=subgame, screening=False, polish=False, rho=rho, stop_below=stop_below)

    def _for_solver(self) -> Method:
        return Method(
            subgame=self.subgame,
            rho=self.rho,
            stop_below=self.stop_below,
            screening=self.screening,
            polish=self.polish,
            fallback=self.fallback,
            is_older_spelling=not self.polish,
        )


def checked_solver(solver: object, name: str) -> SubgameSolver:
    """The solver that was given as the argument of this name, or the default."""
    if solver is None:
        return InteriorPoint()
    if not isinstance(solver, SubgameSolver):
        raise TypeError(f"{name}: expected InteriorPoint() or FischerBurmeister(), got {solver!r}")
    return solver


def _checked_switch(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name}: expected True or False, got {value!r}")
    return value


def _checked_fallback(value: object) -> bool | None:
    if value is not None and not isinstance(value, bool):
        raise TypeError(f"fallback: expected True, False or None, got {value!r}")
    return value


def _positive_or_none(value: ArrayLike | None, name: str) -> Scalar | None:
    return None if value is None else positive_scalar(value, name, np.dtype(float))
