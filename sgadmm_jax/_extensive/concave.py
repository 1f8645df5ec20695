"""Keep a point on a concave kink from passing the stopping test by a lucky subgradient.

The solver makes a game smooth by giving each kink, such as |u|, a variable g for its subgradient.
One added player chooses g to maximise g u, and we call u the kink's *gap*. Where the gap is zero,
any g in its range is a subgradient. At a convex kink it is enough that some g balances the
equations. At a concave one, such as -|u|, a player gains by leaving the kink unless they hold for
every g.

So the stopping test calls `concave_kink_changes`, which bounds how much the equations would change
over those ranges. The first stage is x, and each scenario has a *block* with its second stage y.
Arrays lie in T tiles of c blocks, with d variables in a stage.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kkt.arrow import Arrow
from .._kkt.system import Vector
from .._kkt.tiles import ByStage, diagonal_of, map_stages, vecmat
from .._newton.linearisation import Linearisation
from .._newton.terms import Terms
from .._runtime.arrays import finite_part, generic_direction, positive_or
from .._runtime.control import cond
from .._runtime.precision import Precision
from .block_layout import BlockLayout, StageVariables

_ON_KINK = 10  # A gap of at most so many default tolerances counts as zero.
_ROUNDINGS = 100  # Two ratios that differ by at most so many roundings count as equal.
_X, _Y = 0, 1  # The stages, as indices of a `ByStage`.


class _Range(NamedTuple):
    """The changes that each subgradient could make, from `middle - radius` to `middle + radius`."""

    middle: Float[Array, "T d c"]
    radius: Float[Array, "T d c"]


def concave_kink_changes(
    layout: BlockLayout, linearisation: Linearisation, terms: Terms
) -> list[Vector]:
    """The least and the greatest change of the KKT function by other subgradients.

    Each subgradient at a concave kink could change by `middle`, plus or minus `radius`. With the
    Hessian H, the two results are H middle - |H| radius and H middle + |H| radius. Both are zero if
    the point lies on no concave kink.
    """
    system, absolute = linearisation.system, linearisation.absolute_system
    assert isinstance(system, Arrow) and isinstance(absolute, Arrow)
    precision = Precision.of(linearisation.point.dtype)
    point = layout.split(linearisation.point)
    divisors = layout.split(precision.error_divisor(terms.total))
    gradient = layout.tiles.split(linearisation.gradient, layout.sizes[:2])

    # Any positive scales would give the same signs, but balanced ones keep them clear of rounding.
    sizes = system.block_mean(jnp.maximum(jnp.abs(linearisation.point), 1))
    term_sizes = positive_or(system.block_mean(terms.present + terms.unit_response), 1)
    primal_scales = ByStage(*system.split_one_block(sizes)[:2])
    equation_scales = ByStage(*system.split_one_block(term_sizes)[:2])
    concavity = _concavity(layout, system, primal_scales, equation_scales)

    def range_in(stage: int, hessian: Array) -> _Range:
        variables, subgradients = layout.stages[stage], point[stage]
        if not variables.is_subgradient.any():
            return _Range(middle=0 * subgradients, radius=0 * subgradients)

        # A subgradient's own gradient is its gap. For a norm, a constraint keeps the subgradient in
        # the unit ball. Its multiplier is the norm of the gap, and is on the Hessian's diagonal.
        gap = jnp.abs(gradient[stage]) + diagonal_of(hessian)
        is_on_kink = variables.is_subgradient & (gap <= _ON_KINK * precision.tol * divisors[stage])
        is_concave = is_on_kink & (concavity[stage] > 0)
        is_scalar_kink = variables.lower == 0  # Its subgradient lies in [0, 1], and not in a ball.
        is_convex = is_on_kink & (concavity[stage] < 0) & is_scalar_kink

        is_free = is_concave | is_convex
        down = jnp.where(is_free, jnp.maximum(variables.lower, -1) - subgradients, 0)
        up = jnp.where(is_free, jnp.minimum(variables.upper, 1) - subgradients, 0)

        def without_what_is_offset() -> tuple[Array, Array]:
            effect = _effect_along(layout, system, primal_scales, stage, variant=0)
            other_effect = _effect_along(layout, system, primal_scales, stage, variant=1)
            return _not_offset(effect, other_effect, is_concave, down=down, up=up)

        if variables.is_subgradient.sum() > 1:
            has_both_kinds = is_concave.any() & is_convex.any()
            down, up = cond(has_both_kinds, without_what_is_offset, lambda: (down, up))
        return _Range(middle=is_concave * (up + down) / 2, radius=is_concave * (up - down) / 2)

    in_x, in_y = range_in(_X, system.xx), range_in(_Y, system.yy)
    centre = system.hessian_times(ByStage(x=in_x.middle, y=in_y.middle))
    width = absolute.hessian_times(ByStage(x=in_x.radius, y=in_y.radius))
    in_constraints = 0 * point[2]
    least = layout.tiles.join(*map_stages(jnp.subtract, centre, width), in_constraints)
    greatest = layout.tiles.join(*map_stages(jnp.add, centre, width), in_constraints)
    return [least, greatest]


def _concavity(
    layout: BlockLayout,
    system: Arrow,
    primal_scales: ByStage[Array],
    equation_scales: ByStage[Array],
) -> ByStage[Array]:
    """For each subgradient, a number that is positive at a concave kink and negative at a convex.

    Suppose that the kink enters the costs with the factor w, which is negative if it is concave.
    The Hessian then has w grad(u) in the subgradient's column, and -grad(u) in its row, since its
    player maximises g u. Their product is -w |grad(u)|^2, which is taken in the given scales, and
    over the variables that are not fixed.
    """

    def metric(variables: StageVariables, primal: Array, equation: Array) -> Array:
        return (variables.lower < variables.upper) * primal / equation

    weights = map_stages(metric, layout.stages, primal_scales, equation_scales)
    x_weights = system.first_stage_of_block(weights)

    def product(columns: Array, rows: Array, weights: Array) -> Array:
        return vecmat(weights, columns * rows.swapaxes(1, 2))

    return ByStage(
        x=product(system.xx, system.xx, x_weights),
        y=product(system.xy, system.yx, x_weights) + product(system.yy, system.yy, weights.y),
    )


def _effect_along(
    layout: BlockLayout, system: Arrow, primal_scales: ByStage[Array], stage: int, *, variant: int
) -> Float[Array, "T d c"]:
    """How each subgradient of a stage changes stationarity, along a direction with no pattern."""

    def direction_in(variables: StageVariables, scales: Array) -> Array:
        return ~variables.is_subgradient * scales * generic_direction(scales[0], variant)[None]

    direction = map_stages(direction_in, layout.stages, primal_scales)
    in_x = system.first_stage_of_block(direction)
    if stage == _X:
        return vecmat(in_x, system.xx)
    return vecmat(in_x, system.xy) + vecmat(direction.y, system.yy)


def _not_offset(
    effect: Float[Array, "T d c"],
    other_effect: Float[Array, "T d c"],
    is_concave: Bool[Array, "T d c"],
    *,
    down: Float[Array, "T d c"],
    up: Float[Array, "T d c"],
) -> tuple[Array, Array]:
    """The part of each subgradient's range, from `down` to `up`, that convex kinks cannot offset.

    For example, 2 |u| - |u| is convex although its second kink is concave. Kinks can offset each
    other only if they lie along one plane. `effect` and `other_effect` say how each subgradient
    changes stationarity along two directions. Two kinks count as lying along one plane if those
    effects have the same ratio for both.
    """
    crossed = effect[:, :, None] * other_effect[:, None]
    recrossed = other_effect[:, :, None] * effect[:, None]
    rounding = _ROUNDINGS * Precision.of(effect.dtype).eps * (jnp.abs(crossed) + jnp.abs(recrossed))
    is_same_plane = jnp.abs(crossed - recrossed) <= rounding
    most_rise = jnp.maximum(effect * down, effect * up)
    most_fall = -jnp.minimum(effect * down, effect * up)

    def part_left(change: Array, offset: Array) -> Array:
        of_concave = (is_same_plane * (is_concave * change)[:, None]).sum(2)
        of_convex = (is_same_plane * (~is_concave * offset)[:, None]).sum(2)
        return jnp.maximum(1 - finite_part(of_convex / of_concave), 0)

    of_fall, of_rise = part_left(most_fall, most_rise), part_left(most_rise, most_fall)
    down_left = down * jnp.where(effect > 0, of_fall, of_rise)
    up_left = up * jnp.where(effect > 0, of_rise, of_fall)
    return down_left, up_left
