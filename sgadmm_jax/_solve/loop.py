"""The one loop of every game and method: linearise at a point, judge it, and stop or move.

`init`, `advance` and `finish` are all its arithmetic. `drive` only calls them, so it can be traced
into one program, or be run from Python.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._admm.history import History
from .._extensive.ends import stage_layouts
from .._extensive.view import Whole
from .._newton.affine import AffineGame, Request
from .._newton.search import Search
from .._problem.hoisting import gains_by_hoisting, hoist, with_hoisted
from .._problem.layout import Layout
from .._problem.problem import Problem
from .._problem.survey import NOWHERE
from .._problem.view import Aim, View
from .._reformulate.lifted import Staged
from .._runtime.control import loop
from .._runtime.driver import Runner, Stage
from .._runtime.mesh import agree
from .._screening.sample import centres
from .._screening.view import Screened
from .consensus import consensus_for
from .judge import judged, reacted, safer
from .plan import Plan
from .settings import Counts, Result, Settings, is_valid, start_of
from .state import Best, Scene, State
from .status import RUNNING, Status
from .step import stepped


def drive(run: Runner, problem: Problem, settings: Settings) -> Result:
    """Iterate until the KKT residual is within tolerance, or there is a reason to stop."""
    if not isinstance(problem, Staged) and gains_by_hoisting(problem):
        problem = with_hoisted(problem, run(_HOIST, problem))
    fixed, state = run(_INIT, problem, settings)

    def running(state: State) -> Any:
        return run.read(state.plan.status) == RUNNING

    def some(state: State) -> State:
        state = run(_ADVANCE, state, problem, settings, fixed, run.pace())
        if settings.progress:
            run.show(problem.axes, state.plan.iterations, state.plan.least, state.plan.status)
        return state

    state = run.loop(running, some, state)
    if state.search.paused is not None and running(state):
        # The time is up in the midst of a linearised game. Its iterate is worth judging.
        state = some(some(run(_HURRY, state)))
    return run(_FINISH, state, problem, settings, fixed)


def init(problem: Problem, settings: Settings) -> tuple[Any, State]:
    """What stays fixed, and the first state."""
    fixed = None if isinstance(problem, Staged) else centres(problem)
    view, dtype = _view(problem, settings, fixed), problem.dtype
    point, memory = view.begin(start_of(problem, settings))
    plan = Plan.first(is_valid(problem, settings), settings.max_iterations, settings.held, dtype)
    search = Search.at(point, view.variables, view.affine or not settings.polish)
    units, history = jnp.ones((2, view.pooled), dtype), None
    if settings.history:
        history = jnp.full((settings.history, _recorded(problem).size + 6), jnp.nan, dtype)
    best = Best(point, jnp.zeros_like(point), units, view.kept(memory))
    state = State(
        plan=plan,
        search=search,
        memory=memory,
        best=best,
        start=jnp.ones(view.variables, dtype),
        give=None if search.line is None else jnp.ones_like(point),
        fault=jnp.full(2, NOWHERE),
        history=history,
        admm=None,
    )
    state = jax.tree.map(jnp.asarray, state)
    if settings.polish and view.pause is None:
        return fixed, state
    shapes = jax.eval_shape(lambda: _solver_states(Scene.at_trial(problem, settings, view, state)))
    paused, admm = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return fixed, state._replace(search=state.search._replace(paused=paused), admm=admm)


def advance(state: State, problem: Problem, settings: Settings, fixed: Any, most: Any) -> State:
    """Up to `most` turns, or one if that is `None`."""

    def turn(state: State) -> State:
        scene = Scene.at_trial(problem, settings, _view(problem, settings, fixed), state)
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), _turn(scene, state), state)

    if most is None:
        return turn(state)
    return loop(
        lambda carry: (carry[0] < most) & (carry[1].plan.status == RUNNING),
        lambda carry: (carry[0] + 1, turn(carry[1])),
        (jnp.int32(0), state),
    )[1]


def _turn(scene: Scene, state: State) -> State:
    view, settings, axes = scene.view, scene.settings, scene.problem.axes
    state, seen = judged(scene, state)
    running, usable = state.plan.status == RUNNING, seen.judged | ~seen.opening
    point, switched = scene.at.point, jnp.array(False)
    if view.reacts:
        state, point, switched = reacted(scene, state, seen)
    moving = running & usable & ~switched & (scene.cue.aim != Aim.PROOF)
    point = jnp.where(usable, point, safer(scene, state))
    if settings.polish:
        state = stepped(scene, state, seen, moving, point)
    else:
        state = consensus_for(scene).iterated(state, seen, running & ~switched, moving, point)
    # A round that only goes back, or judges a proof, counts too.
    idle = running & seen.opening & ~moving & (settings.screening and not view.staged)
    trial, memory = view.agreed(state.search.trial, state.memory)
    shared = (state.plan.plus(iterations=idle), state.search.ending, state.fault)
    plan, ending, fault = agree(shared, axes)
    search = state.search._replace(trial=trial, ending=ending)
    return state._replace(plan=plan, search=search, memory=memory, fault=fault)


def finish(state: State, problem: Problem, settings: Settings, fixed: Any) -> Result:
    """The best point. A loop that is still running, or was hurried, has met its time limit."""
    view = _view(problem, settings, fixed)
    plan, best, history = state.plan, state.best, state.history
    hurried = (plan.status == Status.MAX_ITERATIONS) & (plan.limit < settings.max_iterations)
    status = jnp.where((plan.status == RUNNING) | hurried, int(Status.TIME_LIMIT), plan.status)
    answer = view.answer(
        best.point, best.held, best.kept, state.memory, status == Status.INFEASIBLE
    )
    entries = None
    if history is not None:  # Between two judgements, the earlier one stands.
        place, layout = jnp.arange(len(history), dtype=jnp.int32), _recorded(problem)
        latest = jax.lax.cummax(jnp.where(jnp.isnan(history).all(1), 0, place))
        history = history[jnp.where(place <= plan.iterations, latest, place)]
        entries = History(layout.unflatten(history[:, : layout.size]), *history[:, layout.size :].T)
    return Result(
        *answer,
        status=status,
        residual=plan.least,
        rank=plan.rank,
        iterations=plan.iterations,
        work=Counts(*(getattr(plan, name) for name in Counts._fields)),
        fault=state.fault,
        units=(best.units[0], best.units[1]),
        history=entries,
    )


def _hurry(state: State) -> State:
    return state._replace(plan=state.plan._replace(limit=state.plan.iterations + 1))


def _view(problem: Problem, settings: Settings, fixed: Any) -> View:
    if isinstance(problem, Staged):
        if settings.aversion is not None:
            problem = problem.tempered(settings.aversion.part)
        return Whole(problem, settings.pauses and settings.polish)
    return Screened(problem, fixed, not settings.screening, settings.polish)


def _recorded(problem: Problem) -> Layout:
    return stage_layouts(problem).x if isinstance(problem, Staged) else problem.model.decisions


def _solver_states(scene: Scene) -> tuple[Any, Any]:
    """That of a linearised game, or else that of ADMM. Only their shapes are wanted."""
    if not scene.settings.polish:
        return None, consensus_for(scene).carried()
    one, none = jnp.ones((), scene.problem.dtype), jnp.int32(0)
    request = Request(one, one, one, one, 0.0, one, None, none, none)
    game = AffineGame(scene.at, scene.units, scene.terms.total, request)
    return game.first(scene.settings.rules.solver), None


_HOIST, _INIT, _FINISH = Stage(hoist), Stage(init), Stage(finish)
_ADVANCE, _HURRY = Stage(advance, donate=(0,)), Stage(_hurry)
