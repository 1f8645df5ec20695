"""Josephy's Newton method: solve the linearised game, and search along the step.

The caller linearises the game at `Search.trial`, and `advance` answers with the next trial.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem.linearisation import Frame, Linearisation
from .._problem.units import Units
from .._runtime.arrays import largest
from .._runtime.control import choose, loop
from .line_search import judge_trial, next_damping
from .linearised import solve_linearised
from .search import Ending, Line, Search, Subgame, natural_residual
from .solver import SubgameSolver

_MOST_TRIALS = 100
_BACKTRACK, _SHORTEST = 0.3, 1e-6
_SHORT = 0.03  # In lengths.


def advance(
    solver: SubgameSolver,
    frame: Frame,
    game: Subgame,
    search: Search,
    at: Linearisation,
    units: Units,
    trusting: Array | bool = False,
    pivoting: bool = False,
) -> Search:
    """Accept the trial and find a new line from it, or go back along the old one.

    If `trusting`, a step so short that it should reach the goal ends the search unchecked.
    """
    point, old, n = search.trial, search.line, len(at.gradient)
    eps, first = float(jnp.finfo(point.dtype).eps), search.trials == 0
    scales = jnp.stack([jnp.concatenate([units.length, units.price]), jnp.concatenate(units[1:3])])
    stationarity = at.gradient + point[n:] @ frame.normals(at.jacobian)
    give = game.softness * units.row / units.price
    values = jnp.concatenate([stationarity, give * point[n:] - at.rows])
    error = largest(jnp.abs(natural_residual(game, point, values, scales)))
    finite = jnp.isfinite(values.sum() + error)
    good, misfit, long = judge_trial(frame, game, search, values, at.gradient)
    accepted = finite & (good | (search.fraction == 0))

    goal = jnp.where(first, jnp.maximum(game.reduction * error, 4 * eps), search.goal)
    at_noise = (error < eps**0.6) & (error > old.error / 2)
    converged = accepted & (search.fraction > 0) & ((error <= goal) | at_noise)
    going = (search.ending == Ending.RUNNING) & ~converged
    damping = next_damping(game, search, n)
    # Dembo, Eisenstat and Steihaug: solve no more exactly than the linearisation predicts.
    forcing = jnp.where(search.fraction > 0, jnp.minimum(1e-2 * misfit, 1e-3), 0)
    accuracy = jnp.maximum(
        forcing * error, jnp.maximum(jnp.minimum(goal, game.finest * error) / 10, 4 * eps)
    )
    # With no costs to bend it, a small error does not mean that the solution is near. So a
    # restoration starts cold, and so does a second try, in case the warm start jammed.
    retry = (search.fraction == 0) & ~first
    level = 0.1 * jnp.where((game.softness > 0) | retry, 1, jnp.clip(error, eps, 1))
    target, change, inner_error, steps = solve_linearised(
        solver, frame, game, point, at, units, damping, level, accuracy, going & accepted, pivoting
    )
    solved = inner_error <= jnp.maximum(0.1 * error, eps**0.6)
    line = choose(accepted, Line(point, target, values, change, at.gradient, scales, error), old)
    # A step that is still long after a cut was drawn by lengths that were too long.
    redraw = long & (search.fraction < 1) & (search.damping < 1)
    shorter = jnp.where(redraw, 0, _BACKTRACK * search.fraction)
    fraction = jnp.where(accepted, solved.astype(point.dtype), shorter)
    damping = jnp.where(solved | ~going, damping, 100 * damping + 0.1)
    damping = jnp.where(accepted, damping, jnp.where(redraw, 1, search.damping))

    hopeless = jnp.where(accepted, retry & ~solved, (fraction < _SHORTEST) & ~long)
    failed = going & (hopeless | (search.trials >= _MOST_TRIALS))
    trial = jnp.where(fraction == 1, line.target, line.base + fraction * (line.target - line.base))
    # A point at which the functions are not finite is left for the caller to report.
    last = jnp.where(finite & (search.ending == Ending.RUNNING), line.base, point)
    trial = jnp.where(going & ~failed, jnp.where(fraction > 0, trial, line.base), last)
    stride = largest(jnp.abs(target - point)[:n] / units.length)
    sure = trusting & accepted & solved & (stride < _SHORT) & ((stride + damping) * error <= goal)
    ending = jnp.where(
        failed, Ending.FAILED, jnp.where(going & ~sure, Ending.RUNNING, Ending.CONVERGED)
    )
    return Search(
        trial, line, fraction, damping, goal, search.trials + 1, search.steps + steps,
        ending.astype(jnp.int32),
    )  # fmt: skip


def solve_subgame(
    solver: SubgameSolver,
    frame: Frame,
    game: Subgame,
    linearise: Callable[[Array], tuple[Linearisation, Units]],
    start: Float[Array, " n+r"],
    active: Bool[Array, ""],
) -> Search:
    """The whole search as one loop. Its answer is `line.base`, where all is finite."""
    return loop(
        lambda search: search.ending == Ending.RUNNING,
        lambda search: advance(solver, frame, game, search, *linearise(search.trial)),
        Search.at(start, len(frame.lower), active=active),
    )
