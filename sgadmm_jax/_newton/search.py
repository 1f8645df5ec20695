"""Josephy's Newton method: solve the linearised game, and search along the step to its solution.

This is the one Newton driver. `_loop.newton` uses it for whole games, and `_admm.subgame_solver`
for subgames. It never evaluates a game itself. Its caller does that, in a loop like this:

    search = Search.starting_at(point, ...).reopen_if(True, damping)
    while search.is_running:
        linearisation = linearise(search.trial)
        search = advance(solver, search, linearisation, ...)

Each call of `advance` judges the trial point by the rules of `line_search`. If it accepts the
point, it solves the game linearised there (see `affine`), and that solution is the next trial.
Otherwise the next trial lies nearer to the last accepted point, on the same line.

The search measures its *error* as the largest entry of the scaled *natural residual*, which is
z - clip(z - G, lower, upper) for the point z and the KKT function G. It has converged once it has
reduced that by a given factor. That is not the test for `SOLVED`, which is in `stopping`.

An affine game equals its linearisation. So it needs no line search, and one call solves it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from .._kkt.system import Vector
from .._runtime.control import select
from .._runtime.scalars import AnyFlag, Code, Count, Flag, Scalar
from .affine import MOST_STEPS, ROUNDINGS, AffineGame, AffineIterate, Request
from .line_search import Line, Verdict, judge_trial, natural_residual, next_damping
from .linearisation import Linearisation
from .scaling import Scaling
from .solver import SubgameSolver

# The longest step, in multiples of a variable's scale. It is not a round number, or a periodic
# function could look linear over it.
LARGEST_RADIUS = 1e4 + math.pi
# A search that has not converged after so many trial points has failed.
_MOST_TRIALS = 100
# A rejected step is shortened by this factor. The search fails once a step that is not long would
# be shorter than the second fraction of its line.
_BACKTRACK = 0.3
_SHORTEST_FRACTION = 1e-6
# The largest *forcing term*, which is the fraction of the error that a linearised game's solution
# may keep. For a game that is not affine, it also shrinks the estimate of the distance to that
# solution, which is the `level` at which the solver starts.
_MOST_FORCING = 0.3
# The forcing term is divided by one plus so many times the damping. A damped step is short, and
# what is left of the barrier must not outweigh it.
_FORCING_PER_DAMPING = 30
# A linearised game need not be solved further than to the search's goal, divided by this.
_GOAL_MARGIN = 10
# The answer to a linearised game is of use if it keeps at most this fraction of the error.
_USEFUL_REDUCTION = 0.1
# Below epsilon to this power, an error may be no more than rounding.
_ROUNDING_POWER = 0.6


class Outcome:
    """The codes for how a search stands.

    Attributes:
        RUNNING: It wants the game linearised at its trial point.
        CONVERGED: It has ended without failing, as it does when it reaches its goal.
        FAILED: It has given up.
        DAMPED: An affine game has been solved only with a shortened step, either by the inertia
            correction or along a ray. Many more such steps may follow.
        INTERRUPTED: It has spent its budget of steps before reaching its goal.
    """

    RUNNING = 0
    CONVERGED = 1
    FAILED = 2
    DAMPED = 3
    INTERRUPTED = 4


class Task(NamedTuple):
    """What the caller wants of a search.

    Attributes:
        reduction: The factor by which to reduce the error at the first point.
        finest_reduction: The factor to aim for in a step whose linearisation turns out to be exact.
        is_restoring: Whether the costs have been left out, in order to minimise the violation.
        softness: How far each constraint may be violated for each unit of its multiplier. With no
            costs, the solution then minimises the squared violation.
        starts_far_inside: Whether the solver should start far from the bounds, however small the
            error is. A small error may hide a distant solution.
        start_depth: If it does not start far inside, the solver starts at this multiple of the
            scaled error from the bounds.
        radius: The longest step, in multiples of each variable's scale.
        convexify: Whether to add the damping that makes each player's problem convex. With `None`,
            the code for that is not even traced.
        may_overshoot: Whether the interior-point method may take slacks and duals a little past
            zero.
        max_steps: The most steps, or factorisations, on one linearised game.
        budget: The steps that are left for the whole search, or `None` for no such limit. When they
            are spent, it ends after its next full step that was well predicted. In an affine game
            it ends at the solver's iterate.
        may_skip_last_trial: Whether to end without judging a trial that should be within the goal.
            That saves a linearisation if the caller will make its own at that point anyway.
        steps_between_pauses: After so many steps on one linearised game, `advance` returns and
            keeps its place. The search must then have a `paused` iterate.
    """

    reduction: Scalar | float
    finest_reduction: Scalar | float
    is_restoring: AnyFlag = False
    softness: Vector | float = 0.0
    starts_far_inside: AnyFlag = False
    start_depth: Scalar | float = 1.0
    radius: Scalar | float = LARGEST_RADIUS
    convexify: AnyFlag | None = None
    may_overshoot: AnyFlag = True
    max_steps: Count | int = MOST_STEPS
    budget: Count | None = None
    may_skip_last_trial: AnyFlag = False
    steps_between_pauses: int | None = None


class Search(NamedTuple):
    """The state of Newton's method.

    Attributes:
        trial: The point at which the caller should next linearise the game.
        line: The line on which the trial lies, or `None` if the game is affine.
        fraction: How far along the line the trial is. It is zero before the first step.
        damping: Levenberg and Marquardt's proximal weight, for the scaled game.
        goal: The error at which the search has converged.
        trials: The number of trial points so far.
        steps: The solver's steps in the last call of `advance`. Each is one factorisation.
        outcome: The `Outcome`.
        paused: Where the solve of a linearised game has paused, or `None` if it never pauses. An
            iterate with no steps means that no solve is under way.
    """

    trial: Vector
    line: Line | None
    fraction: Scalar
    damping: Scalar
    goal: Scalar
    trials: Count
    steps: Count
    outcome: Code
    paused: AffineIterate | None = None

    @classmethod
    def starting_at(cls, point: Vector, variables: int, is_affine: bool) -> "Search":
        """A search that is not running, until `reopen_if` opens it. Its line is a placeholder.

        Args:
            point: The first trial.
            variables: How many of its entries are variables.
            is_affine: Whether the game is affine.
        """
        zero = jnp.zeros((), point.dtype)
        ones = jnp.ones_like(point)
        no_count = jnp.int32(0)
        line = Line(
            base=point,
            target=point,
            kkt_values=point,
            predicted_change=point,
            gradient=point[:variables],
            scaling=Scaling(unknowns=ones, equations=ones),
            error=zero,
            longest_move=zero,
        )
        return cls(
            trial=point,
            line=None if is_affine else line,
            fraction=zero,
            damping=zero,
            goal=zero,
            trials=no_count,
            steps=no_count,
            outcome=no_count + Outcome.CONVERGED,
        )

    @property
    def is_running(self) -> Flag:
        return self.outcome == Outcome.RUNNING

    def reopen_if(self, condition: AnyFlag, damping: Scalar | float) -> "Search":
        """If the condition holds, begin a new search from wherever the game is next linearised."""
        return self._replace(
            fraction=jnp.where(condition, 0, self.fraction),
            damping=jnp.where(condition, damping, self.damping),
            trials=jnp.where(condition, 0, self.trials),
            outcome=jnp.where(condition, Outcome.RUNNING, self.outcome),
        )


class _Review(NamedTuple):
    """What a search makes of its trial point.

    Attributes:
        error: The error there.
        goal: The error at which the search has converged.
        verdict: That of the line search.
        damping: The damping for the next linearised game, if the point is accepted.
        forcing: The fraction of the error that the solution of that game may keep.
        is_first: Whether the point is the search's start, so that there is no line yet.
        is_accepted: Whether the search moves to the point.
        is_interrupted: Whether the search ends here only because its budget is spent.
        goes_on: Whether the search needs another trial.
    """

    error: Scalar
    goal: Scalar
    verdict: Verdict
    damping: Scalar
    forcing: Scalar
    is_first: Flag
    is_accepted: Flag
    is_interrupted: Flag
    goes_on: Flag


def advance(
    solver: SubgameSolver,
    search: Search,
    linearisation: Linearisation,
    scaling: Scaling,
    term_totals: Vector,
    task: Task,
) -> Search:
    """Accept the trial point and find a new line from it, or go back along the old line.

    Args:
        solver: The method for the linearised game.
        search: The state of the search.
        linearisation: The game at the search's trial point.
        scaling: The scales at that point.
        term_totals: The size of all the terms of each equation there, which sets its rounding.
        task: What the caller wants.
    """
    # A soft constraint h <= 0 with the multiplier mu becomes h <= softness * mu.
    softened_values = linearisation.kkt_values + task.softness * linearisation.point
    linearisation = linearisation._replace(kkt_values=softened_values)
    review = _review_trial(search, linearisation, _error(linearisation, scaling, term_totals), task)

    # There is no branch around this solve. If the trial is not accepted, it is allowed no steps.
    request = _request(review, task, is_affine=search.line is None)
    game = AffineGame(linearisation, scaling, term_totals, request)
    start = game.start(solver)
    if search.paused is not None:
        start = select(search.paused.steps > 0, search.paused, start)
    end = game.solve(solver, start, start.steps + (task.steps_between_pauses or MOST_STEPS))
    is_usable = _is_usable(game, end, review)

    advanced = search._replace(
        goal=review.goal, trials=search.trials + 1, steps=end.steps - start.steps
    )
    if search.line is None:
        advanced = _finish_affine(advanced, game, end, review, is_usable=is_usable)
    else:
        new_line = _line_to(end, linearisation, scaling, review, task)
        advanced = advanced._replace(line=select(review.is_accepted, new_line, search.line))
        advanced = _choose_next_trial(advanced, linearisation.point, review, is_usable=is_usable)
        has_new_line = advanced.is_running & review.is_accepted
        is_last = task.may_skip_last_trial & has_new_line & _will_reach_goal(end, review)
        advanced = advanced._replace(
            outcome=jnp.where(is_last, Outcome.CONVERGED, advanced.outcome)
        )
    if search.paused is None:
        return advanced

    # After a pause, the caller linearises at the same point again, and the search is as it was.
    paused = search._replace(trial=linearisation.point, steps=advanced.steps, paused=end)
    finished = advanced._replace(paused=end._replace(steps=0 * end.steps))
    return select(game.is_unfinished(end), paused, finished)


def placeholder_iterate(
    solver: SubgameSolver, linearisation: Linearisation, scaling: Scaling
) -> AffineIterate:
    """A placeholder for `Search.paused`. It has the right shapes, but its values mean nothing."""
    one = jnp.ones((), linearisation.point.dtype)
    request = Request(
        level=one,
        goal=one,
        damping=one,
        multiplier_damping=one,
        softness=0.0,
        radius=one,
        convexify=None,
        may_overshoot=jnp.array(True),
        max_steps=jnp.int32(0),
    )
    return AffineGame(linearisation, scaling, scaling.equations, request).start(solver)


def _error(linearisation: Linearisation, scaling: Scaling, term_totals: Vector) -> Scalar:
    """The largest scaled natural residual. An equation counts only beyond its rounding."""
    values = linearisation.kkt_values
    natural = jnp.abs(natural_residual(linearisation, values, scaling))
    beyond_rounding = jnp.abs(values) - ROUNDINGS * jnp.finfo(term_totals.dtype).eps * term_totals
    return linearisation.system.largest(jnp.minimum(natural, beyond_rounding / scaling.equations))


def _review_trial(search: Search, trial: Linearisation, error: Scalar, task: Task) -> _Review:
    """Decide whether to accept the trial point, which has this `error`, and whether to go on."""
    is_first = search.fraction == 0
    goal = jnp.where(search.trials == 0, task.reduction * error, search.goal)

    line = search.line
    if line is None:  # An affine game is solved exactly, from whatever finite point it is given.
        no = jnp.array(False)
        verdict = Verdict(is_good=~no, misfit=0 * error, is_long=no)
        damping = search.damping
        forcing = 0 * error
        has_converged = no
    else:
        verdict = judge_trial(trial, line, search.fraction, task.softness)
        damping = next_damping(
            line, search.fraction, search.damping, verdict.misfit, task.is_restoring
        )
        # The forcing term of Dembo, Eisenstat and Steihaug's inexact Newton method. A linearised
        # game is solved no more exactly than the last one predicted.
        forcing = jnp.where(is_first, _MOST_FORCING, jnp.minimum(verdict.misfit, _MOST_FORCING))
        forcing /= 1 + _FORCING_PER_DAMPING * damping
        rounding = float(jnp.finfo(trial.point.dtype).eps) ** _ROUNDING_POWER
        has_stalled_at_rounding = (error < rounding) & (error > line.error / 2)
        has_converged = ~is_first & ((error <= goal) | has_stalled_at_rounding)

    is_accepted = jnp.isfinite(error) & (verdict.is_good | is_first)
    # While steps are cut short or badly predicted, it is not other constraints that the search
    # lacks.
    is_going_well = (search.fraction == 1) & (verdict.misfit < _MOST_FORCING)
    is_over_budget = task.budget is not None and task.budget <= 0
    is_interrupted = is_accepted & ~has_converged & is_going_well & is_over_budget
    has_ended = (is_accepted & has_converged) | is_interrupted
    return _Review(
        error=error,
        goal=goal,
        verdict=verdict,
        damping=damping,
        forcing=forcing,
        is_first=is_first,
        is_accepted=is_accepted,
        is_interrupted=is_interrupted,
        goes_on=search.is_running & ~has_ended,
    )


def _request(review: _Review, task: Task, *, is_affine: bool) -> Request:
    """How to solve the game linearised at the trial point.

    Its goal is the forcing term times the error, but not far below what the whole search aims for.
    The solver starts at a level that is about `start_depth` times the error, and at most one.
    """
    eps = float(jnp.finfo(review.error.dtype).eps)
    error = jnp.maximum(review.error, eps**2)
    finest_goal = jnp.minimum(review.goal, task.finest_reduction * error) / _GOAL_MARGIN
    distance = jnp.where(task.starts_far_inside, 1, jnp.minimum(task.start_depth * error, 1))
    return Request(
        level=(1 if is_affine else _MOST_FORCING) * distance,
        goal=jnp.maximum(jnp.maximum(review.forcing, eps) * error, finest_goal),
        damping=review.damping,
        # The constraints of an affine game are exact, so its multipliers need no damping.
        multiplier_damping=0 * review.damping if is_affine else review.damping,
        softness=task.softness,
        radius=task.radius,
        convexify=task.convexify,
        may_overshoot=task.may_overshoot,
        max_steps=jnp.where(review.goes_on & review.is_accepted, task.max_steps, 0),
        budget=task.budget if is_affine else None,
    )


def _is_usable(game: AffineGame, end: AffineIterate, review: _Review) -> Flag:
    """Whether the solve of a linearised game has ended with a step that is worth trying.

    It must have cut the error well, or have found an unbounded ray, or have run out of steps or of
    its budget.
    """
    answer = end.answer
    useful_error = jnp.maximum(_USEFUL_REDUCTION, review.forcing) * review.error
    is_accurate = answer.error <= jnp.maximum(useful_error, game.eps**_ROUNDING_POWER)
    is_accurate |= game.was_exact(end)
    has_run_out = (end.steps >= game.request.max_steps) | game.is_interrupted(end)
    has_good_end = is_accurate | game.is_ray(answer) | has_run_out
    return has_good_end & (answer.longest_move < jnp.inf) & (end.steps > 0)


def _will_reach_goal(end: AffineIterate, review: _Review) -> Flag:
    """Whether a step is so short and so exact that the error after it should be within the goal.

    After a scaled step of length d, the functions' curvature leaves an error of about d^2, and the
    damping leaves its weight times d.
    """
    length = end.answer.longest_move
    expected_error = end.answer.error + length * (length + review.damping + end.shift)
    return expected_error <= review.goal


def _finish_affine(
    search: Search, game: AffineGame, end: AffineIterate, review: _Review, *, is_usable: Flag
) -> Search:
    """End the search of an affine game, at the solution if that is usable."""
    is_shortened = game.is_ray(end.answer) | (end.shift > 0)
    outcome = jnp.where(is_shortened, Outcome.DAMPED, Outcome.CONVERGED)
    outcome = jnp.where(game.is_interrupted(end), Outcome.INTERRUPTED, outcome)
    outcome = jnp.where(review.goes_on & ~is_usable, Outcome.FAILED, outcome)
    return search._replace(
        trial=jnp.where(is_usable, end.answer.point, game.linearisation.point),
        outcome=outcome.astype(jnp.int32),
    )


def _line_to(
    end: AffineIterate, linearisation: Linearisation, scaling: Scaling, review: _Review, task: Task
) -> Line:
    """The line from the trial point to the solution of the game linearised there."""
    step = end.answer.point - linearisation.point
    return Line(
        base=linearisation.point,
        target=end.answer.point,
        kkt_values=linearisation.kkt_values,
        predicted_change=linearisation.system.times(step) + task.softness * step,
        gradient=linearisation.gradient,
        scaling=scaling,
        error=review.error,
        longest_move=jnp.minimum(end.answer.longest_move, task.radius),
    )


def _choose_next_trial(
    search: Search, point: Vector, review: _Review, *, is_usable: Flag
) -> Search:
    """Put the trial at the end of a new line, or further back on an old one.

    A search that ends leaves its trial at the base of the line, which is the last accepted point.
    `point` is the trial that has just been reviewed.
    """
    line = search.line
    assert line is not None
    fraction = jnp.where(review.is_accepted, 1, _BACKTRACK * search.fraction)
    is_too_short = (fraction < _SHORTEST_FRACTION) & ~review.verdict.is_long
    has_no_step = jnp.where(review.is_accepted, ~is_usable, is_too_short)
    has_failed = review.goes_on & (has_no_step | (search.trials > _MOST_TRIALS))
    fraction = jnp.where(review.goes_on & ~has_failed, fraction, 0)

    # The two ends are taken as they are, with no arithmetic that could round them or give a NaN.
    trial = jnp.where(fraction > 0, line.base + fraction * (line.target - line.base), line.base)
    trial = jnp.where(fraction == 1, line.target, trial)
    # A start at which the functions are not finite is left in place, for the caller to report.
    has_line = search.is_running & (review.is_accepted | ~review.is_first)

    outcome = jnp.where(review.goes_on, Outcome.RUNNING, Outcome.CONVERGED)
    outcome = jnp.where(review.is_interrupted, Outcome.INTERRUPTED, outcome)
    return search._replace(
        trial=jnp.where(has_line, trial, point),
        fraction=fraction,
        damping=jnp.where(review.is_accepted, review.damping, search.damping),
        outcome=jnp.where(has_failed, Outcome.FAILED, outcome).astype(jnp.int32),
    )
