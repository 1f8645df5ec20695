"""Solve the linear system of a derivative by iterative refinement, and tell whether that works.

`sensitivity` sets up the system A dz + forcing = 0, where A is the KKT matrix plus a diagonal. A is
singular whenever constraints repeat each other. So a small proximal term p is added before it is
factorised, and refinement removes that term again:

    dz <- dz - (A + p I)^-1 (A dz + forcing),        a fixed number of times.

Reverse mode transposes the solve, so the solve is kept linear in its right-hand side, and does not
look at its own error. `is_reliable` tries the same steps on a fixed problem instead.

A vector has N entries for the variables, and then M for the multipliers.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._kkt.system import System, Vector
from .._runtime.control import keep_rolled, mark_varying, varying_axes
from .._runtime.precision import Precision
from .._runtime.scalars import Flag
from .linearisation import Mask

# Refinement has converged if its last step is at most this, and at most the root of the default
# tolerance. The error that is left is then a few times as much.
_CONVERGED_STEP = 1e-3
# The steps along a null space are so many epsilons, divided by the proximal term.
_NULL_SPACE_ROUNDINGS = 3
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def proximal_term(precision: Precision) -> float:
    """What is added to the diagonal of a scaled KKT matrix that may be singular.

    Rounding along a null space is divided by this term, so it cannot be much smaller.
    """
    return max(precision.eps**0.75, 1e-10)


class TangentEquations:
    """The scaled equations (K + diag(diagonal)) change + forcing = 0, already factorised.

    They hold for the unknowns that are not *pinned*. The changes of the pinned ones are prescribed.
    """

    def __init__(self, system: System, diagonal: Vector, is_pinned: Mask) -> None:
        self.system = system
        self.diagonal = diagonal
        self.is_pinned = is_pinned
        self.precision = Precision.of(diagonal.dtype)
        self.proximal = proximal_term(self.precision)
        regularised = jnp.where(is_pinned, jnp.inf, stop_gradient(diagonal) + self.proximal)
        self.solve_regularised = system.without_derivatives().factor(regularised, None).solve

    def solve(self, forcing: Vector, prescribed: Vector) -> Vector:
        """The change, which is linear in `forcing` and in the `prescribed` changes.

        `prescribed` must be zero for an unknown that is not pinned.
        """
        change, steps = self._refine(self.system, self.diagonal, forcing, prescribed)
        # Where the matrix is singular, every refinement has drifted by the same step along its null
        # space. The last step consists of nothing else, so it shows what to take off.
        return change - self.precision.num_refinements * steps[-1]

    def is_reliable(self, is_reported: Bool[Array, " N"]) -> Flag:
        """Whether refinement converges on equations whose answer is known to exist.

        If the proximal term swamps a weak direction, or the factors have lost their digits, then
        the variables keep moving. They also do so along a null space, by rounding alone. That is
        told apart by the second step, which is then as small as those after it.

        Only the variables whose derivatives are reported need to converge.
        """
        system = self.system.without_derivatives()
        diagonal = stop_gradient(self.diagonal)
        known_answer = jnp.where(self.is_pinned, 0, self._irregular_entries())
        forcing = -(system.times(known_answer) + diagonal * known_answer)
        _, steps = self._refine(system, diagonal, forcing, jnp.zeros_like(forcing))

        moves = jnp.where(is_reported[None], jnp.abs(steps[:, : system.num_variables]), 0)
        last, largest_after_first = system.maxima_and_sums([moves[-1], moves[1:].max(0)])
        has_converged = last <= min(self.precision.tol**0.5, _CONVERGED_STEP)
        null_space_step = _NULL_SPACE_ROUNDINGS * self.precision.eps / self.proximal
        return has_converged | (largest_after_first <= null_space_step)

    def _irregular_entries(self) -> Vector:
        """Numbers of order one, whose mean is not small, and of which no neighbours are alike."""
        one_block = jax.eval_shape(self.system.block_mean, self.diagonal)
        entries = 2 * (np.arange(1, one_block.size + 1) * _GOLDEN_RATIO % 1) - 0.5
        return self.system.broadcast(jnp.asarray(entries, one_block.dtype))

    def _refine(
        self, system: System, diagonal: Vector, forcing: Vector, prescribed: Vector
    ) -> tuple[Vector, Float[Array, "refinements N+M"]]:
        """The change after all refinements, and the step that each of them took."""

        def refine_once(change: Vector, _: None) -> tuple[Vector, Vector]:
            residual = forcing + system.times(change) + diagonal * change
            step = self.solve_regularised(jnp.where(self.is_pinned, 0, -residual))
            return change + step, step

        axes = varying_axes((prescribed, forcing, diagonal, self.is_pinned))
        start = mark_varying(prescribed, axes)
        return keep_rolled(
            jax.lax.scan, refine_once, start, None, length=self.precision.num_refinements
        )
