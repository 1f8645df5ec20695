"""The one loop of every method: judge a point on all scenarios, then stop or move.

It is a driver, as `_runtime.driver` describes: all arithmetic is in the stages that it calls.
"""

from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp

from .._newton.search import Ending
from .._problem.hoisting import gains_by_hoisting, hoist, with_hoisted
from .._problem.problem import Problem
from .._runtime.driver import Runner, Stage
from . import ends, rounds, runs
from .plan import Move
from .state import Plan, Settings, State
from .status import RUNNING

_HOIST = Stage(hoist, parts=False)
_BEGIN = Stage(ends.begin, light=True)
_SURVEY = Stage(rounds.survey_and_screen)
_LINEARISE = Stage(rounds.linearise_round)
_DECIDE = Stage(rounds.decide)
_CONSENSUS = Stage(rounds.consensus_round)
_START, _START_AS_PRINTED = Stage(runs.start), Stage(runs.start_as_printed)
_RESUME, _ADVANCE = Stage(runs.resume, donate=(0,)), Stage(runs.advance, donate=(0,))
_NO_MULTIPLIERS, _HAND_OVER = Stage(runs.no_multipliers), Stage(runs.hand_over, donate=(0,))
_REFERENCE = Stage(runs.reference_of)
_RECORD_POINT, _RECORD_ADMM = (Stage(f, donate=(0,)) for f in (runs.record_point, runs.record_admm))
_FINISH, _FINISH_AFTER_ADMM = (Stage(ends.finish, parts=False, light=True) for _ in range(2))
_PLANNED = {name: attrgetter(f"plan.{name}") for name in Plan._fields}
_ENDING = attrgetter("polish.search.ending")


def drive(run: Runner, problem: Problem, settings: Settings) -> ends.Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    if gains_by_hoisting(problem):
        problem = with_hoisted(problem, run(_HOIST, problem))
    loop = _Loop(run, problem, settings)
    state = run.loop(loop.running, lambda state: loop.moved(loop.judged(state)), loop.first())
    return run(_FINISH if state.dense is None else _FINISH_AFTER_ADMM, problem, *loop.ending(state))


class _Loop:
    def __init__(self, run: Runner, problem: Problem, settings: Settings) -> None:
        self.run, self.problem, self.settings = run, problem, settings
        self.limits, self.rules, self.reference = settings.limits, settings.rules, None
        # ADMM's state outlives a move only if points are judged in the midst of a run.
        self.lasting = self.limits.stepwise or not self.limits.rounds

    def first(self) -> State:
        """A plain call makes what grows with S only when ADMM needs it."""
        run, problem, settings = self.run, self.problem, self.settings
        self.centres, *parts = run(_BEGIN, problem, settings)
        state = State(*parts)
        if settings.reference is not None:
            (self.reference,) = run(_REFERENCE, problem, settings)
        if self.limits.as_printed:
            (admm,) = run(_START_AS_PRINTED, problem, settings, state.course, state.local)
            state = self.recorded(state._replace(admm=admm))
        elif self.lasting and not run.plain:
            shapes = jax.eval_shape(lambda: self.started(state).admm)
            state = state._replace(admm=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))
        if run.plain or not self.limits.fallback:
            return state
        return state._replace(dense=run(_NO_MULTIPLIERS, problem)[0])

    def judged(self, state: State) -> State:
        """Survey the scenarios and judge the point; then polish, if that is the next move."""
        run, limits, before = self.run, self.limits, state.course
        state = state._replace(seen=run(_SURVEY, self.problem, state.course)[0])
        if limits.polish:
            state = run.loop(self.searching, self.newton_step, state, at_least_once=True)
        else:
            state = self.newton_step(state)
        if state.history is not None:
            (history,) = run(_RECORD_POINT, state.history, before, state.seen, state.course)
            state = state._replace(history=history)
        return self.show(state)

    def moved(self, state: State) -> State:
        """Make the next move, if it is one of ADMM."""
        run, limits = self.run, self.limits
        if not limits.fallback:
            return state
        if limits.screening and not limits.polish:
            state = run.when(self.planned(state, "move") == Move.ROUND, self.consensus, state)
        return run.when(self.planned(state, "move") == Move.ADMM, self.admm, state)

    def newton_step(self, state: State) -> State:
        """A round's first linearisation also serves to judge the point."""
        (local,) = self.run(
            _LINEARISE, self.problem, self.centres, state.course, state.seen, state.local
        )
        return state._replace(
            local=local, course=self.run(_DECIDE, state.course, state.seen, local)[0]
        )

    def consensus(self, state: State) -> State:
        given = (self.problem, self.rules, state.course, state.local)
        return state._replace(course=self.run(_CONSENSUS, *given)[0])

    def admm(self, state: State) -> State:
        """Some iterations of ADMM over all scenarios."""
        run, problem = self.run, self.problem

        def iterations(state: State) -> State:
            admm, course = run(_ADVANCE, state.admm, problem, self.rules, state.course, run.pace())
            return self.show(state._replace(admm=admm, course=course))

        if not self.lasting:
            state = self.started(state)
        elif not self.limits.as_printed:
            is_new = self.planned(state, "full_iterations") == self.planned(state, "run_start")
            state = run.when(is_new, self.started, state)
        if self.lasting:
            state = state._replace(admm=run(_RESUME, state.admm, state.course, state.local)[0])
        state = self.recorded(run.loop(lambda s: self.planned(s, "steps") > 0, iterations, state))
        dense = state.dense or run(_NO_MULTIPLIERS, problem)[0]
        dense, course = run(_HAND_OVER, dense, problem, state.admm, state.course)
        return state._replace(course=course, dense=dense, admm=state.admm if self.lasting else None)

    def started(self, state: State) -> State:
        given = (self.problem, self.rules, state.course, state.local)
        return state._replace(admm=self.run(_START, *given)[0])

    def recorded(self, state: State) -> State:
        if state.history is None:
            return state
        given = (self.problem, state.admm, self.reference, state.course)
        return state._replace(history=self.run(_RECORD_ADMM, state.history, *given)[0])

    def show(self, state: State) -> State:
        if self.settings.progress:
            iteration, least, status = (
                self.planned(state, n) for n in ("iterations", "least", "status")
            )
            self.run.show(self.problem.axes, iteration, least, status != RUNNING)
        return state

    def planned(self, state: State, name: str) -> Any:
        return self.run.read(state.course, _PLANNED[name])

    def running(self, state: State) -> Any:
        return self.planned(state, "status") == RUNNING

    def searching(self, state: State) -> Any:
        return self.run.read(state.course, _ENDING) == Ending.RUNNING

    def ending(self, state: State) -> tuple[Any, ...]:
        return state.course, state.history, state.dense
