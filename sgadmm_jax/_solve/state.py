"""What the loop carries, and what each of its turns finds at its point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.residual import Errors, errors_at
from .._newton.scaling import Units, equilibrate
from .._newton.search import Ending, Search
from .._problem.problem import Problem
from .._problem.survey import Fault
from .._problem.view import Aim, Cue, Look, View
from .._runtime.arrays import irregular
from .._runtime.control import choose
from .plan import Plan
from .settings import Settings


class Best(NamedTuple):
    """The best point that has been judged, with its bounds' multipliers and its units."""

    point: Vector
    held: Vector
    units: Float[Array, "2 pooled"]
    kept: Any


class State(NamedTuple):
    """The loop's carry.

    Attributes:
        memory: The view's.
        start: The units at the first point.
        give: The softness of the rows, while their violation is minimised.
        fault: The last of the user's functions.
    """

    plan: Plan
    search: Search
    memory: Any
    best: Best
    start: Float[Array, "2 pooled"]
    give: Float[Array, " pooled"] | None
    fault: Fault
    history: Float[Array, "k n+6"] | None
    admm: Any


class Scene(NamedTuple):
    """The game at a turn's point, linearised and measured."""

    problem: Problem
    settings: Settings
    view: View
    cue: Cue
    look: Look
    units: Units
    start: Float[Array, "2 pooled"]
    errors: Errors

    @classmethod
    def at_trial(cls, problem: Problem, settings: Settings, view: View, state: State) -> "Scene":
        plan, search = state.plan, state.search
        # Every step of an affine game, and every run of ADMM, is a round of its own.
        brief = search.line is None and search.paused is None
        opening = jnp.array(True) if brief else ~search.running
        failed = search.ending == Ending.FAILED
        aim: Any = plan.aim if settings.polish or view.reacts else np.int32(Aim.GAME)
        forget = plan.forget & opening
        cue = Cue(aim, opening, plan.stepped, failed, forget, settings.held, settings.tol)
        look, trust = view.look(search.trial, state.memory, cue), None
        if search.line is not None:
            trust = jnp.where(cue.costless, 1, jnp.clip(1 / search.damping, 1, 1e8))
        wary, idle = failed | (plan.failures > 0), (plan.idle >= 2) & settings.polish
        units = equilibrate(look.at, trust, wary, cue.costless, idle)
        most = jnp.where(np.arange(view.pooled) < view.forces, settings.force, jnp.inf)
        first = jnp.stack([units.point, jnp.minimum(units.values, most)])
        start = choose(plan.started, state.start, first)
        errors = errors_at(look.at, units, start[1], settings.tol, plan.lenient)
        return cls(problem, settings, view, cue, look, units, start, errors)

    @property
    def at(self) -> Linearisation:
        return self.look.at

    @property
    def irregular(self) -> Vector:
        """A fixed direction with no pattern for a game to fall in with."""
        return self.at.system.spread(jnp.asarray(irregular(self.units.point)))
