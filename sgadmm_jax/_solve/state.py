"""What the loop carries, and what each of its turns finds at its point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scheme, Units, equilibrate
from .._newton.search import Ending, Search
from .._newton.stopping import Errors, errors_at
from .._newton.terms import Terms, terms_of
from .._problem.problem import Problem
from .._problem.survey import Fault
from .._problem.view import Aim, Cue, Look, View
from .plan import Plan
from .schemes import scheme_for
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
        start: The variables' lengths at the first point.
        give: The softness of the rows, while their violation is minimised.
        fault: The last of the user's functions.
    """

    plan: Plan
    search: Search
    memory: Any
    best: Best
    start: Float[Array, " N"]
    give: Vector | None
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
    terms: Terms
    scheme: Scheme
    units: Units
    start: Float[Array, " N"]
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
        look = view.look(search.trial, state.memory, cue)
        terms = terms_of(look.at)
        errors = errors_at(look.at, terms, settings.tol, may_stop=look.complete & ~cue.costless)
        scheme = Scheme()
        if settings.polish:
            is_unmet = errors.scaled[: view.variables] > settings.tol
            scheme = scheme_for(plan, search, cue, look, is_unmet if view.staged else None)
        units = equilibrate(look.at, terms, scheme)
        return cls(
            problem=problem,
            settings=settings,
            view=view,
            cue=cue,
            look=look,
            terms=terms,
            scheme=scheme,
            units=units,
            start=jnp.where(plan.started, state.start, units.point[: view.variables]),
            errors=errors,
        )

    @property
    def at(self) -> Linearisation:
        return self.look.at

    @property
    def pooled_units(self) -> Units:
        """The units of x, and the mean units of a block."""
        return Units(*map(self.at.system.pool, self.units))
