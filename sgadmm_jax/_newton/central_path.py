"""Find the point of the central path at which each slack times its dual is a given number kappa.

The answer of a linear programme sits at a vertex, so its derivative in the costs is zero. With the
option `relaxation`, `sensitivity` takes the derivative at this nearby, smooth point instead.

Let G be the KKT function of the point z, which has N variables and M multipliers. Each finite bound
has a slack s and a dual v. The point on the path solves

    G(z) = v_lower - v_upper,    s_lower = z - lower,    s_upper = upper - z,    s v = kappa.

Newton's method solves these from the equilibrium, with steps that keep s and v positive.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.control import while_loop
from .._runtime.precision import Precision
from .._runtime.scalars import Count, Flag
from .linearisation import Linearisation, Mask
from .refinement import proximal_term
from .scaling import Scaling

Data = TypeVar("Data")

# A value for the lower bound of each unknown, and then one for its upper bound.
PerBound = Float[Array, "2 N+M"]

_MOST_STEPS = 100
# A step goes at most this fraction of the way to where a slack or a dual would be zero.
_FRACTION_TO_BOUNDARY = 0.99


class CentralPoint(NamedTuple):
    """A point on the central path, or an iterate on the way there.

    Attributes:
        point: z.
        slack: s, which is one for a bound that is absent.
        dual: v, which is zero for a bound that is absent.
        is_found: Whether Newton's method has converged. There is no path if the constraints leave
            no room inside them.
    """

    point: Vector
    slack: PerBound
    dual: PerBound
    is_found: Flag


class _Path(NamedTuple):
    """What stays the same in all steps.

    Attributes:
        is_free: Which unknowns are not fixed.
        is_present: Which bounds are finite, and belong to such an unknown.
        product: kappa for those bounds, and zero for the others.
        signs: The derivative of a slack in its unknown: 1 for a lower bound, and -1 for an upper
            one.
        scaling: The scales in which the steps are solved for and measured.
    """

    is_free: Mask
    is_present: Bool[Array, "2 N+M"]
    product: PerBound
    signs: Float[Array, "2 1"]
    scaling: Scaling


def find_central_point(
    linearise: Callable[[Data, Vector], Linearisation],
    *,
    data: Data,
    equilibrium: Vector,
    scaling: Scaling,
    product: Array,
) -> CentralPoint:
    """The point of the central path near an equilibrium, with a derivative in `data`.

    The loop is not differentiated. One more Newton step follows it, and that step's derivative is
    the implicit one, since it starts at the solution.

    Args:
        linearise: Gives the game with some data at some point.
        data: The game's data.
        equilibrium: The game's solution.
        scaling: The scales there.
        product: kappa, for each unknown or for all.
    """
    constant_data, equilibrium, scaling, product = stop_gradient(
        (data, equilibrium, scaling, product)
    )
    linearisation = linearise(constant_data, equilibrium)
    is_present = (_distances_to_bounds(linearisation) < jnp.inf) & linearisation.is_free[None]
    path = _Path(
        is_free=linearisation.is_free,
        is_present=is_present,
        product=jnp.where(is_present, jnp.broadcast_to(product, equilibrium.shape)[None], 0),
        signs=jnp.array((1, -1), equilibrium.dtype)[:, None],
        scaling=scaling,
    )

    def is_unfinished(carry: tuple[CentralPoint, Count]) -> Flag:
        iterate, steps = carry
        return ~iterate.is_found & (steps < _MOST_STEPS)

    def take_step(carry: tuple[CentralPoint, Count]) -> tuple[CentralPoint, Count]:
        iterate, steps = carry
        return _newton_step(path, linearise(constant_data, iterate.point), iterate), steps + 1

    start = _start_inside(path, linearisation, equilibrium)
    solution, _ = while_loop(is_unfinished, take_step, (start, jnp.int32(0)))
    return _newton_step(path, linearise(data, solution.point), solution)


def _distances_to_bounds(linearisation: Linearisation) -> PerBound:
    point = linearisation.point
    return jnp.stack([point - linearisation.lower, linearisation.upper - point])


def _start_inside(path: _Path, linearisation: Linearisation, equilibrium: Vector) -> CentralPoint:
    """Move the equilibrium off its bounds, to a first guess at which every s v is kappa.

    A bound that binds has the dual |G|, so its slack must be kappa / |G|. A smaller dual counts as
    the one that would equal its slack in the scaled game. No slack need exceed half the width.
    """
    lower, upper, scaling = linearisation.lower, linearisation.upper, path.scaling
    balanced_dual = jnp.sqrt(path.product * scaling.equations[None] / scaling.unknowns[None])
    dual = jnp.maximum(path.signs * linearisation.kkt_values[None], balanced_dual)
    least_slack = jnp.minimum(path.product / dual, ((upper - lower) / 2)[None])
    least_slack = jnp.where(path.is_present, least_slack, 0)

    point = jnp.clip(equilibrium, lower + least_slack[0], upper - least_slack[1])
    distances = _distances_to_bounds(linearisation._replace(point=point))
    slack = jnp.where(path.is_present, jnp.maximum(distances, least_slack), 1)
    return CentralPoint(
        point=point, slack=slack, dual=path.product / slack, is_found=jnp.array(False)
    )


def _newton_step(path: _Path, linearisation: Linearisation, iterate: CentralPoint) -> CentralPoint:
    """One damped Newton step from an iterate, at whose point the game has been linearised.

    Let r be a slack's true distance to its bound, less that slack. Linearising the equations gives
    ds = sign dz + r and dv = kappa / s - v - (v / s) ds. With K the Jacobian of G, that leaves

        (K + diag(sum of v / s)) dz = (sum of sign (kappa / s - (v / s) r)) - G,

    where the sums are over an unknown's two bounds. The iterate has converged if the whole step
    changes nothing by more than the root of the default tolerance, relative to its size.
    """
    system, scaling = linearisation.system, path.scaling
    slack, dual = iterate.slack, iterate.dual
    precision = Precision.of(iterate.point.dtype)
    slack_residual = jnp.where(path.is_present, _distances_to_bounds(linearisation) - slack, 0)
    ratio = dual / slack

    diagonal = ratio.sum(0) * scaling.unknowns / scaling.equations + proximal_term(precision)
    scaled_system = system.scaled(scaling.unknowns, scaling.equations).without_derivatives()
    factors = scaled_system.factor(jnp.where(path.is_free, diagonal, jnp.inf), None)
    bound_terms = path.product / slack - ratio * slack_residual
    rhs = jnp.where(path.is_free, bound_terms[0] - bound_terms[1] - linearisation.kkt_values, 0)
    d_point = scaling.unknowns * factors.solve(rhs / scaling.equations)
    d_slack = jnp.where(path.is_present, path.signs * d_point[None] + slack_residual, 0)
    d_dual = path.product / slack - dual - ratio * d_slack

    relative_changes = jnp.stack([d_slack / slack, d_dual / dual])
    relative_changes = stop_gradient(jnp.where(path.is_present, relative_changes, 0))
    steepest_fall = system.largest(-relative_changes)
    # This is the fraction-to-the-boundary rule, with a length of at most one.
    length = _FRACTION_TO_BOUNDARY / jnp.maximum(steepest_fall, _FRACTION_TO_BOUNDARY)
    largest_changes = jnp.maximum(
        jnp.abs(relative_changes).max((0, 1)), jnp.abs(stop_gradient(d_point)) / scaling.unknowns
    )
    return CentralPoint(
        point=iterate.point + length * d_point,
        slack=slack + length * d_slack,
        dual=dual + length * d_dual,
        is_found=system.largest(largest_changes) <= precision.tol**0.5,
    )
