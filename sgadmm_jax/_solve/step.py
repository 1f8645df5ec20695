"""Newton's method as the loop's move: what to ask of its next step."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._kkt.system import Vector
from .._newton.affine import MOST_STEPS
from .._newton.search import WIDEST, Ending, Task, advance
from .._problem.view import Aim
from .._runtime.precision import Precision
from .plan import Plan, Verdict, redirected
from .state import Scene, State

_PROXIMAL = 1e-4  # The least damping of a round after several that got nowhere.
_AFTER_FAILURE, _MOST_DAMPING = 0.1, 1e3  # That a round opens with.
# Without costs, every feasible point is an answer. This much damping picks a near one.
_RESTORATION_DAMPING = 1e-3
_DRIFTING = 4  # After so many failures, an affine game's restoration is damped too.
_PRICE_TRIALS = 2  # So many steps of a search may take a price to the edge of the box.
_NUDGE = 1e-6  # A push at the first step of a search, off a maximum or a saddle.
_SAMPLED_REDUCTION = 1e-3  # There is no use in following sampled costs more closely.


def stepped(scene: Scene, state: State, seen: Verdict, moving: Array, otherwise: Vector) -> State:
    """One step, which opens a search if need be. Unless `moving`, the next point is `otherwise`."""
    view, cue, units, plan = scene.view, scene.cue, scene.units, state.plan
    search = state.search.opened(cue.opening, _damping(scene, state, seen))
    first = search.trials == 0
    give = jnp.where(scene.at.system.spread(view.yields), units.values**2, 0)
    if state.give is not None:  # The rows keep their first units, which weigh their violations.
        give = jnp.where(first, give, state.give)
        state = state._replace(give=give)
    most: Any = MOST_STEPS
    if view.staged:
        done = 0 if search.paused is None else search.paused.steps
        most = jnp.minimum(MOST_STEPS, plan.limit - plan.iterations + done)
    task = _task(scene, plan, seen, first, give)._replace(most=jnp.where(moving, most, 0))
    at = scene.at._replace(values=_values(scene, plan, first))
    units = units._replace(point=units.point * _emphasis(scene, plan.failures))
    search = advance(
        scene.settings.rules.solver,
        search,
        at,
        units,
        scene.terms.present + scene.terms.linear,
        task,
    )

    ending, opened = jnp.where(moving, search.ending, Ending.CONVERGED), moving & cue.opening
    search = search._replace(trial=jnp.where(moving, search.trial, otherwise), ending=ending)
    if view.prices:  # A price that cannot meet its equation only runs to the edge of the box.
        futile = opened & plan.stepped & (plan.idle > 0)
        if search.line is not None:
            futile |= moving & (search.trials > _PRICE_TRIALS) & (search.line.stride >= WIDEST / 2)
        futile &= ~seen.feasible & ~cue.costless
        ending = jnp.where(futile, Ending.FAILED, ending)
        search = search._replace(ending=ending)
    plan = redirected(plan, seen, ending, moving).plus(newton_steps=search.steps)
    if view.staged:
        return state._replace(plan=plan.plus(iterations=search.steps), search=search)
    if not view.affine:  # Vast multipliers bend the game, and may so keep themselves vast.
        plan = plan._replace(
            forget=plan.forget | (seen.feasible & plan.stepped & (plan.idle % 4 == 2))
        )
    return state._replace(plan=plan.plus(iterations=opened, rounds=opened), search=search)


def _damping(scene: Scene, state: State, seen: Verdict) -> Array:
    """That with which a round opens."""
    view, cue, plan, last = scene.view, scene.cue, state.plan, state.search.damping
    # Among many equilibria of the working game, rounds could wander for ever: take the nearest.
    least = jnp.where((plan.idle > 1) & ~seen.feasible & view.screens, _PROXIMAL, 0 * last)
    if view.affine:
        # Undamped restoration is quickest, but can drift so far that its proof drowns in rounding.
        against_drift = jnp.where(
            plan.failures >= _DRIFTING, jnp.finfo(last.dtype).eps ** 0.6, 0 * last
        )
        return jnp.where(cue.aim == Aim.FEASIBILITY, against_drift, least)
    least = jnp.where((plan.failures > 0) & (cue.failed | plan.forget), _AFTER_FAILURE, least)
    # Faint damping guards nothing, and would shorten steps by less than the residual can show.
    kept = jnp.where(plan.stepped & (last > jnp.finfo(last.dtype).eps ** 0.5), last, 0)
    return jnp.where(
        cue.aim == Aim.FEASIBILITY, _RESTORATION_DAMPING, jnp.clip(kept, least, _MOST_DAMPING)
    )


def _values(scene: Scene, plan: Plan, first: Array) -> Vector:
    """Those for Newton's method to solve for."""
    at, model, broken, tol = scene.at, scene.problem.model, scene.errors.broken, scene.settings.tol
    values, restoring = at.values, scene.cue.aim == Aim.FEASIBILITY
    if not scene.view.convex and (at.ranges or not scene.view.affine):
        stuck = restoring | (plan.idle > 2 if at.ranges else plan.idle == 3)
        push = _NUDGE * at.generic_direction * scene.units.values
        values += jnp.where(first & stuck & at.is_variable, push, 0)
    # No step may be able to mend a row, so an error that is tolerated must not block one.
    is_tolerated = (broken > 0) & (broken <= tol / 2) & ~restoring
    is_tolerant = plan.is_stuck | jnp.any(model.lower == model.upper)
    is_constant = scene.terms.unit_response == 0
    as_if_met = jnp.where(is_constant & (at.low == 0), jnp.abs(values), 0)
    return jnp.where(is_tolerated & (is_tolerant | is_constant), as_if_met, values)


def _task(scene: Scene, plan: Plan, seen: Verdict, first: Array, give: Array) -> Task:
    view, cue, tol, failures = scene.view, scene.cue, scene.settings.tol, plan.failures
    restoring, sampled = cue.aim == Aim.FEASIBILITY, jnp.asarray(scene.look.sampled)
    # A round may be the last, and a Newton step costs far less than a pass.
    coarsest = 1e-4 if Precision.of(tol.dtype).eps < 1e-10 else 1e-2
    finest = jnp.where(restoring, 1e-12, jnp.clip(0.03 * tol / seen.residual, 1e-14, coarsest))
    # Rounds that are still finding rows or costs are not idle for want of a better step.
    searching = view.screens & (sampled | ~seen.feasible)
    # Lengths follow x, so unbounded working games would drive it ever faster, and lose its digits.
    shrunk = WIDEST * (scene.start / scene.units.point[: view.variables]).min()
    colder = 10 ** (failures // 2).astype(tol.dtype)
    # Blocks are made convex as a whole, which can repel from a game that is not monotone.
    repels = view.staged & (failures % 4 >= 2)
    if scene.settings.aversion is not None:
        repels |= scene.settings.aversion.following
    return Task(
        reduction=jnp.where(sampled & ~restoring, _SAMPLED_REDUCTION, finest),
        finest=finest,
        restoring=restoring,
        softness=jnp.where(restoring, give, 0),
        cold=jnp.where(first & (restoring | (failures > 0)), colder, 0),
        # With all costs, a later round means that an earlier one was wrong to trust.
        trusting=view.screens & (sampled | (plan.rounds + cue.opening == 1)) & ~restoring,
        partial=view.screens and ~restoring,
        radius=jnp.where(view.screens & ~seen.feasible, jnp.clip(shrunk, 2, WIDEST), WIDEST),
        convexify=None if view.convex else ~repels,
        attempt=jnp.maximum(failures, jnp.where(searching, 0, plan.idle).astype(jnp.int32)),
        pause=view.pause,
    )


def _emphasis(scene: Scene, failures: Array) -> Array | float:
    """Favour other players' own multipliers after each failure.

    Players who each own a copy of one row can split its price in many ways, and the even split
    that a first attempt heads for may be no equilibrium.
    """
    if (owner := scene.look.owner) is None:
        return 1.0
    dtype = scene.problem.dtype
    favour = jnp.where(owner >= 0, jnp.cos(2.4 * owner.astype(dtype)), 0)
    strength = jnp.where(failures % 2 == 1, 1, -1) * jnp.minimum((failures + 1) // 2, 2)
    favour = jnp.pad(favour, (scene.view.pooled - len(favour), 0))
    return scene.at.system.spread(10 ** (strength.astype(dtype) * favour))
