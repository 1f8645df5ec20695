"""The subgame solver that applies Newton's method to the smoothed Fischer-Burmeister function.

It solves a linearised game, as an alternative to the interior-point method. Each bound has a slack
s and a dual v. For a smoothing parameter t, which the code calls the `level`,

    phi(s, v, t) = s + v - sqrt(s^2 + v^2 + 2 t^2)

is zero exactly where s >= 0, v >= 0 and s v = t^2. So complementarity is phi = 0 at t = 0, and the
pairs need not stay positive on the way there. Write root for the square root. Newton's equation is

    phi + (1 - s / root) ds + (1 - v / root) dv - (2 t / root) dt = 0.

Each step first chooses dt, so that t falls along with the residual. Solving for dv then gives the
form dv = offset - ratio * ds that `step_equations` solves. Since phi is not linear, the step ends
with a line search on the sum of the squares of all residuals, and of t.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.scalars import AnyFlag, Scalar
from .pairs import Pairs, PerPair
from .solver import SolverStep, SubgameSolver
from .step_equations import Direction, StepEquations

# The step lengths that the line search compares. They run from one down to about 1e-7.
_STEP_LENGTHS = [0.6**k for k in range(6)] + [0.04 * 0.25**k for k in range(10)]
# A step aims to bring t down to the residual times a factor. That factor is the square root of the
# residual, kept between these two.
_LEAST_LEVEL_FACTOR = 1e-3
_MOST_LEVEL_FACTOR = 0.1
# The derivative of phi in v is a divisor, and can vanish. So epsilon to this power is added to it.
_LEAST_DERIVATIVE_POWER = 0.6


class FischerBurmeister(SubgameSolver):
    """Solve subgames by Newton's method on the Fischer-Burmeister equations.

    The equations are smoothed, so that a step sees slack constraints before it meets them. The
    smoothing is one more unknown, driven to zero along with the residual.
    """

    def _start(self, guess: Pairs, level: Scalar) -> Pairs:
        """The guess's slacks, and its duals only for the bounds that seem to bind."""
        seems_to_bind = guess.dual > guess.slack
        return Pairs(slack=guess.slack, dual=jnp.where(seems_to_bind, guess.dual, 0))

    def _step(
        self, equations: StepEquations, pairs: Pairs, level: Scalar, *, may_overshoot: AnyFlag
    ) -> SolverStep:
        slack, dual = pairs
        is_present = equations.bounds.is_present
        eps = float(jnp.finfo(slack.dtype).eps)
        phi = jnp.where(is_present, _phi(pairs, level), 0)
        d_level = _change_of_level(equations, phi, level)

        root = _root(pairs, level)
        phi_by_slack = _root_minus(root, slack, dual**2 + 2 * level**2) / root
        phi_by_dual = _root_minus(root, dual, slack**2 + 2 * level**2) / root
        phi_by_dual += eps**_LEAST_DERIVATIVE_POWER
        ratio = jnp.where(is_present, phi_by_slack / phi_by_dual, 0)
        offset = jnp.where(is_present, (2 * level * d_level / root - phi) / phi_by_dual, 0)
        factored = equations.factor(ratio, regularisation=0)
        direction = factored.solve(offset, regularisation=0)

        length = _best_step_length(equations, pairs, level, direction, d_level)
        return SolverStep(
            change=length * direction.unknowns,
            pairs=_move(pairs, direction, length),
            level=level + length * d_level,
            shift=factored.factors.shift,
        )


def _change_of_level(equations: StepEquations, phi: PerPair, level: Scalar) -> Scalar:
    """The dt that takes t to a small fraction of the largest residual. It never raises t.

    The residuals are those of the linear equations, phi, and t itself. The fraction shrinks with
    them, and t stays above epsilon squared.
    """
    eps = float(jnp.finfo(phi.dtype).eps)
    largest_phi = equations.system.largest(jnp.abs(phi))
    residual = jnp.maximum(jnp.maximum(equations.residual_norm, level), largest_phi)
    wanted = residual * jnp.clip(jnp.sqrt(residual), _LEAST_LEVEL_FACTOR, _MOST_LEVEL_FACTOR)
    return jnp.minimum(jnp.maximum(wanted, eps**2) - level, 0)


def _best_step_length(
    equations: StepEquations, pairs: Pairs, level: Scalar, direction: Direction, d_level: Scalar
) -> Scalar:
    """Of the fixed `_STEP_LENGTHS`, the alpha that minimises the merit function

        (1 - alpha)^2 |r|^2 + |phi(s + alpha ds, v + alpha dv, t + alpha dt)|^2 + (t + alpha dt)^2.

    Here r has the residuals of the linear equations, which fall in proportion to the step. So
    trying a length takes no product with the matrix.
    """
    system, residuals = equations.system, equations.residuals
    linear_merit = system.sum(residuals.equations**2) + system.sum(residuals.slacks**2)

    def merit(length: Scalar) -> Scalar:
        new_level = level + length * d_level
        phi = _phi(_move(pairs, direction, length), new_level)
        phi_merit = system.sum(jnp.where(equations.bounds.is_present, phi, 0) ** 2)
        return (1 - length) ** 2 * linear_merit + phi_merit + new_level**2

    lengths = jnp.asarray(_STEP_LENGTHS, pairs.slack.dtype)
    return lengths[jnp.argmin(jax.vmap(merit)(lengths))]


def _move(pairs: Pairs, direction: Direction, length: Scalar) -> Pairs:
    return Pairs(
        slack=pairs.slack + length * direction.pairs.slack,
        dual=pairs.dual + length * direction.pairs.dual,
    )


def _phi(pairs: Pairs, level: Scalar) -> PerPair:
    """The smoothed Fischer-Burmeister function s + v - sqrt(s^2 + v^2 + 2 t^2)."""
    slack, dual = pairs
    return -_root_minus(_root(pairs, level), slack + dual, 2 * (level**2 - slack * dual))


def _root(pairs: Pairs, level: Scalar) -> PerPair:
    return jnp.sqrt(pairs.slack**2 + pairs.dual**2 + 2 * level**2)


def _root_minus(root: Array, value: Array, difference_of_squares: Array) -> Array:
    """root - value without cancellation, given root^2 - value^2 as well."""
    return jnp.where(value > 0, difference_of_squares / (root + value), root - value)
