"""The one Newton driver, which is Josephy's: solve the linearised game, and search along the step.

The caller linearises the game at `Search.trial`, and `advance` answers with the next trial.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._kkt.system import Vector
from .._runtime.control import select
from .affine import MOST_STEPS, NOISE, AffineGame, AffineIterate, Request
from .line_search import Line, Verdict, judge_trial, natural_residual, next_damping
from .linearisation import Linearisation
from .scaling import Scaling
from .solver import SubgameSolver

# The longest step, in lengths. It is not round, or a periodic function could look linear over it.
LARGEST_RADIUS = 1e4 + math.pi
_MOST_TRIALS = 100
_BACKTRACK, _SHORTEST = 0.3, 1e-6
_FORCING = 0.3  # The most of its error that the solution of a linearised game may keep.
_DAMPED = 30  # A damped step is short, and what is left of the barrier must not outweigh it.


class Outcome:
    """How a search stands."""

    RUNNING = 0
    CONVERGED = 1
    FAILED = 2
    DAMPED = 3  # An affine game's step, which was shortened and may be followed by many more.


class Task(NamedTuple):
    """What the caller wants of a search.

    Attributes:
        reduction: The factor by which to reduce the error.
        finest_reduction: That to aim for in a step that turns out to be exact.
        is_restoring: Whether there are no costs.
        softness: Each row may be violated by this much for each unit of its multiplier. With no
            costs, the solution then minimises the squared violation.
        starts_far_inside: The least distance to assume, where a small error may hide a distant
            solution.
        omits_constraints: Whether rows are left out. If so, a long step out of the functions'
            domain ends a
            search that has already moved, since those rows may well forbid the step. It leaves the
            damping high.
        steps_between_pauses: After so many steps on one linearised game, `advance` returns and
            keeps its place.
        radius: See `Request`, as for the rest.
    """

    reduction: Any
    finest_reduction: Any
    is_restoring: Any = False
    softness: Any = 0.0
    starts_far_inside: Any = False
    omits_constraints: Any = False
    radius: Any = LARGEST_RADIUS
    convexify: Any = None
    may_overshoot: Any = True
    max_steps: Any = MOST_STEPS
    steps_between_pauses: int | None = None


class Search(NamedTuple):
    """The state of Newton's method. An affine game needs no `line`.

    Attributes:
        fraction: How far along the line the trial is. Zero before the first step.
        damping: Levenberg and Marquardt's proximal weight, in scaled units.
        steps: The solver's steps in the last `advance`, each of which is a factorisation.
        paused: Where it stands in the linearised game, if it can pause.
    """

    trial: Vector
    line: Line | None
    fraction: Float[Array, ""]
    damping: Float[Array, ""]
    goal: Float[Array, ""]
    trials: Int[Array, ""]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    paused: AffineIterate | None = None

    @classmethod
    def starting_at(cls, point: Vector, variables: int, affine: bool) -> "Search":
        """One that has yet to be `opened`."""
        zero, none, units = jnp.zeros((), point.dtype), jnp.int32(0), jnp.ones_like(point)
        line = Line(point, point, point, point, point[:variables], units, units, zero, zero)
        return cls(point, None if affine else line, zero, zero, zero, none, none, none + 1)

    @property
    def is_running(self) -> Bool[Array, ""]:
        return self.outcome == Outcome.RUNNING

    def reopen_if(self, now: Any, damping: Any) -> "Search":
        """If `now`, a new search from wherever the game is next linearised."""
        return self._replace(
            fraction=jnp.where(now, 0, self.fraction),
            damping=jnp.where(now, damping, self.damping),
            trials=jnp.where(now, 0, self.trials),
            outcome=jnp.where(now, Outcome.RUNNING, self.outcome),
        )


def advance(
    solver: SubgameSolver,
    search: Search,
    at: Linearisation,
    units: Scaling,
    terms: Vector,
    task: Task,
) -> Search:
    """Accept the trial and find a new line from it, or go back along the old one.

    `terms` is the size of each equation's terms, which sets its rounding.
    """
    old, eps, no = search.line, float(jnp.finfo(at.point.dtype).eps), jnp.array(False)
    at = at._replace(kkt_values=at.kkt_values + task.softness * at.point)
    error, fresh = _error(at, units, terms), search.fraction == 0
    goal = jnp.where(search.trials == 0, task.reduction * error, search.goal)
    verdict, converged = Verdict(~no, 0 * error, no), no
    damping, forcing = search.damping, 0 * error
    if old is not None:
        verdict = judge_trial(at, old, search.fraction, task.softness)
        damping = next_damping(old, search.fraction, damping, verdict.misfit, task.is_restoring)
        converged = ~fresh & ((error <= goal) | ((error < eps**0.6) & (error > old.error / 2)))
        # Dembo, Eisenstat and Steihaug: solve no more exactly than the linearisation predicts.
        forcing = jnp.where(fresh, _FORCING, jnp.minimum(verdict.misfit, _FORCING))
        forcing /= 1 + _DAMPED * damping
    accepted = jnp.isfinite(error) & (verdict.good | fresh)
    escapes = task.omits_constraints & verdict.long & ~jnp.isfinite(error) & (search.fraction == 1)
    escapes &= search.trials > 1
    going = search.is_running & ~(accepted & converged) & ~escapes
    size = jnp.maximum(error, eps**2)

    least = jnp.minimum(goal, task.finest_reduction * size) / 10
    request = Request(
        level=(1 if old is None else _FORCING)
        * jnp.maximum(task.starts_far_inside, jnp.minimum(size, 1)),
        goal=jnp.maximum(jnp.maximum(forcing, eps) * size, least),
        damping=damping,
        restraint=0 * damping if old is None else damping,  # An affine game's rows are exact.
        softness=task.softness,
        radius=task.radius,
        convexify=task.convexify,
        is_bold=task.may_overshoot,
        most=jnp.where(going & accepted, task.max_steps, 0),
    )
    game = AffineGame(at, units, terms, request)
    start = game.first(solver)
    if search.paused is not None:
        start = select(search.paused.steps > 0, search.paused, start)
    last = game.solve(solver, start, start.steps + (task.steps_between_pauses or MOST_STEPS))
    target, ray = last.answer, game.is_ray(last)
    solved = last.worst <= jnp.maximum(jnp.maximum(0.1, forcing) * error, eps**0.6)
    solved |= game.was_exact(last)
    solved = (
        (solved | ray | (last.steps >= task.max_steps)) & (last.stride < jnp.inf) & (last.steps > 0)
    )

    new = search._replace(goal=goal, trials=search.trials + 1, steps=last.steps - start.steps)
    if old is None:
        outcome = jnp.where(ray | (last.shift > 0), Outcome.DAMPED, Outcome.CONVERGED)
        outcome = jnp.where(going & ~solved, Outcome.FAILED, outcome).astype(jnp.int32)
        new = new._replace(trial=jnp.where(solved, target, at.point), outcome=outcome)
    else:
        change = at.system.times(target - at.point) + task.softness * (target - at.point)
        stride = jnp.minimum(last.stride, task.radius)
        line = Line(at.point, target, at.kkt_values, change, at.gradient, *units, error, stride)
        new = new._replace(line=select(accepted, line, old))
        new = _along(new, verdict, going, accepted, solved, damping)
        # A start at which the functions are not finite is left for the caller to report.
        on_line = search.is_running & (accepted | ~fresh)
        damping = jnp.where(escapes, jnp.maximum(new.damping, 1), new.damping)
        new = new._replace(trial=jnp.where(on_line, new.trial, at.point), damping=damping)
    if search.paused is None:
        return new
    kept = search._replace(trial=at.point, steps=new.steps, paused=last)
    return select(
        game.unfinished(last), kept, new._replace(paused=last._replace(steps=0 * last.steps))
    )


def first_iterate(solver: SubgameSolver, at: Linearisation, units: Scaling) -> AffineIterate:
    """Some state of the solve of this linearised game, which has the shapes of any paused one."""
    one, none = jnp.ones((), at.point.dtype), jnp.int32(0)
    request = Request(
        level=one,
        goal=one,
        damping=one,
        restraint=one,
        softness=0.0,
        radius=one,
        convexify=None,
        is_bold=jnp.array(True),
        most=none,
    )
    return AffineGame(at, units, units.equations, request).first(solver)


def _error(at: Linearisation, units: Scaling, terms: Vector) -> Float[Array, ""]:
    """The largest natural residual, in units and beyond its rounding."""
    natural = jnp.abs(natural_residual(at, at.kkt_values, units.unknowns, units.equations))
    beyond = jnp.abs(at.kkt_values) - NOISE * jnp.finfo(terms.dtype).eps * terms
    return at.system.largest(jnp.minimum(natural, beyond / units.equations))


def _along(
    search: Search, verdict: Verdict, going: Array, accepted: Array, solved: Array, damping: Array
) -> Search:
    """With the next trial on the line: its end if the line is new, and otherwise a nearer one."""
    line = search.line
    assert line is not None
    fraction = jnp.where(accepted, 1, _BACKTRACK * search.fraction)
    hopeless = jnp.where(accepted, ~solved, (fraction < _SHORTEST) & ~verdict.long)
    failed = going & (hopeless | (search.trials > _MOST_TRIALS))
    fraction = jnp.where(going & ~failed, fraction, 0)
    between = jnp.where(fraction > 0, line.base + fraction * (line.target - line.base), line.base)
    outcome = jnp.where(going, Outcome.RUNNING, Outcome.CONVERGED)
    return search._replace(
        trial=jnp.where(fraction == 1, line.target, between),
        fraction=fraction,
        damping=jnp.where(accepted, damping, search.damping),
        outcome=jnp.where(failed, Outcome.FAILED, outcome).astype(jnp.int32),
    )
