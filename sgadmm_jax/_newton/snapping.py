"""Turn an iterate of a subgame solver into a point that lies exactly on the bounds that hold it.

An interior-point method never quite reaches a bound, and leaves slack constraints with multipliers
that are small but not zero. The stopping test counts a multiplier as zero only if it is exactly so.
After each step, `affine` therefore *snaps* its answer: it reads from each pair of a slack and a
dual whether that bound holds its unknown, and if so moves the unknown onto it.
"""

import jax.numpy as jnp

from .._kkt.system import Vector
from .._runtime.scalars import Flag, Scalar
from .linearisation import Linearisation, Mask
from .pairs import Bounds, Pairs
from .scaling import Scaling

# Below this scaled error, the smaller member of each pair is taken to be zero.
_SNAPPING_ERROR = 1e-3
# Above that error, so is a multiplier that is this many times smaller than its constraint's slack.
# The constraint then adds no curvature, and need not be differentiated twice.
_CLEARLY_SLACK = 30
# The noise in a multiplier, in multiples of epsilon times its scale. The case "clearing noise in
# multipliers" of tests/loop/test_safeguards.py needs that noise to be set to zero.
_MULTIPLIER_ROUNDINGS = 20


class Snapping:
    """The rules by which the answers to one linearised game are snapped."""

    def __init__(
        self,
        linearisation: Linearisation,
        scaling: Scaling,
        bounds: Bounds,
        softness: Vector | float,
    ) -> None:
        """`softness` is how far each constraint may be violated per unit of its multiplier."""
        self.linearisation = linearisation
        self.bounds = bounds
        self.is_constant_and_slack = _is_constant_and_slack(linearisation, softness)
        self.zero_threshold = _zero_threshold(linearisation, scaling)

    def snap(self, point: Vector, pairs: Pairs, *, error: Scalar, is_ray: Flag) -> Vector:
        """An unscaled point within the bounds, given the solver's pairs and their scaled error.

        Near the solution, a bound holds its unknown if its dual exceeds its slack. Further away,
        only the multipliers of clearly slack constraints are set to zero. The pairs are not used
        for a step along an unbounded ray, which the caller has cut short.
        """
        bounds = self.bounds
        is_near = error < _SNAPPING_ERROR
        point = jnp.clip(point, bounds.lower, bounds.upper)
        point = jnp.where(is_near & (jnp.abs(point) < self.zero_threshold), 0, point)

        is_binding = pairs.dual > jnp.where(is_near, 1, _CLEARLY_SLACK) * pairs.slack
        may_snap = (is_near | ~self.linearisation.is_variable) & ~is_ray
        side = bounds.net(is_binding.astype(point.dtype)) * may_snap  # Positive at a lower bound.
        point = jnp.where(side < 0, bounds.upper, point)
        return jnp.where((side > 0) | self.is_constant_and_slack, bounds.lower, point)


def _is_constant_and_slack(linearisation: Linearisation, softness: Vector | float) -> Mask:
    """Which inequalities are slack, and are moved by no free variable.

    However slightly such a constraint is slack, its multiplier must be zero.
    """
    n = linearisation.system.num_variables
    free_variables = linearisation.is_free[:n].astype(linearisation.point.dtype)
    is_unmoved = linearisation.absolute_system.times_variables(free_variables) == 0
    is_constant_inequality = ~linearisation.is_variable & is_unmoved & (linearisation.lower == 0)
    return is_constant_inequality & (linearisation.kkt_values > softness * linearisation.point)


def _zero_threshold(linearisation: Linearisation, scaling: Scaling) -> Vector:
    """The size below which an entry of the answer is set to zero.

    The equation of a variable with neither gradient nor curvature has only multipliers. If those
    should be zero, it cannot hold while any noise is left in them. So a multiplier that acts on
    such a variable has a threshold of a few epsilons times its scale. All other thresholds are
    zero.
    """
    n, dtype = linearisation.system.num_variables, linearisation.point.dtype
    eps, absolute = jnp.finfo(dtype).eps, linearisation.absolute_system
    cost_terms = linearisation.term_sizes + absolute.times_variables(linearisation.magnitude)
    is_costless = (cost_terms <= eps * scaling.equations) & linearisation.is_free
    acts_on_costless = absolute.transpose_for_multipliers(is_costless[:n].astype(dtype)) > 0
    noise = jnp.where(acts_on_costless, _MULTIPLIER_ROUNDINGS * eps * scaling.unknowns[n:], 0)
    return jnp.pad(noise, (n, 0))
