"""A driver for games whose functions or slopes may jump.

It probes the sides of each answer, and if a player gains on one it solves again from there.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._kkt.tiles import Both
from .._problem.problem import Problem
from .._problem.view import Start
from .._reformulate.lifted import Staged
from .._runtime.driver import Runner, Stage
from .._runtime.mesh import Each, agree
from .._runtime.precision import Precision
from .attempts import Attempts, Tally, after, prepared, repeated, start_at
from .methods import by_method
from .settings import Result, Settings
from .sides import Answer, Sides
from .status import Status

# How many lengths along a gainful side each new start lies. A gain may be too slight to hold
# Newton's method on that side, or too narrow for it to find.
_NUDGES = (0.01, 0.01, 0.1, 0.001, 0.01, 0.1)


def probed(run: Runner, problem: Problem, settings: Settings) -> Result:
    """`by_method`, with its answers probed."""
    return repeated(run, problem, by_method, _REVIEW, run(_PREPARE, problem, settings))


def _prepare(problem: Problem, settings: Settings) -> Attempts:
    """The note is whether the last attempt ended beside a gain that a constraint may forbid."""
    return prepared(problem, settings, jnp.array(False))


def _review(problem: Problem, state: Attempts, result: Result) -> Attempts:
    settings, earlier, (attempts, _, doubted) = state
    sides = Sides(problem, _answer(problem, result))
    finding, costs = sides.probe(result.status == Status.SOLVED), result.values.costs
    slack = 100 * Precision.of(problem.dtype).tol * jnp.abs(costs) + sides.total(sides.least)
    same = agree((jnp.abs(costs - earlier.values.costs) <= slack).all(), problem.axes)
    # A start on a side that the constraints forbid leads back to an answer as good as the last.
    gains = finding.gains & (finding.proven | ~(doubted & same))
    left = settings.max_iterations - result.iterations
    again = gains & (left > 0) & (attempts < len(_NUDGES))
    # If another attempt is due, only the clock can prevent it.
    failure = jnp.where(left > 0, int(Status.STALLED), int(Status.MAX_ITERATIONS))
    status = jnp.where(gains, jnp.where(again, int(Status.TIME_LIMIT), failure), result.status)
    result = after(earlier, result, attempts > 0)
    result = result._replace(status=status.astype(jnp.int32), kinked=finding.kinked)
    nudge = jnp.take(np.array(_NUDGES, problem.dtype), attempts, mode="clip")
    x, y = sides.moved(finding.direction, nudge)
    start = Start(x, Each((y if isinstance(problem, Staged) else None, 0 * sides.multipliers)))
    settings = dataclasses.replace(settings, max_iterations=left, warm_start=start)
    return Attempts(settings, result, Tally(attempts + 1, again, finding.gains & ~finding.proven))


def _answer(problem: Problem, result: Result) -> Answer:
    x, ((y, multipliers),) = start_at(problem, result)
    y = multipliers[:, :0] if y is None else y
    ends = np.cumsum([len(x), y.shape[1]])
    length, force = (Both(own[: ends[0]], own[None, ends[0] : ends[1]]) for own in result.units)
    return Answer(Both(x, y), multipliers, length, force)


_PREPARE, _REVIEW = Stage(_prepare), Stage(_review)
