"""The implicit rule: how an equilibrium moves with its data, while the same constraints bind.

At an equilibrium z of the KKT function G, a change of the data moves z by the solution of
K dz = -dG, where K is the Jacobian of G. An entry that a bound holds moves with that bound instead.
Both formulations call `sensitivity`, each with its own `ComplementarityProblem`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool

from .._kkt.system import Vector
from .._runtime.precision import Precision
from .central import Sided, centred
from .complementarity import ComplementarityProblem
from .linearisation import Linearisation
from .refinement import TangentEquations
from .scaling import Scaling, ScalingScheme, equilibrate
from .terms import terms_of

Data = TypeVar("Data")

# A multiplier within so many tolerances of zero counts as zero. In float32 that would take in
# multipliers that are known to four digits, so there is a limit.
_WEAK, _WEAKEST = 10, 1e-6


class Barrier(NamedTuple):
    """A coefficient for each entry or for all, in at most one of its two uses: see `solve`."""

    smoothing: Array | None
    relaxation: Array | None


class Tangent(NamedTuple):
    """How the equilibrium moves.

    Attributes:
        point: Where that was taken.
        bounds: The changes of the lower and the upper bounds' multipliers.
        is_found: Whether there is such a point.
    """

    point: Vector
    change: Vector
    bounds: Sided
    is_found: Bool[Array, ""] | bool


def partial_jvp(function: Callable[[Data], Any], data: Data, moving: Data) -> Any:
    """The change of `function(data)` when only the leaves that are present in `moving` move."""
    varied = jax.tree.map(
        lambda t, leaf: None if t is None else leaf, moving, data, is_leaf=lambda t: t is None
    )
    return jax.jvp(lambda v: function(eqx.combine(v, data)), (varied,), (moving,))[1]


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
        bound_duals: The net multipliers of its bounds, positive at a lower one.
        barrier: How slack constraints and bounds resist, if they do.
    """

    def linearise(data: Data, point: Vector) -> Linearisation:
        return game_of(data).linearise(point)

    def conditions(data: Data) -> tuple[Vector, ...]:
        game = game_of(data)
        return game.kkt_function(point), *game.bounds(point)

    found: Any = True
    if barrier.relaxation is not None:
        units = _units_at(linearise(*stop_gradient((data, point))), bound_duals, ScalingScheme())
        point, slack, force, found = centred(linearise, data, point, units, barrier.relaxation)
    at = linearise(data, point)
    d_values, d_lower, d_upper = partial_jvp(conditions, data, moving)
    unit, size = _units_at(
        at, bound_duals, ScalingScheme(has_tight_scales=True, scales_by_own_terms=True)
    )
    system = at.system.scaled(unit, size)
    if barrier.relaxation is None:
        pinned, springs = _resistance(at, bound_duals, unit, size, barrier.smoothing)
    else:
        pinned, springs = at.lower == at.upper, force / slack

    bounds = jnp.stack([d_lower, d_upper])
    drive = (d_values - (springs * bounds).sum(0)) / size
    bound = jnp.where(bound_duals >= 0, d_lower, d_upper)
    given = jnp.where(pinned & at.is_variable, bound, 0) / unit
    equations = TangentEquations(system, springs.sum(0) * unit / size, pinned)
    change = equations.solve(drive, given)
    # The subgradients at kinks need not be unique, even where the decisions are.
    found &= equations.is_reliable(~jnp.broadcast_to(at.is_weight, at.gradient.shape))

    net = jnp.where(pinned, size * (drive + system.times(change)), 0)
    forces = jnp.stack([jnp.where(bound_duals > 0, net, 0), jnp.where(bound_duals < 0, -net, 0)])
    if barrier.relaxation is not None:
        forces += springs * jnp.stack([d_lower - change * unit, change * unit - d_upper])
    return Tangent(point=point, change=change * unit, bounds=forces, is_found=found)


def _units_at(at: Linearisation, bound_duals: Vector, scheme: ScalingScheme) -> Scaling:
    """Units from the answer alone, so that the derivative does not depend on the way there."""
    frozen = at._replace(
        point=stop_gradient(at.point),
        kkt_values=stop_gradient(at.kkt_values),
        lower=stop_gradient(at.lower),
        upper=stop_gradient(at.upper),
        gradient=stop_gradient(at.gradient),
        term_sizes=stop_gradient(at.term_sizes + jnp.abs(bound_duals)),
        system=at.system.without_derivatives(),
        absolute_system=at.absolute_system.without_derivatives(),
    )
    return equilibrate(frozen, terms_of(frozen), scheme)


def _resistance(
    at: Linearisation, bound_duals: Vector, unit: Vector, size: Vector, smoothing: Array | None
) -> tuple[Bool[Array, " N+M"], Sided]:
    """What stays on its bound, and the springs with which the bounds resist the rest."""
    weak, is_variable = min(_WEAK * Precision.of(bound_duals.dtype).tol, _WEAKEST), at.is_variable
    firm = jnp.abs(bound_duals) > weak * size
    slack = (at.lower == 0) & (at.point <= weak * unit)
    pinned = jnp.where(is_variable, firm, slack) | (at.lower == at.upper)
    if smoothing is None:
        return pinned, jnp.zeros((2, len(bound_duals)), bound_duals.dtype)
    give = 1 / _spring(smoothing, at.kkt_values, size)
    yielding = ~is_variable & slack & (at.lower < at.upper) & (give * unit / size < jnp.inf)
    lower, upper = (
        jnp.where(is_variable & ~pinned, _spring(smoothing, at.point - bound, unit), 0)
        for bound in (at.lower, at.upper)
    )
    return pinned & ~yielding, jnp.stack([jnp.where(yielding, give, lower), upper])


def _spring(smoothing: Array, slack: Array, scale: Array) -> Array:
    """The curvature of a logarithmic barrier, kept from dividing by a slack of zero."""
    floor = Precision.of(slack.dtype).eps ** 0.25 * scale
    return stop_gradient(smoothing / jnp.maximum(jnp.abs(slack), floor) ** 2)
