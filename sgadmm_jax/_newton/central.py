"""The central path: where each slack times its force is a given number, and not zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._kkt.system import Vector
from .._runtime.control import while_loop
from .._runtime.precision import Precision
from .linearisation import Linearisation

_MOST_STEPS, _INSIDE = 100, 0.99
_SIGNS = (1, -1)  # Of a change of the point, in the slack of its lower bound and of its upper.
Sided = Float[Array, "2 N+M"]


class Centre(NamedTuple):
    """A point on the path. A side that is not there has a slack of one, and no force.

    Attributes:
        found: There is no path if the constraints leave no room inside them.
    """

    point: Vector
    slack: Sided
    force: Sided
    found: Bool[Array, ""]


def centred(
    linearise: Callable[[Any, Vector], Linearisation], data: Any, start: Vector, units: Any,
    product: Array,
) -> Centre:  # fmt: skip
    """By Newton's method from an equilibrium. The last step gives it a derivative in `data`."""
    fixed, start, units, product = stop_gradient((data, start, units, product))
    at, precision = linearise(fixed, start), Precision.of(start.dtype)
    tol, eps = precision.tol, precision.eps
    signs, free = jnp.array(_SIGNS, start.dtype)[:, None], at.lower < at.upper
    unit, size = units

    def room(at: Linearisation) -> Sided:
        return jnp.stack([at.point - at.lower, at.upper - at.point])

    present = (room(at) < jnp.inf) & free[None]
    wanted = jnp.where(present, jnp.broadcast_to(product, start.shape)[None], 0)

    def step(data: Any, now: Centre) -> Centre:
        at, (point, slack, force, _) = linearise(data, now.point), now
        gaps, ratio = jnp.where(present, room(at) - slack, 0), force / slack
        pushes = wanted / slack - ratio * gaps
        diagonal = jnp.where(free, ratio.sum(0) * unit / size + max(eps**0.75, 1e-10), jnp.inf)
        solve = at.system.scaled(*units).without_derivatives().factor(diagonal, None).solve
        change = unit * solve(jnp.where(free, pushes[0] - pushes[1] - at.kkt_values, 0) / size)
        d_slack = jnp.where(present, signs * change[None] + gaps, 0)
        d_force = wanted / slack - force - ratio * d_slack
        parts = stop_gradient(jnp.where(present, jnp.stack([d_slack / slack, d_force / force]), 0))
        length = _INSIDE / jnp.maximum(at.system.largest(-parts), _INSIDE)
        moved = jnp.maximum(jnp.abs(parts).max((0, 1)), jnp.abs(stop_gradient(change)) / unit)
        point, found = point + length * change, at.system.largest(moved) <= tol**0.5
        return Centre(point, slack + length * d_slack, force + length * d_force, found)

    # A side that binds moves off its bound by the product over its force.
    press = jnp.maximum(signs * at.kkt_values[None], jnp.sqrt(wanted * size[None] / unit[None]))
    least = jnp.where(present, jnp.minimum(wanted / press, ((at.upper - at.lower) / 2)[None]), 0)
    inside = jnp.clip(start, at.lower + least[0], at.upper - least[1])
    slack = jnp.where(present, jnp.maximum(room(at._replace(point=inside)), least), 1)
    near = while_loop(
        lambda carry: ~carry[0].found & (carry[1] < _MOST_STEPS),
        lambda carry: (step(fixed, carry[0]), carry[1] + 1),
        (Centre(inside, slack, wanted / slack, jnp.array(False)), jnp.int32(0)),
    )[0]
    return step(data, near)
