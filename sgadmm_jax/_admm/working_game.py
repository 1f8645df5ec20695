"""The small game that stands in for the whole one during a round, and its Newton polish."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import choose
from .._problem import Problem
from .._residual import Precision, Sizes
from .._selection import Selection
from .._subgame.newton import Outcome, solve_subgame
from .._subgame.solver import SubgameSolver
from .._subgame.subgame import Linearisation, Subgame, finite_part
from .._survey import Survey
from .plan import Plan
from .sample import Sample, mean_of
from .screening import WorkingSet
from .working_rows import WorkingRows


class Move(NamedTuple):
    """Where a round went. `infeasible` means that the multipliers prove it."""

    x: Float[Array, " n"]
    multipliers: Float[Array, "k m"]
    converged: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    consensus_iterations: Int[Array, ""]
    newton_steps: Int[Array, ""]


class WorkingGame:
    """The working set's rows, and the costs of a sample shifted to be exact at `x`.

    Attributes:
        at: Its linearisation at `x`.
        sure: The same with the curvature of real scenarios alone, for judging `x`.
    """

    def __init__(
        self,
        problem: Problem,
        x: Float[Array, " n"],
        working: WorkingSet,
        seen: Survey,
        sample: Sample,
        row_weight: Float[Array, " m"],
    ) -> None:
        self.problem, self.x, self.seen, self.sample = problem, x, seen, sample
        self.working, self.rows = working, WorkingRows(problem, x, working, row_weight)
        self.multipliers = self.rows.selection.take(working.multipliers)

        def terms(z: Array) -> tuple[Any, Any]:
            sums, weight = sample.sums(z)
            values = (*self.rows.terms(z, self.multipliers, jnp.array(False)), sums)
            return values, (*values, weight)

        derivatives, (rows, force, sums, weight) = jax.jacfwd(terms, has_aux=True)(x)
        jacobian, bending, slopes = jax.tree.map(finite_part, derivatives)
        self.controlled = sample.may_control(sums, slopes, weight)
        self.shift = seen.gradient - mean_of(sums, weight, self.controlled)
        curvature = bending + mean_of(slopes, weight, self.controlled)
        self.at = Linearisation(seen.gradient + force, rows, curvature, jacobian)
        self.sure = self.at._replace(curvature=bending + sample.sure_curvature(slopes, weight))

    def polish(
        self,
        solver: SubgameSolver,
        sizes: Sizes,
        plan: Plan,
        reduction: Float[Array, ""],
        restoring: Bool[Array, ""],
        active: Bool[Array, ""],
    ) -> Move:
        """Solve this game by Newton's method. When `restoring`, only minimise its violation."""
        model, selection = self.problem.model, self.rows.selection
        length = jnp.where(restoring, sizes.reach, sizes.length)

        def evaluate(z: Array, multipliers: Array) -> tuple[Array, Array]:
            rows, force = self.rows.terms(z, multipliers, restoring)
            gradient = mean_of(*self.sample.sums(z), self.controlled) + self.shift
            return force + jnp.where(restoring, 0, gradient), rows

        enabled, multipliers = self.rows.merge_duplicates(self.at, self.multipliers, length)
        subgame = Subgame(
            evaluate,
            model.lower,
            model.upper,
            selection.by_row(model.is_equality),
            enabled,
            selection.by_row(model.acts_on) | restoring,
            jnp.where(restoring, 0, model.player_of_variable),
            length,
            restoring,
            _emphasis(selection, model.owner_of_row, plan.failures, length.dtype),
            jnp.where(restoring, jnp.inf, plan.trust),
        )
        given = (self.at.stationarity, self.at.curvature, multipliers)
        stationarity, curvature, multipliers = choose(
            restoring, jax.tree.map(jnp.zeros_like, given), given
        )
        at = self.at._replace(stationarity=stationarity, curvature=curvature)
        reduction, cold = jnp.where(restoring, 1e-14, reduction), plan.failed | plan.restored
        outcome = solve_subgame(solver, subgame, self.x, multipliers, at, reduction, cold, active)
        infeasible = restoring & _proves_infeasible(subgame, outcome, self.at)
        # Multipliers of a restoration say nothing about the game, unless they are the proof.
        multipliers = jnp.where(restoring & ~infeasible, 0, outcome.multipliers)
        return Move(
            jnp.where(infeasible, outcome.decisions, outcome.blocked),
            selection.spread(multipliers),
            outcome.converged,
            infeasible,
            jnp.int32(0),
            outcome.steps,
        )


def _emphasis(
    selection: Selection, owner: np.ndarray, failures: Int[Array, ""], dtype: np.dtype
) -> Float[Array, " r"] | float:
    """Favour other players' own multipliers after each failure.

    Players who each own a copy of one row can split its price in many ways, and the even split
    that a first attempt heads for may be no equilibrium.
    """
    if (owner < 0).all():
        return 1.0
    favour = selection.by_row(np.where(owner >= 0, np.cos(2.4 * owner), 0).astype(dtype))
    strength = jnp.where(failures % 2 == 1, 1, -1) * jnp.minimum((failures + 1) // 2, 2)
    return 10 ** (strength.astype(dtype) * favour)


def _proves_infeasible(subgame: Subgame, outcome: Outcome, at: Linearisation) -> Bool[Array, ""]:
    """Farkas's test: the multipliers' mix of the rows stays positive far around the point.

    A convex function lies above its tangent, so the tangent's least value settles it.
    """
    z, multipliers, slope, rows = outcome[:4]
    precision = Precision.of(z.dtype)
    room = jnp.where(slope > 0, z - subgame.lower, subgame.upper - z)
    room = jnp.minimum(room, subgame.length / precision.tol**0.5)
    mix = multipliers @ rows
    rounding = 10 * precision.eps * jnp.abs(multipliers) @ (jnp.abs(at.jacobian) @ jnp.abs(z))
    return mix - jnp.abs(slope) @ room > mix / 2 + rounding
