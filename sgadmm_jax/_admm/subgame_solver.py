"""Solve one subgame by the Newton driver of `_newton.search`, and say how that went.

`subgames` applies `vmap` to `solve_subgame`. A *round* is one search. Most subgames need a single
one, and the table `_ROUNDS` says what is tried otherwise. The kind of round is data, so that the
linearisation and the Newton step are each compiled once.

The subgame is that of one *block*, which is usually one scenario. If all else fails, *restoration*
leaves out the costs and minimises the violation of the constraints. Farkas's test at that point may
then prove the subgame infeasible.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._kkt.system import Vector
from .._newton.affine import MOST_STEPS
from .._newton.infeasibility import proves_infeasible
from .._newton.linearisation import Linearisation
from .._newton.scaling import Scaling, ScalingScheme, equilibrate
from .._newton.search import Outcome, Search, Task, advance
from .._newton.solver import SubgameSolver
from .._newton.terms import LARGEST_SCALE, Terms, terms_of
from .._results.status import Status
from .._runtime.arrays import positive_or
from .._runtime.control import select, while_loop
from .._runtime.precision import Precision
from .._runtime.scalars import AnyFlag, Code, Count, Flag, Scalar, first_that_applies, table_row
from .blocks import Copies
from .subgame import Subgame

ROUNDING = 30  # In multiples of epsilon. No solver can be asked for a smaller residual.
_MARGIN = 0.03  # A search aims at this part of the goal.
# The range of factors by which one search reduces its error. Above 1e-4, the interior-point method
# would leave slack constraints with multipliers that are small but not zero.
_FINEST_REDUCTION, _COARSEST_REDUCTION = 1e-14, 1e-4


class Accuracy(NamedTuple):
    """How well to solve a subgame. Its residual measures each equation by its own terms.

    Attributes:
        reduction: The solver aims to reduce the residual at the start by this factor.
        tol: If given, it also stops at this residual, and a subgame that ends above it has failed.
            Otherwise one has failed if it ends above both its aim and the default tolerance.
    """

    reduction: float
    tol: Scalar | None = None


# For ADMM as it is printed, whose iterates must be those of exact subgames.
EXACT = Accuracy(reduction=1e-10)


class Kind(enum.IntEnum):
    """A row of `_ROUNDS`.

    Attributes:
        FIRST: The first search, with generous scales.
        REFINE: A search with tight scales, after the first has converged short of the goal.
        RETRY: A cautious search, after a failure.
        REFINE_LAST: A last search with tight scales.
        RESTORE: Minimise the violation of the constraints.
        LOOK: Measure the point at which the last search has ended, and stop.
        CERTIFY: Apply Farkas's test at the point of least violation, and stop.
    """

    FIRST = 0
    REFINE = 1
    RETRY = 2
    REFINE_LAST = 3
    RESTORE = 4
    LOOK = 5
    CERTIFY = 6


class Round(NamedTuple):
    """How a round is tried, and what follows it unless the goal has been met.

    Attributes:
        after_success: The next `Kind`, if the search converges in its own scaling.
        after_failure: The next, if it gives up.
        is_tight: Whether each equation has its own terms as its scale, for those that are small.
        is_cold: Whether the search starts far from the bounds, and takes cautious steps.
        damping: The weight of the proximal term with which it opens, unless the game is affine.
        is_costless: Whether it minimises the violation of the constraints instead.
        is_last: Whether it only looks at the point where the round before has ended.
    """

    after_success: Scalar | float = 0.0
    after_failure: Scalar | float = 0.0
    is_tight: AnyFlag = False
    is_cold: AnyFlag = False
    damping: Scalar | float = 0.0
    is_costless: AnyFlag = False
    is_last: AnyFlag = False


_ROUNDS = {
    Kind.FIRST: Round(after_success=Kind.REFINE, after_failure=Kind.RETRY),
    Kind.REFINE: Round(after_success=Kind.REFINE_LAST, after_failure=Kind.RETRY, is_tight=True),
    Kind.RETRY: Round(
        after_success=Kind.REFINE_LAST, after_failure=Kind.RESTORE, is_cold=True, damping=0.1
    ),
    Kind.REFINE_LAST: Round(after_success=Kind.LOOK, after_failure=Kind.RESTORE, is_tight=True),
    Kind.RESTORE: Round(
        after_success=Kind.CERTIFY,
        after_failure=Kind.CERTIFY,
        is_cold=True,
        damping=1e-3,
        is_costless=True,
    ),
    Kind.LOOK: Round(is_last=True),
    Kind.CERTIFY: Round(is_costless=True, is_last=True),
}


class _Best(NamedTuple):
    """The point of least residual so far, or a proof of infeasibility, with the KKT function."""

    point: Vector
    values: Vector
    residual: Scalar


class _State(NamedTuple):
    """The carry of the loop, each turn of which evaluates the subgame at one trial point.

    Attributes:
        kind: That of the present round, or of the next one if the search has ended.
        softness: How far restoration may violate each constraint for a unit of its multiplier.
        least_terms: What each equation is measured by if all variables are zero. It never grows,
            since beside a pole it would be so large as to hide any error.
        goal: The residual to reach. It is negative until the start has been evaluated.
    """

    search: Search
    kind: Code
    softness: Vector
    least_terms: Vector
    goal: Scalar
    best: _Best
    newton_steps: Count
    is_infeasible: Flag
    is_running: Flag


def solve_subgame(
    subgame: Subgame, start: Copies, solver: SubgameSolver, accuracy: Accuracy, *, is_wanted: Flag
) -> Copies:
    """Solve one subgame from `start`, and return that block's row of the `Copies`.

    After a failure the row has the best point found. After a proof of infeasibility it has the
    point of least violation, and the multipliers that are the proof. A lane of a `vmap` that is not
    wanted takes no turn.
    """
    blocks, point = subgame.blocks, jnp.concatenate([start.decisions, start.multipliers])
    infinity = jnp.full((), jnp.inf, point.dtype)
    first = _State(
        search=Search.starting_at(point, blocks.num_variables, blocks.is_affine),
        kind=jnp.int32(Kind.FIRST),
        softness=jnp.zeros_like(point),
        least_terms=jnp.full_like(point, jnp.inf),
        goal=-infinity,
        best=_Best(point=point, values=jnp.full_like(point, jnp.nan), residual=infinity),
        newton_steps=jnp.int32(0),
        is_infeasible=jnp.array(False),
        is_running=is_wanted,
    )
    last = while_loop(
        lambda state: state.is_running,
        lambda state: _take_turn(subgame, solver, accuracy, state),
        first,
    )

    best = last.best
    outcomes = [
        (last.is_infeasible, Status.INFEASIBLE),
        (best.residual <= _acceptable(accuracy, last.goal), Status.SOLVED),
        (best.residual < jnp.inf, Status.STALLED),
    ]
    decisions, multipliers = subgame.split(best.point)
    stationarity, minus_constraints = subgame.split(best.values)
    return Copies(
        decisions=decisions,
        multipliers=multipliers,
        stationarity=stationarity - subgame.admm_term(decisions),
        constraints=-minus_constraints,
        status=first_that_applies(outcomes, otherwise=int(Status.NONFINITE)),
        newton_steps=last.newton_steps,
    )


def _take_turn(subgame: Subgame, solver: SubgameSolver, accuracy: Accuracy, old: _State) -> _State:
    """Evaluate the subgame at the search's trial, and advance unless there is a reason to stop."""
    blocks, dtype = subgame.blocks, old.goal.dtype
    precision, opens_round = Precision.of(dtype), ~old.search.is_running
    this_round = table_row(_table(blocks.can_prove_infeasible), old.kind, dtype)
    is_costless = jnp.asarray(this_round.is_costless)
    search = old.search.reopen_if(opens_round, 0 if blocks.is_affine else this_round.damping)

    # Multipliers with costs and multipliers without them belong to different problems.
    drops_multipliers = opens_round & (old.kind == int(Kind.RESTORE))
    is_multiplier = np.arange(len(search.trial)) >= blocks.num_variables
    point = jnp.where(drops_multipliers & is_multiplier, 0, search.trial)
    # A start at which a function is not finite often lies on a bound, at the edge of the domain.
    z, multipliers = subgame.split(point)
    inside = jnp.append(blocks.off_bounds(z[None]), multipliers)
    has_been_finite = old.best.residual < jnp.inf
    leaves_bounds = opens_round & (old.kind == int(Kind.RETRY)) & ~has_been_finite
    point = jnp.where(leaves_bounds, inside, point)
    linearisation = subgame.linearise(point, is_costless if blocks.can_prove_infeasible else None)
    terms = terms_of(linearisation)
    scaling = _scaling(
        linearisation, terms, this_round, None if blocks.is_affine else search.damping
    )

    least_terms = linearisation.absolute_system.times_variables(
        jnp.full(blocks.num_variables, precision.least_magnitude, dtype)
    )
    least_terms = jnp.minimum(least_terms, old.least_terms)
    residual = _residual(linearisation, terms, least_terms)
    least_goal = ROUNDING * precision.eps if accuracy.tol is None else accuracy.tol
    first_goal = jnp.fmax(accuracy.reduction * residual, least_goal)
    goal = jnp.where(old.goal < 0, first_goal, old.goal)
    is_infeasible = jnp.array(False)
    if blocks.can_prove_infeasible:
        is_proof = proves_infeasible(
            linearisation, scaling, terms, jnp.asarray(precision.tol, dtype)
        )
        is_infeasible = (old.kind == int(Kind.CERTIFY)) & is_proof
    # Far from the solution all residuals are near one, and the end of a round is the better point.
    supersedes = (
        opens_round & (old.best.residual > _acceptable(accuracy, goal)) & (residual < jnp.inf)
    )
    is_best = (~is_costless & (supersedes | (residual <= old.best.residual))) | is_infeasible
    best = select(
        is_best, _Best(point=point, values=linearisation.kkt_values, residual=residual), old.best
    )

    # Once one round has refined the point, rounding may be all that keeps it from the goal.
    has_refined = opens_round & (old.kind > int(Kind.REFINE))
    is_done = best.residual <= jnp.where(has_refined, _acceptable(accuracy, goal), goal)
    is_running = ~is_done & ~jnp.asarray(this_round.is_last)

    softness = jnp.where(
        opens_round, jnp.where(is_multiplier, scaling.equations**2, 0), old.softness
    )
    wanted = jnp.where(is_costless, 0, _MARGIN * goal / residual)
    reduction = jnp.clip(wanted, _FINEST_REDUCTION, _COARSEST_REDUCTION)
    task = Task(
        reduction=reduction,
        finest_reduction=reduction,
        is_restoring=is_costless,
        softness=jnp.where(is_costless, softness, 0),
        starts_far_inside=this_round.is_cold & opens_round,
        convexify=jnp.array(True),
        may_overshoot=~jnp.asarray(this_round.is_cold),
        max_steps=jnp.where(is_running, MOST_STEPS, 0),
    )
    search = advance(solver, search, linearisation, scaling, terms.present + terms.linear, task)

    has_failed = search.outcome == Outcome.FAILED
    next_kind = jnp.where(has_failed, this_round.after_failure, this_round.after_success)
    return _State(
        search=search,
        kind=jnp.where(search.is_running, old.kind, next_kind.astype(jnp.int32)),
        softness=softness,
        least_terms=jnp.where(is_costless, old.least_terms, positive_or(least_terms, jnp.inf)),
        goal=goal,
        best=best,
        newton_steps=old.newton_steps + search.steps,
        is_infeasible=is_infeasible,
        is_running=is_running,
    )


def _table(can_restore: bool) -> list[Round]:
    """The rows of `_ROUNDS` in order. Without restoration, a failure ends with a last look."""
    rounds = _ROUNDS if can_restore else _ROUNDS | {Kind.RESTORE: _ROUNDS[Kind.LOOK]}
    return [rounds[kind] for kind in Kind]


def _scaling(
    linearisation: Linearisation, terms: Terms, this_round: Round, damping: Scalar | None
) -> Scaling:
    """The subgame's own scaling. The more a search is damped, the less a scale may grow."""
    trust = None
    if damping is not None:
        trust = jnp.where(this_round.is_costless, 1, jnp.clip(1 / damping, 1, LARGEST_SCALE))
    scheme = ScalingScheme(
        has_tight_scales=this_round.is_tight,
        scales_by_own_terms=this_round.is_tight,
        trust=trust,
        is_costless=this_round.is_costless,
    )
    return equilibrate(linearisation, terms, scheme)


def _residual(linearisation: Linearisation, terms: Terms, least_terms: Vector) -> Scalar:
    """The largest error of an equation over its own terms, unless a bound holds its variable.

    It is NaN if a function is not finite.
    """
    n = linearisation.system.num_variables
    total = (
        terms.present
        + linearisation.absolute_system.times_variables(jnp.abs(linearisation.point[:n]))
        + terms.floor
        + least_terms
    )
    unbalanced = jnp.where(
        linearisation.kkt_values == 0, 0, jnp.abs(linearisation.kkt_values) / total
    )
    room = jnp.where(
        linearisation.kkt_values > 0,
        linearisation.point - linearisation.lower,
        linearisation.upper - linearisation.point,
    )
    # A multiplier is on its bound only if it is exactly zero.
    from_bound = jnp.append(room[:n] / linearisation.magnitude, jnp.where(room[n:] > 0, jnp.inf, 0))
    return (jnp.minimum(unbalanced, from_bound) + 0 * linearisation.kkt_values).max()


def _acceptable(accuracy: Accuracy, goal: Scalar) -> Scalar:
    """The largest residual with which a subgame counts as solved."""
    if accuracy.tol is not None:
        return accuracy.tol
    return jnp.maximum(goal, Precision.of(goal.dtype).tol)
