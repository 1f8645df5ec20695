"""A round's Newton solve of the working game, or of its feasibility problem."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._newton.newton import advance
from .._newton.search import Ending, Search, Subgame, natural_residual
from .._newton.solver import SubgameSolver
from .._problem.linearisation import Frame, Linearisation
from .._problem.units import Precision, Units
from .._runtime.arrays import irregular, largest
from .._runtime.control import choose
from .selection import Selection
from .working_game import Local
from .working_rows import merge_duplicates

# Without costs, every feasible point is an answer. This much damping picks a near one.
_RESTORATION_DAMPING = 1e-3
_MOST_DAMPING = 1e3  # That a round inherits from the last.
_NUDGE = 1e-6  # A push at its first step, off a maximum of the violation.
_SAMPLED_REDUCTION = 1e-3


class Polish(NamedTuple):
    """The state of a round.

    Attributes:
        expected: The sample's pseudogradient at the trial point.
        infeasible: Whether the multipliers of a restoration prove that no point is feasible.
    """

    game: Subgame
    search: Search
    expected: Float[Array, " n"]
    infeasible: Bool[Array, ""]

    @property
    def searching(self) -> Bool[Array, ""]:
        return self.search.ending == Ending.RUNNING

    @property
    def restoring(self) -> Bool[Array, ""]:
        return self.game.softness > 0

    @classmethod
    def idle(cls, point: np.ndarray, n: int) -> "Polish":
        zero = np.zeros((), point.dtype)
        game = Subgame(point, point, zero, zero, zero)  # type: ignore[arg-type]
        return cls(game, Search.at(point, n, active=False), point[:n], np.False_)  # type: ignore[arg-type]


def open_round(
    frame: Frame,
    selection: Selection,
    point: Float[Array, " n+r"],
    at: Linearisation,
    length: Float[Array, " n"],
    span: Float[Array, " n"],
    last: Polish,
    reduction: Float[Array, ""],
    damping: Float[Array, ""],
    sampled: Bool[Array, ""],
    restoring: Bool[Array, ""],
    active: Bool[Array, ""],
) -> Polish:
    """Set out from `point`, with at least this `damping`, in a box of `WIDEST` times `span`.

    When `restoring`, the aim is only to minimise the violation. If the costs are `sampled`,
    there is no use in following them more closely than they are right.
    """
    x, multipliers = jnp.split(point, [len(frame.lower)])
    enabled, multipliers = merge_duplicates(selection, at, multipliers, length)
    game = Subgame.around(frame, x, span, enabled, jnp.where(restoring, 1e-12, reduction))
    game = game._replace(
        softness=restoring.astype(x.dtype),
        reduction=jnp.where(sampled & ~restoring, _SAMPLED_REDUCTION, game.reduction),
    )
    # Faint damping guards nothing, and would shorten steps by less than the residual can show.
    spent = last.restoring | (last.search.damping < Precision.of(x.dtype).eps ** 0.5)
    damping = jnp.clip(jnp.where(spent, 0, last.search.damping), damping, _MOST_DAMPING)
    search = Search.at(
        jnp.concatenate([x, jnp.where(restoring, 0, multipliers)]),
        len(x),
        jnp.where(restoring, _RESTORATION_DAMPING, damping),
        active,
    )
    # A search's first step reads nothing of its line.
    return last._replace(game=game, search=search._replace(line=last.search.line))


def polish_step(
    solver: SubgameSolver,
    frame: Frame,
    polish: Polish,
    local: Local,
    units: Units,
    failures: Int[Array, ""],
    trusting: Bool[Array, ""],
) -> Polish:
    """Take in the linearisation at the trial point, and propose the next."""
    game, search, restoring, n = polish.game, polish.search, polish.restoring, len(frame.lower)
    first, at = search.trials == 0, local.at
    # A restoration keeps the rows' first units, since they weigh the violations.
    row = jnp.where(first, units.row, search.line.units[1, n:])
    length = jnp.minimum(units.length, jnp.maximum(jnp.abs(search.trial[:n]), 1))
    units = units._replace(price=units.price * _emphasis(frame, failures, row.dtype))
    units = choose(restoring, Units(length, 1 / length, row, 1 / row), units)
    # No step can mend a row of fixed variables, so an error that is tolerated must not block one.
    inert = jnp.abs(at.jacobian) @ (frame.lower < frame.upper).astype(row.dtype) == 0
    tolerated = inert & (jnp.abs(at.rows) <= Precision.of(row.dtype).tol * row) & ~restoring
    at = at._replace(
        rows=jnp.where(tolerated, 0, at.rows),
        gradient=jnp.where(restoring, first * _NUDGE * irregular(length) / length, at.gradient),
        curvature=jnp.where(restoring, jnp.where(first, 0, local.bending), at.curvature),
    )
    frame = frame._replace(
        player=jnp.where(restoring, 0, frame.player),
        owner=None if frame.owner is None else jnp.where(restoring, -1, frame.owner),
    )
    after = advance(solver, frame, game, search, at, units, trusting & ~restoring, pivoting=True)
    after = _unchecked(game, after, local.affine & ~restoring)
    expected = at.gradient + local.costs.curvature @ (after.trial - search.trial)[:n]
    settled = restoring & (after.ending == Ending.CONVERGED)
    return Polish(
        game, after, expected, settled & _proves_infeasible(frame, search.trial, at, units.length)
    )


def _unchecked(game: Subgame, search: Search, affine: Bool[Array, ""]) -> Search:
    """An affine game is solved once its linearisation is."""
    line, eps = search.line, Precision.of(search.goal.dtype).eps
    left = natural_residual(game, line.target, line.values + line.change, line.units)
    done = affine & (search.fraction == 1) & (largest(jnp.abs(left)) <= search.goal + eps**0.75)
    done &= search.ending == Ending.RUNNING
    return search._replace(ending=jnp.where(done, Ending.CONVERGED, search.ending))


def _emphasis(frame: Frame, failures: Int[Array, ""], dtype: np.dtype) -> Array | float:
    """Favour other players' own multipliers after each failure.

    Players who each own a copy of one row can split its price in many ways, and the even split
    that a first attempt heads for may be no equilibrium.
    """
    if frame.owner is None:
        return 1.0
    favour = jnp.where(frame.owner >= 0, jnp.cos(2.4 * frame.owner.astype(dtype)), 0)
    strength = jnp.where(failures % 2 == 1, 1, -1) * jnp.minimum((failures + 1) // 2, 2)
    return 10 ** (strength.astype(dtype) * favour)


def _proves_infeasible(frame: Frame, point: Array, at: Linearisation, length: Array) -> Array:
    """Farkas's test: the multipliers' mix of the rows stays positive far around the point.

    A convex function lies above its tangent, so the tangent's least value settles it.
    """
    (x, multipliers), precision = jnp.split(point, [len(length)]), Precision.of(point.dtype)
    slope = multipliers @ at.jacobian
    room = jnp.where(slope > 0, x - frame.lower, frame.upper - x)
    room = jnp.minimum(room, length / precision.tol**0.5)
    rounding = 10 * precision.eps * (jnp.abs(at.jacobian) @ (jnp.abs(x) + precision.floor * length))
    margins = jnp.concatenate(
        [multipliers * at.rows / 2 - jnp.abs(multipliers) * rounding, -jnp.abs(slope) * room]
    )
    return margins.sum() > 0
