"""What all the scenarios say of a polish that saw only a sample of their costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import largest, positive_or
from .method import ADMM
from .state import State
from .working_game import WorkingGame


class Hindsight(NamedTuple):
    """The ways in which a polish can disappoint."""

    mispredicted: Bool[Array, ""]  # The sample got the change of the gradient largely wrong.
    overshot: Bool[Array, ""]  # It went so far astray that it is best undone.
    stuck: Bool[Array, ""]  # It hardly moved, for the lengths that it was given.


def look_back(
    method: ADMM, state: State, game: WorkingGame, imbalance: Float[Array, " n"]
) -> Hindsight:
    """Judge the move from `state.anchor` to the point of `game`, if it was a polish.

    That balanced the sample's forces, so the `imbalance` that remains is the sample's error.
    """
    plan, gradient, step = state.plan, game.seen.gradient, game.x - state.anchor
    force = positive_or(state.sizes.force + state.sizes.stiffness, jnp.inf)
    steepness, change, error = (
        largest(jnp.abs(a) / force) for a in (gradient, gradient - state.anchor_gradient, imbalance)
    )
    # Where each scenario bends the cost in few directions, a small sample finds the others flat.
    steep = (steepness > 3) & (error > 0.3 * steepness)
    # A cost that grows only linearly never gets steep, but Newton would go all the way back.
    spring = game.at.curvature @ step
    recoils = (imbalance - spring) @ step > 1e-3 * game.seen.gradient_size @ jnp.abs(step)
    far = (jnp.abs(step) > 2 * jnp.maximum(jnp.abs(state.anchor), 1)).any()
    # Undoing helps only if the next try will differ: by a larger sample, or by a tighter box.
    larger = (plan.parts < game.sample.step) & (steep | (far & recoils & ~plan.failed))
    tighter = far & plan.failed & (plan.trust >= 1)  # It was ten or more before the failure.
    polished = method.polish & ~state.from_full & ~plan.restored
    stuck = (jnp.abs(step) <= 1e-6 * state.sizes.length).all()
    flags = (error > 0.3 * change + 1e-3, larger | tighter, stuck)
    return Hindsight(*(polished & flag for flag in flags))
