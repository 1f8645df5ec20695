"""What goes into the loop, and what comes out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._admm.algorithm import Rules
from .._admm.history import History
from .._extensive import ends
from .._problem.problem import Problem
from .._problem.survey import Fault
from .._problem.view import Start, Values
from .._problem.warm import Earlier, multipliers_of
from .._reformulate.lifted import Staged
from .._runtime.arrays import pytree, static
from .._runtime.mesh import Each


class Aversion(NamedTuple):
    """The part of each CVaR's weight to apply, and whether the start solves a game with less."""

    part: Float[Array, ""]
    following: Bool[Array, ""]


@pytree
class Settings:
    """All that steers a solve without changing the equilibrium.

    Attributes:
        held: Whether x is held, so that one scenario's failure says nothing of the others.
        history: The number of entries to record, or zero.
        screening: As in `ADMM`, like `polish` and `fallback`.
        pauses: Whether a long Newton solve should return to Python now and then.
        run: How many iterations the next run of ADMM is to take, between two of Newton's method.
        aversion: An `Aversion`, in a continuation.
    """

    x0: Float[Array, " n"]
    warm_start: Earlier | Start | None
    reference: Earlier | None
    tol: Float[Array, ""]
    max_iterations: Int[Array, ""]
    stop_below: Float[Array, ""] | None
    held: Bool[Array, ""]
    rules: Rules
    history: int = static()
    progress: bool = static()
    screening: bool = static()
    polish: bool = static()
    fallback: bool | None = static()
    pauses: bool = static(default=False)
    run: Any = None
    aversion: Any = None


def start_of(problem: Problem, settings: Settings) -> Start:
    """The first decisions, and the first multipliers if a warm start has any."""
    earlier = settings.warm_start
    if isinstance(earlier, Start):
        return earlier
    if isinstance(problem, Staged):
        return ends.start_of(problem, settings.x0, earlier)
    if earlier is None:
        return Start(jnp.asarray(settings.x0), Each((None, None)))
    warm = problem.model.flatten(earlier.x)
    x = jnp.where(jnp.isfinite(warm).all(), warm, settings.x0)
    return Start(x, Each((None, multipliers_of(problem, earlier))))


def is_valid(problem: Problem, settings: Settings) -> Bool[Array, ""]:
    """Whether the arguments that were traced, and so could not be checked, are in range."""
    model, scenarios = problem.model, problem.scenarios
    checks = [model.lower <= model.upper, jnp.isfinite(settings.x0), settings.tol > 0]
    if model.shares is not None:
        checks.append(model.shares > 0)
    if problem.weights is not None:
        checks.append(scenarios.min((problem.weights >= 0) & jnp.isfinite(scenarios.weights)))
    for tail, weight in filter(None, model.numbers[1] if isinstance(problem, Staged) else ()):
        checks.append((tail > 0) & (tail <= 1) & (weight >= 0) & (weight <= 1))
    return jnp.concatenate(list(map(jnp.ravel, checks))).all()


class Counts(NamedTuple):
    """The fields of `Work`."""

    passes: Array
    rounds: Array
    working_iterations: Array
    full_iterations: Array
    newton_steps: Array


class Result(NamedTuple):
    """How the loop ended.

    Attributes:
        rank: The measure by which points compete to be the best.
        units: Those of the point and of its values, pooled.
        private: See `Answer`, as for `binding` and `hidden`.
        kinked: Whether a force jumps beside the answer. Only a probe of its sides can tell.
    """

    values: Values
    binding: Each
    private: Any
    hidden: Any
    status: Int[Array, ""]
    residual: Float[Array, ""]
    rank: Float[Array, ""]
    iterations: Int[Array, ""]
    work: Counts
    fault: Fault
    units: tuple[Array, Array]
    history: History | None
    kinked: Any = np.False_
