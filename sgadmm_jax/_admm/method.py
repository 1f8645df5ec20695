"""The settings of the method."""

from typing import Any

import equinox as eqx
import numpy as np

from .._model.scalars import positive_scalar
from .._newton.interior_point import InteriorPoint
from .._newton.solver import SubgameSolver


class ADMM(eqx.Module):
    """Scenario-Game ADMM. The defaults need no tuning; each shortcut can be switched off.

    Args:
        subgame: `InteriorPoint()`, the default, or `FischerBurmeister()`.
        screening: Work on the few scenarios that bind. Otherwise start with ADMM over all.
        polish: Solve the working set's KKT system directly by Newton's method. Otherwise
            ADMM solves the working set.
        rho: A fixed penalty. By default penalties are scaled to the game, and adapt.
        stop_below: The paper's stopping rule: stop once the squared norm of
            w(k+1) - M x(k) is at most this. The KKT residual still decides `success`.
        fallback: Go on by ADMM over all scenarios if Newton's method fails. By default only a plain
            call does, since a traced one would have to compile it whether or not it runs.
    """

    subgame: SubgameSolver
    screening: bool = eqx.field(static=True)
    polish: bool = eqx.field(static=True)
    rho: Any
    stop_below: Any
    fallback: bool | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        subgame: SubgameSolver | None = None,
        screening: bool = True,
        polish: bool = True,
        rho: Any = None,
        stop_below: Any = None,
        fallback: bool | None = None,
    ) -> None:
        self.subgame = InteriorPoint() if subgame is None else subgame
        if not isinstance(self.subgame, SubgameSolver):
            raise TypeError(
                f"subgame: expected InteriorPoint() or FischerBurmeister(), got {subgame!r}"
            )
        for name, switch in (("screening", screening), ("polish", polish)):
            if not isinstance(switch, bool):
                raise TypeError(f"{name}: expected True or False, got {switch!r}")
        if fallback is not None and not isinstance(fallback, bool):
            raise TypeError(f"fallback: expected True, False or None, got {fallback!r}")
        self.screening, self.polish, self.fallback = screening, polish, fallback
        self.rho, self.stop_below = (
            None if value is None else positive_scalar(value, name, np.dtype(float))
            for name, value in (("rho", rho), ("stop_below", stop_below))
        )

    @classmethod
    def paper(
        cls, rho: Any = 5.0, subgame: SubgameSolver | None = None, *, stop_below: Any = None
    ) -> "ADMM":
        """Algorithm 1 as printed: f/S in the subgame, multipliers from zero, nothing added."""
        rho = positive_scalar(rho, "rho", np.dtype(float))
        return cls(subgame=subgame, screening=False, polish=False, rho=rho, stop_below=stop_below)

    @property
    def _as_printed(self) -> bool:
        return not (self.screening or self.polish or self.rho is None)
