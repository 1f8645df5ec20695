"""The primal-dual interior-point solver.

Among many pairs, one would cut nearly every step short. So a *bold* step may carry them a little
past zero, and they are then put back near the central path, on the other side.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kkt.system import Vector
from .solver import Equations, Pairs, SubgameSolver

# These took the fewest steps over the benchmarks' games and the planted ones.
_OVERSHOOT = 2  # How far past zero a bold step may go, in roots of the gap.
_CORRECTION = 1.3  # The weight of Mehrotra's second-order term.
_FASTEST = (1e-6, 0.1)  # The least part of the gap to aim for: near the solution, and far from it.
_SLOWEST = 0.5  # The most. With all of it, the tether could hold the iterate still for ever.
_PREDICTOR, _CORRECTOR = 2, 30  # The orders of the means over blocks that set a shared step.
_TETHER = 1e-2  # Times the gap: a spring that keeps the barrier from pushing along a free ray.
_JAMMED, _RISE = 0.3, 1e3  # A first step this short raises the level, by at most so much.


class InteriorPoint(SubgameSolver):
    """Solve subgames by a primal-dual interior-point method with Mehrotra's corrector."""

    def _start(self, pairs: Pairs, level: Float[Array, ""]) -> Pairs:
        """On the central path. A good guess is barely moved."""
        difference = pairs.slack - jnp.maximum(pairs.force, 0)
        major = (jnp.abs(difference) + jnp.hypot(difference, 2 * level)) / 2
        minor, loose = level * (level / major), difference > 0
        return Pairs(jnp.where(loose, major, minor), jnp.where(loose, minor, major))

    def _step(
        self, equations: Equations, pairs: Pairs, level: Array, bold: Array
    ) -> tuple[Vector, Pairs, Array]:
        (slack, force), eps = pairs, float(jnp.finfo(level.dtype).eps)
        gap = equations.system.sum(slack * force) / equations.sides + eps**5
        ratio = force / slack
        solve = equations.factor(ratio, _TETHER * jnp.minimum(gap, 1))
        beyond = jnp.where(bold, _OVERSHOOT * jnp.sqrt(gap), 0)
        inside = 1 - jnp.clip(jnp.sqrt(gap), eps**0.4, 0.01)
        room = [1 / (inside * own + beyond + eps**5) for own in pairs]

        def towards(offset: Array, tether: Any, order: int) -> tuple[Vector, Pairs, Array, Array]:
            """The changes for this `offset` of the forces, and how much of them can be taken."""
            change, d_slack = solve(offset, tether)
            changes = Pairs(d_slack, offset - ratio * d_slack)
            falls = _larger(-changes.slack * room[0], -changes.force * room[1])
            return change, changes, *equations.reach(falls, jnp.where(bold, order, 1e4))

        _, (d_slack, d_force), far, reach = towards(-force, 0, _PREDICTOR)
        lack, after = equations.system.maxima_and_sums(
            [-jnp.minimum(slack + d_slack, force + d_force)],
            [jnp.abs((slack + reach * d_slack) * (force + reach * d_force))],
        )
        fastest = jnp.clip(jnp.sqrt(gap), *_FASTEST)
        target = gap * jnp.clip((after / equations.sides / gap) ** 3, fastest, _SLOWEST)
        # As in Mehrotra's start, a first step that is cut short shows how far the solution is.
        raised = jnp.where(far.ravel()[0] < _JAMMED, jnp.minimum(lack / 2, _RISE * level), 0)
        product = target - _CORRECTION * reach**2 * d_slack * d_force
        offset = jnp.where(equations.present, product / slack - force, 0)
        tether = _TETHER * jnp.minimum(target, 1)
        change, (d_slack, d_force), far, reach = towards(offset, tether, _CORRECTOR)

        least = jnp.where(bold, 1, 0.01) * _larger(target, (1 - reach) * slack * force)
        moved = Pairs(slack + reach * d_slack, force + reach * d_force)
        least = jnp.where(equations.present, _larger(least, raised**2), 0)
        return far * change, _recentred(moved, least), 0 * level


def _recentred(pairs: Pairs, least: Array) -> Pairs:
    """With products of at least `least`. What one has gone past zero counts for the other."""
    (slack, force), loose = pairs, pairs.slack > pairs.force
    major = _larger(_larger(jnp.abs(slack), jnp.abs(force)), jnp.sqrt(least))
    minor = _larger(jnp.where(loose, force, slack), least / major)
    return Pairs(jnp.where(loose, major, minor), jnp.where(loose, minor, major))


def _larger(a: Array, b: Array | float) -> Array:
    """One instruction, where `maximum` takes several to pass on a NaN. The point shows those."""
    return jnp.where(a > b, a, b)
