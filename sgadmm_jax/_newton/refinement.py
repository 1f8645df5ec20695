"""Solve the linear system of a derivative by iterative refinement, and tell whether that works.

`sensitivity` sets the system up. Its matrix is singular whenever constraints repeat each other, so
a small proximal term is added before it is factorised, and refinement removes that term again.

Reverse mode transposes the solve, so the solve is kept linear in its right-hand side, and does not
look at its own error. `is_reliable` tries the same steps on a fixed problem instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from .._kkt.system import System, Vector
from .._runtime.control import keep_rolled, mark_varying, varying_axes
from .._runtime.precision import Precision

# If the last step is this small, the error that is left is a few times as much.
_CONVERGED = 1e-3
# The steps along a null space are so many roundings, over the proximal term.
_NULL_NOISE = 3
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class TangentEquations:
    """The equations (K + diag(stiffness)) change + drive = 0, in scaled units.

    They hold for the entries that are not `pinned`. The changes of the others are given.
    """

    def __init__(self, system: System, stiffness: Vector, pinned: Bool[Array, " N+M"]) -> None:
        self.system, self.stiffness, self.pinned = system, stiffness, pinned
        self.precision = Precision.of(stiffness.dtype)
        # Rounding along a null space is divided by this term, so it cannot be much smaller.
        self.proximal = max(self.precision.eps**0.75, 1e-10)
        diagonal = jnp.where(pinned, jnp.inf, stop_gradient(stiffness) + self.proximal)
        self.inverse = system.without_derivatives().factor(diagonal, None).solve

    def solve(self, drive: Vector, given: Vector) -> Vector:
        """The change, which is linear in `drive` and in the `given` changes of pinned entries."""
        change, steps = self._refine(self.system, self.stiffness, drive, given)
        # Where the matrix is singular, each refinement has drifted alike along its null space.
        return change - self.precision.refinements * steps[-1]

    def is_reliable(self, is_reported: Bool[Array, " N"]) -> Bool[Array, ""]:
        """Whether refinement converges on equations whose answer is known to exist.

        If the proximal term swamps a weak direction, or the factors have lost their digits, then
        the variables keep moving. They also do so along a null space, by rounding alone. That is
        told apart by the second step, which is then as small as the later ones.
        Only the variables whose derivatives are reported need to converge.
        """
        system = self.system.without_derivatives()
        stiffness = stop_gradient(self.stiffness)
        precision = self.precision
        answer = jnp.where(self.pinned, 0, self._varied_entries())
        drive = -(system.times(answer) + stiffness * answer)
        _, steps = self._refine(system, stiffness, drive, jnp.zeros_like(drive))
        moves = jnp.where(is_reported[None], jnp.abs(steps[:, : system.num_variables]), 0)
        last, after_first = system.maxima_and_sums([moves[-1], moves[1:].max(0)])
        has_converged = last <= min(precision.tol**0.5, _CONVERGED)
        is_rounding = after_first <= _NULL_NOISE * precision.eps / self.proximal
        return has_converged | is_rounding

    def _varied_entries(self) -> Vector:
        """Numbers of order one, whose mean is not small, and of which no neighbours are alike."""
        block = jax.eval_shape(self.system.block_mean, self.stiffness)
        entries = 2 * (np.arange(1, block.size + 1) * _GOLDEN_RATIO % 1) - 0.5
        return self.system.broadcast(jnp.asarray(entries, block.dtype))

    def _refine(
        self, system: System, stiffness: Vector, drive: Vector, given: Vector
    ) -> tuple[Vector, Float[Array, "refinements N+M"]]:
        """The change after all refinements, and their steps."""

        def refine(change: Vector, _: None) -> tuple[Vector, Vector]:
            error = drive + system.times(change) + stiffness * change
            step = self.inverse(jnp.where(self.pinned, 0, -error))
            return change + step, step

        start = mark_varying(given, varying_axes((given, drive, stiffness, self.pinned)))
        return keep_rolled(jax.lax.scan, refine, start, None, length=self.precision.refinements)
