"""The linear equations of one step on a linearised game, which both subgame solvers share.

`affine` solves for the step d from the present point, with a slack s and a dual v for each bound. G
and K are the scaled KKT function and matrix. The slacks are s_0 before any step, and E takes a step
to their changes (see `pairs`). With a diagonal damping R, the solution must make two linear
residuals zero:

    r_e = G + (K + R) d - E' v       for the equations,
    r_s = s_0 + E d - s              for the slacks.

It must also meet s >= 0, v >= 0 and s v = 0. A `SubgameSolver` replaces those three conditions by a
smooth equation. Linearised, that equation takes the form

    dv = offset - ratio * ds,        with a ratio that is not negative.

Write dd, ds and dv for the changes of d, s and v. Newton's step also has ds = E dd + r_s, and
eliminating ds and dv leaves a system in dd alone:

    (K + R + E' diag(ratio) E) dd = E' (offset - ratio * r_s) - r_e.

E' diag(ratio) E is diagonal, so this is the KKT matrix plus a diagonal, which `_kkt` factorises. A
solver only chooses the ratios and the offsets, and may try several offsets on one factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._kkt.system import Factorisation, System, Vector
from .._runtime.scalars import Flag, Scalar
from .linearisation import Mask
from .pairs import Bounds, Pairs, PerPair


class Residuals(NamedTuple):
    """The linear residuals at an iterate.

    Attributes:
        equations: r_e, which is zero for a fixed unknown.
        slacks: r_s, which is zero for an infinite bound.
    """

    equations: Vector
    slacks: PerPair


class Damping(NamedTuple):
    """The diagonal R that is added to the scaled KKT matrix. It does change the game's solution.

    Attributes:
        variables: Levenberg and Marquardt's proximal weight for the variables.
        multipliers: That for the multipliers.
        softness: How far each constraint may be violated, for each unit of its multiplier.
    """

    variables: Scalar
    multipliers: Scalar
    softness: Vector

    def diagonal(self, is_variable: Mask, shift: Scalar) -> Vector:
        """The entries of R, with a `shift` added to those of the variables."""
        return jnp.where(is_variable, self.variables + shift, self.multipliers + self.softness)


class Direction(NamedTuple):
    """A solution of the step's equations.

    Attributes:
        unknowns: dd.
        pairs: ds and dv.
    """

    unknowns: Vector
    pairs: Pairs


class StepEquations(NamedTuple):
    """The equations of a step from one iterate, before a solver has chosen the ratios.

    Attributes:
        system: The scaled KKT matrix K.
        bounds: The layout of the pairs, with the products by E.
        is_variable: Which unknowns are variables.
        is_free: Which unknowns are not fixed.
        step: The iterate's d.
        residuals: Its r_e and r_s.
        residual_norm: About the largest of their entries.
        damping: R, apart from the shift.
        shift: What inertia corrections have added to R so far, for the variables.
        proximal: A tiny diagonal for the matrix alone. It does not enter r_e, so it moves no
            solution.
        convexify: Whether the factorisation applies the inertia correction.
    """

    system: System
    bounds: Bounds
    is_variable: Mask
    is_free: Mask
    step: Vector
    residuals: Residuals
    residual_norm: Scalar
    damping: Damping
    shift: Scalar
    proximal: Vector
    convexify: Flag | None

    def factor(self, ratio: PerPair, *, regularisation: Scalar | float) -> "FactoredEquations":
        """Factorise K + R + E' diag(ratio) E, with a `regularisation` added for the variables."""
        damping = self.damping.diagonal(self.is_variable, self.shift + regularisation)
        diagonal = damping + (self.proximal + self.bounds.total(ratio))
        factors = self.system.factor(jnp.where(self.is_free, diagonal, jnp.inf), self.convexify)
        return FactoredEquations(
            equations=self,
            ratio=ratio,
            factors=factors,
            reduced_residual=self.bounds.net(ratio * self.residuals.slacks)
            + self.residuals.equations,
        )


class FactoredEquations(NamedTuple):
    """The equations of a step, factorised for one choice of the ratios.

    Attributes:
        equations: The equations.
        ratio: The ratios.
        factors: The factorisation. Its `shift` must be added to the iterate's.
        reduced_residual: r_e + E' (ratio * r_s), which is the same for all offsets.
    """

    equations: StepEquations
    ratio: PerPair
    factors: Factorisation
    reduced_residual: Vector

    def solve(self, offset: PerPair, *, regularisation: Scalar | float) -> Direction:
        """Newton's direction for one choice of the offsets.

        For this direction only, the variables' equations get the term `regularisation` times d,
        which draws them back towards the point of the linearisation. They also get that term for
        any new shift of the inertia correction, which r_e does not have yet.
        """
        equations, bounds = self.equations, self.equations.bounds
        added_damping = jnp.where(equations.is_variable, self.factors.shift + regularisation, 0)
        rhs = bounds.net(offset) - self.reduced_residual - added_damping * equations.step
        change = self.factors.solve(rhs)
        d_slack = bounds.to_pairs(change) + equations.residuals.slacks
        d_dual = offset - self.ratio * d_slack
        return Direction(unknowns=change, pairs=Pairs(slack=d_slack, dual=d_dual))
