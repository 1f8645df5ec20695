"""The tangents of a game with a second stage, kinks or risk."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kkt.system import Vector
from .._kkt.tiles import Both, cut, each_tile, untiled
from .._lifting.lifted import Staged
from .._newton.sensitivity import Shift, sensitivity
from .._problem.problem import along
from .._problem.view import Values
from .arena import Arena
from .ends import mean_costs, values_of
from .linearise import box_of, linearise
from .terms import terms_at
from .view import Whole


def tangents_of(
    problem: Staged, moving: Any, values: Values, units: Any, private: Any, smoothing: Any
) -> Values:
    """A faint scenario's second stage moves as it does by itself."""
    view, (x, each), (held_x, others) = Whole(problem), values.lifted, private
    (y, scaled, alone), (held_y, held_alone, faint), arena = each.rows, others.rows, view.arena
    if smoothing is not None:
        first, second = (jnp.where(own.slope, 0, smoothing) for own in arena.variables)
        rows = jnp.where(arena.written[None, :, None], smoothing, 0)
        smoothing = arena.tiles.join(first, second / arena.worth, rows / arena.worth)

    no_rows = jnp.zeros((1, problem.rows, 1), bool)

    def solve(point: Vector, held: Vector, fixed: Vector | None = None) -> tuple[Vector, Vector]:
        """`fixed` has the changes of the variables that are held in a second stage by itself."""
        apart = fixed is not None
        shift = along(lambda p: _conditions(p, point, apart), problem, moving)
        box, cost = box_of(arena, point, arena.real, apart), arena.cost ** (not apart)
        at, _ = linearise(problem, arena, point, box, cost, False)
        if fixed is not None:
            holds = arena.tiles.join(jnp.ones((1, len(x), 1), bool), arena.hinge, no_rows)
            shift = Shift(shift.values, *(jnp.where(holds, fixed, a) for a in shift[1:]))
        return sensitivity(at, units, held, shift, smoothing)

    change, d_held = solve(view.flat(x, y, scaled), view.flat(held_x, held_y, 0 * scaled))
    (dx, dy, d_scaled), (d_held_x, d_held_y, _), d_alone = (
        *map(view.rows_of, (change, d_held)),
        None,
    )
    if faint is not None:
        hinge = arena.hinge[0].T
        fixed = view.flat(dx, jnp.where(hinge & (not view.lone), dy, 0), 0 * d_scaled)
        point = view.with_even_care(view.flat(x, y, alone))
        _, own, d_alone = view.rows_of(
            solve(point, view.flat(held_x, held_alone, 0 * alone), fixed)[0]
        )
        dy = jnp.where(faint & ~hinge, own, dy)

    d_costs = along(lambda p: mean_costs(p, x, y), problem, moving)
    d_costs += jax.jvp(lambda x, y: mean_costs(problem, x, y), (x, y), (dx, dy))[1]

    def with_bounds(change: Array, held: Array, d_held: Array) -> tuple[Array, ...]:
        return change, jnp.where(held > 0, d_held, 0), jnp.where(held < 0, -d_held, 0)

    weight = untiled(arena.tiles.weight, len(y))
    stages = with_bounds(dx, held_x, d_held_x), with_bounds(dy, held_y, weight * d_held_y)
    return values_of(problem, d_costs, *stages, (weight * d_scaled, d_scaled, d_alone))


def _conditions(problem: Staged, point: Vector, apart: bool) -> Shift:
    """The values and the bounds, as functions of the problem."""
    arena = Arena(problem)
    tiles, (x, y, multipliers) = arena.tiles, arena.split(point)

    def scenario(y: Array, multipliers: Array, cost: Array, theta: Any) -> tuple[Array, ...]:
        terms = terms_at(problem, Both(x[0, :, 0], y), multipliers, cost, theta, False)
        return *terms.stationarity, terms.rows

    def tile(y: Array, multipliers: Array, cost: Array, data: Any) -> list[Array]:
        given = (y[0].T, multipliers[0].T, cost[0, 0], jax.tree.map(lambda a: a[0], data))
        return [a.T[None] for a in jax.vmap(scenario)(*given)]

    cost, data = jnp.ones_like(arena.cost) if apart else arena.cost, cut(problem.data, tiles.shape)
    in_x, in_y, rows = each_tile(jax.checkpoint(tile), y, multipliers, cost, data)
    bounds = [
        tiles.join(arena.variables.x[k], arena.variables.y[k], 0 * multipliers) for k in range(2)
    ]
    return Shift(tiles.join(tiles.total(in_x), in_y, -rows), *bounds)
