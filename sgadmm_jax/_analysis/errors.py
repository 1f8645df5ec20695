"""How far the equilibrium would move with another sample."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from .._model.aggregative import AggregativeGame
from .._model.arguments import count_scenarios
from .._model.game import Game, TwoStageGame
from .._problem.layout import flatten
from .._problem.problem import Problem
from .._reformulate.aggregative_problem import AggregativeProblem
from .._reformulate.lifted import lifted_of
from .._reformulate.member_blocks import as_two_stages
from .._runtime.arrays import take_rows
from .._runtime.compile import compiled, is_eager
from .._runtime.precision import Precision
from .._solve.options import Options
from .._solve.solution import Solution
from .._solve.solve import solve_quietly
from .point import Point, joined, moves_with_recourse
from .sample import Solved, batch_size, refuse_trees
from .sampling import split_key

_LEAST = 5  # Scenarios.
_RESAMPLES = 200  # The errors then have a relative error of 5%, as with so many directions.
_AT_ONCE = 20
_TRIALS = 10  # Solves that check the delta method. Each is paired with its prediction, so few do.
_LARGEST_RATIO = 1.25  # By which they may differ from the prediction.
_LARGEST_BLOCK = 2000  # Of a second stage whose curvature is worth a look.

_NOT_NORMAL = (
    "A row that depends on the scenario binds, so a few extreme scenarios set x. Its error is then "
    "neither normal nor centred, and these standard errors only show its size. Use study."
)


def standard_errors(
    game: Game | TwoStageGame | AggregativeGame,
    scenarios: Any,
    solution: Solution,
    key: PRNGKeyArray | None = None,
) -> Any:
    """The standard deviation of each entry of `solution.x` over samples of this size.

    Where x is nearly linear in the scenarios' weights, it is by the delta method. Ten solves with
    random weights check that. If they disagree, or with kinks, risk or costs that are linear in a
    stage, it is from 200 solves of resampled scenarios. If a row that depends on the scenario
    binds x, it resamples too, and warns. Not for use inside `jit`.

    Args:
        game: As for `solve`.
        scenarios: Those that were solved for: independent and equally likely.
        solution: A successful one.
        key: For the resampling. The default is a fixed one.
    """
    refuse_trees(game, "standard_errors")
    if not is_eager((game, scenarios, solution)):
        raise TypeError("standard_errors: expected a plain call, since the answer picks the method")
    solved = Solved.of(game, scenarios, solution, _LEAST)
    keys = split_key(jax.random.key(0) if key is None else key, _RESAMPLES)
    (x, unravel), count = ravel_pytree(solution.x), len(solution.binding)

    def again(data: Any, weights: Any, warm_start: Solution | None) -> Solution:
        return solve_quietly(
            game, data, solved.x0, solved.y0, weights, Options(warm_start=warm_start)
        )

    def moved(weights: Array) -> Array:
        found = again(solved.data, weights, solution)
        return jnp.where(found.success, ravel_pytree(found.x)[0], jnp.nan)

    if extreme := _is_extreme(game, solved, solution):
        warnings.warn(_NOT_NORMAL, stacklevel=2)
    if not extreme and _is_smooth(game, solved):
        ones = jnp.ones(count, x.dtype)
        _, push = jax.linearize(moved, ones)
        variance = _by_delta(push, ones, len(x), keys)
        if jnp.isfinite(variance).all() and _is_nearly_linear(moved, push, x, count, keys[0]):
            return unravel(jnp.sqrt(variance * count / (count - 1)))
    found = _resampled(lambda data: again(data, None, None), solved.data, keys)
    if (failed := _RESAMPLES - len(found)) > 0:
        warnings.warn(f"{failed} of {_RESAMPLES} resampled games were not solved.", stacklevel=2)
    errors = np.std(found, 0, ddof=1) if 2 * failed < _RESAMPLES else np.full(len(x), np.nan)
    return unravel(jnp.asarray(errors, x.dtype))


def _resampled(solve: Callable[[Any], Solution], data: Any, keys: PRNGKeyArray) -> np.ndarray:
    """A row of decisions for each resample that was solved."""

    def one(key: PRNGKeyArray) -> tuple[Array, Array]:
        index = jax.random.randint(key, (count_scenarios(data),), 0, count_scenarios(data))
        solution = solve(take_rows(data, index))
        return ravel_pytree(solution.x)[0], solution.success

    groups = keys.reshape(-1, batch_size(len(keys), data), *keys.shape[1:])
    return np.concatenate([np.asarray(x)[np.asarray(ok)] for x, ok in map(jax.vmap(one), groups)])


def _by_delta(
    push: Callable[[Array], Array], ones: Float[Array, " S"], size: int, keys: PRNGKeyArray
) -> Float[Array, " n"]:
    """The sum of each scenario's squared influence. A large Jacobian is only sampled.

    `push` is the derivative of x in the scenarios' weights, at the weights `ones`.
    """
    count = len(ones)

    def squares(function: Any, direction: Any, number: int, axis: int) -> list[Array]:
        places = np.arange(-(-number // _AT_ONCE) * _AT_ONCE).reshape(-1, _AT_ONCE)
        return [(jax.vmap(function)(jax.vmap(direction)(at)) ** 2).sum(axis) for at in places]

    def unit(length: int) -> Any:
        return lambda k: (jnp.arange(length) == k).astype(ones.dtype)

    if size <= min(count, _RESAMPLES):
        pull = jax.linear_transpose(push, ones)
        return jnp.concatenate(squares(lambda v: pull(v)[0], unit(size), size, 1))[:size]
    if count <= _RESAMPLES:
        return jnp.stack(squares(push, unit(count), count, 0)).sum(0)

    def signs(k: Array) -> Array:
        return jax.random.rademacher(keys[k], (count,), ones.dtype)

    return jnp.stack(squares(push, signs, _RESAMPLES, 0)).sum(0) / _RESAMPLES


def _is_nearly_linear(
    moved: Callable[[Array], Array],
    push: Callable[[Array], Array],
    x: Float[Array, " n"],
    count: int,
    key: PRNGKeyArray,
) -> bool:
    """Whether the derivative `push` predicts how far x moves from one sample to the next.

    The delta method assumes so. It fails if the curvature changes within a standard error, as at
    a sharply smoothed kink or beside a bound. So this solves the game again for a few random
    weights that vary as much as a resample's do, and compares the root mean square of each entry's
    change with the prediction.
    """
    # Weights of 3 with chance 1/5, and otherwise of 1/2, have mean and variance one. None is zero.
    weights = np.where(jax.random.bernoulli(key, 0.2, (_TRIALS, count)), 3, 0.5)
    weights = (weights / weights.mean(1, keepdims=True)).astype(x.dtype)
    changes = np.stack([moved(own) for own in weights]) - np.asarray(x)
    actual = np.sqrt(np.mean(changes**2, 0))
    predicted = np.sqrt(np.mean(np.asarray(jax.vmap(push)(weights - 1)) ** 2, 0))
    size = np.abs(x) + 1e-3 * np.abs(x).max()
    solver_error = 10 * Precision.of(x.dtype).tol * size
    larger, smaller = np.maximum(actual, predicted), np.minimum(actual, predicted)
    return bool((larger <= _LARGEST_RATIO * smaller + solver_error).all())


def _is_extreme(game: Any, solved: Solved, solution: Solution) -> bool:
    """Whether a row binds that differs among the scenarios, and that no second stage can mend."""
    violation, slope, _ = map(np.asarray, solved.rows)
    own = solution.multipliers
    rows = own.constraints, own.equalities, own.player_constraints
    rows = rows[:1] if isinstance(game, AggregativeGame) else rows  # type: ignore[assignment]
    binds = np.asarray(flatten(rows, violation.dtype, solution.binding.shape) != 0).any(0)
    varies = (violation != violation[:1]).any(0) | (slope != slope[:1]).any(0)
    can_be_mended = np.asarray(moves_with_recourse(solved.problem, solved.point))
    return bool((binds & varies & ~can_be_mended).any())


def _is_smooth(game: Any, solved: Solved) -> bool:
    problem = solved.problem
    if isinstance(game, AggregativeGame):
        problem = as_two_stages(
            AggregativeProblem.of(game, solved.data, solved.x0, None), working_size=1
        )[0]
    model, lifted = problem.model, lifted_of(problem.model)
    if lifted.num_subgradients or lifted.may_jump or model.has_linear_costs:
        return False
    if not isinstance(game, TwoStageGame) or not (later := model.structure.is_recourse.sum()):
        return True
    if later > _LARGEST_BLOCK:
        return False
    # A second stage that its costs do not bend puts kinks into the first's.
    bend = np.asarray(_bend(problem, solved.point))
    if not (np.isfinite(bend).all() and (np.diagonal(bend) > 0).all()):
        return False
    root = np.sqrt(np.diagonal(bend))
    least = np.linalg.eigvalsh((bend + bend.T) / np.outer(root, root))[0]
    return bool(least > 100 * Precision.of(bend.dtype).tol)


@compiled
def _bend(problem: Problem, point: Point) -> Float[Array, "k k"]:
    model, theta = problem.model, jax.tree.map(lambda a: a[0], problem.data)
    later = np.flatnonzero(model.structure.is_recourse)
    return jax.jacfwd(lambda y: model.gradient(joined(model, point.x, y), theta)[later])(point.y[0])
