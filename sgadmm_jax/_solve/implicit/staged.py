"""The tangents of a two-stage game, by the elimination that Newton's method uses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._lifting.lifted import Staged
from ..._runtime.control import staged, vary, varying_axes
from ..._schur.arena import Aim, Arena
from ..._schur.errors import find_errors
from ..._schur.linearise import linearise
from ..._schur.scale import Scale
from ..._schur.step import Proximal
from ..._schur.system import System
from ..._schur.terms import terms_at
from ..._schur.tiles import Both, both, cut, each_tile, tiled, untiled
from ..ends import Values
from ..staged.ends import Answer, mean_costs, values_of
from ..staged.moves import with_even_care
from .rows import barrier_spring
from .tangents import along

_REFINEMENTS = 4  # They remove the proximal terms, and the rounding that those cause.


def staged_tangents(
    problem: Staged, moving: Any, values: Values, answer: Answer, smoothing: Array | None
) -> Values:
    """The tangents of an equilibrium's values."""
    arena, count, (x, each) = Arena.of(problem), problem.scenarios.padded, values.lifted
    y, multipliers, alone, held_y, held_alone, faint = (
        tiled(a, arena.tiles.shape) for a in (*each.rows, *answer.each.rows)
    )
    z, held = Both(x[None, :, None], y), Both(answer.held[None, :, None], held_y)
    given = (problem, moving, answer.units, smoothing)
    dz, d_held, d_multipliers = _solve(*given, Aim.GAME, z, held, multipliers)
    d_alone = jnp.zeros_like(d_multipliers)
    if arena.reacts and (problem.weights is not None or problem.lifted.averse == (True,)):
        own = Both(z.x, with_even_care(arena, y))
        fixed = Both(dz.x, jnp.where(arena.hinge & (arena.care[1] == 0), dz.y, 0))
        apart, _, d_alone = _solve(
            *given, Aim.RECOURSE, own, Both(held.x, held_alone), alone, fixed
        )
        dz = Both(dz.x, jnp.where(faint & ~arena.hinge, apart.y, dz.y))

    dx, dy, y = dz.x[0, :, 0], untiled(dz.y, count), each.rows[0]
    d_costs = along(lambda p: mean_costs(p, x, y), problem, moving)
    d_costs += jax.jvp(lambda x, y: mean_costs(problem, x, y), (x, y), (dx, dy))[1]

    def with_bounds(change: Array, held: Array, d_held: Array) -> tuple[Array, ...]:
        return change, jnp.where(held > 0, d_held, 0), jnp.where(held < 0, -d_held, 0)

    weight = arena.tiles.weight
    return values_of(
        problem,
        d_costs,
        with_bounds(dx, answer.held, d_held.x[0, :, 0]),
        with_bounds(dy, answer.each.rows[0], untiled(weight * d_held.y, count)),
        [untiled(a, count) for a in (weight * d_multipliers, d_multipliers, d_alone)],
    )


def _solve(
    problem: Staged,
    moving: Any,
    units: Scale,
    smoothing: Array | None,
    aim: int,
    z: Both[Array],
    held: Both[Array],
    multipliers: Array,
    fixed: Both[Array] | None = None,
) -> tuple[Both[Array], Both[Array], Array]:
    """The changes of the decisions, the bounds' net multipliers, and the rows' multipliers.

    The active constraints stay so. `fixed` has the changes of the variables that this aim holds.
    """

    def arena_of(problem: Staged) -> Arena:
        whole = Arena.of(problem)
        return whole.aimed(jnp.int32(aim), whole.live)

    arena = arena_of(problem)
    at = linearise(problem, arena, z, multipliers)
    d_force, d_rows, d_lower, d_upper = along(
        lambda p: _conditions(p, arena_of(p), z, multipliers), problem, moving
    )
    free = both(lambda own, held: own.free & (held == 0), arena.variables, held)
    first = both(
        lambda f, h, a, b: jnp.where(f, 0, jnp.where(h >= 0, a, b)), free, held, d_lower, d_upper
    )
    if fixed is not None:
        first = both(lambda own, a, b: jnp.where(own.free, a, b), arena.variables, first, fixed)
    binds = ((multipliers != 0) | arena.is_equality) & arena.live
    springs, spring = both(jnp.zeros_like, z), jnp.zeros_like(multipliers)
    if smoothing is not None:
        each = smoothing / arena.worth
        spring = jnp.where(binds | ~arena.live, 0, barrier_spring(each, at.rows, units.row))
        for side, d_bound in (("lower", d_lower), ("upper", d_upper)):
            own = both(
                lambda own, free, z, length, weight, side=side: jnp.where(
                    free & ~own.slope, barrier_spring(weight, z - getattr(own, side), length), 0
                ),
                arena.variables, free, z, units.length, (smoothing, each),
            )  # fmt: skip
            springs = both(jnp.add, springs, own)
            d_force = both(lambda a, spring, d: a - spring * d, d_force, own, d_bound)

    errors = find_errors(arena, z, multipliers, at, units, units)
    proximal = Proximal.at(arena, z, multipliers, errors, units, faint=False)
    stiffness = stop_gradient(jnp.where(binds, 1 / proximal.give, spring))
    diagonal = both(jnp.add, springs, proximal.spring)
    pinned = arena.freeing(free)
    system = System.of(*stop_gradient((pinned, at, stiffness, diagonal, diagonal)), False)

    def stationarity(dz: Both[Array], d_multipliers: Array) -> Both[Array]:
        terms = (d_force, at.bend(arena, dz), at.force(arena, d_multipliers), springs, dz)
        return both(lambda a, b, c, spring, dz: a + b + c + spring * dz, *terms)

    def refine(carry: tuple[Both[Array], Array], _: None) -> tuple[Any, None]:
        dz, d_multipliers = carry
        wanted = stiffness * (at.row_change(dz) + d_rows) + jnp.where(binds, d_multipliers, 0)
        more = system.solve(pinned, both(jnp.negative, stationarity(dz, wanted)))
        return (both(jnp.add, dz, more), wanted + stiffness * at.row_change(more)), None

    start = vary((first, 0 * d_rows), varying_axes((at, d_rows, d_force)))
    (dz, d_multipliers), _ = staged(jax.lax.scan, refine, start, None, length=_REFINEMENTS)
    d_held = both(lambda free, a: jnp.where(free, 0, a), free, stationarity(dz, d_multipliers))
    return dz, d_held, d_multipliers


def _conditions(problem: Staged, arena: Arena, z: Both[Array], multipliers: Array) -> Any:
    """Stationarity, the rows and the bounds, as functions of the problem."""

    def scenario(y: Array, multipliers: Array, cost: Array, theta: Any) -> tuple[Array, ...]:
        terms = terms_at(problem, Both(z.x[0, :, 0], y), multipliers, cost, theta, arena.restoring)
        return *terms.stationarity, terms.rows

    def tile(y: Array, multipliers: Array, cost: Array, data: Any) -> list[Array]:
        given = (y[0].T, multipliers[0].T, cost[0, 0], jax.tree.map(lambda a: a[0], data))
        return [a.T[None] for a in jax.vmap(scenario)(*given)]

    data = cut(problem.data, arena.tiles.shape)
    x, y, rows = each_tile(jax.checkpoint(tile), z.y, multipliers, arena.cost, data)
    lower, upper = (Both(*side) for side in zip(*(own[:2] for own in arena.variables), strict=True))
    return Both(arena.tiles.total(x), y), rows, lower, upper
