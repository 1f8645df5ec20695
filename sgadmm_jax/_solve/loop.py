"""The one loop of every method: judge a point on all scenarios, then stop or move.

It is a driver, as `_runtime.runners` describes: all arithmetic is in the stages that it calls.
"""

import os
from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp

from .._newton.newton import Ending
from .._problem.problem import Problem
from .._runtime.runners import Runner, Stage
from . import ends, judge, rounds, runs
from .plan import Move
from .state import Plan, Settings, State
from .status import RUNNING

# Stages that see only matrices spend their time in libraries, unless those are large.
_MATRICES = int(os.environ.get("MAT", 2**13))
_BEGIN, _SURVEY = Stage(ends.begin, light=2**16), Stage(rounds.survey_and_screen)
_LINEARISE, _MEASURE = Stage(rounds.linearise_round), Stage(judge.measure, light=_MATRICES)
_JUDGE, _STEP = Stage(judge.judge, light=2**16), Stage(rounds.step, light=_MATRICES)
_CONSENSUS = Stage(rounds.consensus_round)
_START, _START_AS_PRINTED = Stage(runs.start), Stage(runs.start_as_printed)
_RESUME, _ADVANCE = Stage(runs.resume, donate=(1,)), Stage(runs.advance, donate=(3,))
_NO_MULTIPLIERS, _HAND_OVER = Stage(runs.no_multipliers), Stage(runs.hand_over, donate=(4,))
_REFERENCE = Stage(runs.reference_of)
_RECORD_POINT, _RECORD_ADMM = (Stage(f, donate=(0,)) for f in (runs.record_point, runs.record_admm))
_FINISH, _FINISH_AFTER_ADMM = (Stage(ends.finish, parts=False, light=2**14) for _ in range(2))
_FIELDS = {name: attrgetter(name) for name in Plan._fields}
_ENDING = attrgetter("search.ending")


def drive(run: Runner, problem: Problem, settings: Settings) -> ends.Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    loop = _Loop(run, problem, settings)
    state = run.loop(lambda s: loop.planned(s, "status") == RUNNING, loop.iteration, loop.first)
    return run(*loop.finish(state))


class _Loop:
    """Methods that return a stage with its arguments serve both to run it and to compile it."""

    def __init__(self, run: Runner, problem: Problem, settings: Settings) -> None:
        self.run, self.problem, self.settings, self.limits = run, problem, settings, settings.limits
        # ADMM's state outlives a move only if points are judged in the midst of a run.
        self.lasting = self.limits.stepwise or not self.limits.rounds
        self.fixed, self.centres, *parts = run.ahead(_BEGIN, problem, settings) or (None, None)
        if run.plain:
            self.compile_ahead(self.state_of(parts))
        self.fixed, self.centres, *parts = run(_BEGIN, problem, settings)
        state, self.reference = self.state_of(parts), None
        if settings.reference is not None:
            (self.reference,) = run(_REFERENCE, problem, settings)
        if self.limits.as_printed:
            state = self.recorded(state._replace(admm=run(*self.start(state))[0]))
        elif self.lasting and not run.plain:
            (shapes,) = jax.eval_shape(lambda: run(*self.start(state)))
            state = state._replace(admm=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))
        self.first = state if run.plain else state._replace(dense=run(_NO_MULTIPLIERS, problem)[0])

    def state_of(self, parts: list[Any]) -> State:
        return State(*parts[:-1], history=parts[-1] if self.settings.history else None)

    def compile_ahead(self, state: State) -> None:
        """The stages that this method always needs, the slowest to compile first."""
        run, limits = self.run, self.limits
        if not limits.screening:
            (admm,) = run.ahead(*self.start(state))
            run.ahead(*self.advance(state._replace(admm=admm)))
        for stage in (self.step,) * limits.polish + (self.linearise, self.survey, self.judge, self.measure):
            run.ahead(*stage(state))
        if limits.screening:
            run.ahead(*self.finish(state))

    def iteration(self, state: State) -> State:
        """Survey the scenarios, judge the point, and move."""
        run, limits = self.run, self.limits
        seen, position = run(*self.survey(state))
        state = state._replace(seen=seen, position=position)
        if limits.polish:
            state = run.loop(lambda c: c[0] | self.searching(c[1]), self.newton_step, (True, state))[1]
        else:
            state = self.judged(self.linearised(state))
        if limits.screening and not limits.polish:
            state = run.when(self.planned(state, "move") == Move.ROUND, self.consensus, state)
        return run.when(self.planned(state, "move") == Move.ADMM, self.admm, state)

    def newton_step(self, carry: tuple[Any, State]) -> tuple[Any, State]:
        """A round's first linearisation also serves to judge the point."""
        run, opening, state = self.run, carry[0], self.linearised(carry[1])
        state = run.when(opening, self.judged, state)
        if not (run.plain and opening and self.planned(state, "move") < Move.ROUND):
            state = state._replace(polish=run(*self.step(state))[0])
        return False, state

    def linearised(self, state: State) -> State:
        state = state._replace(local=self.run(*self.linearise(state))[0])
        return state._replace(gauge=self.run(*self.measure(state))[0])

    def judged(self, state: State) -> State:
        plan, record, position = self.run(*self.judge(state))
        history = state.history
        if history is not None:
            history = self.run(_RECORD_POINT, history, state.plan, state.position, plan)[0]
        return self.shown(state._replace(plan=plan, record=record, position=position, history=history))

    def consensus(self, state: State) -> State:
        given = (state.position, state.seen, state.local, state.gauge, state.plan)
        position, plan = self.run(_CONSENSUS, self.problem, self.settings.rules, *given)
        return state._replace(position=position, plan=plan)

    def admm(self, state: State) -> State:
        """Some iterations of ADMM over all scenarios."""
        run = self.run

        def started(state: State) -> State:
            return state._replace(admm=run(*self.start(state))[0])

        def iteration(state: State) -> State:
            admm, plan = run(*self.advance(state))
            return self.shown(state._replace(admm=admm, plan=plan))

        if not self.lasting:
            state = started(state)
        elif not self.limits.as_printed:
            is_new = self.planned(state, "full_iterations") == self.planned(state, "run_start")
            state = run.when(is_new, started, state)
        if self.lasting:
            state = state._replace(admm=run(_RESUME, self.fixed, state.admm, state.local, state.gauge)[0])
        state = self.recorded(run.loop(lambda s: self.planned(s, "steps") > 0, iteration, state))
        dense = state.dense or run(_NO_MULTIPLIERS, self.problem)[0]
        position, outcome, dense = run(
            _HAND_OVER, self.problem, state.admm, state.position, state.record, dense, state.plan
        )
        admm = state.admm if self.lasting else None
        return state._replace(position=position, outcome=outcome, dense=dense, admm=admm)

    def recorded(self, state: State) -> State:
        if state.history is None:
            return state
        given = (self.problem, state.admm, self.reference, state.plan)
        return state._replace(history=self.run(_RECORD_ADMM, state.history, *given)[0])

    def shown(self, state: State) -> State:
        if self.settings.progress:
            iteration, least, status = (self.planned(state, n) for n in ("iterations", "least", "status"))
            self.run.show(self.problem.axes, iteration, least, status != RUNNING)
        return state

    def planned(self, state: State, name: str) -> Any:
        return self.run.read(state.plan, _FIELDS[name])

    def searching(self, state: State) -> Any:
        return self.run.read(state.polish, _ENDING) == Ending.RUNNING

    def survey(self, s: State) -> tuple[Any, ...]:
        return _SURVEY, self.problem, self.fixed, s.position, s.gauge, s.plan, s.record, s.polish

    def linearise(self, s: State) -> tuple[Any, ...]:
        return _LINEARISE, self.problem, self.centres, s.position, s.seen, s.local, s.polish

    def measure(self, s: State) -> tuple[Any, ...]:
        return _MEASURE, self.fixed, s.position, s.local, s.gauge, s.plan, s.polish

    def judge(self, s: State) -> tuple[Any, ...]:
        return _JUDGE, self.fixed, *s[:8]

    def step(self, s: State) -> tuple[Any, ...]:
        return _STEP, self.fixed, s.position, s.local, s.gauge, s.plan, s.polish

    def start(self, s: State) -> tuple[Any, ...]:
        if self.limits.as_printed:
            return _START_AS_PRINTED, self.problem, self.settings, s.local, s.gauge
        return _START, self.problem, self.settings.rules, s.position, s.local, s.gauge

    def advance(self, s: State) -> tuple[Any, ...]:
        return _ADVANCE, self.problem, self.settings.rules, self.fixed, s.admm, s.plan, self.run.pace()

    def finish(self, s: State) -> tuple[Any, ...]:
        stage = _FINISH if s.dense is None else _FINISH_AFTER_ADMM
        return stage, self.problem, s.plan, s.record, s.history, s.dense
