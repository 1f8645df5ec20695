"""The loop: linearise and judge a point, then stop or move. It is a `_runtime.driver`."""

from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._admm.algorithm import Admm
from ..._lifting.lifted import Staged
from ..._runtime.driver import Runner, Stage
from ..._schur.point import Point
from ..ends import Result
from ..state import Settings
from ..status import RUNNING
from . import ends, hedging, moves
from .moves import Alone, Base, Best, Course
from .plan import Move

_BEGIN, _FINISH = Stage(ends.begin, light=True), Stage(ends.finish, parts=False, light=True)
_LINEARISE, _JUDGE, _STEP = Stage(moves.linearise_all), Stage(moves.judge), Stage(moves.newton_step)
_MEASURE, _CENTRE = Stage(moves.remeasure, light=True), Stage(moves.recentre, light=True)
_BACK, _RECALL, _MERGE = (Stage(f, light=True) for f in (moves.back, moves.recall, moves.merge))
_FACTORISE = Stage(moves.factorise, recycle=True)
_START, _HEDGE = Stage(hedging.start), Stage(hedging.hedge, donate=(0,))
_RECORD, _RECORD_ADMM = (Stage(f, donate=(0,)) for f in (ends.record, hedging.record))
_PLANNED = {
    name: attrgetter(f"plan.{name}")
    for name in ("status", "move", "remeasure", "iterations", "full_iterations", "least")
}


class State(NamedTuple):
    """The loop's carry."""

    course: Course
    best: Best
    point: Point
    base: Base
    alone: Alone
    history: Array | None = None
    admm: Admm | None = None


def drive(run: Runner, problem: Staged, settings: Settings) -> Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    loop = _Loop(run, problem, settings)
    return run(_FINISH, *loop.ending(run.loop(loop.running, loop.turn, loop.first())))


class _Loop:
    def __init__(self, run: Runner, problem: Staged, settings: Settings) -> None:
        self.run, self.problem, self.settings = run, problem, settings

    def first(self) -> State:
        self.arena, *parts = self.run(_BEGIN, self.problem, self.settings)
        course, best, point, equations, *rest = parts
        state = State(course, best, point, Base(point, equations), *rest)
        if self.settings.limits.hedging and not self.run.plain:
            shapes = jax.eval_shape(lambda: self.started(state).admm)
            state = state._replace(admm=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))
        return state

    def turn(self, state: State) -> State:
        run, arena, (before, best, point, base, alone, history, _) = self.run, self.arena, state
        (at,) = run(_LINEARISE, self.problem, arena, before, best, point)
        course = run.when(
            self.planned(state, "remeasure"),
            lambda c: run(_MEASURE, arena, c, point, at)[0],
            before,
        )
        course, best, errors, equations = run(_JUDGE, arena, course, best, point, base, at)
        if history is not None:
            (history,) = run(_RECORD, history, self.problem, before, course, point)
        state = state._replace(course=course, best=best, history=history)
        if self.settings.progress:
            iteration, least = (self.planned(state, name) for name in ("iterations", "least"))
            run.show(self.problem.axes, iteration, least, self.planned(state, "status") != RUNNING)

        move, given = self.planned(state, "move"), (arena, course, best)
        onward = (move == Move.STEP) | (move == Move.CENTRE)
        new = run.when(onward, lambda _: Base(point, equations), base)
        here = (*given, point, at, errors)
        moved: dict[int, Any] = {
            Move.STEP: lambda _: run(_STEP, *run(_FACTORISE, *here), equations, *here)[0],
            Move.CENTRE: lambda point: run(_CENTRE, *given, point, at)[0],
            Move.BACK: lambda point: run(_BACK, base, point)[0],
            Move.RECALL: lambda _: run(_RECALL, *given)[0],
        }
        for kind, make in moved.items():
            point = run.when(move == kind, make, point)
        point, alone = run.when(
            move == Move.MERGE, lambda old: run(_MERGE, *given, old[0], errors), (point, alone)
        )
        state = state._replace(point=point, base=new, alone=alone)
        if not self.settings.limits.hedging:
            return state
        return run.when(move == Move.HEDGE, self.hedge, state)

    def started(self, state: State) -> State:
        given = (self.problem, self.settings.rules, self.arena, state.course, state.point)
        return state._replace(admm=self.run(_START, *given)[0])

    def hedge(self, state: State) -> State:
        state = self.run.when(self.planned(state, "full_iterations") == 0, self.started, state)
        given = (self.problem, self.settings.rules, self.arena, state.course)
        (admm, course, point), history = self.run(_HEDGE, state.admm, *given), state.history
        if history is not None:
            (history,) = self.run(_RECORD_ADMM, history, admm, course)
        return state._replace(course=course, point=point, history=history, admm=admm)

    def planned(self, state: State, name: str) -> Any:
        return self.run.read(state.course, _PLANNED[name])

    def running(self, state: State) -> Any:
        return self.planned(state, "status") == RUNNING

    def ending(self, state: State) -> tuple[Any, ...]:
        return self.problem, self.arena, state.course, state.best, state.alone, state.history
