"""The last part of a turn: the next point if the solver takes no step, and the next phase.

`phases` decides what is to happen, from scalars alone. This module does it to the vectors.

A *turn* is one cycle of the solver's loop, which evaluates a point, checks it and moves. A *phase*
says which problem the loop is solving. A scenario is *negligible* if its costs count for so little
that the residual cannot vouch for its second stage. The phase RECOURSE solves those stages by
themselves.
"""

import jax.numpy as jnp

from .._kkt.system import Vector
from .._problem.formulation import Formulation
from .._runtime.mesh import from_first_device
from .._runtime.scalars import Code
from .findings import Findings
from .inputs import Inputs
from .phases import Move, Phase, ends_recourse, next_phase, resets_multipliers, starts_recourse
from .progress import with_new_problem
from .solver import Step
from .state import Iterate, State

_START_OFFSET = 0.01  # Times max(|x|, 1). It moves x off the zero of a norm, or a domain's edge.


def point_without_step(
    formulation: Formulation, iterate: Iterate, state: State, move: Code, inputs: Inputs
) -> Vector:
    """The next point in a turn in which the solver takes no step.

    After a point that is of no use, it backtracks. On entering RECOURSE it is a start for the
    negligible scenarios, and on leaving it is the best point with their second stages merged in.
    Otherwise the point stays.
    """
    point = here = iterate.linearisation.point
    if (negligible := formulation.negligible) is not None:
        best, tol = state.best, inputs.attempt.tol
        merged = negligible.merge(
            state.memory, game=best.point, game_scaling=best.scaling, alone=here, tol=tol
        )
        phase, switches = state.progress.phase, move == int(Move.SWITCH)
        separate = negligible.separate_start(here, iterate.scaling)
        point = jnp.where(switches & (phase == int(Phase.SOLVE)), separate, point)
        point = jnp.where(switches & (phase == int(Phase.RECOURSE)), merged, point)
    return jnp.where(move == int(Move.BACKTRACK), backtrack(formulation, iterate, state), point)


def backtrack(formulation: Formulation, iterate: Iterate, state: State) -> Vector:
    """The point to try after one that was not finite, or whose round was rejected.

    With a last good point x_g, and k points that were not finite since the residual last halved, it
    is x_g + (x - x_g) / (2 + k^2). A rejected round, or an entry that is not finite, returns fully
    to x_g. With no good point yet, it perturbs the start, and keeps it inside the bounds. The
    multipliers restart from zero, since it may be they that overflowed.
    """
    linearisation, evaluation, progress = iterate.linearisation, iterate.evaluation, state.progress
    n = formulation.num_variables
    x, lower, upper = linearisation.point[:n], linearisation.lower[:n], linearisation.upper[:n]

    last_good = state.best.point[:n] if evaluation.last_good is None else evaluation.last_good
    is_usable = jnp.isfinite(x) & jnp.logical_not(evaluation.is_rejected)
    step = jnp.where(is_usable, x - last_good, 0)
    shortened = last_good + step / (2 + progress.stall.nonfinite_points**2)

    margin = jnp.minimum(_START_OFFSET * jnp.maximum(jnp.abs(x), 1), (upper - lower) / 4)
    perturbed = x + margin * linearisation.generic_direction[:n]
    perturbed = jnp.clip(perturbed, lower + margin, upper - margin)

    new_x = jnp.where(progress.has_finite_point, shortened, perturbed)
    return jnp.pad(new_x, (0, len(linearisation.point) - n))


def enter_next_phase(
    formulation: Formulation, iterate: Iterate, findings: Findings, state: State, step: Step
) -> State:
    """Note how the round stands after this `step`, and go to the phase that follows."""
    progress, memory, phase = state.progress, state.memory, state.progress.phase
    following = next_phase(phase, findings, step.end)
    progress = progress._replace(
        phase=following,
        outcome=jnp.asarray(step.outcome),
        follows_step=jnp.asarray(step.is_newton_on_game),
        resets_multipliers=resets_multipliers(phase, following) | step.resets_multipliers,
    )
    if formulation.negligible is not None:
        starts, ends = starts_recourse(phase, findings), ends_recourse(phase, findings)
        progress = with_new_problem(progress, forgets_stall=starts | ends, forgets_best=ends)
        progress = progress._replace(merges=progress.merges + ends)
        linearisation = iterate.linearisation
        # The derivative needs the duals of the separate solve, for both bounds and constraints.
        duals = jnp.where(
            linearisation.is_variable, iterate.errors.bound_duals, linearisation.point
        )
        memory = formulation.negligible.store_multipliers(memory, duals, ends)
    return state._replace(progress=progress, memory=memory)


def synchronise(formulation: Formulation, state: State) -> State:
    """Make all that the devices of a mesh share exactly the same on each."""
    point, memory = formulation.synchronise(state.point, state.memory)
    progress, fault = from_first_device((state.progress, state.fault), formulation.problem.axes)
    return state._replace(point=point, memory=memory, progress=progress, fault=fault)
