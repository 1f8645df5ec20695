"""On a concave kink the conditions must hold for every slope, or a player gains by leaving it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.arrow import Arrow
from .._kkt.system import Vector
from .._kkt.tiles import ByStage, diagonal_of, map_stages, vecmat
from .._newton.linearisation import Linearisation
from .._newton.terms import Terms
from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.control import cond
from .._runtime.precision import Precision
from .block_layout import BlockLayout


def force_ranges(arena: BlockLayout, game: Linearisation, terms: Terms) -> list[Vector]:
    """How far other slopes could lower and raise the values, at concave kinks."""
    at, sizes, precision = game.system, game.absolute_system, Precision.of(game.point.dtype)
    scale, tol = precision.error_divisor(terms.total), precision.tol
    assert isinstance(at, Arrow) and isinstance(sizes, Arrow)
    z, scales = arena.split(game.point), arena.split(scale)
    gradient = arena.tiles.split(game.gradient, arena.sizes[:2])
    # Any positive units would give the same signs, but balanced ones keep them clear of rounding.
    length = at.block_mean(jnp.maximum(jnp.abs(game.point), 1))
    force = positive_or(at.block_mean(terms.present + terms.unit_response), 1)
    lengths, forces = (at.split_one_block(a)[:2] for a in (length, force))
    give = map_stages(
        lambda own, a, b: (own.lower < own.upper) * a / b, arena.variables, lengths, forces
    )

    give = give._replace(x=at.first_stage_of_block(give))

    def concavity(pushes: Array, gaps: Array, give: Array) -> Array:
        """Minus a kink's weight in the costs, times the squared length of its gap's gradient."""
        return vecmat(give, pushes * gaps.swapaxes(1, 2))

    bent = ByStage(
        concavity(at.xx, at.xx, give.x),
        concavity(at.xy, at.yx, give.x) + concavity(at.yy, at.yy, give.y),
    )

    def push(stage: int, turn: int) -> Array:
        """That of each slope along an irregular direction of the players' variables."""
        x, y = map_stages(
            lambda own, length: ~own.slope * length * generic_direction(length[0], turn)[None],
            arena.variables, lengths,
        )  # fmt: skip
        x = at.first_stage_of_block(ByStage(x, y))
        return vecmat(x, at.xy) + vecmat(y, at.yy) if stage else vecmat(x, at.xx)

    def room(stage: int, curvature: Array) -> tuple[Array, Array]:
        own = arena.variables[stage]
        if not own.slope.any():
            return 0 * z[stage], 0 * z[stage]
        # A ball's multiplier is the norm of its gap.
        gap = jnp.abs(gradient[stage]) + diagonal_of(curvature)
        tied = own.slope & (gap <= 10 * tol * scales[stage])
        concave, convex = tied & (bent[stage] > 0), tied & (bent[stage] < 0) & (own.lower == 0)
        ends = jnp.maximum(own.lower, -1), jnp.minimum(own.upper, 1)
        low, high = (jnp.where(concave | convex, end - z[stage], 0) for end in ends)
        if own.slope.sum() > 1:
            low, high = cond(
                concave.any() & convex.any(),
                lambda: _uncovered(push(stage, 0), push(stage, 1), concave, low, high),
                lambda: (low, high),
            )
        return concave * (high + low) / 2, concave * (high - low) / 2

    middle, width = (ByStage(*pair) for pair in zip(room(0, at.xx), room(1, at.yy), strict=True))
    centre, spread, rows = at.hessian_times(middle), sizes.hessian_times(width), 0 * z[2]
    return [
        arena.tiles.join(*map_stages(side, centre, spread), rows)
        for side in (jnp.subtract, jnp.add)
    ]


def _uncovered(
    push: Float[Array, "T k c"], other: Array, concave: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """What is left of each concave slope's room once convex kinks along the same plane have acted.

    Kinks lie along one plane if their pushes in two directions have the same ratio.
    """
    a, b = push[:, :, None] * other[:, None], other[:, :, None] * push[:, None]
    same = jnp.abs(a - b) <= 100 * Precision.of(a.dtype).eps * (jnp.abs(a) + jnp.abs(b))
    up, down = jnp.maximum(push * low, push * high), -jnp.minimum(push * low, push * high)

    def left(loss: Array, cover: Array) -> Array:
        loss, cover = ((same * own[:, None]).sum(2) for own in (concave * loss, ~concave * cover))
        return jnp.maximum(1 - finite_part(cover / loss), 0)

    falling, rising = left(down, up), left(up, down)
    return low * jnp.where(push > 0, falling, rising), high * jnp.where(push > 0, rising, falling)
