"""The tangents of a game with a second stage, kinks or risk."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kkt.system import Vector
from .._kkt.tiles import Both, cut, each_tile, untiled
from .._lifting.lifted import Staged
from .._newton.linearisation import Linearisation
from .._newton.sensitivity import Barrier, Conditions, Shift, Tangent, sensitivity
from .._problem.problem import along
from .._problem.view import Values
from .arena import Arena
from .ends import mean_costs, values_of
from .linearise import box_of, linearise
from .terms import terms_at
from .view import Whole


def tangents_of(
    problem: Staged, moving: Any, values: Values, units: Any, private: Any, barrier: Barrier
) -> tuple[Values, Any]:
    """And whether they exist. A faint scenario's second stage moves as it does by itself."""
    view, (x, each), (held_x, others) = Whole(problem), values.lifted, private
    (y, scaled, alone), (held_y, held_alone, faint), arena = each.rows, others.rows, view.arena
    barrier = Barrier(_spread(arena, barrier.smoothing, False), _spread(arena, barrier[1], True))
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

        return sensitivity(Conditions(problem, linearised, shift), point, held, units, barrier)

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


def _spread(arena: Arena, coefficient: Array | None, lifted: bool) -> Vector | None:
    """A barrier's coefficient for each entry. What lifting added has one only if `lifted`."""
    if coefficient is None:
        return None
    first, second = (jnp.where(own.slope & (not lifted), 0, coefficient) for own in arena.variables)
    rows = jnp.where(arena.written[None, :, None] | lifted, coefficient, 0)
    return arena.tiles.join(first, second / arena.worth, rows / arena.worth)


def _conditions(problem: Staged, point: Vector, apart: bool) -> Shift:
    """The values and the bounds, as functions of the problem."""
    arena = Arena(problem)
    tiles, (x, y, multipliers) = arena.tiles, arena.split(point)

    def scenario(own: Any, y: Array, multipliers: Array, cost: Array, theta: Any) -> Any:
        terms = terms_at(
            problem, Both(x[0, :, 0] if own is None else own, y), multipliers, cost, theta, False
        )
        return *terms.stationarity, terms.rows

    def tile(own: Any, y: Array, multipliers: Array, cost: Array, data: Any) -> list[Array]:
        given = (y[0].T, multipliers[0].T, cost[0, 0], jax.tree.map(lambda a: a[0], data))
        return [a.T[None] for a in jax.vmap(scenario)(None if own is None else own[0].T, *given)]

    cost, data = jnp.ones_like(arena.cost) if apart else arena.cost, cut(problem.data, tiles.shape)
    in_x, in_y, rows = each_tile(
        jax.checkpoint(tile), arena.above(x, y), y, multipliers, cost, data
    )
    bounds = [
        tiles.join(arena.variables.x[k], arena.variables.y[k], 0 * multipliers) for k in range(2)
    ]
    return Shift(arena.equations(in_x, in_y, -rows), *bounds)
