"""The implicit rule: how an equilibrium moves with its data, while the same constraints bind.

Let z be an equilibrium, G the KKT function, and K its Jacobian. A change of the data changes G by
dG, and moves z by the solution of

    K dz = -dG.

Some unknowns are *pinned*, and have no such equation. A variable that a bound holds moves with that
bound, and the multiplier of a slack constraint stays zero.

By that rule a slack constraint or bound has no effect at all. A `Barrier` lets it resist as a
logarithmic barrier would, which adds its curvature c to the diagonal:

    (K + diag(c_lower + c_upper)) dz = -dG + c_lower d_lower + c_upper d_upper.

Here d_lower and d_upper are the changes of the bounds. `_screening`, `_extensive` and ADMM's
subgames call `sensitivity`, each with its `ComplementarityProblem`. A point has N variables and M
multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag
from .central_path import PerBound, find_central_point
from .complementarity import ComplementarityProblem
from .linearisation import Linearisation, Mask
from .refinement import TangentEquations
from .scaling import Scaling, ScalingScheme, equilibrate
from .terms import terms_of

Data = TypeVar("Data")
Output = TypeVar("Output")

# A scaled multiplier within so many default tolerances of zero counts as zero. In float32 that
# would take in multipliers that are known to four digits, so the second number is a limit.
_WEAK_TOLERANCES = 10
_LARGEST_WEAK_MULTIPLIER = 1e-6
# In a barrier's curvature, a scaled slack counts as at least epsilon to this power.
_LEAST_SLACK_POWER = 0.25


class Barrier(NamedTuple):
    """How slack constraints and bounds resist in a derivative, as the user's options ask.

    At most one of the two is given, with a coefficient for each unknown or one for all.

    Attributes:
        smoothing: The derivative is taken at the equilibrium. Each slack constraint and bound has
            the curvature smoothing / slack^2 there.
        relaxation: It is taken at the point of the central path where each slack times its dual is
            this. Every constraint and bound has the curvature dual / slack there.
    """

    smoothing: Array | None
    relaxation: Array | None


class Tangent(NamedTuple):
    """How an equilibrium moves.

    Attributes:
        point: Where the derivative was taken: the equilibrium, or a point of the central path.
        change: dz, the change of that point.
        bound_duals: The changes of the duals of the lower bounds, and then of the upper bounds.
        is_found: Whether that point was found, and the linear system could be solved reliably.
    """

    point: Vector
    change: Vector
    bound_duals: PerBound
    is_found: AnyFlag


class _Resistance(NamedTuple):
    """How the bounds of the unknowns act on a change.

    Attributes:
        is_pinned: Which unknowns move only with their bounds.
        curvature: c, with which each bound resists an unknown that is not pinned.
    """

    is_pinned: Mask
    curvature: PerBound


def partial_jvp(function: Callable[[Data], Output], data: Data, moving: Data) -> Output:
    """The change of `function(data)` when the data change by `moving`.

    `moving` has the structure of `data`, with `None` for each leaf that does not change.
    """
    moving_leaves = jax.tree.map(
        lambda change, leaf: None if change is None else leaf,
        moving,
        data,
        is_leaf=lambda change: change is None,
    )

    def of_moving_leaves(leaves: Data) -> Output:
        return function(eqx.combine(leaves, data))

    _, change = jax.jvp(of_moving_leaves, (moving_leaves,), (moving,))
    return change


def sensitivity(
    game_of: Callable[[Data], ComplementarityProblem],
    *,
    data: Data,
    moving: Data,
    point: Vector,
    bound_duals: Vector,
    barrier: Barrier,
) -> Tangent:
    """Differentiate the KKT conditions at an equilibrium.

    Args:
        game_of: Gives the conditions for any data.
        data: The data at which `point` is an equilibrium.
        moving: The change of the data, with `None` for each leaf that stays.
        point: The equilibrium.
        bound_duals: The net dual of each unknown's bounds there, which is positive at a lower
            bound.
        barrier: How slack constraints and bounds resist, if they do.
    """

    def linearise(data: Data, point: Vector) -> Linearisation:
        return game_of(data).linearise(point)

    central = None
    if barrier.relaxation is not None:
        at_equilibrium = linearise(stop_gradient(data), stop_gradient(point))
        central = find_central_point(
            linearise,
            data=data,
            equilibrium=point,
            scaling=_scaling_at(at_equilibrium, bound_duals, ScalingScheme()),
            product=barrier.relaxation,
        )
        point = central.point

    def values_and_bounds(data: Data) -> tuple[Vector, Vector, Vector]:
        game = game_of(data)
        return game.kkt_function(point), *game.bounds(point)

    linearisation = linearise(data, point)
    d_values, d_lower, d_upper = partial_jvp(values_and_bounds, data, moving)
    tight = ScalingScheme(has_tight_scales=True, scales_by_own_terms=True)
    scaling = _scaling_at(linearisation, bound_duals, tight)
    if central is None:
        is_pinned, curvature = _resistance(linearisation, bound_duals, scaling, barrier.smoothing)
    else:
        is_pinned = linearisation.lower == linearisation.upper
        curvature = central.dual / central.slack

    # Set up and solve the scaled equations.
    system = linearisation.system.scaled(scaling.unknowns, scaling.equations)
    diagonal = curvature.sum(0) * scaling.unknowns / scaling.equations
    forcing = (d_values - (curvature * jnp.stack([d_lower, d_upper])).sum(0)) / scaling.equations
    d_holding_bound = jnp.where(bound_duals >= 0, d_lower, d_upper)
    prescribed = jnp.where(is_pinned & linearisation.is_variable, d_holding_bound, 0)
    equations = TangentEquations(system, diagonal, is_pinned)
    scaled_change = equations.solve(forcing, prescribed / scaling.unknowns)
    change = scaled_change * scaling.unknowns

    # The subgradients at kinks need not be unique, even where the decisions are.
    is_reported = ~jnp.broadcast_to(linearisation.is_weight, linearisation.gradient.shape)
    has_point = True if central is None else central.is_found
    is_found = has_point & equations.is_reliable(is_reported)

    # The dual of a bound that holds its unknown takes up the whole change of that equation.
    d_net = jnp.where(is_pinned, scaling.equations * (forcing + system.times(scaled_change)), 0)
    d_duals = jnp.stack(
        [jnp.where(bound_duals > 0, d_net, 0), jnp.where(bound_duals < 0, -d_net, 0)]
    )
    if central is not None:  # On the central path, a dual changes by -c times its slack's change.
        d_duals += curvature * jnp.stack([d_lower - change, change - d_upper])
    return Tangent(point=point, change=change, bound_duals=d_duals, is_found=is_found)


def _scaling_at(
    linearisation: Linearisation, bound_duals: Vector, scheme: ScalingScheme
) -> Scaling:
    """Scales from the answer alone, so that the derivative does not depend on the way there.

    The bounds' duals count among each equation's terms. The scales themselves have no derivative.
    """
    constant = linearisation._replace(
        point=stop_gradient(linearisation.point),
        kkt_values=stop_gradient(linearisation.kkt_values),
        lower=stop_gradient(linearisation.lower),
        upper=stop_gradient(linearisation.upper),
        gradient=stop_gradient(linearisation.gradient),
        term_sizes=stop_gradient(linearisation.term_sizes + jnp.abs(bound_duals)),
        system=linearisation.system.without_derivatives(),
        absolute_system=linearisation.absolute_system.without_derivatives(),
    )
    return equilibrate(constant, terms_of(constant), scheme)


def _resistance(
    linearisation: Linearisation, bound_duals: Vector, scaling: Scaling, smoothing: Array | None
) -> _Resistance:
    """Which unknowns are pinned at an equilibrium, and the others' curvature from `smoothing`.

    A variable is pinned if its bound has a dual that is clearly not zero. An inequality's
    multiplier is pinned if it is about zero. So a constraint or a bound that is only weakly active
    counts as slack. A fixed unknown is always pinned.

    With smoothing, the multiplier of a slack constraint is released, and gets the inverse of that
    constraint's curvature c as its diagonal. Eliminating it would then add c J' J to the Hessian,
    where J is the constraint's row of the Jacobian.
    """
    point, is_variable = linearisation.point, linearisation.is_variable
    weak = min(_WEAK_TOLERANCES * Precision.of(bound_duals.dtype).tol, _LARGEST_WEAK_MULTIPLIER)
    has_dual = jnp.abs(bound_duals) > weak * scaling.equations
    is_about_zero = (linearisation.lower == 0) & (point <= weak * scaling.unknowns)
    is_fixed = linearisation.lower == linearisation.upper
    is_pinned = jnp.where(is_variable, has_dual, is_about_zero) | is_fixed
    if smoothing is None:
        no_curvature = jnp.zeros((2, len(bound_duals)), bound_duals.dtype)
        return _Resistance(is_pinned=is_pinned, curvature=no_curvature)

    inverse_curvature = 1 / _barrier_curvature(
        smoothing, linearisation.kkt_values, scaling.equations
    )
    is_slack_constraint = ~is_variable & is_about_zero & linearisation.is_free
    has_curvature = inverse_curvature * scaling.unknowns / scaling.equations < jnp.inf
    is_released = is_slack_constraint & has_curvature

    def curvature_of(bound: Vector) -> Vector:
        curvature = _barrier_curvature(smoothing, point - bound, scaling.unknowns)
        return jnp.where(is_variable & ~is_pinned, curvature, 0)

    at_lower = jnp.where(is_released, inverse_curvature, curvature_of(linearisation.lower))
    at_upper = curvature_of(linearisation.upper)
    return _Resistance(
        is_pinned=is_pinned & ~is_released, curvature=jnp.stack([at_lower, at_upper])
    )


def _barrier_curvature(smoothing: Array, slack: Vector, scale: Vector) -> Vector:
    """smoothing / slack^2, the curvature of a logarithmic barrier, with no derivative of its own.

    A slack that is tiny beside its `scale` is raised, so that nothing is divided by zero.
    """
    least_slack = Precision.of(slack.dtype).eps ** _LEAST_SLACK_POWER * scale
    return stop_gradient(smoothing / jnp.maximum(jnp.abs(slack), least_slack) ** 2)
