"""The tangents of a game with a second stage, kinks or risk."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .._kkt.tiles import tiled, untiled
from .._newton.linearisation import Linearisation
from .._newton.sensitivity import Barrier, Conditions, Shift, Tangent, sensitivity
from .._problem.model import Members
from .._problem.problem import along
from .._problem.view import Values
from .._reformulate.lifted import Staged
from .arena import Arena
from .ends import mean_costs, values_of
from .linearise import box_of, linearise, values_at
from .view import Whole


def tangents_of(
    problem: Staged, moving: Any, values: Values, private: Any, barrier: Barrier
) -> tuple[Values, Any]:
    """And whether they exist. A faint scenario's second stage moves as it does by itself."""
    view, (x, each), (held_x, others) = Whole(problem), values.lifted, private
    (y, scaled, alone), (held_y, held_alone, faint), arena = each.rows, others.rows, view.arena
    barrier = Barrier(
        smoothing=_spread(problem, arena, barrier.smoothing, lifted=False),
        relaxation=_spread(problem, arena, barrier.relaxation, lifted=True),
    )
    no_rows = jnp.zeros((1, problem.rows, 1), bool)

    def solve(point: Vector, held: Vector, fixed: Vector | None = None) -> Tangent:
        """`fixed` has the changes of the variables that are held in a second stage by itself."""
        apart = fixed is not None

        def linearised(problem: Staged, point: Vector) -> Linearisation:
            arena = Arena(problem)
            box, cost = box_of(arena, point, arena.real, apart), arena.cost ** (not apart)
            return linearise(problem, arena, point, box, cost, False)[0]

        def shift(point: Vector) -> Shift:
            own = along(lambda p: _conditions(p, point, apart), problem, moving)
            if fixed is None:
                return own
            holds = arena.tiles.join(jnp.ones((1, len(x), 1), bool), arena.hinge, no_rows)
            return Shift(own.values, *(jnp.where(holds, fixed, a) for a in own[1:]))

        return sensitivity(Conditions(problem, linearised, shift), point, held, barrier)

    whole = solve(view.flat(x, y, scaled), view.flat(held_x, held_y, 0 * scaled))
    (x, there, _), (dx, dy, d_scaled) = map(view.rows_of, (whole.point, whole.change))
    d_alone = None if alone is None else 0 * d_scaled
    if faint is not None and barrier.relaxation is None:
        hinge = arena.hinge[0].T
        fixed = view.flat(dx, jnp.where(hinge & (not view.lone), dy, 0), 0 * d_scaled)
        point = view.with_even_care(view.flat(x, y, alone))
        _, own, d_alone = view.rows_of(
            solve(point, view.flat(held_x, held_alone, 0 * alone), fixed).change
        )
        dy = jnp.where(faint & ~hinge, own, dy)

    d_costs = along(lambda p: mean_costs(p, x, there), problem, moving)
    d_costs += jax.jvp(lambda x, y: mean_costs(problem, x, y), (x, there), (dx, dy))[1]
    weight, bounds = untiled(arena.share, len(y)), list(map(view.rows_of, whole.bounds))
    stages = (dx, *(own[0] for own in bounds)), (dy, *(weight * own[1] for own in bounds))
    return values_of(problem, d_costs, *stages, (weight * d_scaled, d_scaled, d_alone)), whole.found


def _spread(
    problem: Staged, arena: Arena, coefficient: Array | None, lifted: bool
) -> Vector | None:
    """A barrier's coefficient for each entry. What lifting added has one only if `lifted`."""
    if coefficient is None:
        return None
    first, second = (jnp.where(own.slope & (not lifted), 0, coefficient) for own in arena.variables)
    rows = jnp.where(arena.written[None, :, None] | lifted, coefficient, 0)
    if (crowd := problem.lifted.base.crowd) is not None:
        return arena.tiles.join(first, second, rows / _copies(problem, arena, crowd))
    return arena.tiles.join(first, second / arena.worth, rows / arena.worth)


def _copies(problem: Staged, arena: Arena, crowd: Members) -> Float[Array, "T m c"]:
    """How many members hold a copy of each constraint. The copies share one barrier."""
    turn = np.array(crowd.turn_of_row, np.int32)[None, :]
    turns = turn.max(initial=0) + 1
    scenario = (problem.scenarios.original[:, None] * turns + turn) % crowd.scenarios
    copies = (crowd.number * turns - 1 - scenario) // crowd.scenarios + 1
    copies = jnp.pad(copies, ((0, 0), (0, problem.rows - turn.size)), constant_values=1)
    return tiled(copies.astype(problem.dtype), arena.tiles.shape)


def _conditions(problem: Staged, point: Vector, apart: bool) -> Shift:
    """The values and the bounds, as functions of the problem."""
    arena = Arena(problem)
    no_rows = jnp.zeros((1, problem.rows, 1), point.dtype)
    cost = jnp.ones_like(arena.cost) if apart else arena.cost
    first, second = arena.variables
    return Shift(
        values=values_at(problem, arena, point, cost),
        low=arena.tiles.join(first.lower, second.lower, no_rows),
        high=arena.tiles.join(first.upper, second.upper, no_rows),
    )
